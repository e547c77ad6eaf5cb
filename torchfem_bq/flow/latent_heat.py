"""Latent heat L f: its storage, and its convection div(L f u).

Convection is integrated by parts, so it conserves however thin a front is, and needs f only at the points of the rule.
The discrete velocity has a divergence, by which a uniform f would make heat. A further term takes that back.

A time step convects the extrapolated f, which the drag holds still where it is low. The new f would make Newton's
method cycle at a front that lies within a cell. But where a broad melting range moves fast, only the new f is stable.
So each cell has a share of the new one.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.boundaries.openings import passing_velocity
from torchfem_bq.flow.boundaries.patches import Patch
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.discretisations.conservation import Conservation
from torchfem_bq.flow.discretisations.penalty import Facets, facet_divergence, normal_part
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.nonlinear_sources import RATE, NonlinearSource, Storage
from torchfem_bq.flow.phases import Phases
from torchfem_bq.flow.term import SplitTerm, Term
from torchfem_bq.problem.methods import DG, Hdiv

# In a step's data: the extrapolated latent heat on the cells, and how often it crosses a node spacing in unit time.
_FORECAST = "latent heat"
_CROSSING = "latent crossing"
_SAFE_CFL = 0.05  # Up to this a step takes the extrapolated latent heat, and from twice this on the new one.


class LatentHeat(Storage):
    rough_in_time = True

    def __init__(self, model: Discretisation, phases: Phases, latent_heat: Coefficient) -> None:
        super().__init__("temperature", model.quadrature)
        self._phases = phases
        self._degree = model.method.degree
        self.latent_heat = latent_heat

    def content(self, fields: FieldValues) -> Tensor:
        content = fields.coefficient(self.latent_heat, ">= 0") * self._phases.liquid_fraction(fields)
        return content if self.points.support is None else content * self.points.support

    def carried(self, fields: FieldValues) -> Tensor:
        """It counts from the liquid's. So the melt carries none, and the errors of its velocity make no heat."""
        return fields.coefficient(self.latent_heat, ">= 0") * (self._phases.liquid_fraction(fields) - 1)

    def capacity(self, fields: FieldValues) -> Tensor:
        """Its derivative by the temperature."""
        return fields.coefficient(self.latent_heat, ">= 0") * self._phases.slope(fields)

    def roughness(self, fields: FieldValues) -> dict[str, Tensor]:
        """One over a phase's width in cells, at a sharp front. For the velocity that is the melt, else the lesser."""
        progress = self._phases.progress(fields)[0]
        low, high = progress.amin(0), progress.amax(0)
        beyond = 0.25 * (high - low)  # The cell reaches farther than its points.
        sharpness = (high - low).clamp(max=1) ** 2 * ((low - beyond < 1) & (high + beyond > 0))
        front = self.points.mean(sharpness.expand_as(progress))
        molten = self.points.mean(self._phases.liquid_fraction(fields)[0])
        volumes = {"velocity": molten, "temperature": molten.minimum(1 - molten)}
        return {name: (front / volume.maximum(front)).nan_to_num(0) for name, volume in volumes.items()}

    def step_data(self, forecast: FieldValues) -> dict[str, Tensor]:
        """The crossing fades to 0 in a cell whose temperatures span the whole melting range."""
        capacity = self.capacity(forecast)[0]
        crossing = (self.points.inverse_jacobian * forecast.u.value).sum(1).abs().sum(0) * self._degree
        progress = self._phases.progress(forecast)[0]
        is_broad = (2 - 2 * (progress.amax(0) - progress.amin(0))).clamp(0, 1)
        return {_FORECAST: self.carried(forecast), _CROSSING: is_broad * (crossing * capacity / (1 + capacity)).amax(0)}


def _implicit_share(fields: FieldValues) -> Tensor:
    """That of the new latent heat in each cell. A steady iteration is as a step that has no end."""
    if RATE not in fields.step_data:
        return fields.step_data[_CROSSING].sign()
    return (fields.step_data[_CROSSING] / fields.step_data[RATE] / _SAFE_CFL - 1).clamp(0, 1)


