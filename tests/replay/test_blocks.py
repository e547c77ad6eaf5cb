"""Blocks of turns, on a damped oscillator whose turns change attributes."""

import torch

from torchfem_bq.replay.blocks import Blocks
from torchfem_bq.replay.functions import Programs, either, replayed


@replayed
def moved(x, before, step):
    return (2 - step**2) * x - 0.999 * before


class Oscillator:
    changing = ("levels", "count", "sample")

    def __init__(self, kick_at=-1, counts_secretly=False):
        self.levels = torch.tensor([1.0, 2.0]), torch.tensor([1.0, 2.0])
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


def run(oscillator, end, limit):
    programs = Programs(torch.device("cpu"))
    blocks = Blocks(programs)
    rows = []
    while oscillator.count < end:
        found = blocks.run(Oscillator.turn, [oscillator], (oscillator, end), limit) if limit else []
        with programs.active():
            rows += found or [oscillator.turn(end)[0]]
    return rows, blocks.turns


def test_blocks_give_the_rows_of_single_turns_and_stop_at_the_end():
    rows, turns = run(Oscillator(), 100, limit=17)
    assert rows == run(Oscillator(), 100, limit=0)[0] and type(rows[-1]["count"]) is int
    assert turns >= 90


def test_a_turn_that_goes_another_way_ends_the_block_and_loses_none():
    rows, turns = run(Oscillator(kick_at=50), 100, limit=200)
    assert rows == run(Oscillator(kick_at=50), 100, limit=0)[0]
    assert turns == run(Oscillator(), 100, limit=200)[1] - 1


def test_a_turn_that_changes_an_attribute_which_is_not_listed_gets_no_block():
    oscillator = Oscillator(counts_secretly=True)
    assert run(oscillator, 60, limit=200)[1] == 0 and oscillator.secret == 60
