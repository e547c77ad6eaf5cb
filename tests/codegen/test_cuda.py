"""The CUDA kernels: compiled by NVRTC, and run from the same source on the simulated device."""

import json
import subprocess
import sys
import warnings
from contextlib import contextmanager

import pytest
import torch
from simulated.counts import QUIET, counted_run
from simulated.runtime import PROGRAMS, SimulatedRuntime
from support import LPS, heated_layer, rough_box, transport_form

import torchfem_bq as bq
from torchfem_bq.base.context import set_to
from torchfem_bq.codegen import pointwise, trust
from torchfem_bq.codegen.cuda.nvrtc import compiled
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.kernels import batches
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.solvers.transient.divergence import Divergence

slow = pytest.mark.slow


@contextmanager
def no_fallback():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*goes on with torch", bq.Notice)
        yield


@pytest.fixture(autouse=True)
def compiles_without_spills():
    """Every kernel that a test here has launched."""
    pytest.importorskip("cuda.bindings")
    before = set(PROGRAMS)
    yield
    for program in PROGRAMS - before:
        for architecture in ("sm_80", "sm_90"):
            assert compiled(program, architecture).spills == 0


def results(device, kernels, cell_type, method):
    """Of every kernel on cells, with curved cells that do not fill the last block."""
    rough = rough_box(3, cell_type) if method.degree < 7 else bq.box([1, 1, 2])
    mesh = rough.mapped(["x + 0.2*y^2", "y + 0.1*sin(3*x)", "z + 0.2*x*y"][: rough.dim]).to(device)
    model = bq.Flow(mesh, bq.Fluid(1, stress="symmetric"), method=method)._model
    equation = model.momentum
    chosen = Kernels(equation, kernels)
    x = model.quadrature.x
    u, p = trust.noise_like(equation.zero, 0) - 1, trust.noise_like(model.continuity.one, 1) - 1
    lps = equation.fluctuation and (x.mean(1, keepdim=True), equation.fluctuation)
    form = transport_form(model.quadrature, mesh.dim, x[0], 1 + x[1], (3 * x).sin(), 0.7, lps, symmetric=True)
    basis = chosen.basis_at(equation.space, model.quadrature)
    divergence = Divergence(model, chosen)
    with set_to(trust.FUSING, chosen.fused):
        found = [chosen.operator(form, dtype)(u.to(dtype)) for dtype in (chosen.fast, torch.float64)]
        found += [
            basis.values(u),
            basis.gradients(u),
            basis.integrate(Integrand(x)),
            chosen.operator(transport_form(model.quadrature, mesh.dim, x[0], 0 * x[1]), torch.float64)(u),
            divergence(u),
            divergence.transposed(p),
        ]
    return [each.cpu() for each in found]


@pytest.mark.parametrize(
    ("cell_type", "method"),
    [
        ("hexahedron", bq.TaylorHood(**LPS)),
        pytest.param("triangle", bq.TaylorHood(degree=3, enriched=True, **LPS), marks=slow),
        pytest.param("quadrilateral", bq.TaylorHood(enriched=True, **LPS), marks=slow),
        pytest.param("tetrahedron", bq.TaylorHood(**LPS), marks=slow),
        pytest.param("hexahedron", bq.TaylorHood(degree=10, lps_coarse_degree=8, **LPS), marks=slow),
    ],
)
def test_each_kernel_s_own_source_equals_its_twin(cell_type, method, gpu):
    with no_fallback():
        found = results("gpu", "fused", cell_type, method)
    assert gpu.launches["kernel"] >= 2 * len(found)
    for each, twin in zip(found, results("cpu", "torch", cell_type, method), strict=True):
        assert (each - twin).abs().max() < (1e-5 if each.dtype == torch.float32 else 1e-12) * twin.abs().max()


def counts_of(case, settings, folder):
    """Those in the longest block of a run, which must have the CPU's result. They do not depend on the mesh."""
    expected = bq.run_case(case, settings | QUIET, out=folder / "cpu", quiet=True)
    summary, counts = counted_run(case, settings, folder / "gpu")
    assert not any("goes on with torch" in each for each in summary["notices"])
    assert summary["nusselt"]["volume"] == pytest.approx(expected["nusselt"]["volume"], rel=1e-4)
    assert counts["longest"]["steps"] > summary["steps"] / 3
    return counts["longest"]


