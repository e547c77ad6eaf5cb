"""The momentum and heat equations of a flow: their coefficients, forms and constraints, for every solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.constraints import Constraints, NodalValues
from torchfem_bq.fem.operator import Form
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, facet_quadrature
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import Patch, facets_of
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.forms import Transport, local_projection, robin, wall_shear
from torchfem_bq.flow.manufactured import ManufacturedForce
from torchfem_bq.flow.methods import Method
from torchfem_bq.flow.slip import slip_constraints
from torchfem_bq.flow.stabilisation import AutomaticGradDiv, LocalProjection, eddy_viscosity

# An "inner" term belongs to the equation. One of the "surroundings" stands for what acts on the fluid from outside,
# so it is part of the reaction. A "fixed" one touches only constrained nodes, so it matters for the reaction alone.
Role = Literal["inner", "surroundings", "fixed"]


@dataclass(frozen=True, eq=False)
class SideTerm:
    """A linear form on facets or macro cells, given the fields there that its coefficients depend on."""

    points: Quadrature
    role: Role
    form: Callable[[At], Form]
    pointwise: bool = True
    symmetric: bool = True


class Equation:
    """What momentum and heat have in common. `values`, `constraints` and `side_terms` suit continuous spaces."""

    name: str
    components: int
    law: Coefficient
    values: NodalValues
    constraints: Constraints
    symmetric = False

    def __init__(self, basis: Basis[Quadrature], lps: LocalProjection | None) -> None:
        self.basis = basis
        self.mesh = basis.space.mesh
        self.variables = (*AXES[: self.mesh.dim], "t")
        self.side_terms: list[SideTerm] = []
        # LPS on one level is part of the form on the cells. On two, it is a term of its own.
        self.lps = lps if lps and lps.points.group == 1 else None
        if lps and not self.lps:
            self.side_terms.append(stabilisation(lps))

    def diffusivity(self, at: At) -> Tensor:
        """The viscosity or the thermal diffusivity, (points, cells)."""
        return at.data(self.law, "> 0")[0]

    def form(self, at: At, rate: float = 0.0) -> Transport:
        """The form on the cells, with its coefficients from `at`. `rate` multiplies the new field in d/dt."""
        raise NotImplementedError

    def imposed(self, coefficients: Tensor, time: float) -> Tensor:
        """The field with its boundary values in place."""
        return self.constraints.project(coefficients) + self.values(time)

    def on(self, facets: Tensor) -> Basis[FacetQuadrature]:
        space = self.basis.space
        return basis_at(space, facet_quadrature(self.mesh, facets, space.element.facet_degree))

    def _stabilisation(self, at: At) -> dict:
        return {"streamline": self.lps.streamline(at.u.value), "fluctuation": self.lps.fluctuation} if self.lps else {}

    def _add_passage(self, patches: list[Patch], role: Role, lowest: float = -math.inf) -> None:
        """1/2 (w . n) u . v, which makes the skew form consistent where fluid passes the boundary."""

        def form(at: At) -> Form:
            return partial(robin, coefficient=(at.u.value * at.points.normal).sum(0).clamp(min=lowest) / 2)

        if patches := [patch for patch in patches if not patch.inside]:
            self.side_terms.append(SideTerm(self.on(facets_of(self.mesh, patches)).points, role, form))


def stabilisation(lps: LocalProjection) -> SideTerm:
    def form(at: At) -> Form:
        return partial(local_projection, streamline=lps.streamline(at.u.value), fluctuation=lps.fluctuation)

    return SideTerm(lps.points, "inner", form, pointwise=False)


class Momentum(Equation):
    name = "velocity"

    def __init__(
        self, basis: Basis[Quadrature], fluid: Fluid, patches: list[Patch], method: Method, lps: LocalProjection | None
    ) -> None:
        super().__init__(basis, lps)
        mesh, dim = self.mesh, self.mesh.dim
        self.components = dim
        grad_div = getattr(method, "grad_div", 0.0)
        self.grad_div = 0.0 if isinstance(grad_div, str) else grad_div
        self.automatic_grad_div = AutomaticGradDiv(basis) if grad_div == "auto" and fluid.inertia else None
        self.inertia, self.exponent = fluid.inertia, fluid.forchheimer_exponent
        self._mixing_length = None
        if smagorinsky := getattr(method, "smagorinsky", 0.0):
            self._mixing_length = smagorinsky * basis.points.weights.sum(0) ** (1 / dim) / method.degree
        self.symmetric = fluid.stress == "symmetric" or self._mixing_length is not None
        laws = self.variables if fluid.diffusivity is None else (*self.variables, "T")
        self.law = Coefficient("fluid.viscosity", fluid.viscosity, laws)
        self.darcy, self.forchheimer = self._drag("darcy", fluid.darcy), self._drag("forchheimer", fluid.forchheimer)
        self.force = None if fluid.force is None else Coefficient("fluid.force", fluid.force, self.variables, dim)
        self.buoyancy = fluid.buoyancy_in(dim)
        self.balanced_temperature = fluid.force.temperature if isinstance(fluid.force, ManufacturedForce) else None

        of_kind = {kind: [p for p in patches if p.kind == kind] for kind in ("no-slip", "slip", "given", "outflow")}
        self.open = bool(of_kind["outflow"])
        self.outflow_facets = facets_of(mesh, of_kind["outflow"])
        # Where a moving lid meets a wall at rest, the wall wins, so that no fluid leaks through the corner.
        data = [(patch.facets, patch.velocity) for patch in patches if patch.velocity]
        self.values = NodalValues(basis.space, dim, data, zero=facets_of(mesh, of_kind["no-slip"]))
        self.constraints = Constraints((~self.values.given).to(mesh.points.dtype).repeat(dim, 1))
        self.slip_wall = None
        if of_kind["slip"] and not basis.space.broken:
            self.slip_wall = wall = self.on(facets_of(mesh, of_kind["slip"]))
            self.constraints = slip_constraints(wall, self.values.given)
            if self.constraints.oblique is not None and not self.symmetric:
                self.side_terms.append(SideTerm(wall.points, "inner", self._wall_shear, symmetric=False))
        if self.inertia:
            # Leaving out backflow gives the directional do-nothing condition (Braack and Mucha 2014).
            self._add_passage(of_kind["outflow"], "inner", lowest=0)
            self._add_passage(of_kind["given"], "fixed")
        for patch in patches:
            if patch.friction:
                self.side_terms.append(SideTerm(self.on(patch.facets).points, "surroundings", partial(friction, patch)))

    def form(self, at: At, rate: float = 0.0) -> Transport:
        reaction, viscosity = rate + self.drag(at), self.diffusivity(at)
        if self._mixing_length is not None:
            viscosity = viscosity + eddy_viscosity(at.u.grad, self._mixing_length)
        return Transport(
            reaction,
            viscosity,
            self.wind(at),
            self.grad_div,
            symmetric=self.symmetric,
            **self._stabilisation(at),
        )

    def wind(self, at: At) -> Tensor:
        """The velocity that carries momentum."""
        return at.u.value if self.inertia else torch.zeros_like(at.points.x[:, :1, :1])

    def drag(self, at: At) -> Tensor:
        """darcy + forchheimer |u|^(s - 2), (points, cells)."""
        return self.quadratic_drag(at) + (at.data(self.darcy, ">= 0")[0] if self.darcy else 0.0)

    def quadratic_drag(self, at: At) -> Tensor:
        if self.forchheimer is None:
            return at.points.x.new_zeros(1, 1)
        squared = (
            at.u.value.square().sum(0) + torch.finfo(at.points.x.dtype).tiny
        )  # so that it has a derivative at rest
        return at.data(self.forchheimer, ">= 0")[0] * squared ** (self.exponent / 2 - 1)

    def lift(self, at: At, excess: Tensor) -> Tensor | float:
        """The buoyant force, where the datum of the temperature lies `excess` above the reference temperature."""
        return at.load * at.data(self.buoyancy) * (at.T.value + excess) if self.buoyancy else 0.0

    def _drag(self, name: str, data: Scalar) -> Coefficient | None:
        return (
            None if isinstance(data, int | float) and data == 0 else Coefficient(f"fluid.{name}", data, self.variables)
        )

    def _wall_shear(self, at: At) -> Form:
        return partial(wall_shear, viscosity=self.diffusivity(at), normal=at.points.normal)


def friction(patch: Patch, at: At) -> Form:
    assert patch.friction is not None
    return partial(robin, coefficient=at.data(patch.friction, ">= 0"))


class Heat(Equation):
    name = "temperature"
    components = 1

    def __init__(
        self, basis: Basis[Quadrature], fluid: Fluid, patches: list[Patch], lps: LocalProjection | None
    ) -> None:
        super().__init__(basis, lps)
        assert fluid.diffusivity is not None
        self.law = Coefficient("fluid.diffusivity", fluid.diffusivity, (*self.variables, "T"))
        self.source = None
        if fluid.heat_source is not None:
            self.source = Coefficient("fluid.heat_source", fluid.heat_source, self.variables)
        self.values = NodalValues(basis.space, 1, [(p.facets, p.temperature) for p in patches if p.temperature])
        self.constraints = Constraints((~self.values.given).to(self.mesh.points.dtype)[None])
        passable = [patch for patch in patches if patch.kind in ("given", "outflow")]
        self._add_passage([patch for patch in passable if not patch.temperature], "inner")
        self._add_passage([patch for patch in passable if patch.temperature], "fixed")
        self.heated = [(self.on(patch.facets), patch.heat_flux) for patch in patches if patch.heat_flux]

    def form(self, at: At, rate: float = 0.0) -> Transport:
        reaction = at.points.x.new_full((1, 1), rate)
        return Transport(reaction, self.diffusivity(at), at.u.value, **self._stabilisation(at))

    def fixed(self, at: At) -> Tensor:
        """The wall temperatures, from the datum."""
        values = self.values(at.time)
        return values - at.datum * self.values.given.to(values.dtype)

    def wall_range(self, time: float) -> tuple[float, float]:
        """The lowest and the highest wall temperature."""
        values = self.values(time)[0].detach()
        signed = torch.where(self.values.given, torch.stack([-values, values]), -math.inf)
        minus_low, high = self.mesh.team.max(signed.amax(1)).tolist()
        return 0 - minus_low, high

    def load(self, at: At, other: Tensor | float = 0.0) -> Tensor:
        """The heat source, `other` and the given heat fluxes, against every basis function."""
        source = other + (at.data(self.source) if self.source else at.points.x.new_zeros(1, 1, 1))
        fluxes = (wall.integrate(Integrand(at.elsewhere(wall.points).data(flux))) for wall, flux in self.heated)
        return sum(fluxes, self.basis.integrate(Integrand(source)))
