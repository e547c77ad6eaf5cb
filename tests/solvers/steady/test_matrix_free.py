"""Steady solves and coupled steps without a matrix, against the factorised ones."""

from pathlib import Path

import pytest
import torch
from support import rates

import torchfem_bq as bq
from torchfem_bq.linalg import choice
from torchfem_bq.solvers.steady.linear import Linearisation
from torchfem_bq.solvers.steady.matrix_free import MatrixFree

HOUSING = Path(__file__).parents[2] / "data/housing.toml"
SIDES = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}


@pytest.fixture
def products(monkeypatch):
    """The iterations of each linear solve."""
    counts = []
    attempt = MatrixFree.attempt

    def counted(self, *arguments):
        change = attempt(self, *arguments)
        counts.append(self.iterations)
        return change

    monkeypatch.setattr(MatrixFree, "attempt", counted)
    return counts


def cavity(cells, rayleigh=1e4):
    return bq.Flow(bq.box(cells, cell_type="triangle"), bq.Fluid.free_fall(rayleigh, 0.71), SIDES)


def block(conductivity=200.0, emissivity=None, resistance=None, cells=6):
    """A heated block on a colder one, in air that is open above."""
    mesh = bq.box(cells, size=[0.012, 0.012], cell_type="triangle")
    mesh = mesh.with_region("base", "x < 0.006 and y < 0.002").with_region("chip", "x < 0.006 and 0.002 < y < 0.004")
    mesh = mesh.with_boundary("glue", "x < 0.006 and abs(y - 0.002) < 1e-7", inside=True)
    solid = {"solid": True, "density": 2700, "specific_heat": 900}
    regions = {
        "base": bq.Region(**solid, conductivity=conductivity),
        "chip": bq.Region(**solid, conductivity=100, power=1),
    }
    walls = {"right": bq.Wall(temperature=300), "top": bq.Outflow(hydrostatic=False)}
    if emissivity is not None:
        walls |= {"right": bq.Wall(temperature=300, emissivity=0.9)}
        walls |= {name: bq.Wall(emissivity=emissivity) for name in regions}
    if resistance is not None:
        walls["glue"] = bq.Wall(contact_resistance=resistance)
    air = bq.Fluid(material="air", gravity=[0, -9.81], reference_temperature=300)
    return bq.Flow(mesh, air, walls, regions=regions)


def rise(flow, **options):
    return bq.region_temperature(bq.solve_steady(flow, **options), "chip")["mean"] - 300


def test_it_gives_the_factorised_state_and_never_assembles(monkeypatch):
    flow = cavity(6)
    factorised = bq.solve_steady(flow, linear="direct")
    monkeypatch.setattr(Linearisation, "update", None)
    iterated = bq.solve_steady(flow, linear="iterative")
    for name in ("velocity", "pressure", "temperature"):
        assert torch.allclose(getattr(iterated, name).values, getattr(factorised, name).values, atol=1e-6)
    assert torch.allclose(bq.force(iterated, "left"), bq.force(factorised, "left"), atol=1e-6)


@pytest.mark.slow
def test_its_iterations_hardly_grow_with_the_mesh(products):
    totals = []
    for cells in (10, 30):
        products.clear()
        bq.solve_steady(cavity(cells), linear="iterative")
        totals.append(sum(products))
    assert totals[1] < 1.6 * totals[0]


@pytest.mark.slow
def test_a_stiff_contact_costs_no_more_iterations_than_a_perfect_one(products):
    totals = []
    for resistance in (None, 1e-7):
        products.clear()
        flow = block(resistance=resistance, cells=12)
        assert float(rise(flow, linear="iterative")) == pytest.approx(float(rise(flow)), rel=1e-5)
        totals.append(sum(products))
    assert totals[1] < 1.5 * totals[0]


