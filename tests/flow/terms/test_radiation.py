"""Radiation between walls."""

import math
from dataclasses import replace

import pytest
import torch
from support import notices, rough_box, simulate

import torchfem_bq as bq
from torchfem_bq.fem import view_factors

pytest.importorskip("embreex")

SIGMA = 5.670374419e-8
AIR = bq.Fluid(material="air", reference_temperature=300)
MIRROR = bq.Wall(velocity="slip")
BLACK = SIGMA * (400**4 - 300**4)


def radiated(mesh, walls, fluid=AIR, **options):
    state = bq.Flow(mesh, fluid, walls, **options).state()
    return {name: float(bq.radiative_flow(state, name)) for name in walls}


def one_hot(mesh, hot):
    return {name: bq.Wall(temperature=400 if name == hot else 300, emissivity=1) for name in mesh.boundaries}


@pytest.mark.parametrize(
    ("cell_type", "factor"), [("triangle", 2**0.5 - 1), ("hexahedron", 0.199825), ("tetrahedron", 0.199825)]
)
def test_opposite_faces_have_their_view_factor(cell_type, factor):
    mesh = rough_box(2, cell_type)
    flows = radiated(mesh, one_hot(mesh, "left"))
    assert flows["right"] == pytest.approx(-factor * BLACK, rel=2e-3)
    assert (flows["left"], sum(flows.values())) == pytest.approx((BLACK, 0), rel=1e-4, abs=1e-10)


def test_zones_of_many_facets_keep_the_view_factors(monkeypatch):
    monkeypatch.setattr(view_factors, "MOST_ZONES", 12)
    mesh = bq.box(6, cell_type="hexahedron", stretch=1).with_boundary("rest", "0 < x < 1")
    assert radiated(mesh, one_hot(mesh, "left"))["right"] == pytest.approx(-0.199825 * BLACK, rel=2e-3)


@pytest.mark.parametrize("sides", ["mirrors", "periodic", "a sector"])
def test_a_cylinder_shades_the_one_around_it(sides):
    share = 0.25 if sides == "a sector" else 1
    mesh = bq.box([24, 1, 1] if share == 1 else [8, 1], periodic={"mirrors": "x", "periodic": "xy"}.get(sides, ""))
    angle, radius = f"{2 * share}*pi*x", "(1 + z)" if mesh.dim == 3 else "(1 + y)"
    mesh = mesh.mapped([f"{radius}*cos({angle})", f"{radius}*sin({angle})", "y"][: mesh.dim], order=2)
    walls = dict.fromkeys(mesh.boundaries, MIRROR)
    walls |= {"bottom": bq.Wall(temperature=400, emissivity=0.6), "top": bq.Wall(temperature=300, emissivity=0.3)}
    flows = radiated(mesh, walls)
    expected = 2 * math.pi * share * BLACK / (1 / 0.6 + (1 / 0.3 - 1) / 2)
    assert (flows["bottom"], flows["top"]) == pytest.approx((expected, -expected), rel=5e-3)


def test_an_isothermal_enclosure_exchanges_nothing():
    mesh = rough_box(3, "quadrilateral")
    walls = {"left": bq.Wall(emissivity="0.1 + 0.8*y"), "top": bq.Wall(temperature=500, emissivity=0.5)}
    walls |= {"right": bq.Outflow(ambient_temperature=500)}
    state = bq.Flow(mesh, AIR, walls).state(temperature=500)
    assert max(abs(float(bq.radiative_flow(state, name))) for name in walls) < 1e-12 * SIGMA * 500**4


def test_openings_are_black_and_a_lid_is_not():
    walls = {
        "bottom": bq.Wall(temperature=400, emissivity=0.5),
        "left": bq.Wall(flow_rate=1e-3, temperature=300),
        "right": bq.Outflow(),
    }
    assert radiated(bq.box(2), walls | {"top": bq.Outflow()})["bottom"] == pytest.approx(BLACK / 2, rel=1e-4)
    assert radiated(bq.box(2), walls | {"top": bq.Wall(velocity=[1e-3, 0])})["top"] == 0


