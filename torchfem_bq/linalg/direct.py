"""Sparse factorisations, kept for many right-hand sides."""

from typing import Any

import torch
from scipy.sparse.linalg import splu
from torch import Tensor


class SymmetricFactor:
    """The factors of a symmetric positive definite SciPy matrix, for tensors on the CPU."""

    def __init__(self, matrix: Any) -> None:
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def __call__(self, rhs: Tensor) -> Tensor:
        return torch.from_numpy(self._factors.solve(rhs.flatten().double().numpy())).to(rhs.dtype).view_as(rhs)
