"""The splitting on a small constrained ODE: u' + A u + G p = f + b s, G^T u = 0, s' + (1 + |u|^2) s = g."""

import numpy as np
import pytest
import torch
from support import rates

from timestepping import Level, PressureCorrection, bdf_weights, extrapolation_weights

RANDOM = torch.Generator().manual_seed(1)
G, SKEW, B = (torch.randn(6, n, dtype=torch.float64, generator=RANDOM) for n in (2, 6, 1))
VISCOSITY = 0.3
A = VISCOSITY * (torch.eye(6) + G @ G.T) + (SKEW - SKEW.T) / 4
SOLENOIDAL = torch.linalg.svd(G).U[:, 2:]


def exact(t):
    t = torch.as_tensor(t, dtype=torch.float64)
    u = SOLENOIDAL @ torch.stack([t.sin(), (2 * t).cos(), t.exp(), 1 / (1 + t)])
    return u, torch.stack([(3 * t).sin(), t.cos()]), (2 * t).cos()[None]


class Constrained:
    def data(self, time):
        (u, p, s), (du, _, ds) = torch.autograd.functional.jvp(exact, *torch.tensor([time, 1.0], dtype=torch.float64))
        return du + A @ u + G @ p - B @ s, ds + (1 + u @ u) * s

    def momentum(self, velocity, pressure, scalar):
        load = self.data(velocity.time)[0] + B @ scalar - G @ pressure - velocity.past
        return torch.linalg.solve(velocity.rate * torch.eye(6, dtype=torch.float64) + A, load)

    def potential(self, velocity):
        return torch.linalg.solve(G.T @ G, G.T @ velocity)

    def viscous_pressure(self, velocity):
        return -VISCOSITY * G.T @ velocity

    def transport(self, scalar, velocity):
        return (self.data(scalar.time)[1] - scalar.past) / (scalar.rate + 1 + velocity @ velocity)


def errors(times, rotational):
    scheme = PressureCorrection(Constrained(), Level(0.0, *exact(0.0)), rotational=rotational)
    for time in times:
        level = scheme.advance(float(time))
    return [float((a - b).norm()) for a, b in zip((level.velocity, level.pressure, level.scalar), exact(level.time))]


def even(n):
    return np.arange(1, n + 1) / n


def jagged(n):
    return np.cumsum(np.tile([2 / 3, 4 / 3], n // 2)) / n


@pytest.mark.parametrize("rotational", [True, False])
@pytest.mark.parametrize("times", [even, jagged])
def test_velocity_pressure_and_scalar_are_second_order(times, rotational):
    for series in zip(*(errors(times(n), rotational) for n in (160, 320))):
        assert rates(series)[0] == pytest.approx(2, abs=0.12)


def test_a_constant_step_gives_the_weights_of_the_thesis():
    seen = []

    class Recorder(Constrained):
        def momentum(self, velocity, pressure, scalar):
            seen.append((velocity.rate, pressure))
            return super().momentum(velocity, pressure, scalar)

    scheme = PressureCorrection(Recorder(), Level(0.0, *exact(0.0)), rotational=False)
    p = [scheme.advance(0.1 * n).pressure for n in range(1, 5)]
    assert [rate for rate, _ in seen] == pytest.approx([10, 15, 15, 15])
    assert torch.allclose(seen[3][1], p[2] + 4 / 3 * (p[2] - p[1]) - 1 / 3 * (p[1] - p[0]))


def test_weights_are_exact_for_polynomials():
    past = [0.7, 0.2]
    assert np.dot(bdf_weights(1.0, past), np.square([1.0, *past])) == pytest.approx(2)
    assert np.dot(extrapolation_weights(1.0, past), 3 * np.array(past) + 1) == pytest.approx(4)


def test_a_failed_step_leaves_the_history_as_it_was():
    class Failing(Constrained):
        def transport(self, scalar, velocity):
            raise ArithmeticError

    start = Level(0.0, *exact(0.0))
    scheme = PressureCorrection(Failing(), start)
    with pytest.raises(ArithmeticError):
        scheme.advance(0.1)
    with pytest.raises(ValueError, match="forward"):
        scheme.advance(0.0)
    assert len(scheme.levels) == 1 and scheme.levels[0] is start
