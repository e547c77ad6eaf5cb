"""Boundaries that are given a total, a power or a flow rate, which their discrete data must add up to exactly."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import Coefficient, Derived
from torchfem_bq.expressions.formula import Formula
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.boundaries.patches import Patch, facets_of
from torchfem_bq.flow.data.materials import Materials
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.methods import Hdiv, Method

_FLAT = 0.9  # the length of a boundary's mean normal, from which that serves as the direction of an inflow
_PASSING = 1e-3  # of a profile's speed: the least that must pass the boundary
_HDIV_DEGREE = 15  # of the rule by which `hdiv` projects a normal velocity


def with_powers(patches: list[Patch], mesh: Triangulation, degree: int) -> list[Patch]:
    """With each power as a heat flux, which a rule of that `degree` integrates."""

    def spread(patch: Patch) -> Patch:
        data = dict(patch.data)
        facets = facets_of(mesh, [other for other in patches if other.name == patch.name])
        data["heat_flux"] = data.pop("power").divided_by(facet_quadrature(mesh, facets, degree).measure)
        return replace(patch, data=data)

    return [spread(patch) if "power" in patch.data else patch for patch in patches]


class MeteredVelocity(Coefficient):
    """A `profile`, times the factor under which its flow is the `rate`.

    That flow is the sum of its values at the points `x` times the `weights`. Both are (dim, points).
    """

    def __init__(self, rate: Coefficient, profile: Coefficient, x: Tensor, weights: Tensor) -> None:
        self.rate = rate
        self._profile = profile
        self._x = x
        self._weights = weights
        self.name = rate.name
        self.components = profile.components
        self._inherit([rate, profile])
        self.calls_python |= "t" in profile.variables

    @property
    def foreign_parts(self) -> list[Any]:
        return self.rate.foreign_parts + self._profile.foreign_parts

    @property
    def formulas(self) -> list[Formula]:
        return self.rate.formulas + self._profile.formulas

    def __call__(self, x: Tensor, /, **others: Tensor | float | None) -> Tensor:
        flow, _ = self._flows(x, others)
        return self._profile(x, **others) * self.rate(x, **others) / flow

    def checked(self, x: Tensor, /, *, sign: str = "", **others: Tensor | float | None) -> Tensor:
        flow, gross = self._flows(x, others)
        if not flow.abs() > _PASSING * gross:
            raise InputError(
                f"{self.name}: no fluid passes with this velocity as its profile, or every node of the boundary is "
                "on a wall at rest"
            )
        return self._profile.checked(x, sign=sign, **others) * self.rate.checked(x, sign=sign, **others) / flow

    def _flows(self, like: Tensor, others: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The profile's own, and the one that it would have if it were normal to the boundary."""
        weights = self._weights.to(like)
        values = self._profile(self._x.to(like), **others)
        return (values * weights).sum(), (values.norm(dim=0) * weights.norm(dim=0)).sum()


def with_flow_rates(patches: list[Patch], space: Space, materials: Materials, method: Method) -> list[Patch]:
    """With each flow rate as a velocity in that `space`. The patches are those of the global mesh."""

    def metered(patch: Patch) -> Patch:
        whole = space.global_space
        data = dict(patch.data)
        rate = data.pop("flow_rate")
        degree = _HDIV_DEGREE if isinstance(method, Hdiv) else whole.element.facet_degree
        rule = facet_quadrature(whole.mesh, patch.facets, degree)
        profile = patch.velocity or _uniform(rate.name, -rule.mean(rule.normal))
        if whole.broken:
            x = rule.x.flatten(1)
            weights = (-rule.normal * rule.weights).flatten(1)
        else:
            nodes = whole.nodes_on(patch.facets)
            nodes = nodes[~resting_nodes(whole, patches, materials.global_fluid)[nodes]]
            x = whole.points[:, nodes]
            weights = Basis(whole, rule).integrate(Integrand(-rule.normal))[:, nodes]
        return replace(patch, data=data | {"velocity": MeteredVelocity(rate, profile, x, weights)})

    return [metered(patch) if "flow_rate" in patch.data else patch for patch in patches]


def resting_nodes(space: Space, patches: list[Patch], fluid: Tensor | None) -> Tensor:
    """Where the velocity is zero: in solids, on no-slip walls, and where a flow rate meets another given velocity.

    Where a moving lid meets a wall at rest, the wall wins, so that no fluid leaks through the corner.
    """
    at_rest = torch.zeros_like(space.one[0], dtype=torch.bool) if fluid is None else space.touched_by(~fluid)
    at_rest[space.nodes_on(facets_of(space.mesh, [patch for patch in patches if patch.kind == "no-slip"]))] = True
    for patch in (each for each in patches if "flow_rate" in each.data or isinstance(each.velocity, MeteredVelocity)):
        own = space.nodes_on(patch.facets)
        others = [other for other in patches if other.kind == "prescribed" and other is not patch]
        at_rest[own[torch.isin(own, space.nodes_on(facets_of(space.mesh, others)))]] = True
    return at_rest


def _uniform(name: str, inward: Tensor) -> Coefficient:
    if not inward.norm() > _FLAT:
        raise InputError(f"{name}: the boundary is far from flat, so give it a velocity as the profile of its flow")
    return Coefficient(name, Derived(lambda: inward, ()), (), len(inward))
