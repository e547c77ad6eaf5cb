"""Nusselt numbers between two parallel plates (Dallmann 2015, section 5.7.2)."""

import math
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from timestepping.bdf import combine
from torchfem_bq.base.exceptions import InputError, notice, unknown
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise, weighted_totals, where_above
from torchfem_bq.codegen.products import product
from torchfem_bq.diagnostics.walls import Walls
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.following import following
from torchfem_bq.fem.locate import Located, search
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import AtPoints, applied
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.nonlinear_sources import convected
from torchfem_bq.flow.solution import Solution
from torchfem_bq.mesh.gradients import tracking

PLANES = (0.0, 0.25, 0.5, 0.75, 1.0)  # the thesis' five, as fractions of the way from the hot plate to the cold one
_EQUAL = 1e-5  # of the range of T: a smaller difference between the plates may be the error of the solves


def nusselt(state: Solution, hot: str, cold: str, at: Literal["volume", "hot", "cold"] | float = "volume") -> Tensor:
    """The heat flux from plate `hot` to plate `cold`, over that of conduction alone.

    It is taken in the volume, at a plate, or through the plane at a fraction of the way from `hot` to `cold`.
    Between plates of one temperature there is no such number, and the result is NaN.
    """
    if not isinstance(at, str):
        return state.model.cached(Plates, hot, cold, (at,)).through_planes(state)[0]
    numbers = state.model.cached(Plates, hot, cold).numbers(state)
    if at not in numbers:
        raise unknown("place", at, numbers)
    return numbers[at]


class Scales(NamedTuple):
    """The mean and the difference of the plates' temperatures, and the flux of conduction, or NaN if it has none."""

    middle: Tensor
    difference: Tensor
    conduction: Tensor


