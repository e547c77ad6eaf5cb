"""Blocks of turns, on a damped oscillator whose turns change attributes."""

from support_replay import Oscillator, oscillated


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
