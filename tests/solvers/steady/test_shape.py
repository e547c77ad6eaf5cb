"""Gradients by the mesh's points, against central differences of solves on meshes that have no gradient."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from support import LPS, rates

import torchfem_bq as bq

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_floats():
    """Geometry that becomes a float loses its gradient. Torch warns of that, but by default only once."""
    torch.set_warn_always(True)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Converting a tensor with requires_grad")
        yield
    torch.set_warn_always(False)


def tensor(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def bent(mesh, a, order=2):
    """Every wall moves and turns."""

    def plane(x, y):
        return [x + a * (x * torch.sin(2 * y) + 0.3 * y**2), y + a * (0.7 * torch.cos(3 * x) * y + 0.4 * x**2)]

    def solid(x, y, z):
        first, second = plane(x, y + 0.3 * z)
        return [first, second - 0.3 * z, z + a * (0.5 * z + 0.2) * torch.sin(x + 2 * y)]

    return mesh.mapped(plane if mesh.dim == 2 else solid, order)


def wavy(mesh, a):
    """It keeps the sides at x = 0 and x = 1 copies of each other."""
    return mesh.mapped(lambda x, y: [x + 0.3 * a * y**2, y + a * (1 - 0.5 * y) * torch.sin(2 * torch.pi * x + 1) / 2])


def cavity(mesh, method=None, *, fluid=(), regions=None, scalars=None, **walls):
    up = [0.0] * (mesh.dim - 1) + [30.0]
    given = {"viscosity": 0.7, "diffusivity": 0.5, "buoyancy": up} | dict(fluid)
    plates = {"left": bq.Wall(temperature="1 + x*y"), "right": bq.Wall(temperature=0)}
    walls = {name: wall for name, wall in (plates | walls).items() if name in mesh.boundaries}
    return bq.Flow(mesh, bq.Fluid(**given), walls, method, regions=regions, scalars=scalars)


def results(state):
    """Every kind of result that the flow has."""
    mesh = state.flow.mesh
    probes = [[0.43, 0.61, 0.57][: mesh.dim], [0.77, 0.39, 0.29][: mesh.dim]]
    found = {
        each.__name__: each(state)
        for each in (bq.mean_temperature, bq.rms_velocity, bq.kinetic_energy, bq.enstrophy, bq.divergence_l2)
    }
    if state.flow.method.scheme == "hdiv":
        del found["divergence_l2"]  # It is the root of rounding errors.
    for name in mesh.boundaries:
        found |= {f"{each.__name__} {name}": each(state, name) for each in (bq.heat_flow, bq.force, bq.volume_flow)}
        found |= {f"{scalar} {name}": bq.scalar_flow(state, scalar, name) for scalar in state.scalars}
    plates = ("left", "right") if "left" in mesh.boundaries else ("bottom", "top")
    found |= {f"nusselt {at}": bq.nusselt(state, *plates, at) for at in ("volume", "hot", "cold", 0.41)}
    found["integral"] = bq.integral(state, "x*T_x*n_x + p*n_y", boundary="top")
    found["mean"] = bq.mean(state, "y*u_y + T^2 + p*x")
    fields = {"velocity": state.velocity, "pressure": state.pressure, "temperature": state.temperature}
    if mesh.dim == 2:
        fields["stream function"] = bq.stream_function(state)
    for name, field in fields.items():
        found |= {name: field(probes), f"gradient of {name}": field.gradient(probes), f"nodal {name}": field.values}
    if state.flow.fluid.melting:
        found["liquid_fraction"] = bq.liquid_fraction(state)
    return {name: (each.flatten() * torch.arange(1, each.numel() + 1).cos()).sum() for name, each in found.items()}


def assert_right(flow_at, at=0.1, read=results, step=1e-5, **options):
    def solved(a):
        return bq.solve_steady(flow_at(a), tolerance=1e-12, **options)

    a = tensor(at)
    state = solved(a)
    with torch.no_grad():  # What this caches must serve for gradients too.
        read(state)
    values = read(state)
    ahead, behind = (read(solved(at + each)) for each in (step, -step))
    slopes = {name: torch.autograd.grad(each + 0 * a, a, retain_graph=True)[0].item() for name, each in values.items()}
    differences = {name: (ahead[name] - behind[name]).item() / (2 * step) for name in values}
    means = {name: (ahead[name] + behind[name]).item() / 2 for name in values}
    assert {name: each.item() for name, each in values.items()} == pytest.approx(means, rel=1e-5, abs=1e-5)
    assert slopes == pytest.approx(differences, rel=1e-5, abs=1e-6)


SLIP = bq.Wall(velocity="slip")
INLET = bq.Wall(velocity=["4*y*(1.2 - y)", "0.2*x"], temperature="1 + y^2")
METHODS = {"taylor-hood": bq.TaylorHood(), "mini": bq.Mini(), "hdiv": bq.Hdiv(), "dg": bq.DG()}


def test_the_heat_flow_through_a_slab_falls_as_one_over_its_width():
    width = tensor(2.0)
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    state = bq.solve_steady(bq.Flow(bq.box(2).mapped(lambda x, y: [width * x, y]), bq.Fluid(1, 3), walls))
    results = bq.heat_flow(state, "left"), state.temperature([0.5, 0.5]), state.temperature.gradient([0.5, 0.5])[0]
    slopes = [torch.autograd.grad(each, width, retain_graph=True)[0].item() for each in results]
    assert slopes == pytest.approx([-3 / 4, 0.5 / 4, 1 / 4])


@pytest.mark.parametrize(
    ("method", "cell_type", "order", "at"),
    [
        ("taylor-hood", "quadrilateral", 2, 0.0),
        ("hdiv", "quadrilateral", 2, 0.1),
        pytest.param("dg", "triangle", 2, 0.1, marks=slow),
        ("mini", "triangle", 1, 0.1),
        pytest.param("taylor-hood", "triangle", 3, 0.1, marks=slow),
        pytest.param("taylor-hood", "hexahedron", 2, 0.1, marks=slow),
        pytest.param("taylor-hood", "tetrahedron", 1, 0.0, marks=slow),
        pytest.param("mini", "hexahedron", 2, 0.1, marks=slow),
        pytest.param("hdiv", "tetrahedron", 1, 0.1, marks=slow),
        pytest.param("dg", "tetrahedron", 1, 0.1, marks=slow),
    ],
)
def test_each_method_on_each_cell(method, cell_type, order, at):
    is_plane = cell_type in ("triangle", "quadrilateral")
    chosen = METHODS[method] if is_plane or method not in ("hdiv", "dg") else type(METHODS[method])(degree=1)
    assert_right(lambda a: cavity(bent(bq.box(3 if is_plane else 2, cell_type=cell_type), a, order), chosen), at)


def with_block(a):
    mesh = bent(bq.box(4).with_region("block", "x < 0.5 and y < 0.25").with_region("porous", "y > 0.75"), a)
    block = bq.Region(solid=True, diffusivity="3 + x", heat_capacity=2, heat_source="1 + y")
    return cavity(mesh, regions={"block": block, "porous": bq.Region(darcy=5)})


def with_plate(a):
    mesh = bq.box(4).with_boundary("plate", "abs(x - 0.5) < 1e-9 and y < 0.5", inside=True)
    return cavity(bent(mesh, a), plate=bq.Wall(temperature=0.8))


def with_salt(a):
    salt = bq.Scalar("0.3 + 0.1*x", buoyancy=[0, -5], source=lambda salt, x: x - salt**2)
    return cavity(bent(bq.box(3), a), scalars={"salt": salt}, top=bq.Wall(scalars={"salt": "x"}))


def layer(mesh, method=None, **walls):
    plates = {"bottom": bq.Wall(temperature="1 + y"), "top": bq.Wall(temperature=0, velocity=[1, 0])}
    return cavity(mesh, method, **plates | walls)


def passage(a):
    """What enters is a little more than what leaves, by an amount that depends on the shape."""
    mesh = bq.box(3, cell_type="triangle").mapped(lambda x, y: [x + a * y**2, y + 0.03 * a * x * y], 1)
    ends = {name: bq.Wall(velocity=["sin(2*y)", 0], temperature=level) for name, level in (("left", 1), ("right", 0))}
    return cavity(mesh, bq.Hdiv(), **ends)


def in_cylinder(state):
    return {"volume": bq.nusselt(state, "bottom", "top"), "force": bq.force(state, "side").sum()}


def on_square(method=None, cells=3, cell_type=None, order=2, **options):
    return lambda a: cavity(bent(bq.box(cells, cell_type=cell_type), a, order), method, **options)


def changed(change, method=None, cell_type="triangle"):
    return lambda a: cavity(change(bent(bq.box(2, cell_type=cell_type), a), a), method)


SLIDING = bq.Wall(velocity="slip", friction="1 + x", traction=["x", "y"], marangoni=2, heat_flux="x^2")
ROBIN = bq.Wall(heat_transfer="1 + x", ambient_temperature="y")
LAWS = {"viscosity": "0.5 + 0.2*T^2 + 0.3*h + 0.1*x", "diffusivity": ["0.5 + 0.1*y", 0.8], "force": ["y^2", "T^2"]}
NARROW = "30*exp(-((x - 0.45)^2 + (y - 0.55)^2)/0.004)"
FEATURES = {
    "curved slip": (on_square(bottom=SLIDING, top=SLIP, right=bq.Wall(velocity="slip", temperature=0)), 0.1),
    "flat slip that bends": (on_square(bottom=SLIDING, top=SLIP), 0.0),
    "solids": (with_block, 0.1),
}
MORE_FEATURES = {
    "periodic": (lambda a: layer(wavy(bq.box(3, periodic=["x"]), a), top=bq.Wall(temperature=0)), 0.1),
    "corrected loads": (on_square(fluid={"heat_source": NARROW}, top=bq.Wall(heat_flux="exp(-99*(x - 0.6)^2)")), 0.1),
    "plain outflow": (on_square(left=INLET, right=bq.Outflow(hydrostatic=False), top=ROBIN), 0.1),
    "through hdiv": (passage, 0.1),
    "ties of h": (on_square(bq.TaylorHood(**LPS), fluid={"viscosity": "0.5 + h"}), 0.0),
    "ties of the penalty": (on_square(bq.DG(), cell_type="triangle"), 0.0),
    "cylinder": (lambda a: layer(bent(bq.cylinder(1), a), top=bq.Wall(temperature=0), side=SLIP), 0.1, in_cylinder),
    "slip of mini": (on_square(bq.Mini(), cell_type="triangle", bottom=SLIDING), 0.1),
    "slip of dg": (on_square(bq.DG(), cell_type="triangle", bottom=SLIDING, top=ROBIN), 0.1),
    "slip of hdiv": (on_square(bq.Hdiv(), order=1, bottom=SLIDING), 0.1),
    "slip on edges": (on_square(cells=[2, 2, 2], top=SLIP, front=SLIP, back=SLIP), 0.1),
    "plate": (with_plate, 0.1),
    "salt": (with_salt, 0.1),
    "laws": (on_square(fluid=LAWS | {"rotation": "x", "forchheimer": 2}), 0.1),
    "kelvin": (on_square(fluid={"reference_temperature": -300, "force": [0, -9.8]}), 0.1),
    "a load in time": (on_square(fluid={"heat_source": f"(1 + t)*{NARROW}"}), 0.1),
    "a load from Python": (on_square(fluid={"force": lambda x, y: [torch.exp(-200 * (y - 0.5) ** 2), x]}), 0.1),
    "melting": (on_square(fluid={"melting": bq.Melting(temperature=-3, width=4.6, latent_heat=1)}), 0.1),
    "stabilised": (on_square(bq.TaylorHood(grad_div=0.3, smagorinsky=0.5, turbulent_prandtl=0.7, **LPS)), 0.1),
    "pressure jumps": (on_square(bq.TaylorHood(pressure_jump="h", heat_convection="skew", enriched=True)), 0.1),
    "degree 5": (on_square(bq.TaylorHood(degree=5, **LPS), cells=2), 0.1),
    "macro cells": (changed(lambda mesh, a: mesh.refined(), bq.TaylorHood(lps_levels=2, **LPS)), 0.1),
    "bisected": (changed(lambda mesh, a: mesh.bisected(torch.arange(8) < 3)), 0.1),
    "distorted": (changed(lambda mesh, a: mesh.refined().distorted(0.1), cell_type="quadrilateral"), 0.1),
    "mapped twice": (changed(lambda mesh, a: bent(mesh, a**2, 3).with_boundary("lid", "y > 0.9 and x < 0.5")), 0.1),
    "joined later": (lambda a: layer(wavy(bq.box(3), a).with_periodic("left", "right"), bq.DG(), top=ROBIN), 0.1),
}


@pytest.mark.parametrize("name", [*FEATURES, *(pytest.param(name, marks=slow) for name in MORE_FEATURES)])
def test_each_feature(name):
    assert_right(*(FEATURES | MORE_FEATURES)[name])


@pytest.mark.parametrize(
    ("flow_at", "at"),
    [
        (on_square(top=bq.Outflow(ambient_temperature=0.2)), 0.0),
        pytest.param(on_square(left=INLET, right=bq.Outflow()), 0.1, marks=slow),
        pytest.param(on_square(bq.Hdiv(), order=1, left=INLET, right=bq.Outflow()), 0.1, marks=slow),
    ],
)
def test_hydrostatic_outflows(flow_at, at):
    """The level of the pressure has eight digits, too few for short differences. So it gets a Taylor test."""

    def read(state):
        found = {name: each for name, each in results(state).items() if "force" not in name and "pressure" not in name}
        del found["mean"], found["integral"]
        return found | {"drop": state.pressure([0.3, 0.4]) - state.pressure([0.7, 0.6])}

    def push(a):
        return bq.force(bq.solve_steady(flow_at(a), tolerance=1e-12), "left").sum()

    assert_right(flow_at, at, read)
    a = tensor(at)
    value = push(a)
    value.backward()
    remainders = [abs(push(at + step) - value - step * a.grad).item() for step in (4e-3, 2e-3)]
    assert rates(remainders)[0] == pytest.approx(2, abs=0.1)


@slow
def test_the_iterative_solver_in_si_units():
    def flow_at(a):
        mesh = bent(bq.box(4), a).mapped(["0.01*(0.8*x - 0.6*y) + 3", "0.01*(0.6*x + 0.8*y)"])
        air = {"viscosity": 1.5e-5, "diffusivity": 2e-5, "buoyancy": [0, 0.033], "reference_temperature": 293}
        return cavity(mesh, fluid=air, left=bq.Wall(temperature=310), right=bq.Wall(temperature=300), top=SLIP)

    assert_right(flow_at, read=lambda state: {"nusselt": bq.nusselt(state, "left", "right")}, linear="iterative")


@slow
def test_the_iterative_solver_gives_the_gradients_of_the_factorised_one_in_3d():
    def slopes(linear):
        a = tensor(0.1)
        flow = cavity(bent(bq.box([2, 2, 2], cell_type="tetrahedron"), a), top=SLIP)
        values = results(bq.solve_steady(flow, tolerance=1e-11, linear=linear))
        return {
            name: torch.autograd.grad(each + 0 * a, a, retain_graph=True)[0].item() for name, each in values.items()
        }

    assert slopes("iterative") == pytest.approx(slopes("direct"), rel=1e-5, abs=1e-6)


def heat(mesh):
    return bq.heat_flow(bq.solve_steady(cavity(mesh)), "left")


def test_a_slip_wall_that_stays_flat_keeps_its_equations():
    """The lid gives the corners a velocity through the slip walls, which the terms of a curved wall would feel."""

    def flow_at(a):
        mesh = bq.box(3).mapped(lambda x, y: [x * (1 + a), y + a * y * (1 - y) * x])
        return cavity(mesh, left=bq.Wall(velocity="slip", temperature=1), top=bq.Wall(velocity=[0.001, 0]))

    assert_right(flow_at)


def test_a_start_and_a_probe_that_moves_have_gradients():
    fixed = bq.Flow(bq.box(3, size=[2, 2], origin=[-0.45, -0.45]), bq.Fluid(1, 1)).state(temperature="x^2*y")

    def read(a):
        state = bq.Flow(bent(bq.box(2), a), bq.Fluid(1, 1)).state(temperature=fixed.temperature)
        probe = torch.stack([0.3 + a, 0.4 - a])
        return torch.stack([bq.mean_temperature(state), state.temperature(probe), state.temperature.extremum()[0]])

    ahead, behind = (read(tensor(0.1 + step).detach()) for step in (1e-6, -1e-6))
    assert torch.allclose(torch.autograd.functional.jacobian(read, tensor(0.1)), (ahead - behind) / 2e-6, atol=1e-7)


def test_a_mesh_and_a_flow_serve_many_gradients():
    a = tensor(0.1)
    mesh = bent(bq.box(1), a).refined()
    flow = cavity(mesh, bq.Mini())
    state = None
    slopes = []
    for each in (flow, flow, cavity(mesh, bq.Mini())):
        state = bq.solve_steady(each, state if each is flow else None)
        slopes.append(torch.autograd.grad(bq.heat_flow(state, "left"), a)[0].item())
    assert abs(slopes[0]) > 0.01 and slopes == pytest.approx([slopes[0]] * 3, rel=1e-6)


@slow
def test_an_optimiser_finds_a_slab_s_width_with_warm_starts():
    logarithm = tensor(0.0)
    optimiser = torch.optim.SGD([logarithm], lr=0.5)
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    state = None
    for _ in range(3):
        optimiser.zero_grad()
        width = logarithm.exp()
        flow = bq.Flow(bq.box(2).mapped(lambda x, y, width=width: [width * x, y]), bq.Fluid(1, 1), walls)
        state = bq.solve_steady(flow, flow.state(temperature=state.temperature) if state else None)
        (bq.heat_flow(state, "left") * 3).log().square().backward()
        optimiser.step()
    assert logarithm.item() == pytest.approx(math.log(3))


@slow
def test_a_network_may_be_the_map():
    torch.manual_seed(0)
    layer = torch.nn.Linear(2, 2).double()

    def mesh():
        return bq.box(2).mapped(lambda x, y: torch.stack([x, y]) + 0.2 * layer(torch.stack([x, y], -1)).tanh().T)

    heat(mesh()).backward()
    values = []
    with torch.no_grad():
        for step in (1e-4, -2e-4):
            layer.weight += step
            values.append(heat(mesh()))
    assert layer.weight.grad.sum().item() == pytest.approx((values[0] - values[1]).item() / 2e-4, rel=1e-5)


@slow
def test_a_tensor_may_be_in_the_map_and_in_the_data():
    assert_right(lambda a: cavity(bent(bq.box(2), a), fluid={"diffusivity": lambda x: 0.5 + a * x}))


@slow
def test_float32_has_the_gradient_of_float64():
    a = tensor(0.1)
    mesh = bent(bq.box(3), a)
    double, single = (torch.autograd.grad(heat(each), a)[0].item() for each in (mesh, mesh.to(dtype=torch.float32)))
    assert single == pytest.approx(double, rel=1e-3)


def test_what_is_solved_without_gradients_has_none():
    mesh = bent(bq.box(2), tensor(0.1))
    flow = cavity(mesh)
    with torch.no_grad():
        state = bq.solve_steady(flow)
        plain = cavity(mesh)
    assert not bq.heat_flow(state, "left").requires_grad
    assert not bq.kinetic_energy(bq.Simulation(plain, step=0.1, kernels="torch").run(0.1)).requires_grad


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_state_is_copied_and_exported(duplicate):
    state = bq.solve_steady(cavity(bent(bq.box(2), tensor(0.1))))
    heat = bq.heat_flow(duplicate(state), "left")
    assert not heat.requires_grad and heat.item() == pytest.approx(bq.heat_flow(state, "left").item())
    assert not duplicate(state.temperature)([0.5, 0.5]).requires_grad
    assert bq.to_pyvista(state).n_points == len(state.flow.mesh.to_meshio().points) == 25
    assert bq.errors(state, temperature="x")["temperature_l2"] > 0.1 and abs(bq.balance(state)["heat"]) < 1e-6


def steady(flow):
    return bq.mean_temperature(bq.solve_steady(flow))


def tabulated(x):
    return torch.from_numpy(np.interp(x.detach().numpy(), [0, 0.4, 1], [1, 0.2, 0]))


def sheared(a):
    return bq.box(2, periodic=["x"]).mapped(lambda x, y: [x, y + a * x])


FLUXES = {"left": bq.Wall(heat_flux=1), "right": bq.Wall(heat_flux=-1)}
SLIPPERY = {"bottom": bq.Wall(velocity="slip", temperature=0), "top": bq.Wall(velocity="slip", temperature=1)}
REFUSED = {
    "nothing holds the level": lambda a: steady(cavity(bent(bq.box(2), a), **FLUXES)),
    "nothing brakes": lambda a: steady(cavity(wavy(bq.box(2, periodic=["x"]), a), **SLIPPERY)),
    "periodic sides in different ways": lambda a: steady(layer(bent(bq.box(2, periodic=["x"]), a))),
    "tilts a periodic axis": lambda a: steady(layer(sheared(a))),
    "heat_source jumps": lambda a: steady(on_square(cells=2, fluid={"heat_source": "x < 0.3"})(a)),
    "heat_flux jumps": lambda a: steady(on_square(cells=2, top=bq.Wall(heat_flux=lambda x: 1.0 * (x < 0.5)))(a)),
    "no derivative by x": lambda a: steady(on_square(cells=2, left=bq.Wall(temperature="sqrt(y - y)"))(a)),
    "cannot follow fluid.viscosity": lambda a: steady(
        on_square(fluid={"viscosity": lambda T, y: 1 + T * y.detach()})(a)
    ),
    "cannot follow boundary.top": lambda a: steady(on_square(top=bq.Wall(temperature=tabulated))(a)),
    "fixed box": lambda a: bq.energy_spectrum(bq.solve_steady(on_square(cells=2)(a)))[1].sum(),
    "extremum": lambda a: bq.solve_steady(on_square(cells=2)(a)).temperature.extremum()[1].sum(),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_gradient_that_would_be_wrong_is_refused(cause):
    value = REFUSED[cause](tensor(0.0))
    with pytest.raises(bq.InputError, match=cause):
        value.backward()


@pytest.mark.parametrize("solver", [bq.Simulation, bq.stability, lambda flow: bq.critical_value(lambda _: flow, 1)])
def test_the_other_solvers_are_refused(solver):
    with pytest.raises(bq.InputError, match=r"only steady results|no gradient by the points"):
        solver(cavity(bent(bq.box(2), tensor(0.1))))


@slow
def test_a_periodic_axis_may_tilt_against_a_buoyancy_that_is_a_function():
    def flow_at(a):
        return layer(sheared(a), fluid={"buoyancy": lambda: [0, 30]}, top=bq.Wall(temperature=0))

    assert_right(flow_at, 0.0, lambda state: {"drift": bq.mean(state, "u")})


def test_a_jump_matters_only_where_the_mesh_moves():
    def flow_at(a):
        mesh = bq.box(3).mapped(lambda x, y: [x + a * y * x, y])
        return cavity(mesh, bottom=bq.Wall(heat_flux="x < 0.4"), top=bq.Wall(temperature="x < 0.45"))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bq.Notice)
        assert_right(flow_at, read=lambda state: {"heat": bq.heat_flow(state, "right")})
    assert [str(each.message).split()[0] for each in caught if "jumps" in str(each.message)] == [
        "boundary.top.temperature"
    ]


def test_a_narrow_source_that_a_control_scales_keeps_its_total_as_the_mesh_moves():
    length = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)
    mesh = bq.box(4).mapped(lambda x, y: [length * x, y])
    fluid = bq.Fluid(1, 1, heat_source="q*exp(-((x - 0.4)^2 + (y - 0.55)^2)/0.001)/(0.001*pi)")
    flow = bq.Flow(mesh, fluid, {"left": bq.Wall(temperature=0)}, controls={"q": 2.0})
    heat = bq.heat_flow(bq.solve_steady(flow), "left")
    heat.backward()
    assert heat.item() == pytest.approx(-2, rel=1e-3) and abs(length.grad) < 0.01
