"""Orders of accuracy of the transient solver, with LPS and grad-div on."""

import numpy as np
import pytest
from support import LPS, forced_flow, rates, rough_box, shuffled, simulate

import torchfem_bq as bq
from torchfem_bq.solvers.levels import state_of
from torchfem_bq.solvers.transient.step import Plan
from torchfem_bq.solvers.transient.stepper import Stepper

SMOOTH = {
    2: {
        "velocity": ["1 + sin(2*x)*cos(2*y)", "-cos(2*x)*sin(2*y)"],
        "pressure": "sin(2*x - y)",
        "temperature": "cos(2*x + y^2)",
    },
    3: {
        "velocity": ["1 + sin(2*y + z)", "cos(x - 2*z)", "sin(x + 2*y)"],
        "pressure": "sin(x - y + z)",
        "temperature": "cos(2*x + y*z)",
    },
}
# The spaces hold this solution and LPS does not see it, so all of its error comes from time stepping.
POLYNOMIAL = {
    "velocity": ["(x + y^2)*cos(2*t)", "-y*cos(2*t) + x^2*sin(t)"],
    "pressure": "(x - y)*sin(3*t + 1)",
    "temperature": "(x^2 + x*y)*exp(-t) + y*sin(2*t)",
}


def spatial_errors(mesh, degree, enriched):
    fluid = bq.Fluid("0.5*exp(-T/4)", "0.5 + 0.1*T", buoyancy="up")
    # On plain simplices LPS reaches its order late, and on tetrahedra only on meshes that are too large for a test.
    lps = {} if mesh.cell_type == "tetrahedron" else LPS
    method = bq.TaylorHood(degree=degree, enriched=enriched, grad_div=0.5, **lps)
    flow = forced_flow(mesh, fluid, SMOOTH[mesh.dim], method)
    state = simulate(flow, flow.state(**SMOOTH[mesh.dim]), step=0.01, end=0.1, tolerance=1e-9)
    return bq.errors(state, **SMOOTH[mesh.dim])


@pytest.mark.parametrize(
    ("cell_type", "degree", "enriched", "cells"),
    [
        pytest.param("triangle", 2, False, 8, marks=pytest.mark.slow),
        ("triangle", 2, True, 4),
        pytest.param("triangle", 3, False, 8, marks=pytest.mark.slow),
        ("quadrilateral", 2, False, 4),
        ("quadrilateral", 2, True, 4),
        ("quadrilateral", 3, False, 4),
        ("quadrilateral", 4, False, 3),
        pytest.param("tetrahedron", 2, False, 3, marks=pytest.mark.slow),
        pytest.param("hexahedron", 2, False, 3, marks=pytest.mark.slow),
    ],
)
def test_optimal_order_in_space(cell_type, degree, enriched, cells):
    mesh = rough_box(cells, cell_type)
    coarse, fine = (spatial_errors(each, degree, enriched) for each in (mesh, mesh.refined()))
    print({name: round(rates([coarse[name], fine[name]])[0], 2) for name in coarse})
    for name in coarse:
        optimal = degree + 1 if name in ("velocity_l2", "temperature_l2") else degree
        assert rates([coarse[name], fine[name]])[0] > optimal - 0.2, name


def test_optimal_order_on_curved_cells():
    meshes = [shuffled(bq.box(n)).mapped(["(0.5 + x/2)*cos(y)", "(0.5 + x/2)*sin(y)"], order=3) for n in (4, 8)]
    coarse, fine = (spatial_errors(mesh, 3, False) for mesh in meshes)
    assert rates([coarse["velocity_l2"], fine["velocity_l2"]])[0] > 3.8
    assert rates([coarse["temperature_h1"], fine["temperature_h1"]])[0] > 2.8


SPACINGS = {
    "even": lambda s: s,
    "swelling": lambda s: s + 0.1 * np.sin(2 * np.pi * s),
    "jagged": lambda s: s - 0.3 / len(s) * (np.arange(1, len(s) + 1) % 2),
}


@pytest.mark.parametrize(
    ("spacing", "rotational"),
    [
        ("swelling", True),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [("even", False), ("even", True), ("jagged", True)]),
    ],
)
def test_second_order_in_time(spacing, rotational):
    fluid = bq.Fluid("0.1*(1 + T/4)", "0.1*(1 + T/4)", buoyancy=[0.5, 1])
    flow = forced_flow(bq.box(3), fluid, POLYNOMIAL, bq.TaylorHood(grad_div=0.5, **LPS))
    start = flow.state(velocity=POLYNOMIAL["velocity"], temperature=POLYNOMIAL["temperature"])
    errors = []
    for steps in (40, 80):
        stepper = Stepper(start._solution, "pressure-correction", rotational, 1e-10, "torch")
        stepper.begin(start._solution, 0.5 / steps)
        for time in 0.5 * SPACINGS[spacing](np.arange(1, steps + 1) / steps):
            stepper.accept(stepper.replay(Plan(float(time), restart=False, passes=1)))
        state = bq.State(flow, state_of(stepper.model, stepper.background, stepper.newest, {}))
        errors.append(bq.errors(state, **POLYNOMIAL))
    print({name: round(rates([e[name] for e in errors])[0], 2) for name in errors[0]})
    # The pressure takes up the time derivative of the splitting error, which jumps with each jump of the step.
    for name in ("velocity_l2", "temperature_l2", *["pressure_l2"] * (spacing != "jagged")):
        assert rates([each[name] for each in errors])[0] > 1.85, name


def test_a_run_starts_from_the_pressure_that_balances_its_forces():
    flow = forced_flow(bq.box(3), bq.Fluid(0.1, 0.1, buoyancy=[0.5, 1]), POLYNOMIAL)
    start = flow.state(velocity=POLYNOMIAL["velocity"], temperature=POLYNOMIAL["temperature"], time=0.3)
    state = bq.Simulation(flow, start, step=1e-6, tolerance=1e-10, kernels="torch").state
    assert bq.errors(state, **POLYNOMIAL)["pressure_l2"] < 1e-5


def test_taylor_green_vortices_drift_and_decay_in_a_periodic_box():
    exact = {
        "velocity": ["1 + sin(x - t)*cos(y)*exp(-0.2*t)", "-cos(x - t)*sin(y)*exp(-0.2*t)"],
        "pressure": "(cos(2*(x - t)) + cos(2*y))*exp(-0.4*t)/4",
    }
    flow = bq.Flow(bq.box(8, size=[2 * np.pi] * 2, periodic=["x", "y"]), bq.Fluid(0.1), method=bq.TaylorHood(degree=4))
    start = flow.state(velocity=exact["velocity"])
    errors = [bq.errors(simulate(flow, start, step=step, end=0.8), **exact)["velocity_l2"] for step in (0.08, 0.04)]
    assert rates(errors)[0] == pytest.approx(2, abs=0.15)
