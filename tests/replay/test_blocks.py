"""Blocks of turns, on a damped oscillator whose turns change attributes."""

import pytest
import torch
from support import threads
from support_replay import Chain, Oscillator, chained, oscillated

from torchfem_bq.replay.functions import Programs


def test_blocks_give_the_rows_of_single_turns_and_stop_at_the_end():
    rows, turns = oscillated(Oscillator(), 100, limit=17)
    assert rows == oscillated(Oscillator(), 100, limit=0)[0] and type(rows[-1]["count"]) is int
    assert turns >= 90


def test_a_turn_that_goes_another_way_ends_the_block_and_loses_none():
    rows, turns = oscillated(Oscillator(kick_at=50), 100, limit=200)
    assert rows == oscillated(Oscillator(kick_at=50), 100, limit=0)[0]
    assert turns == oscillated(Oscillator(), 100, limit=200)[1] - 1


def test_a_turn_that_changes_an_attribute_which_is_not_listed_gets_no_block():
    oscillator = Oscillator(counts_secretly=True)
    assert oscillated(oscillator, 60, limit=200)[1] == 0 and oscillator.secret == 60


@pytest.mark.parametrize(("members", "count"), [(1, 1), (7, 1), (7, 3)])
def test_members_take_their_openings_and_their_loops_together_and_miss_alone(members, count):
    with threads(count):
        programs = Programs(torch.device("cpu"), members)
        found = chained([Chain(seed) for seed in range(members)], programs, 100)
    expected = chained([Chain(seed) for seed in range(members)], Programs(torch.device("cpu")), 100, replays=False)
    assert found == expected
    openings = [each for key, each in programs.variants.items() if key[0] is Chain.turn and key[1][0] == 2]
    assert programs.turns > 400 * members and all(each.programs for each in openings)
