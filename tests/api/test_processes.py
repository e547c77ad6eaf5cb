"""Flows, states and simulations in other processes: pickled, copied or inherited."""

import copy
import os
import pickle
import subprocess
import sys
import textwrap

import pytest
import torch

import torchfem_bq as bq

WALLS = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def results(state):
    numbers = bq.nusselt(state, "left", "right", "hot"), *bq.force(state, "left"), bq.mean(state, "u^2 + p*T")
    return [state.time, *(number.item() for number in numbers), bq.balance(state)["heat"]]


@pytest.mark.parametrize("method", [bq.TaylorHood(), bq.DG(degree=1)], ids=lambda method: method.scheme)
@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy])
def test_a_state_keeps_its_fields_and_results(duplicate, method):
    diffusivity = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    flow = bq.Flow(bq.box(2, cell_type="triangle"), bq.Fluid(0.1, diffusivity, buoyancy=[0, "1 + x"]), WALLS, method)
    state = bq.solve_steady(flow)
    diffusivity.detach().fill_(7)
    mesh, other_flow, other, field = duplicate((flow.mesh, flow, state, state.velocity))
    assert other.flow is other_flow and other_flow.mesh is mesh and other_flow.unknowns == flow.unknowns
    assert results(other) == pytest.approx(results(state), rel=1e-12)
    assert field([0.3, 0.4]).tolist() == pytest.approx(state.velocity([0.3, 0.4]).tolist())
    assert other_flow.fluid.diffusivity.item() == 7


class Controller:
    """It holds the simulation whose data and callback are its own methods."""

    def __init__(self, **options):
        self.power = 0.0
        mesh = bq.box(3).with_region("slab", "x < 1/3")
        fluid = bq.Fluid(0.05, 0.05, buoyancy="up", heat_source=self.source)
        walls = WALLS | {"left": bq.Wall(temperature="1 + 0.1*sin(t)")}
        regions = {"slab": bq.Region(solid=True, diffusivity=0.1)}
        flow = bq.Flow(mesh, fluid, walls, regions=regions, scalars={"salt": bq.Scalar(0.1, source="T")})
        self.simulation = bq.Simulation(flow, flow.state(temperature="1 - x"), kernels="torch", **options)
        self.simulation.every(0.1, self.act)

    def source(self, x):
        return self.power * x

    def act(self, state):
        self.power = 0.1 * float(bq.mean_temperature(state))


@pytest.mark.parametrize("duplicate", [pickled, copy.deepcopy])
def test_a_copy_of_a_simulation_has_its_history_and_goes_on_by_itself(duplicate):
    flow = bq.Flow(bq.box(2), bq.Fluid(0.1, 0.1, buoyancy="up"), WALLS)
    first = bq.Simulation(flow, step=0.1, scheme="coupled", kernels="torch")
    first.run(0.2)
    state = duplicate(first).run(0.4)
    assert first.steps == 2 and results(state) == pytest.approx(results(first.run(0.4)), rel=1e-9, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"time_tolerance": 0.03}, {"step": 0.05, "scheme": "explicit"}])
def test_a_simulation_with_a_controller_goes_on_as_the_original_does(options):
    first = Controller(**options).simulation
    first.run(0.15)
    second = pickled(pickled(first))
    assert results(second.state) == pytest.approx(results(first.state), rel=1e-12)
    assert (second.steps, second.iterations) == (first.steps, first.iterations)
    assert results(second.run(0.35)) == pytest.approx(results(first.run(0.35)), rel=1e-9, abs=1e-12)
    assert second.steps == first.steps


def test_a_fluid_in_free_fall_units_pickles_with_a_tensor():
    fluid = bq.Fluid.free_fall(torch.tensor(100.0, dtype=torch.float64), 4)
    state = pickled(bq.Flow(bq.box(2), fluid, WALLS).state(temperature="1 - x"))
    assert float(bq.heat_flow(state, "left")) == pytest.approx(0.05)


DIFFUSIVITY = [2.0]


def diffusivity(x):
    return DIFFUSIVITY[0] * torch.ones_like(x)


def test_a_pickled_state_keeps_the_globals_that_its_functions_read(monkeypatch):
    state = bq.Flow(bq.box(2), bq.Fluid(1, diffusivity), WALLS).state(temperature="1 - x")
    monkeypatch.setitem(globals(), "DIFFUSIVITY", [5.0])
    assert float(bq.heat_flow(pickled(pickled(state)), "left")) == pytest.approx(2)


def test_a_lambda_is_named_by_pickle_and_taken_by_deepcopy():
    flux = [2.0]
    state = bq.Flow(bq.box(2), bq.Fluid(1, 1), {"top": bq.Wall(heat_flux=lambda: flux[0])}).state()
    flux[0] = 5.0
    with pytest.raises(pickle.PicklingError, match=r"<lambda> given as boundary.top.heat_flux"):
        pickle.dumps(state)
    assert float(bq.heat_flow(copy.deepcopy(state), "top")) == pytest.approx(2)
    simulation = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1)), kernels="torch")
    simulation.every(1, lambda state: None)
    with pytest.raises(pickle.PicklingError, match="given as a callback"):
        pickle.dumps(simulation)


PROGRAM = """
    import multiprocessing, sys, torch, torchfem_bq as bq

    def advanced(simulation):
        return simulation.run(simulation.state.time + 0.004)

    def inherited(_):
        steady = bq.solve_steady(bq.Flow(bq.box(12), flow.fluid, walls))
        return advanced(simulation), steady

    if __name__ == "__main__":
        walls = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
        fluid = bq.Fluid(0.01, 0.01, buoyancy=[0, 1])
        flow = bq.Flow(bq.box([29, 27], stretch=1), fluid, walls, bq.TaylorHood(degree=5))
        simulation = bq.Simulation(flow, flow.state(temperature="0.5 - x"), scheme="explicit", step=0.002)
        inherited(None)
        with multiprocessing.get_context(sys.argv[1]).Pool(1) as pool:
            if sys.argv[1] == "fork":
                theirs = pool.apply_async(inherited, [None]).get(200)[0]
            else:
                theirs = pool.apply_async(advanced, [simulation]).get(200)
        ours = advanced(simulation)
        assert torch.get_num_threads() == 2 and theirs.time == ours.time
        torch.testing.assert_close(theirs.velocity.values, ours.velocity.values, rtol=0, atol=1e-9)
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_goes_on_with_a_simulation_whose_parent_has_used_its_threads(method, tmp_path):
    (tmp_path / "program.py").write_text(textwrap.dedent(PROGRAM))
    threads = dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "MKL_NUM_THREADS"], "2")
    subprocess.run([sys.executable, tmp_path / "program.py", method], env=os.environ | threads, timeout=400, check=True)


GRADIENT = """
    import torch
    import torchfem_bq as bq

    viscosity = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(8), bq.Fluid(viscosity, 0.02, buoyancy="up"), walls)
    state = bq.Simulation(flow, flow.state(temperature="1 - x"), step=0.02).run(0.1)
    energy = bq.kinetic_energy(state)
    energy.backward()
"""


@pytest.mark.slow
def test_a_program_that_takes_a_gradient_ends_in_silence():
    program = [sys.executable, "-c", textwrap.dedent(GRADIENT)]
    assert subprocess.run(program, capture_output=True, text=True, timeout=200, check=True).stderr == ""
