"""Solving a singular system whose null space is known."""

from typing import Any

import numpy as np
import scipy.linalg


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
        return rhs - self._measures @ (self._directions.T @ rhs)

    def product(self, matrix: Any, x: np.ndarray) -> np.ndarray:
        """The action of a regular matrix that has the wanted solution for a `balanced` right-hand side."""
        amounts = self._measures.T @ x
        return self.balanced(matrix @ (x - self._directions @ amounts)) + self._measures @ amounts