class LatentConvection(SplitTerm):
    """-(L f u, grad S) on the cells."""

    conserving = True
    nonlinear = True

    def __init__(self, latent: LatentHeat) -> None:
        super().__init__(latent.equation, latent.points)
        self._latent = latent

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield _carried, old.u.value, self._content(old)
        if (slope := self._slope(old)) is not None:
            yield _carried_change, old.u.value, slope, old.T.value

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand | Tensor:
        return _carried(None, new.u.value, self._content(new)) if new is old else super().integrand(new, old)

    def _content(self, fields: FieldValues) -> Tensor:
        if _FORECAST not in fields.step_data:
            return self._latent.carried(fields)
        forecast = fields.step_data[_FORECAST]
        share = _implicit_share(fields)
        return forecast.lerp(self._latent.carried(fields), share) if share.any() else forecast

    def _slope(self, old: FieldValues) -> Tensor | None:
        """The content's derivative by the new temperature. None if it has none on any rank."""
        if _FORECAST not in old.step_data:
            return self._latent.capacity(old).detach()
        share = _implicit_share(old)
        is_implicit = self.points.mesh.communicator.any(bool(share.any()))[0]
        return (share * self._latent.capacity(old)).detach() if is_implicit else None


def _carried(temperature: Any, velocity: Any, content: Any) -> Integrand:
    return Integrand(grad=content[:, None] * -velocity)


def _carried_change(temperature: Any, velocity: Any, slope: Any, old: Any) -> Integrand:
    return _carried(temperature, velocity, (temperature.value - old) * slope)


class LatentOutflow(NonlinearSource):
    """L f u . n on a patch that fluid may pass."""

    conserving = True

    def __init__(self, model: Discretisation, latent: LatentHeat, patch: Patch) -> None:
        super().__init__(latent.equation, model.facet_rule(patch))
        self._latent = latent
        self._velocity = partial(passing_velocity, model, patch)

    def density(self, fields: FieldValues) -> Tensor:
        return -self._latent.carried(fields) * normal_part(self._velocity(fields), fields)


class LatentUpwind(Term):
    """The upwind flux between the cells of discontinuous fields."""

    conserving = True

    def __init__(self, latent: LatentHeat, here: Quadrature, there: Quadrature) -> None:
        super().__init__(latent.equation, here)
        self.neighbours = there
        self._latent = latent

    def step_data(self, forecast: FieldValues) -> dict[str, Tensor]:
        sides = {"here": self.points, "there": self.neighbours}
        return {f"{_FORECAST} {side}": self._latent.carried(forecast.on_points(at)) for side, at in sides.items()}

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand:
        outward = normal_part(old.u.value + old.outside.u.value, old) / 2
        leaving = outward.clamp(min=0) * self._content(old, "here")
        return Integrand(leaving + outward.clamp(max=0) * self._content(old.outside, "there"))

    def _content(self, fields: FieldValues, side: str) -> Tensor:
        content = self._latent.carried(fields)
        if _FORECAST not in fields.step_data:
            return content
        return fields.step_data[f"{_FORECAST} {side}"].lerp(content, _implicit_share(fields)[fields.points.cells])


class DivergenceCorrection(SplitTerm):
    """The `defect` of the wind on each cell or facet, as in `Conservation`, times the latent heat there.

    It takes the highest in the cell, which at a front is the melt's zero. A defect adds up to zero on each cell, so the
    term conserves.
    """

    pointwise = False
    conserving = True

    def __init__(
        self,
        latent: LatentHeat,
        points: Quadrature,
        defect: Callable[[FieldValues], Tensor],
        neighbours: Quadrature | None = None,
    ) -> None:
        super().__init__(latent.equation, points)
        self.neighbours = neighbours
        self._latent = latent
        self._defect = defect

    def local_load(self, old: FieldValues) -> Tensor:
        if _FORECAST in old.step_data:
            content = old.step_data[_FORECAST][..., slice(None) if self.on_cells else self.points.cells]
        else:
            content = self._latent.carried(old)
        return content.amax(1, keepdim=True) * self._defect(old)


def convection_of(model: Discretisation, latent: LatentHeat) -> Iterator[Term]:
    yield LatentConvection(latent)
    yield from (LatentOutflow(model, latent, patch) for patch in model.patches if patch.is_permeable)
    if isinstance(model.method, Hdiv):
        return
    conservation = Conservation(model, model.scalars[latent.equation])
    yield DivergenceCorrection(latent, model.quadrature, conservation.cell_defect)
    if conservation.leaky_wall:
        yield DivergenceCorrection(latent, conservation.leaky_wall.points, conservation.wall_defect)
    if not isinstance(model.method, DG):
        return

    def jump(patch: Patch | None, old: FieldValues) -> Tensor:
        return conservation.defect(old, facet_divergence(patch, old))

    here, there = model.cached(Facets).between
    yield LatentUpwind(latent, here, there)
    yield DivergenceCorrection(latent, here, partial(jump, None), neighbours=there)
    for patch in model.patches:
        yield DivergenceCorrection(latent, model.facet_rule(patch), partial(jump, patch))
