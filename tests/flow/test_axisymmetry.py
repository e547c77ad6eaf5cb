"""Flows in a body of revolution, against exact solutions."""

import math
from pathlib import Path

import pytest
import torch
from scipy.special import j0, j1, jn_zeros
from support import LPS, forced_flow, notices, rates, shuffled

import torchfem_bq as bq

pytestmark = pytest.mark.filterwarnings("ignore::torchfem_bq.Notice")

SWIRLING = {
    "velocity": ["-2*x*cos(x)*cos(2*y)", "(2*cos(x) - x*sin(x))*sin(2*y)", "sin(2*x)*exp(y)"],
    "pressure": "cos(x)*y",
    "temperature": "cos(2*x)*exp(y)",
}
SLIP = bq.Wall(velocity="slip")


def section(cells, **options):
    return bq.box(cells, **options).axisymmetric()


def swirling(mesh, method, exact=SWIRLING, **fluid):
    wall = bq.Wall(velocity=exact["velocity"], temperature=exact["temperature"])
    fluid = bq.Fluid(**{"viscosity": 0.3, "diffusivity": 0.2, "buoyancy": [0, 2], "rotation": 1.5} | fluid)
    return forced_flow(mesh, fluid, exact, method, **dict.fromkeys(("bottom", "top", "right"), wall), left=SLIP)


@pytest.mark.parametrize(
    ("cell_type", "degree", "fluid"),
    [("triangle", 2, {"viscosity": "0.3 + 0.1*T^2", "stress": "symmetric"}), ("quadrilateral", 3, {})],
)
def test_a_swirling_flow_that_touches_the_axis_has_the_optimal_orders(cell_type, degree, fluid):
    meshes = (shuffled(bq.box(4, cell_type=cell_type).distorted(0.15)).refined(n).axisymmetric() for n in (0, 1))
    states = (bq.solve_steady(swirling(mesh, bq.TaylorHood(degree=degree), **fluid)) for mesh in meshes)
    errors = [bq.errors(state, **SWIRLING) for state in states]
    for key, order in {"velocity_l2": 1, "velocity_h1": 0, "pressure_l2": 0, "temperature_l2": 1}.items():
        assert rates([each[key] for each in errors])[0] > degree + order - 0.2, key


def test_the_flow_through_a_pipe_is_that_of_hagen_and_poiseuille():
    ends = {"bottom": bq.Wall(velocity=[0, "4 - x^2"], flow_rate=3), "top": bq.Outflow()}
    state = bq.solve_steady(bq.Flow(section([2, 3], size=[2, 5]), bq.Fluid(0.1), ends))
    drop = 8 * 0.1 * 5 * 3 / (math.pi * 2**4)
    assert float(state.pressure([1, 0])) == pytest.approx(drop)
    assert float(bq.volume_flow(state, "top")) == pytest.approx(-3)
    assert bq.force(state, "right").tolist() == pytest.approx([0, drop * math.pi * 2**2])
    assert float(bq.stream_function(state)([2, 1]).abs()) == pytest.approx(3, rel=1e-3)
    assert float(bq.stream_function(state)([0, 1])) == pytest.approx(0, abs=1e-12)


def test_couette_flow_between_cylinders_has_its_swirl_pressure_and_torque():
    mesh = section([3, 1], origin=[1, 0], periodic=["y"])
    state = bq.solve_steady(
        bq.Flow(mesh, bq.Fluid(0.5), {"left": bq.Wall(velocity=[0, 0, 3])}, bq.TaylorHood(degree=6))
    )
    assert state.velocity([1.5, 0.2]).tolist() == pytest.approx([0, 0, 4 / 1.5 - 1.5], abs=1e-6)
    rise = 1.5 - 8 * math.log(2) + 6  # the integral of w^2 / r
    assert float(state.pressure([2, 0]) - state.pressure([1, 0])) == pytest.approx(rise, rel=1e-4)
    torque = bq.integral(state, "0.5*(x*w_x - w)", boundary="right")
    assert float(torque) == pytest.approx(-4 * math.pi * 0.5 * 4, rel=1e-4)


def test_a_round_slip_wall_does_not_brake_a_rigid_rotation():
    flow = bq.Flow(section(2), bq.Fluid(1), dict.fromkeys(("bottom", "top", "right"), SLIP), bq.TaylorHood(degree=3))
    start = flow.state(velocity=[0, 0, "3*x"])
    for state in (bq.Simulation(flow, start, step=0.1).run(1), bq.solve_steady(flow, start)):
        assert float(state.velocity([1, 0.5])[2]) == pytest.approx(3, rel=1e-6)


