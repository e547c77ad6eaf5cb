"""Profiles between two plates: the fields' moments over time and over each plane parallel to them."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.diagnostics.nusselt import Plates
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.function import POINTS_AT_ONCE, Function
from torchfem_bq.fem.locate import Located, search
from torchfem_bq.fem.quadrature import facet_quadrature

_PLANES = 65

MomentFields = Mapping[str, Mapping[str, Function]]  # as `Moments.fields` gives them


def profiles(moments: MomentFields, plates: Plates) -> dict[str, list[float]]:
    """Columns by the height above the hot plate. The planes crowd toward both plates, as Chebyshev's points do."""
    space = moments["mean"]["temperature"].space
    mesh = space.mesh
    plate = facet_quadrature(mesh, mesh.facets(plates.names[0]), 2 * space.element.degree)
    direction = plates.direction.to(mesh.points)
    heights = mesh.tensor(float(plates.height) * (1 - np.cos(np.linspace(0, math.pi, _PLANES))) / 2)
    pieces = []
    for some in heights.split(max(POINTS_AT_ONCE // plate.weights.numel(), 1)):
        points = plate.x.flatten(1).T + some[:, None, None] * direction[: mesh.dim]
        pieces.append(_on_planes(moments, search(mesh, points.flatten(0, 1)), plate.weights.flatten(), direction))
    columns = {"height": heights} | {name: torch.cat([piece[name] for piece in pieces]) for name in pieces[0]}
    return {name: values.tolist() for name, values in columns.items()}


def nodes_within(thickness: float, temperature: Function, plates: Plates) -> float:
    """How many layers of nodes lie within some distance of a plate, besides its own, for the one that has fewer."""
    space = temperature.space.continuous
    direction = plates.direction.to(space.points)
    heights = direction[: space.mesh.dim] @ space.points
    counts = []
    for name in plates.names:
        own = space.nodes_on(space.mesh.facets(name))
        counts.append(int(((heights - heights[own].mean()).abs() <= thickness).sum()) / len(own) - 1)
    return max(min(counts), 0.0)


def _on_planes(moments: MomentFields, located: Located, weights: Tensor, direction: Tensor) -> dict[str, Tensor]:
    def sampled(kind: str, name: str) -> Tensor:
        return moments[kind][name].at(located).unflatten(1, (-1, len(weights)))

    def mean(values: Tensor) -> Tensor:
        """Over the part of each plane where the field exists."""
        return (values * weights).nansum(-1) / (values.isfinite() * weights).sum(-1)

    columns: dict[str, Tensor] = {}
    departures = {}
    for name in sorted(moments["mean"].keys() - {"pressure"}, key=lambda name: (name != "temperature", name)):
        values = sampled("mean", name)
        departures[name] = values - mean(values)[..., None]
        spreads = mean(sampled("variance", name) + departures[name] ** 2).clamp(min=0).sqrt()
        labels = [f"{name}_{axis}" for axis in AXES] if name == "velocity" else [name]
        for label, middle, spread in zip(labels, mean(values), spreads):
            columns |= {f"{label}_mean": middle, f"{label}_rms": spread}
    carried = sampled("covariance", "velocity") + departures["velocity"] * departures["temperature"]
    return columns | {"convective_flux": direction @ mean(carried)}
