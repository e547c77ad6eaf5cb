"""Exchanges through shared memory, with a thread for each rank."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from torchfem_bq.linalg.links import Links

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems have no links")


def on_ranks(size, work):
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, range(size)))


def linked(size, patience=60):
    items, barrier = [None] * size, threading.Barrier(size)

    def collect(rank, item):
        items[rank] = item
        barrier.wait()
        everything = list(items)
        barrier.wait()
        return everything

    return on_ranks(size, lambda rank: Links(rank, size, partial(collect, rank), patience))


def test_all_ranks_add_in_the_same_order_however_late_one_is():
    links = linked(3)
    terms = np.float32([[[1e8, 1.0]], [[1.0, -1e8]], [[-1e8, 1e8]]])  # Any other last term gives a 1 somewhere.

    def work(rank):
        time.sleep(0.1 * (rank == 1))
        return links[rank].reduce(terms[rank], largest=False).tolist()

    assert on_ranks(3, work) == [[[0.0, 0.0]]] * 3


def test_the_largest_value_keeps_a_nan_from_any_rank():
    links, values = linked(2), np.array([[np.nan, 1, -3], [2, np.nan, -np.inf]])
    for result in on_ranks(2, lambda rank: links[rank].reduce(values[rank], largest=True)):
        np.testing.assert_array_equal(result, [np.nan, np.nan, -3])


def test_all_holders_get_the_very_same_sum_while_slots_are_used_again():
    links, ids = linked(3), np.array([[0, 1, 2, 5], [0, 1, 3, 6], [0, 2, 3, 4]])
    shares = np.random.default_rng(0).normal(size=(20, 3, 4))
    expected = np.array([np.bincount(ids.ravel(), turn.ravel())[ids] for turn in shares])

    def work(rank):
        places = {other: np.flatnonzero(np.isin(ids[rank], ids[other])) for other in range(3) if other != rank}
        add = links[rank].adder(places, late=np.flatnonzero((ids[rank] == 0) & (rank == 2)))
        for number, turn in enumerate(shares):
            time.sleep(0.01 * (number % 4 == rank))
            add(turn[rank])

    on_ranks(3, work)
    np.testing.assert_array_equal(shares, expected)


def test_a_silent_rank_is_given_up():
    with pytest.raises(TimeoutError):
        linked(2, patience=0.05)[0].reduce(np.ones(1), largest=False)


def test_the_last_message_of_a_rank_that_has_ended_arrives_but_no_other_is_awaited():
    links = linked(2, patience=0.05)
    with pytest.raises(TimeoutError):
        links[1].reduce(np.array([2.0]), largest=False)
    os.close(int(links[0]._addresses[1][0].name))
    assert links[0].reduce(np.array([1.0]), largest=False) == 3
    with pytest.raises(ConnectionError, match="has ended"):
        links[0].reduce(np.array([1.0]), largest=False)
