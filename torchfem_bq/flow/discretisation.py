"""The spaces and the equations of a flow, before they have their terms."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import TypeVar

import torch

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, cell_quadrature, macro_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.boundaries import Outflow, Patch, Wall, patches
from torchfem_bq.flow.equation import Equation, MomentumEquation, ScalarEquation, TransportEquation
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.methods import Method, TaylorHood
from torchfem_bq.flow.scalars import scalars_of
from torchfem_bq.flow.size import require_memory
from torchfem_bq.flow.spaces import spaces, suited
from torchfem_bq.flow.stabilisation import LocalProjection
from torchfem_bq.flow.wellposed import check_connected
from torchfem_bq.mesh.triangulation import Triangulation

Cached = TypeVar("Cached")


class Discretisation:
    """What terms are built from.

    Attributes:
        patches: The boundary facets, by their conditions.
        quadrature: The rule on the cells.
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
    ) -> None:
        self.fluid = fluid
        self.boundaries = dict(boundaries or {})
        self.method = method = method or TaylorHood()
        if not isinstance(method, Method):
            raise InputError(f"the method must be a TaylorHood, Mini, Hdiv or DG, not {method!r}")
        if mesh.points.requires_grad:
            raise InputError("a flow cannot be differentiated by the points of its mesh: detach them")
        with mesh.communicator.shared_errors():
            require_memory(mesh.cell_type, len(mesh.cells), method, steady=False)
        self.mesh = mesh = suited(mesh, method, self.boundaries)
        self.patches = patches(mesh, self.boundaries, heated=fluid.diffusivity is not None)

        velocity_space, pressure_space, scalar_space = spaces(mesh, method)
        if velocity_space.broken and any(patch.inside for patch in self.patches):
            raise InputError(f"{method.scheme} has no conditions inside the domain: use taylor-hood")
        check_connected(Space(mesh.global_mesh, 1) if mesh.part or pressure_space.broken else pressure_space)
        element = velocity_space.element
        # The broken schemes' identities need convection integrated exactly.
        degree = element.facet_degree if velocity_space.broken else element.quadrature_degree
        self.quadrature = rule = cell_quadrature(mesh, degree)

        lps = self._lps(Coefficient("method.lps_velocity", getattr(method, "lps_velocity", 0.0), ("h", "speed")))
        self.momentum = MomentumEquation(basis_at(velocity_space, rule), fluid, self.patches, method, lps)
        self.continuity = Equation("pressure", basis_at(pressure_space, rule))
        self.scalars = {
            data.name: ScalarEquation(data, basis_at(scalar_space, rule), self.patches, self._lps(data.lps))
            for data in scalars_of(fluid, method, mesh.dim)
        }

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

    def global_patches(self) -> list[Patch]:
        """The patches of the global mesh."""
        return patches(self.mesh.global_mesh, self.boundaries, heated=self.fluid.diffusivity is not None)

    def field_data(self, name: str, data: Scalar | Vector, components: int | None = None) -> Coefficient:
        """A user's data in x, y, z and t. `name` is its key, for error messages."""
        return Coefficient(name, data, (*AXES[: self.mesh.dim], "t"), components)

    def facet_rule(self, patch: Patch) -> FacetQuadrature:
        """The rule on a patch."""
        return self.cached(_facet_rule, patch)

    def cached(self, make: Callable[..., Cached], *arguments: Hashable) -> Cached:
        """`make(self, *arguments)`, made only once."""
        if (make, arguments) not in self.quadrature.cache:
            self.quadrature.cache[make, arguments] = make(self, *arguments)
        return self.quadrature.cache[make, arguments]

    @cached_property
    def _coarse_space(self) -> tuple[Quadrature, Fluctuation]:
        assert isinstance(self.method, TaylorHood)
        degree = self.method.lps_coarse_degree
        rule = self.quadrature
        if self.method.lps_levels == 2:
            if not self.mesh.nested:
                raise InputError("lps_levels = 2 needs a mesh that was refined uniformly: set mesh.refine to 1 or more")
            rule = macro_quadrature(rule)
        return rule, Fluctuation(rule, self.method.degree - 1 if degree is None else degree)

    def _lps(self, law: Coefficient) -> LocalProjection | None:
        if not (law.variables or law.foreign or law.checked(self.mesh.points.T, sign=">= 0").any()):
            return None
        return LocalProjection(law, *self._coarse_space)


def _facet_rule(model: Discretisation, patch: Patch) -> FacetQuadrature:
    return model.momentum.facet_basis(patch.facets).points
