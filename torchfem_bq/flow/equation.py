"""Equations: an unknown's name, its space, its Dirichlet data, and its terms."""

import math
import operator
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Largest
from torchfem_bq.codegen.pointwise import multiply_subtract, pointwise, weighted_totals, where_above
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.constraints import Constraints, DirichletValues
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, facet_quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.axis import along_axis
from torchfem_bq.flow.boundaries.patches import Patch, facets_of
from torchfem_bq.flow.boundaries.slip import slip_constraints
from torchfem_bq.flow.boundaries.totals import resting_nodes
from torchfem_bq.flow.data.transported import ScalarData
from torchfem_bq.flow.discretisations.stabilisation import LocalProjection
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.nonlinear_sources import Storage
from torchfem_bq.flow.term import DiffusiveFlux, Term
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.methods import Method, has_eddies


class Equation:
    """The equation of the unknown `name`, which lies in the space of `basis`. A `Model` fills in its `terms`.

    Attributes:
        evolves: Whether it has a time derivative.
        present: Which coefficients belong to the cells that it holds in. The others lie inside solids, and stay 0.
        one: The coefficients of the function that is 1 in those cells.
    """

    components = 1
    evolves = False

    def __init__(self, name: str, basis: Basis[Quadrature]) -> None:
        self.name = name
        self.basis = basis
        self.space = basis.space
        self.mesh = basis.space.mesh
        self.terms: list[Term] = []
        support = basis.points.support
        self.present = torch.ones_like(self.space.one[0], dtype=torch.bool)
        if support is not None:
            self.present = self.space.touched_by(support)
        self.one = self.space.one * self.present

    @property
    def sources_and_sinks(self) -> list[Term]:
        """The terms that make or destroy its quantity."""
        return [term for term in self.terms if not term.conserving]

    def function(self, coefficients: Tensor) -> Function:
        """The field, which does not exist outside of the equation's cells."""
        return Function(self.space, coefficients, self.basis.points.support)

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

    @cached_property
    def zero(self) -> Tensor:
        """The coefficients of no field at all. Nothing may change them."""
        return torch.zeros_like(self.constraints.free)

    @property
    def fluctuation(self) -> Fluctuation | None:
        """That of LPS on one level, which is part of the form on its cells."""
        return self.lps.fluctuation if self.lps and self.lps.points.group == 1 else None

    @property
    def isotropic_diffusion(self) -> Callable[..., Integrand]:
        """The pointwise function that a viscosity or a diffusivity with one component goes into."""
        return forms.symmetric_diffusion if self.symmetric_stress else forms.diffusion

    def diffusion(self, fields: FieldValues, *, eddies: bool = True) -> Form:
        """The form of its one diffusive flux, at any points: the sum of all its `DiffusiveFlux` terms."""
        fluxes = [term for term in self.terms if isinstance(term, DiffusiveFlux) and (eddies or not term.modelled)]
        return reduce(operator.add, (term.form(fields) for term in fluxes))

    def law_values(self, fields: FieldValues) -> Tensor:
        """Those of the law, (1 or dim, points, cells). In a solid they are times its capacity."""
        values = fields.coefficient(self.law, "> 0")
        return values * capacity if isinstance(capacity := self.capacity(fields), Tensor) else values

    def diffusivity(self, fields: FieldValues) -> Tensor:
        """Their mean over the axes, (points, cells). It sets scales, while fluxes come from `diffusion`."""
        values = self.law_values(fields)
        return values.mean(0) if self.law.components else values[0]

    def capacity(self, fields: FieldValues) -> Tensor | float:
        """The factor on its time derivative."""
        return 1.0

    def stream(self, coefficients: Tensor) -> Tensor | None:
        """The uniform part of a velocity, (components, 1), if it can have one. Errors count against the rest."""
        return None

    def without_stream(self, coefficients: Tensor) -> Tensor:
        """A field as one who drifts with its `stream` sees it."""
        stream = self.stream(coefficients)
        return coefficients if stream is None else multiply_subtract(stream, self.space.one, coefficients)

    def boundary_values(self, fields: FieldValues) -> Tensor:
        """The Dirichlet values as a solver measures them, with zeros at all other nodes."""
        return self.dirichlet(fields.time)


