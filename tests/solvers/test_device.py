"""The device path: on a pretended GPU everywhere, and on a real one where there is one."""

from pathlib import Path

import pytest
import torch
from pretend_gpu import PretendGpu
from support import LPS, SMALL, heated_layer, simulate

import torchfem_bq as bq
from torchfem_bq.fem import operator
from torchfem_bq.kernels import choice as kernels

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(kernels, "find_spec", lambda name: None)
    with PretendGpu() as mode:
        yield mode


def solvers(simulation):
    return simulation._integrator._stepper.solvers


def everything(device):
    """A flow with every kind of boundary and coefficient, large enough for multigrid and stiff enough for Schwarz."""
    mesh = bq.box([24, 18], stretch=1).mapped(["x", "y*(1 + 0.1*sin(3*x))"]).to(device)
    walls = {
        "left": bq.Wall(velocity=["t", 0], temperature="300 + y"),
        "right": bq.Outflow(),
        "top": bq.Wall(velocity="slip", friction=0.1, heat_flux="0.01*x"),
    }
    fluid = bq.Fluid("0.01*exp(300 - T)", 0.01, buoyancy="up", reference_temperature=300, heat_source="t")
    flow = bq.Flow(mesh, fluid, walls, bq.TaylorHood(enriched=True, grad_div=1, **LPS))
    return flow, flow.state(noise=0.01)


def test_the_pretended_gpu_catches_what_a_real_one_would(gpu):
    there = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="mixes"):
        (2 * there).sum(0, keepdim=True) + torch.ones(3)
    with pytest.raises(TypeError, match="NumPy"):
        there[1:].numpy()
    assert gpu.waits == 0 and float(there.sum()) == 3 and there.cpu().numpy().size == 3 and gpu.waits == 2


@pytest.mark.slow
def test_no_tensor_is_made_on_the_wrong_device(gpu):
    simulation = bq.Simulation(*everything("cuda"), step=0.05, cfl=5, scheme="pressure-correction")
    state = simulation.run(0.15, steady_tolerance=1e-9)
    assert (
        solvers(simulation).transport["velocity"].preconditioner.strong
        and solvers(simulation).pressure.iterations["pressure"] > 1
    )
    for result in (state.velocity([0.5, 0.5]), bq.force(state, "top"), bq.heat_flow(state, "left")):
        assert result.device.type == "cuda" and result.isfinite().all()


@pytest.mark.parametrize(
    "options", [{"time_tolerance": 0.05}, {"step": 0.1, "scheme": "coupled"}, {"scheme": "explicit"}]
)
def test_error_control_and_coupled_steps_stay_on_the_device(gpu, options):
    walls = {"left": bq.Wall(velocity=["t*y*(1 - y)", 0], temperature="y"), "right": bq.Outflow()}
    flow = bq.Flow(bq.box(3).to("cuda"), bq.Fluid(0.05, 0.05, buoyancy="up"), walls)
    state = bq.Simulation(flow, flow.state(temperature="y"), **options).run(0.2)
    assert state.velocity.values.device.type == "cuda"
    assert float(bq.volume_flow(state, "right")) == pytest.approx(-0.2 / 6, rel=1e-3)


def test_a_whole_case_on_the_device_gives_the_result_on_the_cpu(gpu, tmp_path):
    settings = SMALL | {"n": 1, "time.average_from": 0.2, "exact.temperature": "-z", "solver.tolerance": 1e-10}
    cpu, cuda = (
        bq.run_case("rayleigh-benard-cylinder", settings, out=tmp_path / device, device=device, quiet=True)
        for device in ("cpu", "cuda")
    )
    assert cuda["nusselt"] == pytest.approx(cpu["nusselt"]) and cuda["errors"] == pytest.approx(cpu["errors"])


@pytest.mark.slow
def test_solids_scalars_and_melting_on_the_device_give_the_result_on_the_cpu(gpu, tmp_path):
    case = Path(__file__).parents[1] / "data/all-physics.toml"
    settings = {
        "time.end": 0.1,
        "time.scheme": "pressure-correction",
        "solver": {"kernels": "torch", "tolerance": 1e-10},
    }
    cpu, cuda = (
        bq.run_case(case, settings, out=tmp_path / device, device=device, quiet=True) for device in ("cpu", "cuda")
    )
    for key in ("heat_flow", "rms_velocity", "liquid_fraction"):
        assert cuda[key] == pytest.approx(cpu[key])
    assert cuda["scalar_flow"]["salt"] == pytest.approx(cpu["scalar_flow"]["salt"])


@pytest.mark.slow
def test_a_step_waits_for_the_device_far_less_often_than_it_iterates(gpu):
    layer = heated_layer(bq.box(24, stretch=2).to("cuda"), rayleigh=1e6)
    simulation = bq.Simulation(*layer, step=0.1, scheme="pressure-correction")
    simulation.run(3)
    counts = [gpu.waits]
    simulation.every(None, lambda state: counts.append(gpu.waits))
    simulation.run(4)
    waits = (counts[-1] - counts[0]) / 10
    iterations = sum(simulation.iterations.values()) + sum(solvers(simulation).pressure.iterations.values())
    print(waits, iterations)
    assert waits <= 25 and waits < iterations / 2


def test_compiled_operators_are_one_graph_each_for_all_steps(monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    action = torch.compile(operator.FormOperator.share, backend=backend, fullgraph=True, dynamic=False)
    monkeypatch.setattr(operator, "_compiled_action", lambda: action)
    layer = heated_layer(method=bq.TaylorHood(grad_div=0.1, **LPS))
    simulation = bq.Simulation(*layer, step=0.25, cfl=1, tolerance=1e-10, kernels="compiled")
    simulation.run(0.75)
    count = len(graphs)
    state = simulation.run(2)
    assert 2 <= count == len(graphs) <= 6 and not operator.CompiledOperator.failed
    plain = bq.Simulation(*layer, step=0.25, cfl=1, tolerance=1e-10, kernels="torch")
    assert torch.allclose(state.velocity.values, (plain.run(0.75) and plain.run(2)).velocity.values, atol=1e-9)


@needs_cuda
@pytest.mark.parametrize("choice", ["torch", "auto"])
def test_cuda_gives_the_flow_of_the_cpu(choice):
    cpu = simulate(*everything("cpu"), step=0.05, end=0.15)
    cuda = simulate(*everything("cuda"), step=0.05, end=0.15, kernels=choice)
    assert cuda.velocity.values.is_cuda and torch.allclose(cuda.velocity.values.cpu(), cpu.velocity.values, atol=1e-7)
