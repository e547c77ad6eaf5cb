"""The eigenvalues of a steady state that lie farthest to the right."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.exceptions import Notice, SolveError, integer
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.stability.pencil import Pencil, Ritz, Vector

_RATIO = 3  # between two shifts of the scan


@dataclass(frozen=True, eq=False)
class Eigenmodes:
    """Small disturbances of the steady `state` grow as exp(eigenvalue * t).

    `eigenvalues` are complex, the largest real part first, with one of each conjugate pair. `modes` has the real and
    the imaginary part of each one's disturbance. `critical` is the parameter's value, if one was sought.
    """

    state: Solution
    eigenvalues: Tensor
    modes: list[tuple[Solution, Solution]]
    critical: float | None = None


def stability(model: Model, start: Solution | None = None, *, count: int = 6) -> Eigenmodes:
    """The `count` leading eigenvalues and modes of the steady state nearest to `start`, whether it is stable or not."""
    count = integer("count", count, 1, 100)
    pencil = Pencil(model, start)
    return described(pencil, leading(pencil, count))


def leading(pencil: Pencil, count: int) -> list[Ritz]:
    """Scan the frequencies from the right of the spectrum, then look closely wherever a leading eigenvalue may be."""
    found: list[Ritz] = []
    hints: list[complex] = []
    cleared: list[tuple[complex, float]] = []

    def look(shift: complex) -> None:
        values = pencil.near(shift)
        vague = [ritz for ritz in values if ritz.vector is None]
        cleared.append((shift, 0.9 * abs(vague[0].value - shift) if vague else math.inf))
        hints.extend(ritz.value for ritz in vague if not ritz.rough)
        found.extend(ritz for ritz in values if _is_new(ritz, found, pencil))
        found.sort(key=lambda ritz: -ritz.value.real)

    def is_open(hint: complex) -> bool:
        ahead = len(found) < count or hint.real > found[count - 1].value.real
        known = any(abs(hint - ritz.value) < 1e-3 * pencil.scale(hint) for ritz in found)
        return ahead and not known and all(abs(hint - shift) > radius for shift, radius in cleared)

    look(pencil.slowest)
    for level in reversed(range(math.ceil(math.log(pencil.fastest / pencil.slowest, _RATIO)))):
        look(pencil.fastest / _RATIO**level * (0.3 + 0.7j))
    for _ in range(10 + 2 * count):
        hints = sorted(filter(is_open, hints), key=lambda hint: hint.real)
        if not hints:
            break
        hint = hints.pop()
        look(hint + 0.01 * pencil.scale(hint))
    else:
        warnings.warn(f"the spectrum is crowded: eigenvalues near {hint:.3g} may be missing", Notice, stacklevel=3)
    if not found:
        raise SolveError("no eigenvalue has converged: the mesh may be too coarse for this flow")
    return found[:count]


@torch.no_grad()
def described(pencil: Pencil, values: list[Ritz]) -> Eigenmodes:
    eigenvalues = torch.tensor([ritz.value for ritz in values], dtype=torch.complex128, device="cpu")
    return Eigenmodes(pencil.state, eigenvalues, [_mode(pencil, ritz.mode) for ritz in values if ritz.mode is not None])


def overlap(vector: Vector, value: complex, found: list[Ritz], pencil: Pencil) -> float:
    """The length of a vector's projection on the modes that were `found` for an eigenvalue, which may be repeated."""
    same = [other.vector for other in found if abs(other.value - value) < 1e-4 * pencil.scale(value)]
    if not same:
        return 0.0
    span = np.linalg.qr(np.array(same).T)[0]
    return float(np.linalg.norm(span.conj().T @ vector))


def _is_new(ritz: Ritz, found: list[Ritz], pencil: Pencil) -> bool:
    """Whether it has converged, to a mode that is independent of those found."""
    return ritz.vector is not None and overlap(ritz.vector, ritz.value, found, pencil) < 0.999


def _mode(pencil: Pencil, vector: Vector) -> tuple[Solution, Solution]:
    """Scaled so that the largest unknown of the velocity and the scalars is 1."""
    system = pencil.system
    sizes = np.abs(vector)
    for name in system.spans.keys() - {equation.name for equation in system.model.transported}:
        sizes[system.spans[name]] = 0
    vector = vector / vector[sizes.argmax()]

    def disturbance(part: np.ndarray) -> Solution:
        # The fields are at most quadratic in the unknowns, so this difference is their derivative.
        change = pencil.y.new_tensor(part)
        ahead, behind = (system.reported(pencil.y + sign * change) for sign in (1, -1))
        fields = {
            name: replace(function, coefficients=(function.coefficients - behind.fields[name].coefficients) / 2)
            for name, function in ahead.fields.items()
        }
        return replace(ahead, fields=fields)

    return disturbance(vector.real), disturbance(vector.imag)
