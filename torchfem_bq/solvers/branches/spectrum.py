"""The eigenvalues that decide the stability of a point of a branch."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import notice
from torchfem_bq.solvers.branches.curve import Point
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.branches.motions import Motion, neutral_modes, rigid_modes
from torchfem_bq.solvers.stability.leading import leading

_ROUNDING = 1e-7  # of the slowest rate: a growth rate that counts as zero
_PUSHED = 0.05  # the same for a pattern's motion, above which it gets a notice
_CREEP = 0.003  # that of a pattern, likewise
_MOST = 40  # eigenvalues


@dataclass(frozen=True, eq=False)
class GrowthRates:
    """The `eigenvalues` by falling real part, with both of a conjugate pair, and their `modes` in rows.

    The first so many are `growing`.
    """

    eigenvalues: Tensor
    modes: Tensor
    growing: int

    def rate(self, rank: int) -> float:
        """The growth rate of that rank. It is continuous along a branch, however the modes overtake each other."""
        return float(self.eigenvalues[min(rank, len(self.eigenvalues) - 1)].real)


def spectrum_at(family: Family, point: Point, least: int) -> GrowthRates:
    """All that grow and one more, and at `least` so many. The modes of a free motion or drift are left out."""
    pencil = family.pencil(point.x)
    motions = [Motion(family, point.x, number) for number in point.motions]
    zero = _ROUNDING * pencil.slowest
    count = least + len(motions) + len(rigid_modes(pencil.system))
    while True:
        found = leading(pencil, count)
        neutral = neutral_modes(found, pencil, motions)
        values = [ritz for ritz in found if ritz not in neutral]
        if len(found) < count or (values and values[-1].value.real <= zero):
            break
        if count >= _MOST:
            notice(f"over {_MOST} modes grow on a part of the branch, where further ones are not counted")
            break
        count = min(2 * count, _MOST)
    is_pushed = any(ritz.value.real > _PUSHED * pencil.slowest for ritz in neutral)
    if is_pushed or any(motion.creep() > _CREEP for motion in motions):
        notice(
            "on a part of the branch the pattern is held in its place, from which it would slowly move. That is put "
            "down to the mesh. If it stays on a finer one, the data cause it, and those states are unsteady or unstable"
        )
    values = [ritz for ritz in values for _ in range(2 if ritz.value.imag else 1)]
    eigenvalues = torch.tensor([ritz.value for ritz in values], dtype=torch.complex128)
    modes = torch.from_numpy(np.array([ritz.mode for ritz in values]))
    return GrowthRates(eigenvalues, modes, int((eigenvalues.real > zero).sum()))
