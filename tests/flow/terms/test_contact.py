"""Contact resistances."""

import math

import pytest
import torch
from support import simulate

import torchfem_bq as bq

AIR = bq.Fluid(material="air", conductivity=0.025, reference_temperature=300)
ENDS = {"left": bq.Wall(temperature=320), "right": bq.Wall(temperature=300)}


def layers(joint, coat=0.1, sheet=0.2, cell_type="triangle", method=None):
    """Steel, glass, and air that a thin wall divides. Each is 1 cm thick."""
    mesh = bq.box([4, 1, 1] if cell_type == "tetrahedron" else [4, 2], cell_type=cell_type)
    mesh = mesh.with_region("steel", "x < 0.25").with_region("glass", "0.25 < x < 0.5")
    mesh = mesh.with_boundary("joint", "abs(x - 0.25) < 1e-6", inside=True)
    mesh = mesh.with_boundary("sheet", "abs(x - 0.75) < 1e-6", inside=True).mapped(["0.04*x", "y", "z"][: mesh.dim], 1)
    contacts = {"joint": joint, "glass": coat, "sheet": sheet}
    walls = ENDS | {name: bq.Wall(contact_resistance=each) for name, each in contacts.items()}
    regions = {name: bq.Region(solid=True, material=name) for name in ("steel", "glass")}
    return bq.Flow(mesh, AIR, walls, method, regions=regions)


@pytest.mark.parametrize(
    ("cell_type", "method"), [("quadrilateral", None), ("tetrahedron", None), ("triangle", bq.Mini())]
)
def test_the_resistances_of_a_layered_wall_add_up(cell_type, method):
    state = bq.solve_steady(layers(0.05, cell_type=cell_type, method=method))
    flux = 20 / (0.01 / 50 + 0.05 + 0.01 / 1 + 0.1 + 0.02 / 0.025 + 0.2)
    flows = {name: float(bq.heat_flow(state, name)) for name in ("left", "joint", "glass", "sheet", "right")}
    assert flows == pytest.approx({"left": flux, "joint": flux, "glass": flux, "sheet": 0, "right": -flux}, abs=1e-7)
    jump = bq.region_temperature(state, "steel")["min"] - bq.region_temperature(state, "glass")["max"]
    assert float(jump) == pytest.approx(0.05 * flux)
    assert abs(bq.balance(state)["heat"]) < 1e-8


def test_the_flux_has_its_gradient_by_a_resistance():
    joint = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
    (flux := bq.heat_flow(bq.solve_steady(layers(joint)), "left")).backward()
    assert joint.grad.item() == pytest.approx(-(flux.item() ** 2) / 20)


@pytest.mark.parametrize(
    "scheme", ["auto", "pressure-correction", "coupled", pytest.param("explicit", marks=pytest.mark.slow)]
)
def test_two_blocks_even_out_through_their_contact(scheme):
    """Each holds 2 J/K, so their difference fades at the rate 1 / (3 R). The fluid holds and conducts nothing."""
    resistance = torch.tensor(1 / 3, dtype=torch.float64, requires_grad=True)
    mesh = bq.box([2, 3]).with_region("hot", "x < 0.5 and y < 1/3").with_region("cold", "x > 0.5 and y < 1/3")
    mesh = mesh.with_boundary("joint", "abs(x - 0.5) < 1e-6 and y < 1/3", inside=True)
    block = {"solid": True, "conductivity": 1e3, "density": 12, "specific_heat": 1}
    regions = {"hot": bq.Region(**block, initial_temperature=1), "cold": bq.Region(**block, initial_temperature=-1)}
    fluid = bq.Fluid(1, density=1e-6, specific_heat=1, conductivity=1e-6)
    flow = bq.Flow(mesh, fluid, {"joint": bq.Wall(contact_resistance=resistance)}, regions=regions)
    state = simulate(flow, step=0.02, end=0.5, scheme=scheme)
    means = torch.stack([bq.region_temperature(state, name)["mean"] for name in regions])
    assert means.tolist() == pytest.approx([math.exp(-0.5), -math.exp(-0.5)], rel=1e-3)
    assert bq.heat_flow(state, "joint").item() == pytest.approx(2 * math.exp(-0.5), rel=1e-3)
    means[0].backward()
    assert resistance.grad.item() == pytest.approx(1.5 * math.exp(-0.5), rel=3e-3)  # thrice the error of the value


@pytest.mark.parametrize("cell_type", ["triangle", pytest.param("tetrahedron", marks=pytest.mark.slow)])
def test_a_stiff_contact_limits_neither_the_step_nor_its_solves(cell_type, tmp_path):
    steady = bq.solve_steady(layers(1e-6, 1e-6, 1e-6, cell_type))
    simulation = bq.Simulation(steady.flow, step=1e4, scheme="pressure-correction", tolerance=1e-10)
    simulation.run(2e4)
    assert simulation.iterations["temperature"] < 150
    bq.save_checkpoint(simulation, tmp_path / "saved.pt")
    resumed = bq.Simulation(steady.flow, step=1e4, scheme="pressure-correction", tolerance=1e-10)
    bq.restore_checkpoint(resumed, tmp_path / "saved.pt")
    state = simulation.run(2e5)
    assert float(bq.heat_flow(state, "right")) == pytest.approx(float(bq.heat_flow(steady, "right")), rel=1e-4)
    assert torch.equal(resumed.run(2e5).temperature.values, state.temperature.values)


@pytest.mark.parametrize(
    ("name", "wall", "fluid", "cause"),
    [
        ("top", {"contact_resistance": 1}, AIR, "give its inverse as the heat_transfer"),
        ("sheet", {"contact_resistance": 0}, AIR, "contact_resistance must be finite and > 0"),
        ("sheet", {"contact_resistance": 1, "power": 1}, AIR, "cannot go with a power"),
        ("sheet", {"contact_resistance": 1}, bq.Fluid(1, 1), "contact_resistance is in SI units"),
    ],
)
def test_a_bad_contact_is_refused(name, wall, fluid, cause):
    mesh = bq.box(2).with_boundary("sheet", "x == 0.5", inside=True)
    with pytest.raises(bq.InputError, match=cause):
        bq.solve_steady(bq.Flow(mesh, fluid, ENDS | {name: bq.Wall(**wall)}))


def test_multigrid_at_a_high_degree_knows_of_a_stiff_contact():
    flow = layers(1e-6, 1e-6, 1e-6, "quadrilateral", bq.TaylorHood(degree=5))
    simulation = bq.Simulation(flow, step=1e4, scheme="pressure-correction", tolerance=1e-10, kernels="torch")
    simulation.run(2e4)
    assert simulation.iterations["temperature"] < 50
