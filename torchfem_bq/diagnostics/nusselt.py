"""Nusselt numbers between two parallel plates (Dallmann 2015, section 5.7.2)."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.diagnostics.temperature import temperature_range
from torchfem_bq.diagnostics.walls import Walls
from torchfem_bq.exceptions import InputError, Notice, unknown
from torchfem_bq.fem.locate import Located, search
from torchfem_bq.fem.quadrature import FacetQuadrature, facet_quadrature
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.patches import facets_of
from torchfem_bq.flow.solution import Solution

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


class Plates:
    """Two boundaries that face each other, set up for many states of one flow."""

    def __init__(self, model: Model, hot: str, cold: str, planes: Sequence[float] = PLANES) -> None:
        if not planes or not all(isinstance(fraction, Real) and 0 <= fraction <= 1 for fraction in planes):
            raise InputError(f"a plane lies from 0, at the hot plate, to 1, at the cold one: not at {list(planes)}")
        self.planes = planes
        if model.heat is None:
            raise InputError("a Nusselt number needs a temperature: give the fluid a diffusivity")
        self._model = model
        self._names = [hot, cold]
        self._walls = model.cached(Walls)
        self._heat = model.heat
        assert model.fluid.diffusivity is not None
        self._law = model.reader.law("fluid.diffusivity", model.fluid.diffusivity)
        self._plates = [model.heat.facet_basis(model.mesh.facets(name)) for name in self._names]
        whole = model.mesh.global_mesh
        degree = model.heat.space.element.facet_degree
        first, second = (facet_quadrature(whole, whole.facets(name), degree) for name in self._names)
        direction = torch.nn.functional.normalize(-first.mean(first.normal), dim=0)
        height = (second.mean(second.x) - first.mean(first.x)) @ direction
        self._direction = direction.to(model.mesh.points)
        self._height = height.to(model.mesh.points)
        self._on_planes = first.x.flatten(1).T + whole.tensor(planes)[:, None, None] * height * direction
        self._areas = first.weights.flatten().to(model.mesh.points)
        if not (second.mean(second.normal) @ direction > 0.5 and height > 0):
            raise InputError(
                f"a Nusselt number needs two plates that face each other, which {hot!r} and {cold!r} do not"
            )
        exchanging = [term.points for term in model.heat.sources_and_sinks if isinstance(term.points, FacetQuadrature)]
        conducting = torch.cat(
            [facets_of(model.mesh, list(model.heat.wall_values)), *(each.facets for each in exchanging)]
        )
        heated = model.mesh.communicator.any(
            *(bool(torch.isin(model.mesh.facets(n), conducting).any()) for n in self._names)
        )
        for name in (name for name, passes in zip(self._names, heated) if not passes):
            warnings.warn(f"{name!r} is insulated, so a Nusselt number from it says little", Notice, stacklevel=2)

    def numbers(self, state: Solution) -> dict[str, Tensor]:
        """The Nusselt numbers "volume", "hot" and "cold". They are NaN while the plates are equally warm."""
        model = self._model
        (middle, conduction) = self._scales(state)
        flows = self._walls.flows(state, "temperature", self._names)
        hot, cold = (flows[name] / plate.points.measure for name, plate in zip(self._names, self._plates))
        volume = model.whole_quadrature.mean(self._flux(state.evaluated_on(self._heat), middle))
        return {"volume": volume / conduction, "hot": hot / conduction, "cold": -cold / conduction}

    def through_planes(self, state: Solution) -> Tensor:
        """The Nusselt number on each of the `planes`, from the fields' values and gradients on it."""
        located, weights = self._planes
        middle, conduction = self._scales(state)
        flux = located.total(self._flux(state.evaluated.on_points(located.points), middle))
        return self._model.mesh.communicator.sum((flux.view_as(weights) * weights).sum(1)) / conduction

    def _flux(self, at: FieldValues, middle: Tensor) -> Tensor:
        flux = at.u.value * (at.T.value - middle) - self._heat.total_diffusivity(at) * at.T.grad[0]
        return torch.tensordot(self._direction, flux, 1)

    def _scales(self, state: Solution) -> tuple[Tensor, Tensor]:
        """The mean of the plates' temperatures, and the flux of conduction in the fluid, or NaN if it has none."""
        assert state.temperature is not None
        hot, cold = (plate.points.mean(plate.values(state.temperature.coefficients)[0]) for plate in self._plates)
        # Conduction with kappa(T) carries the heat that the mean of kappa over the temperature range would.
        rule = self._model.quadrature if self._model.parts else self._model.whole_quadrature
        nodes, weights = np.polynomial.legendre.leggauss(8 if "T" in self._law.variables else 1)
        levels = ((hot + cold + node * (hot - cold)) / 2 * self._heat.one for node in nodes.tolist())
        uniform = (state.evaluated.with_functions({"temperature": self._heat.function(level)}) for level in levels)
        values = (fields.on_points(rule).coefficient(self._law)[0] for fields in uniform)
        mean = sum(w / 2 * (v.sum() if v.numel() == 1 else rule.mean(v)) for w, v in zip(weights.tolist(), values))
        low, high = temperature_range(state)
        noise = _EQUAL * (high - low) + 100 * torch.finfo(hot.dtype).eps * hot.abs()
        difference = torch.where((hot - cold).abs() > noise, hot - cold, torch.nan)
        return (hot + cold) / 2, mean * difference / self._height

    @cached_property
    def _planes(self) -> tuple[Located, Tensor]:
        """The hot plate's quadrature, moved to each plane, as a mean. Points that leave the domain get no weight."""
        located = search(self._model.mesh, self._on_planes.flatten(0, 1))
        counts = self._model.mesh.communicator.sum(located.counts).view(len(self.planes), -1)
        areas = self._areas * (counts > 0)
        return located, areas / areas.sum(1, keepdim=True) / counts.clamp(min=1)
