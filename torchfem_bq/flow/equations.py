"""The momentum and heat equations of a flow: their forms, loads and constraints at any time."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchfem_bq.expressions.coefficient import AXES, Coefficient, Sampled
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.constraints import Constraints, NodalValues
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, facet_quadrature
from torchfem_bq.flow.boundaries import Patch, facets_of
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.forms import Transport, robin, wall_shear
from torchfem_bq.flow.slip import slip_constraints
from torchfem_bq.flow.stabilisation import LocalProjection


@dataclass(frozen=True, eq=False)
class Terms:
    """The left-hand side of an equation: a form on the cells, and operators on facets.

    The `inner` facet terms belong to the equation. Those of the `surroundings` stand for what acts on the fluid
    from outside, so they are part of the reaction. The `fixed` ones touch only constrained nodes.
    """

    cells: Transport
    inner: tuple[FormOperator, ...] = ()
    surroundings: tuple[FormOperator, ...] = ()
    fixed: tuple[FormOperator, ...] = ()


class Equation:
    """What momentum and heat have in common."""

    name: str
    components: int
    values: NodalValues
    constraints: Constraints

    def __init__(self, basis: Basis[Quadrature], lps: LocalProjection | None, grad_div: float = 0.0) -> None:
        self.basis, self.lps, self.grad_div = basis, lps, grad_div
        self.mesh = basis.space.mesh
        self.variables = (*AXES[: self.mesh.dim], "t")

    def imposed(self, coefficients: Tensor, time: float) -> Tensor:
        """The field with its boundary values in place."""
        return self.constraints.project(coefficients) + self.values(time)

    def on(self, facets: Tensor) -> Basis[FacetQuadrature]:
        space = self.basis.space
        return Basis(space, facet_quadrature(self.mesh, facets, space.element.facet_degree))

    def _open(self, patches: list[Patch]) -> Basis[FacetQuadrature] | None:
        return self.on(facets_of(self.mesh, patches)) if patches else None

    def _transport(self, rate: float, diffusivity: Tensor, wind: Tensor) -> Transport:
        lps = (self.lps.streamline(wind), self.lps.fluctuation) if self.lps else (None, None)
        return Transport(wind.new_full((1, 1), rate), diffusivity[0], wind, self.grad_div, *lps)

    def _passage(
        self, basis: Basis[FacetQuadrature] | None, velocity: Tensor, lowest: float
    ) -> tuple[FormOperator, ...]:
        """1/2 (w . n) u . v, which makes the skew form consistent where fluid passes the boundary."""
        if basis is None:
            return ()
        speed = (basis.values(velocity) * basis.points.normal).sum(0).clamp(min=lowest)
        return (FormOperator(partial(robin, coefficient=speed / 2), basis, self.components),)


class Law:
    """A material coefficient at the points of a basis."""

    def __init__(self, coefficient: Coefficient, basis: Basis[Quadrature]) -> None:
        self._basis, self._sampled = basis, Sampled(coefficient, basis.points.x, "> 0")
        self._needs_temperature = "T" in coefficient.variables

    def __call__(self, time: float, temperature: Tensor | None) -> Tensor:
        if self._needs_temperature and temperature is not None:
            return self._sampled(time, self._basis.values(temperature)[0])
        return self._sampled(time)


class Momentum(Equation):
    name = "velocity"

    def __init__(
        self, basis: Basis[Quadrature], fluid: Fluid, patches: list[Patch], grad_div: float, lps: LocalProjection | None
    ) -> None:
        super().__init__(basis, lps, grad_div)
        mesh, x, dim = self.mesh, basis.points.x, self.mesh.dim
        self.components = dim
        of_kind = {kind: [p for p in patches if p.kind == kind] for kind in ("no-slip", "slip", "given", "outflow")}
        laws = self.variables if fluid.diffusivity is None else (*self.variables, "T")
        self.viscosity_law = Coefficient("fluid.viscosity", fluid.viscosity, laws)
        self.viscosity = Law(self.viscosity_law, basis)
        self.force = self.buoyancy = None
        if fluid.force is not None:
            self.force = Sampled(Coefficient("fluid.force", fluid.force, self.variables, dim), x)
        if buoyancy := fluid.buoyancy_in(dim):
            self.buoyancy = Sampled(buoyancy, x)

        # Where a moving lid meets a wall at rest, the wall wins, so that no fluid leaks through the corner.
        data = [(patch.facets, patch.velocity) for patch in patches if patch.velocity]
        self.values = NodalValues(basis.space, dim, data, zero=facets_of(mesh, of_kind["no-slip"]))
        self.constraints = Constraints((~self.values.given).to(x.dtype).repeat(dim, 1))
        self.outflow_facets = facets_of(mesh, of_kind["outflow"])
        self._outflow, self._inflow = self._open(of_kind["outflow"]), self._open(of_kind["given"])
        self._curved: list[tuple[Basis[FacetQuadrature], Law]] = []
        if wall := self._open(of_kind["slip"]):
            self.constraints = slip_constraints(wall, facets_of(mesh, of_kind["slip"]), self.values.given)
            if self.constraints.oblique is not None:
                self._curved.append((wall, Law(self.viscosity_law, wall)))
        rough = [(self.on(patch.facets), patch.friction) for patch in patches if patch.friction]
        self._rough = [(wall, Sampled(friction, wall.points.x, ">= 0")) for wall, friction in rough]

    def terms(self, time: float, rate: float, velocity: Tensor, wind: Tensor, temperature: Tensor | None) -> Terms:
        """The terms for the convecting `velocity`, whose values at the quadrature points are `wind`."""
        dim = self.components
        shear = [
            FormOperator(partial(wall_shear, viscosity=law(time, temperature), normal=wall.points.normal), wall, dim)
            for wall, law in self._curved
        ]
        friction = [FormOperator(partial(robin, coefficient=data(time)), wall, dim) for wall, data in self._rough]
        return Terms(
            self._transport(rate, self.viscosity(time, temperature), wind),
            # Leaving out backflow gives the directional do-nothing condition (Braack and Mucha 2014).
            inner=(*self._passage(self._outflow, velocity, lowest=0), *shear),
            surroundings=tuple(friction),
            fixed=self._passage(self._inflow, velocity, lowest=-math.inf),
        )

    def body_force(self, time: float, excess: Tensor | None) -> Tensor | None:
        """The force at the quadrature points, given the coefficients of T less the reference temperature."""
        force = self.force(time) if self.force else None
        if self.buoyancy and excess is not None:
            lift = self.buoyancy(time) * self.basis.values(excess)
            return lift if force is None else force + lift
        return force


class Heat(Equation):
    name = "temperature"
    components = 1

    def __init__(
        self, basis: Basis[Quadrature], fluid: Fluid, patches: list[Patch], lps: LocalProjection | None
    ) -> None:
        super().__init__(basis, lps)
        assert fluid.diffusivity is not None
        self.diffusivity_law = Coefficient("fluid.diffusivity", fluid.diffusivity, (*self.variables, "T"))
        self.diffusivity = Law(self.diffusivity_law, basis)
        self.source = None
        if fluid.heat_source is not None:
            self.source = Sampled(Coefficient("fluid.heat_source", fluid.heat_source, self.variables), basis.points.x)
        self.values = NodalValues(basis.space, 1, [(p.facets, p.temperature) for p in patches if p.temperature])
        self.constraints = Constraints((~self.values.given).to(basis.points.x.dtype)[None])
        passable = [patch for patch in patches if patch.kind in ("given", "outflow")]
        self._free = self._open([patch for patch in passable if not patch.temperature])
        self._held = self._open([patch for patch in passable if patch.temperature])
        heated = [(patch.facets, self.on(patch.facets), patch.heat_flux) for patch in patches if patch.heat_flux]
        self.heated = [(facets, wall, Sampled(flux, wall.points.x)) for facets, wall, flux in heated]

    def terms(self, time: float, rate: float, velocity: Tensor, wind: Tensor, temperature: Tensor | None) -> Terms:
        """As for `Momentum`, with the diffusivity taken at `temperature`."""
        return Terms(
            self._transport(rate, self.diffusivity(time, temperature), wind),
            inner=self._passage(self._free, velocity, lowest=-math.inf),
            fixed=self._passage(self._held, velocity, lowest=-math.inf),
        )

    def wall_load(self, time: float) -> Tensor | float:
        """The given heat fluxes against every basis function."""
        return sum((wall.integrate(Integrand(flux(time))) for _, wall, flux in self.heated), 0.0)
