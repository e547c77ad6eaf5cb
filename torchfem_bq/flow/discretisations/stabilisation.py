"""Models of the unresolved scales: streamline LPS (Dallmann 2015, section 2.2.3), grad-div, and Smagorinsky's."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, Notice
from torchfem_bq.codegen.arithmetic import elementary, largest
from torchfem_bq.codegen.pointwise import pointwise, where_above
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.mesh import gradients
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.methods import TaylorHood

_UNROLLED = 16  # points. More would not fit a GPU's registers.


class LocalProjection:
    """LPS on the cells or macro cells of `points`, with `law` for tau in their diameter h and largest speed."""

    def __init__(self, law: Coefficient, points: Quadrature, fluctuation: Fluctuation) -> None:
        self.law = law
        self.points = points
        self.fluctuation = fluctuation
        self._shares = points.weights / points.weights.sum(0)
        self._centres = (points.x * self._shares).sum(1, keepdim=True)
        corners = points.mesh.points[points.mesh.vertices].unflatten(0, (-1, points.group)).flatten(1, 2)
        farthest = [gradients.largest((corners - corner[:, None]).norm(dim=-1), 1) for corner in corners.unbind(1)]
        self._diameters = gradients.largest(torch.stack(farthest), 0)
        self._tau(1.0)

    def streamline(self, wind: Tensor) -> Tensor:
        """The cell mean of the wind times the square root of tau, (dim, 1, cells)."""
        mean, square = _mean_and_square(_in_groups(wind), _in_groups(self._shares))
        while len(square) > 1:
            mean, square = _sum_and_largest(_in_groups(mean), _in_groups(square))
        tiny = torch.finfo(wind.dtype).tiny
        # At rest, a law such as h / speed is infinite while the term that it multiplies vanishes.
        speed = _times_root(1.0, square, tiny**0.4)
        return _times_root(mean, self._tau(speed), tiny)

    def _tau(self, speed: Tensor | float) -> Tensor:
        with self.points.mesh.communicator.shared_errors():
            tau = self.law.checked(self._centres, sign=">= 0", h=self._diameters, speed=speed)
        # The form holds the root of tau, which has no derivative there.
        if self.law.foreign and tau.requires_grad and not tau.any():
            raise InputError(f"{self.law.name} has no gradient at 0: keep it positive")
        return tau


def cell_means(values: Tensor, shares: Tensor) -> Tensor:
    """From values at the points of each cell, whose `shares` add up to 1, to their mean, (..., 1, cells)."""
    means = _weighted(_in_groups(values.reshape(-1, *values.shape[-2:])), _in_groups(shares))
    return (means if means.shape[1] == 1 else means.sum(1, keepdim=True)).view(*values.shape[:-2], 1, -1)


def _in_groups(values: Tensor) -> Tensor:
    """Split the axis of the points in two, the first of which is short enough for a kernel to unroll."""
    points = values.shape[-2]
    size = max((size for size in range(2, _UNROLLED + 1) if points % size == 0), default=points)
    return values.unflatten(-2, (size, -1))


@pointwise
def _weighted(values: Any, shares: Any) -> Any:
    return (values * shares).sum(1)


@pointwise
def _mean_and_square(wind: Any, shares: Any) -> Any:
    """Each group's part of the mean wind, and its largest squared speed."""
    return (wind * shares).sum(1), largest((wind * wind).sum(0))


@pointwise
def _sum_and_largest(means: Any, squares: Any) -> Any:
    return means.sum(1), largest(squares)


@pointwise
def _times_root(factor: Any, square: Any, least: Any) -> Any:
    return factor * elementary("sqrt", where_above(square, least, square, least))


def coarse_degree(method: TaylorHood, mesh: Triangulation) -> int:
    """That of the space which LPS leaves alone: the given one, or the highest that leaves it something to damp."""
    # On a simplex, the polynomials of one degree less hold every derivative.
    holds_gradient = mesh.reference.simplex and not method.enriched and method.lps_levels == 1
    highest = method.degree - 2 if holds_gradient else method.degree - 1
    if method.lps_coarse_degree is None:
        return highest
    if method.lps_coarse_degree > highest:
        warnings.warn(
            f"LPS has no effect: on simplices, lps_coarse_degree = {method.lps_coarse_degree} holds the whole "
            "gradient. Leave it out, or set enriched = true",
            Notice,
            stacklevel=2,
        )
    return method.lps_coarse_degree
