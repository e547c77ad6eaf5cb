"""Functions and turns that the tests replay, on the CPU and as graphs."""

import math

import torch

from timestepping.arithmetic import chosen
from torchfem_bq.codegen.pointwise import weighted_totals
from torchfem_bq.replay.blocks import Block, take
from torchfem_bq.replay.functions import SURROUNDINGS, Programs, either, repeat, replayed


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
    rows = []
    while oscillator.count < end:
        block = Block(programs, Oscillator.turn, [oscillator], (end,), limit)
        if limit:
            take([block])
            (block.commit if block.rows else block.learn)()
        rows += block.rows
        if block.has_missed or not block.rows:
            with programs.active(), torch.no_grad():
                rows.append(oscillator.turn(end)[0])
    return rows, programs.turns


class Chain:
    """Each turn extrapolates from up to three levels, and takes a root by a loop. `restart` leaves one level."""

    changing = ("levels", "count", "newest")

    def __init__(self, seed, device="cpu"):
        self.newest = (1 + noise(2, 5, seed=seed).abs()).to(device)
        self.count = 0
        self.restart()

    def restart(self):
        self.levels = (self.newest,)

    def turn(self, end, miss_at):
        x = relaxed(self.levels, 0.01 * self.count)
        self.levels = x, *self.levels[:2]
        self.newest = x * 2 if self.count == miss_at else x
        self.count += 1
        return (self.count, {"x": x[0, 0].item()}), self.count < end


@replayed
def relaxed(levels, shift):
    push = SURROUNDINGS.get()["push"]
    return heron(torch.cat([sum(levels) + push]).abs() + shift + 1, 1e-9)[0]


def chained(chains, programs, episodes, replays=True):
    """The rows of each chain. Each episode has six turns, and every tenth has a miss, at a turn of the chain's own."""
    rows = [[] for _ in chains]
    pushes = [{"push": chain.newest * 0.1} for chain in chains]
    for episode in range(episodes):
        end = 6 * (episode + 1)
        misses = [end - 1 - number % 6 if episode % 10 == 9 else -1 for number in range(len(chains))]
        for chain in chains:
            chain.restart()
        while going := [number for number, chain in enumerate(chains) if chain.count < end]:
            blocks = {
                k: Block(programs, Chain.turn, [chains[k]], (end, misses[k]), 9, 3 - len(chains[k].levels), pushes[k])
                for k in going
                if replays and len(chains[k].levels) != 2
            }
            take(list(blocks.values()))
            for k in going:
                if k in blocks:
                    (blocks[k].commit if blocks[k].rows else blocks[k].learn)()
                    rows[k] += blocks[k].rows
                if k not in blocks or not blocks[k].rows:
                    with programs.active(pushes[k]), torch.no_grad():
                        rows[k].append(chains[k].turn(end, misses[k])[0])
    return rows
