"""Equations: an unknown's name, its space, its Dirichlet data, and its terms."""

import math

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.constraints import Constraints, DirichletValues
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, facet_quadrature
from torchfem_bq.flow.boundaries import Patch, facets_of
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.methods import Method
from torchfem_bq.flow.scalars import ScalarData
from torchfem_bq.flow.slip import slip_constraints
from torchfem_bq.flow.stabilisation import LocalProjection
from torchfem_bq.flow.term import Term


class Equation:
    """The equation of the unknown `name`, which lies in the space of `basis`. A `Model` fills in its `terms`.

    Attributes:
        evolves: Whether it has a time derivative.
        driven: Whether its constant terms and its boundary values scale with `FieldValues.load`.
    """

    components = 1
    evolves = False
    driven = False

    def __init__(self, name: str, basis: Basis[Quadrature]) -> None:
        self.name = name
        self.basis = basis
        self.space = basis.space
        self.mesh = basis.space.mesh
        self.terms: list[Term] = []

    @property
    def sources_and_sinks(self) -> list[Term]:
        """The terms that make or destroy its quantity."""
        return [term for term in self.terms if not term.conserving]

    def facet_basis(self, facets: Tensor) -> Basis[FacetQuadrature]:
        return basis_at(self.space, facet_quadrature(self.mesh, facets, self.space.element.facet_degree))


class TransportEquation(Equation):
    """An equation of convection and diffusion. Its `dirichlet` values and `constraints` suit a continuous space.

    Attributes:
        law: The viscosity or the diffusivity.
        symmetric_stress: Whether the law multiplies grad u + (grad u)^T.
    """

    dirichlet: DirichletValues
    constraints: Constraints
    symmetric_stress = False

    def __init__(self, name: str, basis: Basis[Quadrature], law: Coefficient, lps: LocalProjection | None) -> None:
        super().__init__(name, basis)
        self.law = law
        self.lps = lps

    @property
    def fluctuation(self) -> Fluctuation | None:
        """That of LPS on one level, which is part of the `Transport` form."""
        return self.lps.fluctuation if self.lps and self.lps.points.group == 1 else None

    def diffusivity(self, fields: FieldValues) -> Tensor:
        """The values of the law, (points, cells)."""
        return fields.coefficient(self.law, "> 0")[0]

    def boundary_values(self, fields: FieldValues) -> Tensor:
        """The Dirichlet values as a solver measures them, with zeros at all other nodes."""
        return self.dirichlet(fields.time)

    def imposed(self, coefficients: Tensor, time: float) -> Tensor:
        """The field with its true boundary values in place."""
        return self.constraints.project(coefficients) + self.dirichlet(time)


class MomentumEquation(TransportEquation):
    """The equation of the velocity. `slip_wall` has the facets with slip, if the space is continuous."""

    driven = True

    def __init__(
        self, basis: Basis[Quadrature], fluid: Fluid, patches: list[Patch], method: Method, lps: LocalProjection | None
    ) -> None:
        mesh = basis.space.mesh
        variables = (*AXES[: mesh.dim], "t") if fluid.diffusivity is None else (*AXES[: mesh.dim], "t", "T")
        super().__init__("velocity", basis, Coefficient("fluid.viscosity", fluid.viscosity, variables), lps)
        self.components = mesh.dim
        self.evolves = fluid.inertia
        self.symmetric_stress = fluid.stress == "symmetric" or bool(getattr(method, "smagorinsky", 0.0))

        def facets(kind: str) -> Tensor:
            return facets_of(mesh, [patch for patch in patches if patch.kind == kind])

        self.has_outflow = any(patch.kind == "outflow" for patch in patches)
        self.outflow_facets = facets("outflow")
        # Where a moving lid meets a wall at rest, the wall wins, so that no fluid leaks through the corner.
        data = [(patch.facets, patch.velocity) for patch in patches if patch.velocity]
        self.dirichlet = DirichletValues(basis.space, mesh.dim, data, zero=facets("no-slip"))
        self.constraints = Constraints((~self.dirichlet.mask).to(mesh.points.dtype).repeat(mesh.dim, 1))
        self.slip_wall = None
        if any(patch.kind == "slip" for patch in patches) and not basis.space.broken:
            self.slip_wall = self.facet_basis(facets("slip"))
            self.constraints = slip_constraints(self.slip_wall, self.dirichlet.mask)

    def wind(self, fields: FieldValues) -> Tensor:
        """The velocity that carries momentum, which is zero in a creeping flow."""
        return fields.u.value if self.evolves else torch.zeros_like(fields.points.x[:, :1, :1])


class ScalarEquation(TransportEquation):
    """The equation of a transported scalar. `wall_values` has the Dirichlet data of each patch that has any."""

    evolves = True

    def __init__(
        self, data: ScalarData, basis: Basis[Quadrature], patches: list[Patch], lps: LocalProjection | None
    ) -> None:
        super().__init__(data.name, basis, data.diffusivity, lps)
        self.data = data
        self.wall_values = {patch: patch.data[data.value_key] for patch in patches if data.value_key in patch.data}
        values = [(patch.facets, value) for patch, value in self.wall_values.items()]
        self.dirichlet = DirichletValues(basis.space, 1, values)
        self.constraints = Constraints((~self.dirichlet.mask).to(self.mesh.points.dtype)[None])

    @property
    def targets(self) -> list[tuple[Quadrature, Coefficient]]:
        """The values that its terms pull it toward, each with the points where they do."""
        return [(term.points, term.target) for term in self.terms if term.target]

    @property
    def is_held(self) -> bool:
        """Whether any boundary sets its level."""
        return self.dirichlet.has_data or bool(self.targets)

    @property
    def is_bounded(self) -> bool:
        """Whether the maximum principle keeps it within the range of its start and its boundary data."""
        return all(term.target for term in self.sources_and_sinks)

    def boundary_values(self, fields: FieldValues) -> Tensor:
        values = self.dirichlet(fields.time)
        return values - fields.offset(self.name) * self.dirichlet.mask.to(values.dtype)

    def boundary_extremes(self, time: float) -> Tensor:
        """The lowest boundary value, negated, and the highest, on this rank. They are -inf where there are none."""
        values = self.dirichlet(time)[0].detach()
        candidates = [torch.where(self.dirichlet.mask, torch.stack([-values, values]), -math.inf)]
        for points, target in self.targets:
            values = target(points.x, t=time).detach().flatten()
            candidates.append(torch.stack([-values, values]))
        return torch.cat(candidates, 1).amax(1)

    def boundary_range(self, time: float) -> tuple[float, float]:
        """The lowest and the highest boundary value."""
        minus_low, high = self.mesh.communicator.max(self.boundary_extremes(time)).tolist()
        return 0 - minus_low, high