def test_swirl_with_the_rotation_raises_the_pressure_outward():
    """A fluid that turns at 1 in a frame that turns at 2 has the pressure (3^2 - 2^2) r^2 / 2 there."""
    walls = dict.fromkeys(("bottom", "top", "right"), bq.Wall(velocity=[0, 0, "x"]))
    for rotation in (2, [0, 2, 0]):
        state = bq.solve_steady(bq.Flow(section(2), bq.Fluid(1, rotation=rotation), walls, bq.TaylorHood(degree=3)))
        assert float(state.pressure([1, 0.5]) - state.pressure([0, 0.5])) == pytest.approx(2.5)
        assert bq.to_pyvista(state)["vorticity"].tolist() == [pytest.approx([0, 2, 0], abs=1e-8)] * 49
        assert state.velocity.gradient([0, 0.5]).tolist() == [
            pytest.approx(row, abs=1e-8) for row in ([0, 0, -1], [0, 0, 0], [1, 0, 0])
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "options", "method"),
    [
        ("pressure-correction", {"cell_type": "triangle"}, {"degree": 3, **LPS}),
        ("pressure-correction", {}, {"degree": 6, "lps_velocity": 1e-3}),
        ("coupled", {}, {"degree": 4}),
    ],
)
def test_heat_and_swirl_fade_as_bessel_s_functions(scheme, options, method):
    first, second = jn_zeros(0, 1)[0], jn_zeros(1, 1)[0]
    walls = {"right": bq.Wall(temperature=0), "bottom": SLIP, "top": SLIP}
    flow = bq.Flow(section([4, 1], **options), bq.Fluid(0.05, 0.1), walls, bq.TaylorHood(**method))
    start = flow.state(
        velocity=lambda x: [0 * x, 0 * x, 0.1 * torch.as_tensor(j1(second * x.numpy()))],
        temperature=lambda x: torch.as_tensor(j0(first * x.numpy())),
    )
    state = bq.Simulation(flow, start, step=0.01, scheme=scheme).run(1)
    assert float(state.temperature([0, 0.3])) == pytest.approx(math.exp(-0.1 * first**2), rel=1e-3)
    assert float(state.velocity([0.5, 0.3])[2]) == pytest.approx(
        0.1 * j1(second / 2) * math.exp(-0.05 * second**2), rel=1e-3
    )
    assert abs(bq.balance(state)["heat"]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "inner", "order"), [("pressure-correction", 0, 2), ("explicit", 0.5, 3)])
def test_a_swirling_flow_has_the_order_of_its_time_scheme(scheme, inner, order):
    exact = {
        "velocity": ["-x*cos(3*t)", "2*y*cos(3*t)", "x*(1 + y)*sin(2*t + 1)"],
        "pressure": "(x^2 + y)*sin(t)",
        "temperature": "(x^2 + y)*cos(2*t)",
    }
    wall = bq.Wall(velocity=exact["velocity"], temperature=exact["temperature"])
    fluid = bq.Fluid(0.02, 0.02, buoyancy="up")
    mesh = section(2, origin=[inner, 0])
    flow = forced_flow(mesh, fluid, exact, bq.TaylorHood(degree=4), left=wall if inner else SLIP)
    ends = [bq.Simulation(flow, flow.state(**exact), step=step, scheme=scheme).run(0.4) for step in (0.01, 0.005)]
    errors = [bq.errors(state, **exact)["velocity_l2"] for state in ends]
    assert rates(errors)[0] > order - 0.3


@pytest.mark.parametrize("cell_type", [pytest.param("triangle", marks=pytest.mark.slow), "quadrilateral"])
def test_the_fused_kernels_are_their_twins(cell_type):
    mesh = bq.box(3, cell_type=cell_type).distorted(0.15).axisymmetric()
    walls = {"bottom": bq.Wall(velocity=[0, 0, "x"], temperature=1), "top": bq.Wall(velocity="slip", temperature=0)}
    fluid = bq.Fluid("0.02 + 0.001*strain_rate", 0.03, buoyancy="up", rotation=0.5)
    flow = bq.Flow(mesh, fluid, walls, bq.TaylorHood(**LPS))
    start = flow.state(temperature="1 - y + 0.3*cos(3*x)*sin(pi*y)")
    options = {"step": 0.05, "scheme": "pressure-correction", "tolerance": 1e-11}
    fused, twin = (bq.Simulation(flow, start, kernels=each, **options).run(0.5) for each in ("fused", "torch"))
    assert torch.allclose(fused.velocity.values, twin.velocity.values, atol=1e-8)
    assert torch.allclose(fused.temperature.values, twin.temperature.values, atol=1e-8)