class MomentumEquation(TransportEquation):
    """The equation of the velocity.

    Attributes:
        slip_wall: The facets with slip, if the space is continuous.
        wall_constraints: Its `constraints`, but for those on the axis of a body of revolution.
    """

    def __init__(
        self,
        basis: Basis[Quadrature],
        fluid: Fluid,
        viscosity: Coefficient,
        patches: list[Patch],
        method: Method,
        lps: LocalProjection | None,
    ) -> None:
        mesh = basis.space.mesh
        super().__init__("velocity", basis, viscosity, lps)
        self.components = mesh.directions
        self.evolves = fluid.inertia
        self.symmetric_stress = has_symmetric_stress(fluid, viscosity) or has_eddies(method)

        def facets(kind: str) -> Tensor:
            return facets_of(mesh, [patch for patch in patches if patch.kind == kind])

        self.has_outflow = any(patch.kind == "outflow" for patch in patches)
        self.outflow_facets = facets("outflow")
        self._can_stream = bool(mesh.global_mesh.periodic) or any(patch.is_permeable for patch in patches)
        data = [(patch.facets, patch.velocity) for patch in patches if patch.velocity]
        at_rest = resting_nodes(basis.space, patches, basis.points.support)
        self.dirichlet = DirichletValues(basis.space, mesh.directions, data, zero=at_rest)
        self.constraints = Constraints((~self.dirichlet.mask).to(mesh.points.dtype).repeat(mesh.directions, 1))
        self.slip_wall = None
        if any(patch.kind == "slip" for patch in patches) and not basis.space.broken:
            self.slip_wall = self.facet_basis(facets("slip"))
            self.constraints = slip_constraints(self.slip_wall, self.dirichlet.mask)
        self.wall_constraints = self.constraints
        if mesh.axisymmetric:
            self.constraints = along_axis(self.constraints, basis.space)

    @property
    def slips_on_curve(self) -> bool:
        """Whether a slip wall is curved, in the mesh or about an axis."""
        return self.slip_wall is not None and (self.constraints.oblique is not None or self.mesh.axisymmetric)

    @property
    def is_non_newtonian(self) -> bool:
        """Whether the viscosity depends on the velocity."""
        return _reads_velocity(self.law)

    def function(self, coefficients: Tensor) -> Function:
        """In solids the velocity is zero."""
        return Function(self.space, coefficients)

    def stream(self, coefficients: Tensor) -> Tensor | None:
        """The mean over the fluid. Between tight walls it is zero."""
        if not self._can_stream:
            return None
        means = self.mesh.communicator.sum(weighted_totals(coefficients[:, None], self._mean_weights))[:, None]
        return means * self._along_axis if self.mesh.axisymmetric else means

    @cached_property
    def _along_axis(self) -> Tensor:
        """The only direction in which a vector of a body of revolution can be uniform."""
        return self.mesh.tensor([[0], [1], [0]])

    @cached_property
    def _mean_weights(self) -> Tensor:
        volumes = self.basis.integrate(Integrand(self.space.points.new_ones(1, 1, 1)))
        return (self.space.index_map.owned(volumes) / self.basis.points.measure).nan_to_num(0)

    def buoyancies(self, fields: FieldValues) -> dict[str, Tensor]:
        """By scalar, the body force that a unit more of it causes, at the points of `fields`."""
        forces: dict[str, Tensor] = {}
        for term in (term for term in self.terms if term.on_cells):
            for name, force in term.buoyancy(fields).items():
                forces[name] = forces[name] + force if name in forces else force
        return forces

    def wind(self, fields: FieldValues) -> Tensor:
        """The velocity that carries momentum, which is zero in a creeping flow."""
        return fields.u.value if self.evolves else fields.points.x.new_zeros(self.components, 1, 1)


class ScalarEquation(TransportEquation):
    """The equation of a transported scalar. `wall_values` has the Dirichlet data of each patch that has any."""

    evolves = True

    def __init__(
        self, data: ScalarData, basis: Basis[Quadrature], patches: list[Patch], lps: LocalProjection | None
    ) -> None:
        super().__init__(data.name, basis, data.diffusivity, lps)
        self.data = data
        self._bounded: tuple[Tensor, Tensor] | None = None  # the last boundary values, and their extremes
        self.wall_values = {patch: patch.data[data.value_key] for patch in patches if data.value_key in patch.data}
        self.dirichlet_facets = facets_of(self.mesh, list(self.wall_values))
        values = [(patch.facets, value) for patch, value in self.wall_values.items()]
        self.dirichlet = DirichletValues(basis.space, 1, values)
        self.constraints = Constraints((self.present & ~self.dirichlet.mask).to(self.mesh.points.dtype)[None])

    @property
    def conducting_facets(self) -> Tensor:
        """Those that are not insulated: they have a given value, a flux or an exchange."""
        rules = [term.points for term in self.sources_and_sinks]
        return torch.cat([self.dirichlet_facets, *(rule.facets for rule in rules if isinstance(rule, FacetQuadrature))])

    @property
    def storage(self) -> list[Storage]:
        return [term for term in self.terms if isinstance(term, Storage)]

    def capacity(self, fields: FieldValues) -> Tensor | float:
        return fields.coefficient(self.data.capacity, "> 0")[0] if self.data.capacity else 1.0

    def extremes(self, coefficients: Tensor) -> Tensor:
        """The lowest value at the nodes, negated, and the highest, on this rank."""
        return _extremes(coefficients, self.one)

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
        return multiply_subtract(fields.offset(self.name), self._held, self.dirichlet(fields.time))

    @cached_property
    def _held(self) -> Tensor:
        return self.dirichlet.mask.to(self.one.dtype)

    def boundary_extremes(self, time: float, *, with_defaults: bool = True) -> Tensor:
        """The lowest boundary value, negated, and the highest, on this rank. They are -inf where there are none.

        The reference value that entering fluid has by default counts only `with_defaults`.
        """
        values = self.dirichlet(time)
        if self._bounded is None or self._bounded[0] is not values:
            self._bounded = values, _extremes(values.detach(), self._held)
        found = self._bounded[1]
        for points, target in self.targets:
            if with_defaults or target is not self.data.reference:
                values = FieldValues(points, {}, time).coefficient(target).detach()
                found = torch.maximum(found, _extremes(values, 1.0))
        return found

    def boundary_range(self, time: float, *, with_defaults: bool = True) -> tuple[float, float]:
        """The lowest and the highest boundary value."""
        extremes = self.boundary_extremes(time, with_defaults=with_defaults)
        minus_low, high = self.mesh.communicator.max(extremes).tolist()
        return 0 - minus_low, high


def has_symmetric_stress(fluid: Fluid, viscosity: Coefficient) -> bool:
    return _reads_velocity(viscosity) if fluid.stress == "auto" else fluid.stress == "symmetric"


def _reads_velocity(law: Coefficient) -> bool:
    return any(variable.field == "velocity" for variable in law.meanings.values())


@pointwise
def _extremes(values: Any, counted: Any) -> Any:
    return Largest(where_above(counted, 0, -values, -math.inf), where_above(counted, 0, values, -math.inf))
