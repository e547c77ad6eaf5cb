"""Gradients through blocks of steps, by replays on the fused kernels."""

import math

import pytest
import torch
from support import hits, notices, rates

import torchfem_bq as bq
from torchfem_bq.solvers.transient import backward
from torchfem_bq.solvers.transient import run as runner


@pytest.fixture(autouse=True)
def long_blocks(monkeypatch):
    monkeypatch.setattr(runner, "_BLOCK", 1e9)


def steps_back_in_python(monkeypatch):
    """A list that grows by one for each step back that is not replayed from now on."""
    steps = []
    differentiating = backward.differentiating
    monkeypatch.setattr(backward, "differentiating", lambda: steps.append(differentiating()))
    return steps


def controlled(mesh, degree, solid=False, **method):
    fluid = bq.Fluid("nu*(1 + 0.3*T)", 0.02, buoyancy="up", force=["push*sin(pi*y)", 0])
    walls = {"bottom": bq.Wall(temperature="0.5 + q*cos(pi*x)"), "top": bq.Wall(temperature=-0.5)}
    mesh = mesh.with_region("lid", "y > 0.75") if solid else mesh
    regions = {"lid": bq.Region(solid=True, diffusivity=0.05)} if solid else {}
    controls = {"q": 0.0, "push": 0.0, "nu": 0.02}
    return bq.Flow(mesh, fluid, walls, bq.TaylorHood(degree=degree, **method), regions=regions, controls=controls)


def loss(simulation, values, actions, steps=6):
    """A closed loop from a start that has a gradient too. It reads the fields, the reactions and a solid's heating."""
    gain, viscosity, amplitude = values
    flow = simulation.flow
    start = flow.state(temperature=lambda x, y: 0.5 - y + amplitude * torch.sin(torch.pi * y) * torch.cos(torch.pi * x))
    state = simulation.reset(start)
    total = 0
    for number in range(1, actions + 1):
        reading = state.temperature([0.3, 0.4])
        state = simulation.run(0.02 * steps * number, controls={"q": gain * reading, "push": reading, "nu": viscosity})
        total = total + bq.kinetic_energy(state) + sum(bq.heat_flow(state, name) ** 2 for name in walls_of(flow))
    return total


def walls_of(flow):
    return ["bottom", *flow._model.materials.solids]


def gradient(simulation, actions, device="cpu", **options):
    values = torch.tensor([0.5, 0.02, 0.2], dtype=torch.float64, device=device, requires_grad=True)
    return torch.autograd.grad(loss(simulation, values, actions, **options), values)[0].cpu()


BOX = {"cells": [4, 4], "size": [2, 1], "periodic": ["x"]}
CASES = {
    "explicit": ("explicit", {"degree": 3, "heat_convection": "skew"}),
    "explicit, a solid": ("explicit", {"degree": 3, "solid": True}),
    "pressure correction, LPS": ("pressure-correction", {"degree": 2, "lps_velocity": 0.01, "grad_div": 0.1}),
    "auto, a solid": ("auto", {"degree": 2, "solid": True}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_replayed_gradient_of_a_closed_loop_is_that_of_torch_s_operators(name, monkeypatch):
    scheme, method = CASES[name]
    flow = controlled(bq.box(**BOX), **method)
    options = {"scheme": scheme, "step": 0.02, "tolerance": 1e-11}
    expected = gradient(bq.Simulation(flow, kernels="torch", **options), 8)
    simulation = bq.Simulation(flow, **options)
    gradient(simulation, 70 if name == "explicit" else 12)  # The first steps after an action get a block only so late.
    in_python = steps_back_in_python(monkeypatch)
    assert gradient(simulation, 8).tolist() == pytest.approx(expected.tolist(), rel=1e-6)
    assert len(in_python) < 24  # of 48


def test_taylor_test_through_blocks():
    simulation = bq.Simulation(controlled(bq.box(**BOX), 3), scheme="explicit", step=0.02, tolerance=1e-11)
    slope = gradient(simulation, 2, steps=40)
    assert simulation._integrator.programs.turns > 20 and hits(simulation, "_reversed") > 40
    values = torch.tensor([0.5, 0.02, 0.2], dtype=torch.float64)
    base, *moved = (loss(simulation, values * (1 + step), 2, steps=40) for step in (0, 2e-3, 1e-3))
    remainders = [abs(each - base - step * slope @ values).item() for step, each in zip((2e-3, 1e-3), moved)]
    assert rates(remainders)[0] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("scheme", ["explicit", pytest.param("pressure-correction", marks=pytest.mark.slow)])
def test_each_value_of_a_tensor_gets_its_own_gradient_from_the_replays(scheme, monkeypatch):
    """A uniform source q heats an insulated box at the rate q, whatever its diffusivity."""
    powers = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64, requires_grad=True)
    diffusivity = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    power = torch.zeros((), dtype=torch.float64)
    flow = bq.Flow(bq.box(2), bq.Fluid(torch.tensor(1.0), diffusivity, heat_source=power))
    simulation = bq.Simulation(flow, step=0.01, scheme=scheme, tolerance=1e-11)
    for value, end in zip(powers, (0.6, 1.4, 2.4)):
        power.copy_(value)
        state = simulation.run(end)
    in_python = steps_back_in_python(monkeypatch)
    bq.mean_temperature(state).backward()
    assert [*powers.grad.tolist(), diffusivity.grad.item()] == pytest.approx([0.6, 0.8, 1.0, 0], abs=1e-8)
    assert 0 < len(in_python) < 60  # Every value lasts for more steps than that.


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*goes on with torch")
@pytest.mark.parametrize("scheme", ["explicit", "pressure-correction"])
def test_a_gpu_takes_steps_back_by_graphs(scheme, gpu):
    found = {}
    for device in ("cpu", "gpu"):
        flow = controlled(bq.box(**BOX | {"cells": [2, 2]}).to(device), 3, heat_convection="skew")
        simulation = bq.Simulation(flow, scheme=scheme, step=0.02, tolerance=1e-10)
        found[device] = gradient(simulation, 1, device, steps=52).tolist()
    assert found["gpu"] == pytest.approx(found["cpu"], rel=1e-6)
    assert hits(simulation, "_reversed") > 26


@pytest.mark.parametrize("amplitude", [pytest.param(0.0, marks=pytest.mark.slow), 0.01])
def test_the_gradient_at_a_flow_that_does_not_change_is_right_or_gets_a_notice(amplitude):
    flow = bq.Flow(bq.box([4, 1]), bq.Fluid(1, 1), dict.fromkeys(("left", "right"), bq.Wall(temperature=0)))

    def gradient_with(**options):
        given = torch.tensor(amplitude, dtype=torch.float64, requires_grad=True)
        start = flow.state(temperature=lambda x: given * torch.sin(torch.pi * x))
        with notices() as said:
            state = bq.Simulation(flow, start, kernels="torch", **options).run(0.3)
        advice = [float(text.split("max_step of ")[1].split()[0]) for text in said if "hardly changes" in text]
        return torch.autograd.grad(state.temperature([0.5, 0.5]), given)[0].item(), advice

    found, advice = gradient_with()
    assert bool(advice) == (amplitude == 0)
    if advice:
        found, advice = gradient_with(max_step=advice[0])
    assert not advice and found == pytest.approx(math.exp(-0.3 * math.pi**2), rel=0.02)
