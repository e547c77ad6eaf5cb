"""The symmetric interior penalty method, which `hdiv` and `dg` share.

Every facet is integrated from each of its sides, against that side's test functions only. A wall is then a side
whose outside holds the boundary data.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import interior_quadrature
from torchfem_bq.flow.boundaries.patches import Patch
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.forms import along
from torchfem_bq.flow.term import CoupledTerm, Role, Term
from torchfem_bq.mesh.gradients import largest
from torchfem_bq.problem.methods import DG, Hdiv

# A term on facets. It gets the patch, or None between cells, and then the new and the old fields.
OnFacets = Callable[[Patch | None, FieldValues, FieldValues], Integrand | Tensor]


class Facets:
    """The facets of a flow, and the penalty on them. `between` has the rules on both sides of those between cells."""

    def __init__(self, model: Discretisation) -> None:
        assert isinstance(model.method, Hdiv | DG)
        self.between = interior_quadrature(model.mesh, model.momentum.space.element.facet_degree)
        self._rule_on = model.facet_rule
        self._volumes = model.quadrature.weights.sum(0)
        self._factor = model.method.penalty * model.method.degree**2

    def terms(
        self,
        equation: str,
        function: OnFacets,
        patches: Iterable[Patch],
        role: Role = "equation",
        pointwise: bool = True,
    ) -> Iterator[Term]:
        """One between the cells, and one with that `role` on each of the `patches`."""
        here, there = self.between
        yield CoupledTerm(equation, here, partial(function, None), neighbours=there, pointwise=pointwise)
        for patch in patches:
            yield CoupledTerm(equation, self._rule_on(patch), partial(function, patch), role=role, pointwise=pointwise)

    def interior_penalty(
        self, name: str, jump: Tensor, diffusion: Callable[[FieldValues], Form], new: FieldValues, old: FieldValues
    ) -> Integrand:
        """-{flux(u)} : [v] - {flux(v)} : [u] + penalty [u] : [v], for the field u with that `name`."""
        normal = new.points.normal
        sides = [(diffusion(old), new)]
        if new.neighbours is not None:
            sides.append((diffusion(old.outside), new.outside))
        share = 1 / len(sides)
        flux = share * sum(form.flux(fields[name].grad) for form, fields in sides)
        penalty = share * self.penalty(old) * sum(_conductance(form.linear, normal) for form, _ in sides)
        symmetry = sides[0][0].linear.transposed.flux(jump[:, None] * normal)
        return Integrand(penalty * jump - along(normal, flux), -share * symmetry)

    def penalty(self, fields: FieldValues) -> Tensor:
        """The papers' constant over h. Area over volume in place of 1 / h keeps stretched cells coercive."""
        volume = self._volumes[fields.points.cells]
        if fields.neighbours is not None:
            volume = -largest(-torch.stack([volume, self._volumes[fields.neighbours.cells]]), 0)
        return self._factor * fields.points.weights.sum(0) / volume


def _conductance(diffusion: Form, normal: Tensor) -> Tensor:
    """The normal flux of a unit gradient along the normal, which a penalty must grow with."""
    direction = normal if diffusion.components > 1 else torch.ones_like(normal[:1])
    return (direction * along(normal, diffusion.flux(direction[:, None] * normal))).sum(0)


def upwind(speed: Tensor, jump: Tensor) -> Tensor:
    """|w . n| times the jump, where the fluid enters the cell (Lesaint and Raviart 1974)."""
    return -speed.clamp(max=0) * jump


def normal_part(vector: Tensor, fields: FieldValues) -> Tensor:
    return (vector * fields.points.normal).sum(0, keepdim=True)


def wall_velocity(patch: Patch, fields: FieldValues) -> Tensor:
    """What the outside of a wall holds: the given velocity, or 0."""
    if patch.velocity is None:
        return torch.zeros_like(fields.points.x[:, :1, :1])
    return fields.coefficient(patch.velocity)


def velocity_jump(patch: Patch | None, fields: FieldValues) -> Tensor:
    """The velocity in a cell, less that beyond a patch or in the neighbouring cell."""
    return fields.u.value - (wall_velocity(patch, fields) if patch else fields.outside.u.value)


def facet_divergence(patch: Patch | None, fields: FieldValues) -> Tensor:
    """A cell's share of the divergence that a jump of u . n stands for: all of it on a patch, and else half."""
    return normal_part(velocity_jump(patch, fields), fields) * (-1.0 if patch else -0.5)