class Plates:
    """Two boundaries that face each other, set up for many states of one flow.

    The cold one lies at a `height` from the hot one, along their normal `direction`. `areas` are those of both.
    """

    def __init__(self, model: Model, hot: str, cold: str, planes: Sequence[float] = PLANES) -> None:
        if not planes or not all(isinstance(fraction, Real) and 0 <= fraction <= 1 for fraction in planes):
            raise InputError(f"a plane lies from 0, at the hot plate, to 1, at the cold one: not at {list(planes)}")
        self.planes = planes
        if model.heat is None:
            raise InputError("a Nusselt number needs a temperature: give the fluid a diffusivity")
        self._model = model
        self.names = [hot, cold]
        self._walls = model.cached(Walls)
        self._heat = model.heat
        assert model.reader.properties.diffusivity is not None
        self._law = model.reader.law(model.reader.properties.diffusivity)
        self._plates = [model.heat.facet_basis(model.mesh.facets(name)) for name in self.names]
        self.areas = [plate.points.measure for plate in self._plates]
        ones = Integrand(model.mesh.points.new_ones(1, 1, 1))
        shares = torch.cat([plate.integrate(ones) / plate.points.measure for plate in self._plates])
        self._plate_shares = model.heat.space.index_map.owned(shares)[:, None]
        whole = model.mesh.global_mesh
        degree = model.heat.space.element.facet_degree
        first, second = (facet_quadrature(whole, whole.facets(name), degree) for name in self.names)
        direction = torch.nn.functional.normalize(-first.mean(first.normal), dim=0)
        in_mesh = direction[: whole.dim]
        height = (second.mean(second.x) - first.mean(first.x)) @ in_mesh
        self.direction = direction.to(model.mesh.points)
        self.height = height.to(model.mesh.points)
        self._on_planes = first.x.flatten(1).T + whole.tensor(planes)[:, None, None] * height * in_mesh
        self._weights = first.weights.flatten().to(model.mesh.points)
        if whole.axisymmetric and direction[0].abs() > 1e-3:
            raise InputError(
                f"a Nusselt number needs two flat plates, and {hot!r} goes round the axis: use its heat flow instead"
            )
        if not (second.mean(second.normal) @ direction > 0.5 and height > 0):
            raise InputError(
                f"a Nusselt number needs two plates that face each other, which {hot!r} and {cold!r} do not"
            )
        for name in self.names:
            conducting = torch.isin(model.mesh.facets(name), model.heat.conducting_facets)
            if not model.mesh.communicator.any(bool(conducting.any()))[0]:
                notice(f"{name!r} is insulated, so a Nusselt number from it says little")

    def numbers(self, state: Solution, scales: Scales | None = None) -> dict[str, Tensor]:
        """The Nusselt numbers "volume", "hot" and "cold". They are NaN while the plates are equally warm."""
        rule = self._model.whole_quadrature
        middle, _, conduction = scales or self.scales(state)
        communicator = self._model.mesh.communicator
        own = _carried(rule.weights, *self._flux(state.evaluated_on(self._heat), middle))
        with communicator.postponed():
            carried = communicator.sum(own)
        flows = self._walls.flows(state, "temperature", self.names)
        communicator.complete()
        measures = rule.measure, *self.areas
        numbers = _numbers(conduction, (carried, *(flows[name] for name in self.names)), measures)
        return dict(zip(("volume", "hot", "cold"), numbers))

    def through_planes(self, state: Solution, scales: Scales | None = None) -> Tensor:
        """The Nusselt number on each of the `planes`, from the fields' values and gradients on it."""
        located, weights = self._planes
        middle, _, conduction = scales or self.scales(state)
        flux = located.total(_fused_flux(*self._flux(state.evaluated.on_points(located.points), middle)))
        means = product(weights[:, None], flux.view_as(weights)[:, :, None]).flatten()
        return self._model.mesh.communicator.sum(means) / conduction

    def _flux(self, at: FieldValues, middle: Tensor) -> tuple[Any, ...]:
        """What the flux from the hot plate toward the cold one is made of."""
        enthalpy = convected(self._heat.name, self._heat.storage, at)
        return self.direction[:, None, None], at.u.value, enthalpy, middle, self._heat.diffusion(at).parts, at.T.grad

    def scales(self, state: Solution) -> Scales:
        assert state.temperature is not None
        communicator = self._model.mesh.communicator
        with communicator.postponed():
            hot, cold = communicator.sum(weighted_totals(self._plate_shares, state.temperature.coefficients))
        minus_low, high = communicator.max(state.extremes("temperature"))
        diffusivity = self._mean_diffusivity(state, hot, cold)
        rounding = 100 * torch.finfo(hot.dtype).eps
        found = _scales(hot, cold, minus_low, high, rounding, diffusivity, self.height)
        return Scales(*(each.reshape(()) for each in found))

    def _mean_diffusivity(self, state: Solution, hot: Tensor, cold: Tensor) -> Tensor:
        """Conduction with kappa(T) carries the heat that the mean of kappa over the temperature range would."""
        rule = self._model.quadrature if self._model.parts else self._model.whole_quadrature

        def mean(fields: FieldValues) -> Tensor:
            by_axis = fields.on_points(rule).coefficient(self._law)
            values = torch.tensordot(self.direction**2, by_axis, 1) if self._law.components else by_axis[0]
            return values.reshape(()) if values.numel() == 1 else rule.mean(values)

        if "T" not in self._law.variables:
            return mean(state.evaluated)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        levels = ((hot + cold + node * (hot - cold)) / 2 * self._heat.one for node in nodes.tolist())
        uniform = (state.evaluated.with_functions({"temperature": self._heat.function(level)}) for level in levels)
        return combine((weights / 2).tolist(), list(map(mean, uniform)))

    @cached_property
    def _planes(self) -> tuple[Located, Tensor]:
        """The hot plate's quadrature, moved to each plane, as a mean. Points that leave the domain get no weight."""
        mesh = self._model.mesh
        with tracking(mesh.points):
            located = following(search, mesh, self._on_planes.flatten(0, 1))
            counts = mesh.communicator.sum(located.counts).view(len(self.planes), -1)
            areas = self._weights * (counts > 0)
            return located, areas / areas.sum(1, keepdim=True) / counts.clamp(min=1)


def _flux(direction: Any, velocity: Any, temperature: Any, middle: Any, diffusion: Any, gradient: Any) -> Any:
    conducted = applied(diffusion, AtPoints(None, gradient)).grad[0]
    return (direction * (velocity * (temperature - middle) - conducted)).sum(0)


_fused_flux = pointwise(_flux)


@pointwise
def _carried(weights: Any, *flux: Any) -> Any:
    return Sums(weights * _flux(*flux))


@pointwise
def _scales(hot: Any, cold: Any, minus_low: Any, high: Any, rounding: Any, diffusivity: Any, height: Any) -> Any:
    noise = _EQUAL * (high + minus_low) + rounding * abs(hot)
    return (
        (hot + cold) / 2,
        hot - cold,
        diffusivity * where_above(abs(hot - cold), noise, hot - cold, math.nan) / height,
    )


@pointwise
def _numbers(conduction: Any, flows: Any, measures: Any) -> Any:
    """Heat leaves through the cold plate."""
    volume, hot, cold = (flow / measure / conduction for flow, measure in zip(flows, measures))
    return Sums(volume, hot, -cold)