def test_a_stratified_tank_stays_at_rest():
    walls = {"bottom": bq.Wall(temperature=300), "top": bq.Wall(temperature=310)}
    mesh = bq.box(3, cell_type="triangle").distorted(0.2).axisymmetric()
    flow = bq.Flow(mesh, bq.Fluid(1e-3, 1e-3, buoyancy="up"), walls)
    state = bq.Simulation(flow, flow.state(temperature="300 + 10*y"), step=0.1, tolerance=1e-10).run(1)
    assert float(bq.rms_velocity(state)) < 1e-8


def test_a_heated_rod_in_si_units_gives_its_watts_to_the_water():
    mesh = section([8, 1], size=[0.02, 0.1]).with_region("rod", "x < 0.005")
    water = bq.Fluid(density=1000, specific_heat=4000, conductivity=0.6, dynamic_viscosity=1e-3)
    regions = {"rod": bq.Region(solid=True, conductivity=2, power=3)}
    state = bq.solve_steady(
        bq.Flow(mesh, water, {"right": bq.Wall(temperature=300)}, bq.TaylorHood(degree=4), regions=regions)
    )
    assert [float(bq.heat_flow(state, name)) for name in ("rod", "right")] == pytest.approx([3, -3])
    rise = 3 / (2 * math.pi * 0.1) * (math.log(4) / 0.6 + 1 / (2 * 2))
    assert float(state.temperature([0, 0.05])) - 300 == pytest.approx(rise, rel=1e-5)


def test_a_narrow_source_and_a_sharp_start_have_the_totals_of_their_rings():
    fluid = bq.Fluid(1, 1, heat_source="100*((x - 0.6)^2 + (y - 0.4)^2 < 0.05^2)")
    flow = bq.Flow(section(3), fluid, {"right": bq.Wall(temperature=0)})
    ring = 2 * math.pi * 0.6 * math.pi * 0.05**2
    assert float(bq.heat_flow(bq.solve_steady(flow), "right")) == pytest.approx(-100 * ring, rel=2e-3)
    start = bq.Flow(section(3), bq.Fluid(1, 1)).state(temperature="x < 0.45")
    assert float(bq.mean_temperature(start)) == pytest.approx(0.45**2, rel=2e-3)


@pytest.mark.slow
def test_the_solver_without_a_matrix_finds_the_same_state():
    flow = swirling(section(4, cell_type="triangle"), bq.TaylorHood())
    direct, iterated = (bq.solve_steady(flow, linear=each, tolerance=1e-9) for each in ("direct", "iterative"))
    assert torch.allclose(direct.velocity.values, iterated.velocity.values, atol=1e-6)


@pytest.mark.parametrize(
    "kind", ["steady", *(pytest.param(each, marks=pytest.mark.slow) for each in ("shape", "in time"))]
)
def test_taylor_test(kind):
    def loss(values):
        speed, viscosity, bulge = values
        mesh = section(3)
        mesh = mesh.mapped(lambda x, y: [x * (1 + bulge * y * (1 - y)), y]) if kind == "shape" else mesh
        walls = {"top": bq.Wall(velocity=[0, 0, lambda x: speed * x], temperature=0), "right": bq.Wall(temperature=1)}
        flow = bq.Flow(mesh, bq.Fluid(viscosity, 0.1, buoyancy="up"), walls)
        if kind == "in time":
            state = bq.Simulation(flow, step=0.02, scheme="pressure-correction", tolerance=1e-11).run(1.6)
        else:
            state = bq.solve_steady(flow, tolerance=1e-11)
        return bq.kinetic_energy(state) + bq.heat_flow(state, "top") + bq.force(state, "top")[1]

    values = torch.tensor([1.0, 0.05, 0.3], dtype=torch.float64, requires_grad=True)
    base = loss(values)
    (slope,) = torch.autograd.grad(base, values)
    with torch.no_grad():
        remainders = [abs(loss(values * (1 + step)) - base - step * slope @ values).item() for step in (2e-3, 1e-3)]
    assert rates(remainders)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_rod_freezes_about_a_line_sink_as_paterson_found():
    """The front lies at 2 lambda sqrt(t), where sink / (4 pi) exp(-lambda^2) = latent heat * lambda^2."""
    sink = 4 * math.pi * 2 * 0.5**2 * math.exp(0.5**2)
    mesh = section([40, 1], size=[1, 0.05]).with_region("wire", "x < 0.025")
    wire = bq.Region(heat_source=-sink / (math.pi * 0.025**2))
    fluid = bq.Fluid(1, 1, melting=bq.Melting(temperature=-0.01, width=0.01, latent_heat=2))
    state = bq.Simulation(bq.Flow(mesh, fluid, regions={"wire": wire}), step=0.005).run(0.5)
    assert 1 - float(bq.liquid_fraction(state)) == pytest.approx((2 * 0.5) ** 2 * 0.5, rel=0.01)
    assert abs(bq.balance(state)["heat"]) < 1e-6


