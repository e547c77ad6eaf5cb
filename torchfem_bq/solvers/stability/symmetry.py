"""Whether a linearised flow can oscillate at all: the principle of the exchange of stabilities, from its matrix."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

_LEAST_MODES = 6
_MISMATCH = 0.02  # of the buoyancy's block: what the mesh's error may leave of its symmetry


def is_self_adjoint(
    jacobian: Any, mass: Any, spans: Mapping[str, slice], scalars: list[str], modes: np.ndarray, frequency: float
) -> bool:
    """Whether a positive factor on each of the `scalars`' equations makes the Jacobian symmetric.

    Then all eigenvalues are real. That holds for a fluid at rest that does not rotate, if each scalar's gradient is
    a uniform multiple of its buoyancy, and makes it top-heavy.

    No eigenvalue's imaginary part exceeds the skew part over the mass, which may be `frequency` here.
    Buoyancy mirrors convection only for velocities without divergence, so that is tried on the rows of `modes`.
    """
    flow = spans["velocity"]
    masses = mass.diagonal()
    if len(modes) < _LEAST_MODES or spans.keys() - {"velocity", "pressure", *scalars}:
        return False
    for span in (flow, *(spans[name] for name in scalars)):
        block = jacobian[span, span]
        skew = abs(block - block.T).sum(1) / 2
        if (skew > frequency * masses[span] + 1e-9 * abs(block).sum(1)).any():
            return False
    for first, second in combinations((spans[name] for name in scalars), 2):
        if jacobian[first, second].count_nonzero() or jacobian[second, first].count_nonzero():
            return False
    for span in (spans[name] for name in scalars):
        lifting = modes[:, flow] @ (jacobian[flow, span] @ modes[:, span].T)
        carrying = (modes[:, span] @ (jacobian[span, flow] @ modes[:, flow].T)).T
        sizes = np.linalg.norm(lifting) * np.linalg.norm(carrying)
        if jacobian[flow, span].count_nonzero() and not np.vdot(lifting, carrying) > (1 - _MISMATCH**2 / 2) * sizes:
            return False
    return True