@slow
def test_a_step_of_the_burst_is_one_graph_and_seldom_waits(gpu, tmp_path):
    counts = counts_of("burst-fine", {"n": 1, "method.degree": 4, "time.end": 12, "time.max_step": 0.05}, tmp_path)
    assert counts["graphs"] < 1.3 and counts["other calls"] <= 5 and counts["waits"] <= 0.1


@slow
def test_a_step_of_the_thesis_job_with_lps_takes_few_calls_and_waits(gpu, tmp_path):
    settings = {"ra": 1e6, "n": 2, "time.end": 20} | {f"method.{key}": value for key, value in LPS.items()}
    counts = counts_of("rayleigh-benard-cylinder", settings, tmp_path)
    assert counts["graphs"] + counts["other calls"] <= 30 and counts["waits"] <= 4


@slow
@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit"])
def test_a_whole_run_and_its_gradient_are_the_cpu_s(scheme, gpu):
    """The mesh is no extrusion, so the pressure has multigrid."""

    def run(device):
        mesh = bq.box([12, 10]).mapped(["x + 0.1*y", "y"]).to(device)
        viscosity = torch.tensor(0.02, dtype=torch.float64, device=device, requires_grad=True)
        walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
        flow = bq.Flow(mesh, bq.Fluid(viscosity, 0.02, buoyancy="up"), walls, bq.TaylorHood(degree=3))
        state = bq.Simulation(flow, flow.state(temperature="1 - x"), step=0.02, scheme=scheme, tolerance=1e-9).run(0.06)
        energy = bq.kinetic_energy(state)
        return float(energy.detach()), float(torch.autograd.grad(energy, viscosity)[0])

    with no_fallback():
        assert run("gpu") == pytest.approx(run("cpu"), rel=1e-6)
    assert gpu.launches["kernel"] > 1000


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(trust, "_verdicts", {})
    for module in (batches, pointwise):
        monkeypatch.setattr(module, "_kernel", module._kernel.__wrapped__)


@pytest.mark.parametrize("fault", ["differs", "has failed"])
def test_a_kernel_that_is_wrong_on_purpose_gives_way_to_torch(fault, gpu, untried, monkeypatch):
    load = SimulatedRuntime.load

    def sabotaged(runtime, program):
        if fault == "has failed":
            raise RuntimeError("no kernel image is available")
        return load(runtime, program._replace(text=program.text.replace("real(0.5)", "real(0.51)")))

    monkeypatch.setattr(SimulatedRuntime, "load", sabotaged)
    model = heated_layer(bq.box(3).to("gpu"))[0]._model
    x = model.quadrature.x
    u = trust.noise_like(model.momentum.zero, 0)
    form = transport_form(model.quadrature, 2, x[0], 1 + x[1], 0 * x)  # The first wind is zero, and so hides the fault.
    kernels = Kernels(model.momentum, "auto")
    halved = pointwise.pointwise(lambda values: 0.5 * values)
    with set_to(trust.FUSING, True):
        with pytest.warns(bq.Notice, match=f"the kernel weak_form .* {fault}.* goes on with torch"):
            kernels.operator(form, torch.float64)
        with pytest.warns(bq.Notice, match=f"the kernel .*lambda.* {fault}"):
            assert torch.equal(halved(u), u / 2)
        form = transport_form(model.quadrature, 2, x[0], 1 + x[1], x)
        assert torch.equal(
            kernels.operator(form, torch.float64)(u), Kernels(model.momentum, "torch").operator(form, torch.float64)(u)
        )


def test_a_gpu_without_a_driver_runs_on_torch_with_a_notice():
    with pytest.warns(bq.Notice, match="cuda:77 has no fused kernels"):
        assert trust.runtime_of(torch.device("cuda", 77)) is None


@slow
def test_the_doctor_compiles_every_kernel_without_a_gpu():
    command = [sys.executable, "-m", "torchfem_bq", "doctor", "--json", "--architecture"]
    report = json.loads(subprocess.run([*command, "sm_90"], check=True, capture_output=True, timeout=900).stdout)
    assert report["ok"] and all(each["registers"] > 0 and each["spills"] == 0 for each in report["kernels"])
    assert all(any(name in each["name"] for each in report["kernels"]) for name in ("schwarz", "transport", "krylov"))
    assert subprocess.run([*command, "sm_1"], capture_output=True, timeout=900).returncode == 2