CHIMNEY = Path(__file__).parents[1] / "data/chimney.toml"


def readings(summary):
    return [summary["rms_velocity"], *summary["heat_flow"].values(), *summary["force"]["rod"]]


@pytest.mark.slow
def test_a_chimney_ends_in_its_steady_state_with_its_budgets_closed(tmp_path):
    steady = bq.run_case(CHIMNEY, {"time": None}, out=tmp_path / "steady", quiet=True)
    bq.run_case(CHIMNEY, out=tmp_path / "run", quiet=True)
    late = bq.run_case(tmp_path / "run", {"time.end": 40, "time.step": 0.2}, resume=True, quiet=True)
    assert readings(late) == pytest.approx(readings(steady), rel=1e-3, abs=1e-6)
    assert steady["heat_flow"]["rod"] == pytest.approx(math.pi * 0.25**2 * 2)
    assert max(map(abs, [*steady["balance"].values(), *late["balance"].values()])) < 1e-5
    assert bq.open_run(tmp_path / "run").state(40).velocity([0.5, 1]).shape == (3,)


@pytest.mark.slow
def test_the_device_gives_the_same(gpu, tmp_path):
    settings = {"solver.tolerance": 1e-9, "scalar": None, "boundary.inlet.scalars": None, "time.end": 0.05}
    settings |= {"time.scheme": "pressure-correction"}
    cpu, device = (
        bq.run_case(CHIMNEY, settings, out=tmp_path / name, device=name, quiet=True) for name in ("cpu", "gpu")
    )
    assert readings(device) == pytest.approx(readings(cpu), rel=1e-5, abs=1e-8)


AIR = bq.Fluid(material="air", reference_temperature=300)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: section(2, origin=[-0.1, 0]), "cannot be negative, but it goes down to -0.1"),
        (lambda: section([1, 1, 1]), "must be a plane one"),
        (lambda: section(2, origin=[1, 0], periodic=["x"]), "only y can be periodic"),
        (lambda: bq.Flow(section(2), bq.Fluid(1, 1, buoyancy=[0.1, 1])), "buoyancy points across the axis"),
        (lambda: bq.Flow(section(2), bq.Fluid(1, force=[-9.81, 0])), "force points across the axis"),
        (lambda: bq.Flow(section(2), bq.Fluid(1, rotation=[0, 0, 1])), "rotation points across the axis"),
        (lambda: bq.Flow(section(2), bq.Fluid(1, 1), {"left": bq.Wall(temperature=1)}), "'left' is the axis"),
        (lambda: bq.Flow(section(2), bq.Fluid(1), {"top": bq.Wall(velocity=[1])}), "2 or 3 components"),
        (lambda: bq.Flow(section(2), bq.Fluid(1), method=bq.Hdiv()), "cannot go with hdiv"),
        (lambda: bq.Flow(section(2), AIR, {"top": bq.Wall(emissivity=1)}), "no radiation"),
        (lambda: bq.Simulation(bq.Flow(section(2), bq.Fluid(1)), scheme="explicit"), "stays off its axis"),
        (lambda: bq.Tracers(bq.Simulation(bq.Flow(section(2), bq.Fluid(1))), [[0.5, 0.5]]), "no tracers"),
        (lambda: bq.energy_spectrum(bq.Flow(section(2), bq.Fluid(1)).state()), "no energy spectrum"),
        (lambda: bq.nusselt(bq.Flow(section(2, origin=[1, 0]), bq.Fluid(1, 1)).state(), "left", "right"), "flat"),
    ],
)
def test_what_cannot_be_axisymmetric_is_refused_by_name(make, cause):
    with pytest.raises(bq.InputError, match=cause):
        make()


def test_a_side_just_beside_the_axis_gets_a_notice_unless_it_has_a_condition():
    mesh = section(2, origin=[1e-5, 0])
    with notices() as said:
        bq.Flow(mesh, bq.Fluid(1))
        bq.Flow(mesh, bq.Fluid(1), {"left": bq.Wall()})
    assert len(said) == 1 and "like a thin wire" in said[0]