@pytest.mark.slow
def test_a_fan_a_contact_and_radiation_give_the_factorised_state(tmp_path, products):
    factorised, iterated = (
        bq.run_case(HOUSING, {"time": None, "solver.linear": name}, out=tmp_path / name, quiet=True)
        for name in ("direct", "iterative")
    )
    for key in ("volume_flow", "heat_flow", "radiative_flow"):
        assert iterated[key] == pytest.approx(factorised[key], rel=1e-4, abs=1e-9)


@pytest.mark.slow
def test_its_adjoint_gives_the_factorised_gradients_through_distant_couplings():
    def gradients(linear):
        inputs = torch.tensor([0.5, 0.7, 1e-2], dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(rise(block(*inputs), linear=linear), inputs)[0]

    assert torch.allclose(gradients("iterative"), gradients("direct"), rtol=1e-3, atol=0)


@pytest.mark.slow
def test_its_adjoint_follows_a_fan():
    def gradient(linear):
        strength = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
        fan = bq.Outflow(fan="strength - 20*flow_rate", hydrostatic=False)
        walls = {"left": fan, "right": bq.Outflow(hydrostatic=False)}
        flow = bq.Flow(bq.box(4), bq.Fluid(1), walls, controls={"strength": strength})
        return torch.autograd.grad(bq.volume_flow(bq.solve_steady(flow, linear=linear), "left"), strength)[0].item()

    # Poiseuille's flow has a resistance of 12.
    assert gradient("iterative") == pytest.approx(1 / 32, rel=1e-2)


@pytest.mark.slow
def test_the_gradient_by_a_solid_s_conductivity_passes_a_taylor_test():
    conductivity = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    options = {"linear": "iterative", "tolerance": 1e-10}
    value = rise(block(conductivity), **options)
    slope = torch.autograd.grad(value, conductivity)[0]
    remainders = [abs(rise(block(0.5 + h), **options) - value - h * slope).item() for h in (0.02, 0.01, 0.005)]
    assert min(rates(remainders)) > 1.9


@pytest.mark.slow
def test_on_a_device_it_gives_the_state_on_the_cpu(gpu):
    def solved(device):
        flow = bq.Flow(bq.box(4, cell_type="triangle").to(device), bq.Fluid.free_fall(1e3, 0.71), SIDES)
        return bq.solve_steady(flow, linear="iterative").velocity.values

    there = solved("gpu")
    assert there.device.type == "gpu" and torch.allclose(there.cpu(), solved("cpu"), atol=1e-6)


@pytest.mark.slow
def test_creeping_flow_in_3d_steps_without_a_factorisation(monkeypatch):
    def run():
        walls = dict.fromkeys(["left", "right", "front", "back"], bq.Wall(velocity="slip"))
        walls |= {"bottom": bq.Wall(velocity="slip", temperature=1), "top": bq.Wall(velocity="slip", temperature=0)}
        fluid = bq.Fluid("exp(-2*T)", 1, buoyancy=[0, 0, 3e3], stress="symmetric", inertia=False)
        flow = bq.Flow(bq.box([4, 2, 4]), fluid, walls)
        start = flow.state(temperature="1 - z + 0.1*cos(pi*x)*cos(pi*y)*sin(pi*z)")
        return bq.Simulation(flow, start, step=0.002).run(0.008)

    factorised = run()
    monkeypatch.setattr(choice, "_FASTEST_COUPLED", 0)
    monkeypatch.setattr(Linearisation, "update", None)
    iterated = run()
    assert torch.allclose(iterated.temperature.values, factorised.temperature.values, atol=1e-5)
    assert torch.allclose(iterated.velocity.values, factorised.velocity.values, atol=1e-3)


def test_a_solid_without_any_fluid_conducts():
    mesh = bq.box([2, 2, 2]).with_region("all", "x > -1")
    regions = {"all": bq.Region(solid=True, diffusivity=2, heat_source=1)}
    flow = bq.Flow(mesh, bq.Fluid(1, 1), {"left": bq.Wall(temperature=0)}, regions=regions)
    assert float(bq.mean_temperature(bq.solve_steady(flow, linear="iterative"))) == pytest.approx(1 / 6, rel=1e-5)