def shielded(emissivity=0.5, hot=1000, method=None):
    """A thin shield between two black plates, in a gas that hardly conducts."""
    mesh = bq.box([2, 2]).with_boundary("shield", "x == 0.5", inside=True)
    walls = {"left": bq.Wall(temperature=hot, emissivity=1), "right": bq.Wall(temperature=300, emissivity=1)}
    walls |= {"bottom": MIRROR, "top": MIRROR, "shield": bq.Wall(emissivity=emissivity)}
    return bq.Flow(mesh, replace(AIR, conductivity=1e-6), walls, method)


def test_a_shield_takes_the_mean_of_the_fourth_powers():
    state = bq.solve_steady(shielded())
    assert float(bq.wall_temperature(state, "shield")["mean"]) == pytest.approx(((1000**4 + 300**4) / 2) ** 0.25)
    assert float(bq.radiative_flow(state, "left")) == pytest.approx(SIGMA * (1000**4 - 300**4) / 4, rel=1e-4)
    assert float(bq.radiative_flow(state, "shield") + bq.heat_flow(state, "shield")) == pytest.approx(0, abs=1e-8)


def oven(emissivity=0.9, method=None, hot=900):
    """Its insulated walls see mostly each other, so that their irradiation cannot be lagged."""
    mesh = bq.box([6, 2], size=[0.6, 0.1], cell_type="triangle" if method else "quadrilateral")
    walls = dict.fromkeys(["bottom", "top", "right"], bq.Wall(emissivity=emissivity))
    return bq.Flow(mesh, AIR, walls | {"left": bq.Wall(temperature=hot, emissivity=1)}, method)


@pytest.mark.parametrize("scheme", ["auto", "pressure-correction", "coupled"])
def test_radiation_does_not_limit_the_step_and_is_in_the_budget(scheme):
    """The walls' own time scale is a tenth of a second."""
    state = bq.Simulation(oven(), step=300, scheme=scheme).run(3000)
    assert bq.temperature_range(state).tolist() == pytest.approx([900, 900], abs=0.05)
    assert abs(bq.balance(state)["heat"]) < 1e-5


@pytest.mark.parametrize("scheme", ["auto", "pressure-correction", "coupled", "explicit"])
def test_a_block_cools_as_a_grey_body_does(scheme):
    """C dT/dt = -e A sigma T^4, so 1 / T^3 rises evenly. The walls around it are black, and at 0 K."""
    mesh = bq.box(3).with_region("block", "1/3 < x < 2/3 and 1/3 < y < 2/3")
    block = bq.Region(solid=True, conductivity=1e5, density=9, specific_heat=100, initial_temperature=600)
    walls = dict.fromkeys(mesh.boundaries, bq.Wall(temperature=0, emissivity=1)) | {"block": bq.Wall(emissivity=0.75)}
    fluid = bq.Fluid(1, density=1e-6, specific_heat=1000, conductivity=1e-6, reference_temperature=300)
    state = simulate(bq.Flow(mesh, fluid, walls, regions={"block": block}), step=0.1, end=2, scheme=scheme)
    expected = (600**-3 + 3 * SIGMA * 2 / 100) ** (-1 / 3)
    assert float(bq.region_temperature(state, "block")["mean"]) == pytest.approx(expected, rel=2e-3)
    assert float(bq.radiative_flow(state, "block")) == pytest.approx(SIGMA * expected**4, rel=8e-3)
    assert abs(float(bq.heat_flow(state, "block"))) < 1e-3 * SIGMA * expected**4


@pytest.mark.parametrize("method", [bq.Mini(), bq.Hdiv(), bq.DG()], ids=str)
def test_every_scheme_has_radiation(method):
    def heat(method):
        flow = oven(method=method, hot=400)
        walls = flow.boundaries | {"right": bq.Wall(temperature=300, emissivity=0.4)}
        state = bq.solve_steady(bq.Flow(flow.mesh, replace(AIR, conductivity=2), walls, method))
        return [float(bq.radiative_flow(state, name) + bq.heat_flow(state, name)) for name in ("left", "right")]

    left, right = heat(method)
    assert (left, -right) == pytest.approx([heat(bq.TaylorHood())[0]] * 2, rel=0.02)
    assert left + right == pytest.approx(0, abs=1e-6 * left)


