"""The spaces and the equations of a flow, before they have their terms."""

from collections.abc import Callable, Hashable, Mapping, Set
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.expressions.controls import Controls
from torchfem_bq.expressions.table import Table
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.cuts import contact_copies
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, cell_quadrature, facet_quadrature, macro_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.boundaries.axis import note_wires, off_axis
from torchfem_bq.flow.boundaries.patches import Patch, both_sides, facets_of, patches
from torchfem_bq.flow.boundaries.totals import with_flow_rates, with_powers
from torchfem_bq.flow.data.materials import Materials, own_facets
from torchfem_bq.flow.data.reader import DataReader
from torchfem_bq.flow.discretisations.parts import Constants, fluid_parts
from torchfem_bq.flow.discretisations.size import require_memory
from torchfem_bq.flow.discretisations.spaces import check_method, spaces, suited
from torchfem_bq.flow.discretisations.stabilisation import LocalProjection, coarse_degree
from torchfem_bq.flow.equation import Equation, MomentumEquation, ScalarEquation, TransportEquation
from torchfem_bq.mesh.gradients import tracking
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.boundaries import Outflow, Wall
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.methods import Method, TaylorHood, given_lps
from torchfem_bq.problem.regions import Region
from torchfem_bq.problem.scalars import Scalar

Cached = TypeVar("Cached")


