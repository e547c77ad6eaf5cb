"""Sparse factorisations of SciPy matrices, kept for many right-hand sides. On the CPU, in double precision."""

import os
import sys
import weakref
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.replay.functions import interrupting

_ANALYSE = 11  # PARDISO's phases
_FACTOR = 22
_SOLVE = 33
_GNU_OPENMP = 3


class SymmetricFactor:
    """The factors of a symmetric positive definite matrix."""

    def __init__(self, matrix: Any) -> None:
        self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    @interrupting
    def __call__(self, rhs: Tensor) -> Tensor:
        return rhs.new_tensor(self.solve(rhs.flatten().double().numpy())).view_as(rhs)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        return self._factors.solve(columns)


@cache
def pardiso() -> Any:
    """The pypardiso module, or None where there is no MKL."""
    # pypardiso would search the whole environment for the library, which takes most of a second.
    for library in sorted(Path(sys.prefix).glob("lib/libmkl_rt.*"))[:1]:
        os.environ.setdefault("PYPARDISO_MKL_RT", str(library))
    try:
        import pypardiso
    except (ImportError, OSError):
        return None
    os.environ.setdefault("PYPARDISO_MKL_RT", pypardiso.ps.libmkl._name)
    if sys.platform == "linux" and "MKL_THREADING_LAYER" not in os.environ:
        # On GNU OpenMP, MKL shares torch's threads. In a pool of their own, its idle threads spin against torch's.
        pypardiso.ps.libmkl.MKL_Set_Threading_Layer(_GNU_OPENMP)
    return pypardiso


class Factor:
    """LU factors by PARDISO, or by SuperLU without it. `update` takes new values, and keeps the symbolic phase.

    Unless `pivoting`, PARDISO keeps to the order that causes the least fill, which needs a diagonal without zeros.
    """

    def __init__(self, matrix: Any, *, pivoting: bool = False) -> None:
        self._solver = None
        if pardiso():
            self._solver = solver = pardiso().PyPardisoSolver(mtype=13 if matrix.dtype == complex else 11)
            weakref.finalize(self, solver.free_memory, True)
            # Own settings: METIS, no refinement, pivots of at least 1e-13, and scaling and matching to pivot by.
            for number, value in {1: 1, 2: 2, 10: 13, 11: pivoting, 13: pivoting}.items():
                solver.set_iparm(number, int(value))
            self._matrix = matrix
            self._phase(_ANALYSE, np.zeros(matrix.shape[0], matrix.dtype))
        self.update(matrix)

    def suits(self, matrix: Any) -> bool:
        """Whether `update` can take this matrix."""
        last = self._matrix
        same = np.array_equal(matrix.indptr, last.indptr) and np.array_equal(matrix.indices, last.indices)
        return same and matrix.dtype == last.dtype

    def update(self, matrix: Any) -> None:
        self._matrix = matrix
        if self._solver:
            self._phase(_FACTOR, np.zeros(matrix.shape[0], matrix.dtype))
            return
        try:
            self._superlu = splu(matrix.tocsc())
        except RuntimeError as error:
            raise SolveError(f"the sparse factorisation failed: {error}") from None

    def __call__(self, rhs: Tensor) -> Tensor:
        flat = np.ascontiguousarray(rhs.flatten().numpy(), self._matrix.dtype)
        solution = self._phase(_SOLVE, flat) if self._solver else self._superlu.solve(flat)
        return torch.from_numpy(solution).to(rhs.dtype).view_as(rhs)

    def _phase(self, phase: int, rhs: np.ndarray) -> np.ndarray:
        assert self._solver is not None
        self._solver.set_phase(phase)
        try:
            return self._solver._call_pardiso(self._matrix, rhs)
        except pardiso().pardiso_wrapper.PyPardisoError as error:
            cause = "there is not enough memory" if error.value in (-2, -9) else f"PARDISO's error {error.value}"
            raise SolveError(f"the sparse factorisation failed: {cause}") from None
