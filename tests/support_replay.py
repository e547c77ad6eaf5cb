"""Functions and turns that the tests replay, on the CPU and as graphs."""

import math

import torch

from timestepping.arithmetic import chosen
from torchfem_bq.codegen.pointwise import weighted_totals
from torchfem_bq.replay.blocks import Blocks
from torchfem_bq.replay.functions import Programs, either, repeat, replayed


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def heron(squares, tolerance):
    """The roots by a loop of two bodies, with a loop in one of them, a tensor that it only hands on, and a shift."""

    def improve(state):
        root, _, given, count, _ = state
        better = (root + given / root) / 2
        gap = weighted_totals((better - root).abs()[None], 1.0).item()
        return better, root, given, count + 1, gap

    def dither(state):
        root, before, given, count, gap = state
        root, _ = repeat((root, 0), lambda inner: inner[1] < count % 3, lambda inner: (inner[0] * 1, inner[1] + 1))
        return root + 0, before, given, count, gap

    start = squares + 1, squares, squares, 0, chosen(tolerance < 1, math.inf, 0.0)
    root, before, _, count, _ = repeat(start, lambda state: state[4] > tolerance, improve, dither)
    return root, before - root, count


@replayed
def moved(x, before, step):
    return (2 - step**2) * x - 0.999 * before


class Oscillator:
    changing = ("levels", "count", "sample")

    def __init__(self, kick_at=-1, counts_secretly=False, device="cpu"):
        self.levels = torch.tensor([1.0, 2.0], device=device), torch.tensor([1.0, 2.0], device=device)
        self.count = 0
        self.sample = 0.0
        self.secret = 0
        self._kick_at = kick_at
        self._counts_secretly = counts_secretly

    def turn(self, end):
        x = moved(*self.levels, 0.1 + 0.001 * self.count)
        if self.count == self._kick_at:
            x = x + 1
        self.levels = x, self.levels[0]
        self.count += 1
        self.secret += self._counts_secretly
        self.sample = either(self.count % 4 == 0, lambda: x[1].item(), lambda: self.sample)
        return {"count": self.count, "x": x[0].item(), "sample": self.sample}, self.count < end


def oscillated(oscillator, end, limit):
    programs = Programs(oscillator.levels[0].device)
    blocks = Blocks(programs)
    rows = []
    while oscillator.count < end:
        found = blocks.run(Oscillator.turn, [oscillator], (oscillator, end), limit) if limit else []
        with programs.active():
            rows += found or [oscillator.turn(end)[0]]
    return rows, blocks.turns
