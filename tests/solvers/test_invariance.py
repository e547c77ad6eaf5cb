"""The result does not depend on numbering, orientation, rotation or units."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LPS, shuffled, simulate

import torchfem_bq as bq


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
