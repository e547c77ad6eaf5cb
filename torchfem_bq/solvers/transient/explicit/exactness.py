"""The trial that a fast solver must pass before it is taken for exact."""

import numpy as np
from torch import Tensor

from torchfem_bq.linalg.krylov import Map

_GAP = 1e-4  # Rounding in float32 leaves less than this.


def inverts(solve: Map, apply: Map, free: Tensor) -> bool:
    """Whether `solve` undoes `apply`, for a random vector that is zero where `free` is."""
    noise = free.new_tensor(np.random.default_rng(0).normal(size=tuple(free.shape)))
    load = apply(free * noise)
    solution = solve(load + (1 - free) * noise * load.abs().max())
    return bool((apply(solution) - load).norm() <= _GAP * load.norm() and not (solution * (1 - free)).any())