class Discretisation:
    """What terms are built from.

    Attributes:
        materials: Which cells are in which region.
        controls: The named values that its data may read.
        reader: It makes coefficients of a user's data.
        units: What converts those data, and results.
        patches: The boundary facets, by their conditions. All ranks have each patch, with their own facets of it.
        whole_quadrature: The rule on all cells.
        quadrature: The rule on those of the fluid. Without solids it is the same object.
        parts: For each part of the fluid that solids and plates leave, which cells are in it.
        plates: The inner facets that the fluid does not flow freely through, from one side, on the global mesh.
        contacts: The same for those with a contact resistance, across which the temperature jumps.
        wetted: For each patch that the fluid touches, the fluid's facets there. A plate has them on both sides.
        fluid_boundary: All of those.
        momentum: The equation of the velocity.
        continuity: That of the pressure.
        scalars: Those of the scalars, by name.
    """

    def __init__(
        self,
        mesh: Triangulation,
        fluid: Fluid,
        boundaries: Mapping[str, Wall | Outflow] | None = None,
        method: Method | None = None,
        regions: Mapping[str, Region] | None = None,
        scalars: Mapping[str, Scalar] | None = None,
        controls: Mapping[str, Any] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        self.fluid = fluid
        self.boundaries = dict(boundaries or {})
        self.method = method = method or TaylorHood()
        if not isinstance(method, Method):
            raise InputError(f"the method must be a TaylorHood, Mini, Hdiv or DG, not {method!r}")
        if mesh.points.requires_grad and not torch.is_grad_enabled():
            mesh = replace(mesh, points=mesh.points.detach())
        with mesh.communicator.shared_errors():
            # The least that any solver needs. Each checks its own need when it is chosen.
            require_memory(
                mesh.cell_type, len(mesh.cells), method, steady=False, explicit=True, device=mesh.points.device
            )
        mesh = suited(mesh, method, self.boundaries)
        self.materials = materials = Materials(mesh, regions or {})
        self.mesh = mesh = materials.with_interfaces(mesh)
        self.boundaries = off_axis(mesh, self.boundaries)
        scalars = dict(scalars or {})
        self.controls = Controls({} if controls is None else controls, mesh.points, (*AXES, "t", "T", *scalars))
        self.reader = DataReader(mesh, fluid, scalars, materials, self.controls, dict(tables or {}))
        self.units = self.reader.units
        self._spaces = spaces(mesh, method, ["temperature", *scalars] if self.reader.heated else scalars)
        velocity_space = self._spaces["velocity"]
        pressure_space = self._spaces["pressure"]
        everywhere = self._whole_patches()
        note_wires(mesh.global_mesh, self.boundaries)
        self.patches = [replace(patch, facets=own_facets(mesh, patch.facets)) for patch in everywhere]
        self._plates = [patch for patch in everywhere if patch.inside and patch.kind != "solid"]
        self.plates = facets_of(mesh.global_mesh, self._plates)
        self.wetted = {patch: self._wetted(patch) for patch in self.patches if patch.kind != "solid"}
        self.fluid_boundary = torch.cat([mesh.outer[:0], *self.wetted.values()])

        contacts = [patch for patch in everywhere if "contact_resistance" in patch.data]
        self.contacts = facets_of(mesh.global_mesh, contacts)
        check_method(method, self.patches, materials)
        connecting = Space(mesh.global_mesh, 1) if mesh.part or pressure_space.broken else pressure_space
        self.parts = fluid_parts(mesh, materials, connecting, self.plates)
        pressure_space = self.cut_open(pressure_space)
        degree = max(space.element.quadrature_degree for space in self._spaces.values())
        if velocity_space.broken:  # Those schemes' identities need convection integrated exactly.
            degree = velocity_space.element.facet_degree
        self.whole_quadrature = whole = cell_quadrature(mesh, degree)
        self.quadrature = rule = whole.restricted(materials.fluid) if materials.solids else whole

        viscosity = self.reader.law(self.reader.properties.viscosity)
        tau = self.reader.parameter("method.lps_velocity", given_lps(method, "lps_velocity"), ("h", "speed"))
        lps = self._lps("velocity", tau)
        self.momentum = MomentumEquation(basis_at(velocity_space, rule), fluid, viscosity, self.patches, method, lps)
        self.continuity = Equation("pressure", basis_at(pressure_space, rule))
        self.scalars = {}
        for data in self.reader.transported(method):
            scalar_space = self._spaces[data.name]
            if data.name == "temperature":
                basis = basis_at(self._cut_at_contacts(scalar_space), whole)
            else:
                basis = basis_at(self.cut_open(scalar_space, unless={data.value_key, data.flux_key}), rule)
            self.scalars[data.name] = ScalarEquation(data, basis, self.patches, self._lps(data.name, data.lps))
        self._add_terms()

    def _add_terms(self) -> None:
        """A `Model` does so, once all else is there."""

    @property
    def transported(self) -> list[TransportEquation]:
        """The equations of the velocity and the scalars."""
        return [self.momentum, *self.scalars.values()]

    @property
    def heat(self) -> ScalarEquation | None:
        """The equation of the temperature, if there is one."""
        return self.scalars.get("temperature")

    @cached_property
    def sides(self) -> list[str]:
        """The boundaries to report on: those with a condition, and the other outer ones."""
        mesh = self.mesh.global_mesh
        listed = {mesh.name_of(name): str(name) for name in self.boundaries}
        outer = {name for name, facets in mesh.boundaries.items() if torch.isin(facets, mesh.outer).any()}
        return [listed.get(name, name) for name in mesh.boundaries if name in listed or name in outer]

    @cached_property
    def interfaces(self) -> list[str]:
        """The other boundaries that lie on a solid's faces, the solids' own surfaces among them."""
        mesh = self.mesh.global_mesh
        faces = torch.cat([mesh.outer[:0], *(there for _, _, there in self.materials.faces(mesh))])
        reported = set(map(mesh.name_of, self.sides))
        return [
            name for name, facets in mesh.boundaries.items() if name not in reported and torch.isin(facets, faces).any()
        ]

    @cached_property
    def closed_parts(self) -> list[Tensor]:
        """The parts of the fluid that have no outflow, so that their pressure has the mean zero."""
        cells = self.mesh.split(self.momentum.outflow_facets)[0]
        is_open = self.mesh.communicator.any(*(bool(part[cells].any()) for part in self.parts)) if self.parts else []
        return [part for part, opened in zip(self.parts, is_open) if not opened]

    def pressure_levels(self, space: Space | None = None) -> Constants:
        """The constants that the equations leave open in the pressure, in its own space or in another."""
        return self.cached(_pressure_levels, space or self.continuity.space)

    def global_patches(self) -> list[Patch]:
        """The patches of the global mesh."""
        return self._whole_patches() if self.mesh.part else self.patches

    def cut_open(self, space: Space, unless: Set[str] = frozenset()) -> Space:
        """A space in which nothing passes a plate, `unless` that has data under one of some keys.

        Nor does anything pass between two solids that touch at a corner.
        """
        tight = [patch for patch in self._plates if not patch.data.keys() & unless]
        return space.cut(facets_of(self.mesh.global_mesh, tight), self.materials.global_fluid)

    def facet_rule(self, patch: Patch, degree: int | None = None) -> FacetQuadrature:
        """The rule on a patch, by default of the degree that the velocity needs."""
        return self.cached(_facet_rule, patch, degree or self.momentum.space.element.facet_degree)

    def cached(self, make: Callable[..., Cached], *arguments: Hashable) -> Cached:
        """`make(self, *arguments)`, made only once."""
        if (make, arguments) not in self.quadrature.cache:
            with tracking(self.mesh.points):
                self.quadrature.cache[make, arguments] = make(self, *arguments)
        return self.quadrature.cache[make, arguments]

    @cached_property
    def _lps_rule(self) -> Quadrature:
        assert isinstance(self.method, TaylorHood)
        rule = self.whole_quadrature  # In solids there is no wind, and so no LPS.
        if self.method.lps_levels == 2:
            if not self.mesh.nested:
                raise InputError("lps_levels = 2 needs a mesh that was refined uniformly: set mesh.refine to 1 or more")
            rule = macro_quadrature(rule)
            fluid = self.materials.global_fluid.view(-1, rule.group)
            if (fluid != fluid[:, :1]).any():
                raise InputError("lps_levels = 2 needs solids that end on the facets of the mesh before its refinement")
        return rule

    def _lps(self, field: str, law: Coefficient) -> LocalProjection | None:
        if not (law.variables or law.foreign or law.checked(self.mesh.points.T, sign=">= 0").any()):
            return None
        if not isinstance(self.method, TaylorHood):
            raise InputError(f"{law.name}: {self.method.scheme} has no LPS: use taylor-hood")
        fluctuation = self.cached(_fluctuation, self._lps_rule, coarse_degree(self.method, self.mesh, field))
        return LocalProjection(law, self._lps_rule, fluctuation)

    def _whole_patches(self) -> list[Patch]:
        velocity_space = self._spaces["velocity"]
        heat_space = self._spaces.get("temperature", velocity_space)
        found = patches(self.mesh.global_mesh, self.boundaries, self.materials, self.reader)
        found = with_powers(found, self.mesh.global_mesh, heat_space.element.facet_degree)
        return with_flow_rates(found, velocity_space, self.materials, self.method)

    def _cut_at_contacts(self, space: Space) -> Space:
        if not len(self.contacts):
            return space
        if self.mesh.part:
            raise InputError("a contact_resistance needs the whole mesh in one process: start it without torchrun")
        element = space.element
        copies = contact_copies(self.mesh, space.dofs[: len(element.nodes)], self.contacts, ~self.materials.fluid)
        return Space(self.mesh, element.degree, element.enriched, copies=copies)

    def _wetted(self, patch: Patch) -> Tensor:
        if not patch.inside:
            return patch.facets
        whole = self.mesh.global_mesh
        sides = both_sides(whole, facets_of(whole, [each for each in self._plates if each.name == patch.name]))
        return own_facets(self.mesh, sides[self.materials.is_wet(whole, sides)])


def _pressure_levels(model: Discretisation, space: Space) -> Constants:
    return Constants(basis_at(space, model.quadrature), model.closed_parts)


def _fluctuation(model: Discretisation, rule: Quadrature, degree: int) -> Fluctuation:
    return Fluctuation(rule, degree, factorised=model.method.degree > HIGHEST_DENSE_DEGREE and rule.group == 1)


def _facet_rule(model: Discretisation, patch: Patch, degree: int) -> FacetQuadrature:
    return facet_quadrature(model.mesh, patch.facets, degree)
