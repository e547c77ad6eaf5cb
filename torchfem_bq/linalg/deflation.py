"""Treating a few known directions apart from the rest: a singular system's null space, or a conserved total."""

from typing import Any

import numpy as np
import scipy.linalg
from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise, ratio
from torchfem_bq.linalg.krylov import Dots


def conserving_shift(dots: Dots, constant: Tensor, image: Tensor, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Shift `x` along `constant`, which the operator takes to `image`, until its residual adds up to zero. Return both.

    So an inexact solve of a conservation law makes none of the conserved quantity.
    """
    made, response = dots((constant, residual), (constant, image))
    return _shifted(x, residual, constant, image, made, response)


@pointwise
def _shifted(x: Any, residual: Any, constant: Any, image: Any, made: Any, response: Any) -> Any:
    shift = ratio(made, response)
    return x - shift * constant, residual - shift * image


class Deflation:
    """Solves A x = b up to the `measures`, for an x that has none of them. Both are columns, (unknowns, modes)."""

    def __init__(self, directions: np.ndarray, measures: np.ndarray) -> None:
        self._measures = np.linalg.qr(measures)[0]
        self._directions = directions @ np.linalg.inv(self._measures.T @ directions)
        self.count = directions.shape[1]

    @property
    def pins(self) -> np.ndarray:
        """Unknowns that leave no mode open if they are held."""
        return scipy.linalg.qr(np.linalg.qr(self._directions)[0].T, mode="r", pivoting=True)[1][: self.count]

    def balanced(self, rhs: np.ndarray) -> np.ndarray:
        """Without the net load that rounding leaves, and that no change could cancel."""
        return rhs - _combination(self._measures, _products(self._directions, rhs))

    def product(self, matrix: Any, x: np.ndarray) -> np.ndarray:
        """The action of a regular matrix that has the wanted solution for a `balanced` right-hand side."""
        amounts = _products(self._measures, x)
        image = matrix @ (x - _combination(self._directions, amounts))
        return self.balanced(image) + _combination(self._measures, amounts)


def _products(columns: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """NumPy's `@` would wake threads of its own, which then spin against torch's and treble the time of a solve."""
    return np.einsum("um,u->m", columns, vector)


def _combination(columns: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    return np.einsum("um,m->u", columns, amounts)
