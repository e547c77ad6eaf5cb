import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from timestepping import CflController, Every, next_time


def march(step, end, schedules):
    times = [0.0]
    while times[-1] < end:
        times.append(next_time(times[-1], step, end, schedules))
    return times


def test_a_step_that_divides_everything_is_kept_for_ten_thousand_steps():
    times = march(0.1, 1000, [Every(10)])
    assert len(times) == 10_001 and times[-1] == 1000
    assert np.diff(times) == pytest.approx(0.1, rel=1e-9)


def test_steps_are_shortened_evenly_to_land_on_output_times():
    assert march(0.1, 0.5, [Every(0.25)]) == pytest.approx(np.arange(7) / 12)


@settings(derandomize=True, deadline=None)
@given(st.floats(0.01, 1), st.floats(1, 5), st.lists(st.floats(0.003, 3), max_size=3))
def test_no_step_is_a_sliver_and_no_output_is_lost(step, end, intervals):
    schedules = [Every(interval) for interval in intervals]
    times = march(step, end, schedules)
    assert times[-1] == end
    assert step / 2 * (1 - 1e-6) <= np.diff(times).min() and np.diff(times).max() <= step * (1 + 1e-6)
    for schedule in (s for s in schedules if s.interval > 1.001 * step):
        assert sum(map(schedule.due, times, times[1:])) == int(end / schedule.interval + 1e-9)


def test_the_controller_shrinks_at_once_and_grows_slowly():
    controller = CflController(target=2, max_step=0.5)
    assert controller.propose(0.1, frequency=100) == pytest.approx(0.02)
    assert controller.propose(0.1, frequency=1) == pytest.approx(0.12)
    assert controller.propose(0.49, frequency=0) == 0.5
    with pytest.raises(ValueError, match="unstable"):
        CflController(1, growth=2.5)
