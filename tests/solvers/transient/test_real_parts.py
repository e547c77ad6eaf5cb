"""Steps about a part that conducts far better than the air, on thin cells, from cold to its steady state."""

import numpy as np
import pytest
import torch

import torchfem_bq as bq
from torchfem_bq.solvers.transient import auto


def counted(flow, start, end, **options):
    """The last state, and each step's iterations for the velocity and the temperature."""
    simulation = bq.Simulation(flow, start, **options)
    counts = []
    simulation.every(
        None, lambda state: counts.append([simulation.iterations[name] for name in ("velocity", "temperature")])
    )
    return simulation.run(end), np.array(counts)


def hot_block():
    """In open air, in units in which the air's capacity is 1. The block conducts 10,000 times as well."""
    mesh = bq.box([8, 12], size=[1, 1.5], cell_type="triangle").mapped(["x^2", "y"], order=1)
    mesh = mesh.with_region("block", "(x < 9/64)*(y > 0.375)*(y < 0.875)")
    block = bq.Region(solid=True, diffusivity=0.1, heat_capacity=2000, heat_source=1)
    opening = bq.Outflow(temperature=0, hydrostatic=False)
    walls = {"bottom": opening, "right": opening, "top": bq.Outflow(hydrostatic=False)}
    return bq.Flow(mesh, bq.Fluid(0.014, 0.02, buoyancy=[0, 1]), walls, regions={"block": block})


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setitem(auto._SMALL, 2, 0)


def test_a_long_step_in_a_good_conductor_on_thin_cells_takes_few_iterations():
    """Two layers in series, of which the first conducts 10,000 times as well."""
    mesh = bq.box([24, 12], cell_type="triangle").mapped(["x", "y^3"], order=1).with_region("slab", "x < 0.5")
    walls = {"left": bq.Wall(heat_flux=1), "right": bq.Wall(temperature=0)}
    flow = bq.Flow(
        mesh, bq.Fluid(1, 1, heat_source="1e-3*sin(t)"), walls, regions={"slab": bq.Region(solid=True, diffusivity=1e4)}
    )
    options = {"scheme": "pressure-correction", "step": 100, "kernels": "torch"}
    state, counts = counted(flow, flow.state(temperature=0), 500, **options)
    assert float(state.temperature([0, 0.3])) == pytest.approx(0.5, abs=1e-3)
    assert counts[1:, 1].max() < 25


@pytest.mark.slow
def test_a_block_warms_to_its_steady_state_in_few_iterations_for_a_step(large):
    flow = hot_block()
    state, counts = counted(flow, flow.state(temperature=0), 3e4)
    steady = bq.Simulation(flow, bq.solve_steady(flow), scheme="coupled", step=5e3).run(5e4)  # with a step's grad-div
    assert float(state.temperature([0, 0.6])) == pytest.approx(float(steady.temperature([0, 0.6])), rel=1e-3)
    assert counts.mean(0).max() < 40 and len(counts) < 400


@pytest.mark.slow
def test_rough_passes_follow_the_coupled_steps_and_resume_to_the_bit(large, tmp_path):
    flow = hot_block()
    start = flow.state(temperature=0)
    first, second = (bq.Simulation(flow, start, step=20, kernels="torch") for _ in range(2))
    first.run(160)
    bq.save_checkpoint(first, tmp_path / "state.npz")
    bq.restore_checkpoint(second, tmp_path / "state.npz")
    found, resumed = (each.run(300) for each in (first, second))
    coupled = bq.Simulation(flow, start, step=20, scheme="coupled").run(300)
    for name in ("velocity", "temperature"):
        values, expected = (getattr(each, name).values for each in (found, coupled))
        assert torch.equal(values, getattr(resumed, name).values)
        assert (values - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.slow
def test_a_gradient_through_rough_passes_is_that_of_the_coupled_steps(large):
    gradients = []
    for scheme in ("auto", "coupled"):
        power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
        walls = {"left": bq.Wall(temperature=power), "right": bq.Wall(temperature=0)}
        flow = bq.Flow(bq.box(4), bq.Fluid.free_fall(rayleigh=1e4, prandtl=0.71), walls)
        state = bq.Simulation(flow, step=3, scheme=scheme, kernels="torch").run(12)
        gradients.append(float(torch.autograd.grad(bq.kinetic_energy(state), power)[0]))
    assert gradients[0] == pytest.approx(gradients[1], rel=0.02)