@pytest.mark.parametrize(
    "scheme",
    [
        None,
        pytest.param("pressure-correction", marks=pytest.mark.slow),
        pytest.param("coupled", marks=pytest.mark.slow),
    ],
)
def test_the_gradients_by_an_emissivity_and_a_temperature_are_the_difference_quotients(scheme):
    values = torch.tensor([0.6, 1.0], dtype=torch.float64, requires_grad=True)
    flow = oven(lambda x: values[0] + x / 4, hot=lambda: 600 * values[1])
    flow = bq.Flow(flow.mesh, AIR, flow.boundaries | {"right": bq.Wall(temperature=300, emissivity=0.5)})

    def result():
        state = simulate(flow, step=5, end=15, scheme=scheme) if scheme else bq.solve_steady(flow, tolerance=1e-12)
        return bq.mean_temperature(state) + bq.radiative_flow(state, "right")

    result().backward()
    with torch.no_grad():
        for index in range(2):
            values[index] += 1e-4
            above = result()
            values[index] -= 2e-4
            quotient = (above - result()) / 2e-4
            values[index] += 1e-4
            assert values.grad[index].item() == pytest.approx(quotient.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("fluid", "wall", "cause"),
    [
        (AIR, {"emissivity": 1.2}, "top.emissivity must be from 0 to 1, not 1.2"),
        (AIR, {"emissivity": "x - 0.5"}, "top.emissivity must be from 0 to 1, not -0"),
        (AIR, {"emissivity": "T/1000"}, "cannot depend on the temperature"),
        (AIR, {"emissivity": 1, "temperature": -5}, "in kelvin, but boundary.top.temperature is -5"),
        (AIR, {"emissivity": 1, "temperature": 60}, "in kelvin, but boundary.top.temperature is 60.*from 200"),
        (AIR, {"emissivity": 1, "heat_transfer": 5, "ambient_temperature": 25}, "ambient_temperature is 25"),
        (bq.Fluid(1, 1, density=1, specific_heat=1), {"emissivity": 1, "temperature": 80}, "in kelvin.* is 80"),
        (bq.Fluid(1, 1), {"emissivity": 1, "temperature": 300}, "emissivity is in SI units"),
    ],
)
def test_bad_radiation_is_refused(fluid, wall, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.solve_steady(bq.Flow(bq.box(2), fluid, {"top": bq.Wall(**wall)}))


def test_a_closed_enclosure_keeps_its_heat():
    def flow(power):
        walls = {"left": bq.Wall(emissivity=1, power=100), "right": bq.Wall(emissivity=1, power=power)}
        return bq.Flow(bq.box(2), replace(AIR, conductivity=1e-5), walls | {"bottom": MIRROR, "top": MIRROR})

    state = bq.solve_steady(flow(-100))
    warm, cold = state.temperature([[0, 0.5], [1, 0.5]]).tolist()
    assert (SIGMA * (warm**4 - cold**4), float(bq.mean_temperature(state))) == pytest.approx((100, 300), rel=1e-5)
    with pytest.raises(bq.InputError, match="add up to 100"):
        bq.solve_steady(flow(0))
    with pytest.raises(bq.InputError, match="in kelvin, but the start's temperature is -20"):
        bq.Simulation(state.flow, state.flow.state(temperature=-20))


def test_what_radiation_cannot_do_is_refused():
    mesh = bq.box(2).with_region("lid", "y > 0.5")
    with pytest.raises(bq.InputError, match="no fluid touches it"):
        bq.Flow(mesh, AIR, {"top": bq.Wall(emissivity=1)}, regions={"lid": bq.Region(solid=True, material="glass")})
    with pytest.raises(bq.InputError, match=r"no eigenvalues with a fan.* or radiation"):
        bq.stability(oven())
    width = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    state = bq.solve_steady(bq.Flow(bq.box(2).mapped(lambda x, y: [width * x, y]), AIR, oven().boundaries))
    with pytest.raises(bq.InputError, match="view factors have none"):
        bq.mean_temperature(state).backward()


def test_a_cooled_wall_or_a_solid_without_an_emissivity_gets_a_notice():
    mesh = bq.box(2).with_region("lid", "y > 0.5")
    walls = {"left": bq.Wall(temperature=400, emissivity=1), "right": bq.Wall(temperature=300)}
    with notices() as texts:
        bq.Flow(mesh, AIR, walls, regions={"lid": bq.Region(solid=True, material="glass")})
    assert any("no emissivity is given on all of 'right', 'lid'" in text for text in texts)
