"""The result does not depend on numbering, orientation, rotation, units or the timing of threads."""

import math
from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LPS, shuffled, simulate
from torch.overrides import TorchFunctionMode

import torchfem_bq as bq


@cache
def cavity(kind, cell_type, seed=None, angle=0.0, unit=1.0):
    """Nu and the rms velocity, where a length of 1 is written as `unit`."""
    mesh, c, s = bq.box(3, cell_type=cell_type).distorted(0.1), math.cos(angle), math.sin(angle)
    mesh = mesh if seed is None else shuffled(mesh, seed)
    mesh = mesh.mapped([lambda x, y: unit * (c * x - s * y), lambda x, y: unit * (s * x + c * y)], order=1)
    fluid = bq.Fluid(0.7 * unit**2, unit**2, buoyancy=[-2e3 * s * unit, 2e3 * c * unit], forchheimer=1 / unit)
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0), "top": bq.Wall(velocity="slip")}
    flow = bq.Flow(mesh, fluid, walls, kind() if kind else bq.TaylorHood(grad_div=unit**2, **LPS))
    state = bq.solve_steady(flow) if kind else simulate(flow, step=0.01, end=0.03)
    return float(bq.nusselt(state, "left", "right", "hot")), float(bq.rms_velocity(state)) / unit


# A triangle's quadrature rule is symmetric, as is Gauss's, so even the integration error is the same.
@pytest.mark.parametrize(
    ("kind", "cell_type"), [(None, "quadrilateral"), (None, "triangle"), (bq.Hdiv, "triangle"), (bq.DG, "triangle")]
)
@settings(derandomize=True, deadline=None, max_examples=3)
@given(seed=st.integers(0, 99), angle=st.floats(0.1, 6), unit=st.sampled_from([1e3, 1e-3]))
def test_the_same_flow_written_differently(kind, cell_type, seed, angle, unit):
    assert cavity(kind, cell_type, seed, angle, unit) == pytest.approx(cavity(kind, cell_type), rel=1e-7)


class NoRaces(TorchFunctionMode):
    """Fails when different values are assigned to one entry: threads and GPUs leave open which of them stays."""

    assignments = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        if function is torch.Tensor.__setitem__ and isinstance(arguments[2], torch.Tensor):
            target, index, values = arguments
            assert (target[index] == values.to(target.dtype)).all()
            self.assignments += 1
        return result


@pytest.mark.parametrize(
    "make",
    [
        lambda: bq.cylinder(2, stretch=2),
        pytest.param(
            lambda: bq.box(2, cell_type="tetrahedron").mapped(["x + y^2/7", "y", "z"], 3).distorted(0.1).refined(),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["cylinder", "curved box"],
)
def test_a_run_does_not_depend_on_which_thread_writes_last(make):
    with NoRaces() as watch:
        walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
        flow = bq.Flow(make(), bq.Fluid.free_fall(1e4, 0.7), walls, bq.TaylorHood(degree=3))
        bq.Simulation(flow, flow.state(temperature="x*z"), step=0.1, kernels="torch").run(0.2)
    assert watch.assignments
