import math

import numpy as np
import pytest

from torchfem_bq.diagnostics.uncertainty import Orders, Sample, estimate

ORDERS = Orders(lowest=0.5, highest=4, formal=4)


def samples(error, spacings=(1, 0.5, 0.25)):
    return [Sample(spacing, 7 + error(spacing)) for spacing in spacings]


@pytest.mark.parametrize("order", [0.6, 1, 2, 3.7])
@pytest.mark.parametrize("spacings", [(1, 0.5, 0.25), (1, 0.75, 0.4), (3, 1, 0.8, 0.7)])
def test_a_power_law_shows_its_order_and_gets_twice_its_error(order, spacings):
    found = estimate(samples(lambda h: -3 * h**order, spacings), ORDERS, 0)
    assert found.order == pytest.approx(order) and found.is_asymptotic and not found.is_stalled
    assert found.error == pytest.approx(6 * spacings[-1] ** order)


def test_two_values_that_agree_by_chance_get_no_small_bar():
    found = estimate([Sample(1, 1.33), Sample(0.5, 1.001), Sample(0.25, 1.000999)], ORDERS, 0)
    assert not found.is_asymptotic and 0.001 < found.error < 0.002


def test_values_that_swing_have_no_order():
    found = estimate([Sample(1, 1.1), Sample(0.5, 0.97), Sample(0.25, 1.01)], ORDERS, 0)
    assert found.order is None and not found.is_asymptotic and 0.01 < found.error < 0.05


def test_a_logarithm_stalls():
    found = estimate(samples(math.log, 0.5 ** np.arange(5)), ORDERS, 0)
    assert found.is_stalled and not found.is_asymptotic and abs(found.order) < 1e-6


def test_changes_within_the_noise_leave_the_noise():
    found = estimate([Sample(1, 1e-17), Sample(0.5, -3e-17), Sample(0.25, 2e-16)], ORDERS, 1e-8)
    assert found.error == 1e-8 and found.is_asymptotic


def test_one_value_has_no_bar_and_two_are_taken_to_have_order_1():
    assert estimate(samples(abs, [1]), ORDERS, 0).error == math.inf
    assert estimate(samples(abs, [1, 0.5]), ORDERS, 0).error == pytest.approx(2 * 0.5)


def test_the_bars_of_noisy_means_hold_and_are_not_much_too_wide():
    random = np.random.default_rng(0)
    errors, bars = [], []
    for _ in range(400):
        means = [Sample(h, 0.05 * h**3 + random.normal(0, 0.01), 0.01) for h in (1, 0.7, 0.5)]
        errors.append(abs(means[-1].value))
        bars.append(estimate(means, ORDERS, 0).error)
    assert np.mean(np.less(errors, bars)) > 0.9
    assert np.median(np.divide(bars, errors)) < 5
