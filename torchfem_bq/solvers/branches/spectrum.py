"""The eigenvalues that decide the stability of a point of a branch."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import notice
from torchfem_bq.solvers.branches.curve import Point
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.branches.motions import Motion, without_motions
from torchfem_bq.solvers.stability.leading import leading

_ROUNDING = 1e-7  # of the slowest rate: a growth rate that counts as zero
_MOST = 40  # eigenvalues


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The `eigenvalues` by falling real part, with both of a conjugate pair, and their `modes` in rows.

    The first so many are `growing`.
    """

    eigenvalues: Tensor
    modes: Tensor
    growing: int

    def rate(self, rank: int) -> float:
        """The growth rate of that rank. It is continuous along a branch, however the modes overtake each other."""
        return float(self.eigenvalues[min(rank, len(self.eigenvalues) - 1)].real)


def spectrum_at(family: Family, point: Point, least: int) -> Spectrum:
    """All that grow and one more, and at `least` so many. The modes of a free motion or drift are left out."""
    pencil = family.pencil(point.x)
    motions = [Motion(family, point.x, number) for number in point.motions]
    rigid = sum(mode.field == "velocity" for mode in pencil.system.modes) if pencil.system.model.fluid.inertia else 0
    zero = _ROUNDING * pencil.slowest
    count = least + len(motions) + rigid
    while True:
        found = leading(pencil, count)
        values = without_motions(found, motions)
        for _ in range(rigid):
            nearest = min(values, key=lambda ritz: abs(ritz.value))
            if abs(nearest.value) < 1e4 * zero:
                values.remove(nearest)
        if len(found) < count or (values and values[-1].value.real <= zero):
            break
        if count >= _MOST:
            notice(f"over {_MOST} modes grow on a part of the branch, where further ones are not counted")
            break
        count = min(2 * count, _MOST)
    values = [ritz for ritz in values for _ in range(2 if ritz.value.imag else 1)]
    eigenvalues = torch.tensor([ritz.value for ritz in values], dtype=torch.complex128)
    modes = torch.from_numpy(np.array([ritz.mode for ritz in values]))
    return Spectrum(eigenvalues, modes, int((eigenvalues.real > zero).sum()))
