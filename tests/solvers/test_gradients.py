"""Taylor tests: with the right gradient, what a linear model leaves falls with the square of the step."""

import gc
import math
import weakref
from itertools import pairwise

import pytest
import torch
from support import LPS, heated_layer, rates, rough_box

import torchfem_bq as bq
from torchfem_bq.linalg import choice
from torchfem_bq.solvers.transient.step import Step


class Law(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
        self.layers = torch.nn.Sequential(*layers).double()

    def forward(self, T):
        return 0.1 * self.layers(T[..., None])[..., 0].exp()


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


class Problem:
    """A flow that has every kind of input. `kinds` lists the tensors of each."""

    def __init__(self, method):
        self.material, self.buoyancy, self.walls = (
            tensor([0.1, 0.2, 0.5, 0.3, 0.2]),
            tensor([0.2, 2]),
            tensor([1, 0.5, 0.4, 0.3]),
        )
        self.sources, self.law, self.push = tensor([0.5, 1]), Law(), Law()
        self.method, self.mesh = method, rough_box(3, "triangle")
        self.kinds = {
            "material": [self.material, self.buoyancy],
            "walls": [self.walls],
            "sources": [self.sources],
            "force module": list(self.push.parameters()),
        }
        if method.scheme != "dg":
            self.kinds["viscosity module"] = list(self.law.parameters())

    def flow(self):
        nu, kappa, darcy, forchheimer, reference = self.material
        hot, lid, flux, friction = self.walls
        fluid = bq.Fluid(
            nu if self.method.scheme == "dg" else lambda T: nu + self.law(T),
            lambda T: kappa * (1 + T**2),
            buoyancy=self.buoyancy,
            reference_temperature=reference,
            force=lambda x, y: [self.sources[0] * y**2, 10 * self.push(x)],
            heat_source=lambda x, t: self.sources[1] * (x + t),
            darcy=darcy,
            forchheimer=forchheimer,
        )
        walls = {
            "left": bq.Wall(temperature=lambda y: hot * (1 + y)),
            "right": bq.Wall(temperature=0),
            "top": bq.Wall(velocity=lambda x, t: [lid * x * (1 - x) * (1 + t), 0]),
            "bottom": bq.Wall(velocity="slip", friction=friction, heat_flux=flux),
        }
        return bq.Flow(self.mesh, fluid, walls, self.method)


def measure(state):
    probe = [0.4, 0.6]
    fields = state.velocity(probe).sum() + state.pressure(probe) + state.temperature(probe) ** 2
    return fields + bq.nusselt(state, "left", "right") + bq.heat_flow(state, "left") + bq.force(state, "top").sum()


def taylor_orders(loss, kinds, steps=(2e-3, 1e-3)):
    value, random = loss(), torch.Generator().manual_seed(1)
    value.backward()
    orders = {}
    for kind, tensors in kinds.items():
        directions = [torch.rand(each.shape, generator=random, dtype=each.dtype) + 0.5 for each in tensors]
        slope = sum((each.grad * direction).sum() for each, direction in zip(tensors, directions))
        remainders = []
        with torch.no_grad():
            for before, step in pairwise((0, *steps, 0)):
                for each, direction in zip(tensors, directions):
                    each += (step - before) * direction
                remainders += [abs(loss() - value - step * slope)] if step else []
        orders[kind] = round(rates(remainders)[0], 2)
    return orders


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(bq.TaylorHood(grad_div=0.1, **LPS), marks=pytest.mark.slow),
        bq.Mini(),
        pytest.param(bq.Hdiv(), marks=pytest.mark.slow),
        pytest.param(bq.DG(), marks=pytest.mark.slow),
    ],
    ids=lambda method: method.scheme,
)
def test_steady_gradients_have_order_2(method):
    problem = Problem(method)
    orders = taylor_orders(lambda: measure(bq.solve_steady(problem.flow(), tolerance=1e-12)), problem.kinds)
    assert orders == pytest.approx(dict.fromkeys(orders, 2), abs=0.1)


@pytest.mark.parametrize("kernels", ["torch", "fused"])
@pytest.mark.slow
def test_transient_gradients_with_lps_have_order_2(kernels):
    problem = Problem(bq.TaylorHood(grad_div=0.1, **LPS))
    nodes = problem.flow().state().temperature.points
    heat, swirl = nodes[:, 0].cos().requires_grad_(), tensor(0.3)

    def loss():
        flow, samples = problem.flow(), []
        start = flow.state(temperature=heat, velocity=lambda x, y: [swirl * y.sin(), swirl * x])
        simulation = bq.Simulation(flow, start, step=0.05, tolerance=1e-12, kernels=kernels)
        simulation.every(0.12, lambda state: samples.append(bq.kinetic_energy(state)))
        return measure(simulation.run(0.3)) + sum(samples)

    orders = taylor_orders(loss, problem.kinds | {"start": [heat, swirl]})
    assert orders == pytest.approx(dict.fromkeys(orders, 2), abs=0.1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (bq.TaylorHood(), {"scheme": "coupled"}),
        (bq.TaylorHood(), {"scheme": "pressure-correction"}),
        pytest.param(bq.Hdiv(degree=1), {}, marks=pytest.mark.slow),
        pytest.param(bq.Mini(), {}, marks=pytest.mark.slow),
        pytest.param(bq.DG(degree=1), {}, marks=pytest.mark.slow),
    ],
)
def test_gradients_of_every_scheme_in_time_have_order_2(method, options):
    problem = Problem(method)

    def loss():
        flow = problem.flow()
        start = flow.state(temperature="1 - x")
        return measure(bq.Simulation(flow, start, step=0.05, tolerance=1e-12, kernels="torch", **options).run(0.15))

    orders = taylor_orders(loss, {"all": [each for tensors in problem.kinds.values() for each in tensors]})
    assert orders["all"] == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_the_gradient_through_passes_is_that_through_newton_s_step(monkeypatch):
    def gradient():
        rayleigh = tensor(1e4)
        flow, start = heated_layer(rayleigh=rayleigh, method=bq.TaylorHood())
        state = bq.Simulation(flow, start, step=0.5, scheme="coupled", tolerance=1e-9, kernels="torch").run(1.5)
        return float(torch.autograd.grad(bq.kinetic_energy(state), rayleigh)[0])

    by_newton = gradient()
    monkeypatch.setitem(choice._LARGEST_COUPLED, 2, 0)
    assert gradient() == pytest.approx(by_newton, rel=1e-5)


@pytest.mark.parametrize("velocity", ["no-slip", "slip"])
def test_creeping_flow_in_time_has_order_2(velocity):
    data = tensor([1.0, 500.0])

    def loss():
        levels = {"left": 1, "right": 0, "bottom": None, "top": None}
        walls = {name: bq.Wall(velocity=velocity, temperature=level) for name, level in levels.items()}
        flow = bq.Flow(bq.box(3), bq.Fluid(data[0], 1, buoyancy=lambda: [0, data[1]], inertia=False), walls)
        return measure(bq.Simulation(flow, flow.state(temperature="1 - x"), step=0.02, tolerance=1e-12).run(0.06))

    assert taylor_orders(loss, {"data": [data]})["data"] == pytest.approx(2, abs=0.1)


def test_the_gradient_under_error_control_is_that_of_the_exact_decay():
    viscosity = tensor(0.1)
    flow = bq.Flow(bq.box([1, 8], periodic=["x"]), bq.Fluid(viscosity))
    state = bq.Simulation(flow, flow.state(velocity=["sin(pi*y)", 0]), kernels="torch").run(1)
    (slope,) = torch.autograd.grad(state.velocity([0, 0.5])[0], viscosity)
    assert float(slope) == pytest.approx(-(math.pi**2) * math.exp(-0.1 * math.pi**2), rel=3e-3)


@pytest.mark.parametrize("scheme", ["pressure-correction", "coupled", None])
def test_the_hydrostatic_pressure_of_an_outflow_has_order_2(scheme):
    data = tensor([1.0, 0.5])

    def loss():
        inlet = bq.Wall(velocity=["4*y*(1 - y)", 0], temperature=lambda y: data[1] * y**2)
        fluid = bq.Fluid(0.1, 0.1, buoyancy=lambda: [0, 100 * data[0]])
        flow = bq.Flow(bq.box(3), fluid, {"left": inlet, "right": bq.Outflow()})
        if scheme is None:
            state = bq.solve_steady(flow, tolerance=1e-12)
        else:
            start = flow.state(velocity=["4*y*(1 - y)", 0], temperature=lambda y: data[1] * y)
            state = bq.Simulation(flow, start, step=0.1, scheme=scheme, tolerance=1e-12, kernels="torch").run(0.3)
        return state.pressure([0.9, 0.2]) + state.velocity([0.9, 0.2]).sum()

    assert taylor_orders(loss, {"data": [data]})["data"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("scheme", ["auto", "pressure-correction"])
@pytest.mark.parametrize("key", ["forchheimer", "darcy"])
def test_a_drag_has_its_gradient_at_exactly_0(key, scheme):
    def energy(drag):
        walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
        flow = bq.Flow(bq.box(4), bq.Fluid(0.05, 0.05, buoyancy=[0, 1], **{key: drag}), walls)
        simulation = bq.Simulation(flow, flow.state(), step=0.1, scheme=scheme, tolerance=1e-12, kernels="torch")
        return bq.kinetic_energy(simulation.run(0.5))

    drag = tensor(0.0)
    energy(drag).backward()
    assert float(drag.grad) == pytest.approx(float(energy(1e-4) - energy(0.0)) / 1e-4, rel=3e-4)


def test_a_channel_with_an_outflow_and_a_curved_slip_wall_has_order_2():
    mesh, data = bq.box([4, 2]).mapped(["x", "y*(1 + 0.3*sin(3*x))"]).refined(), tensor([0.3, 1, 0.5])

    def loss():
        walls = {"left": bq.Wall(velocity=lambda y: [data[1] * y, 0]), "right": bq.Outflow()}
        method = bq.TaylorHood(grad_div=0.1, lps_velocity=lambda h: data[2] * h, lps_levels=2, smagorinsky=0)
        flow = bq.Flow(mesh, bq.Fluid(data[0]), walls | {"top": bq.Wall(velocity="slip")}, method)
        state = bq.Simulation(flow, step=0.1, tolerance=1e-12, kernels="torch").run(0.3)
        return bq.force(state, "top").sum() + bq.stream_function(state).extremum()[0]

    assert taylor_orders(loss, {"data": [data]})["data"] == pytest.approx(2, abs=0.1)


def test_the_adjoint_of_the_iterative_steady_solver_is_that_of_the_direct_one():
    def gradient(linear):
        rayleigh = tensor(2e3)
        walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
        state = bq.solve_steady(bq.Flow(bq.box(6), bq.Fluid.free_fall(rayleigh, 0.7), walls), linear=linear)
        return float(torch.autograd.grad(bq.nusselt(state, "left", "right"), rayleigh)[0])

    assert gradient("iterative") == pytest.approx(gradient("direct"), rel=1e-5)


def decay(viscosity, steps=3, **options):
    """The amplitude that is left of a shear wave, which fades as exp(-viscosity pi^2 t)."""
    flow = bq.Flow(bq.box([1, 8], periodic=["x"]), bq.Fluid(viscosity))
    simulation = bq.Simulation(flow, flow.state(velocity=["sin(pi*y)", 0]), step=0.01, kernels="torch", **options)
    return simulation.run(0.01 * steps).velocity([0, 0.5])[0]


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: 2 * x)
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


def test_tensors_that_are_made_from_each_other_or_pass_a_custom_function_count_once():
    base = tensor(0.02)
    square = base**2
    amplitude = decay(lambda: base + 50 * square + Doubled.apply(base), steps=30)
    slope = -(torch.pi**2) * 0.3 * amplitude.item()
    found = torch.autograd.grad(amplitude, [base, square])
    assert list(map(float, found)) == pytest.approx([5 * slope, 50 * slope], rel=1e-3)


def test_one_flow_follows_its_optimiser():
    viscosity, (layer, _) = torch.nn.Parameter(torch.tensor([0.02], dtype=torch.float64)), heated_layer(bq.box(3))
    flow = bq.Flow(layer.mesh, bq.Fluid(viscosity, force=["y", 0], inertia=False))
    optimiser, products = torch.optim.SGD([viscosity], lr=1e-3), []
    for _ in range(3):
        optimiser.zero_grad()
        speed = bq.rms_velocity(bq.solve_steady(flow))
        speed.backward()
        assert viscosity.grad.item() == pytest.approx(-(speed / viscosity).item())
        products.append((speed * viscosity).item())
        optimiser.step()
    assert viscosity > 0.025 and products == pytest.approx(products[:1] * 3)


@pytest.mark.slow
def test_a_long_run_keeps_few_of_its_states():
    def fields_held(steps):
        amplitude = decay(tensor(0.01), steps)
        gc.collect()
        shaped = [each for each in gc.get_objects() if type(each) is torch.Tensor and each.shape == (2, 34)]
        return amplitude.requires_grad and len({each.data_ptr() for each in shaped})

    assert 0 < fields_held(200) < 4 * fields_held(20)


def test_the_backward_pass_holds_few_steps_at_a_time():
    def count(gradient):
        held.append(sum(type(each) is Step for each in gc.get_objects()))

    flow = bq.Flow(bq.box([1, 2], periodic=["x"]), bq.Fluid(tensor(0.01)))
    simulation = bq.Simulation(flow, flow.state(velocity=["sin(pi*y)", 0]), step=0.01, kernels="torch")
    held = []
    gc.collect()
    simulation.run(0.58)._solution.velocity.coefficients.register_hook(count)
    bq.kinetic_energy(simulation.run(0.6)).backward()
    assert 0 < held[0] < 30


def test_data_that_change_before_the_backward_pass_keep_the_gradient_of_the_run():
    viscosity, factor = tensor(0.1), [1]
    amplitude = decay(lambda: factor[0] * viscosity)
    factor[0] = 2
    viscosity.detach().add_(1)
    amplitude.backward()
    assert float(viscosity.grad) == pytest.approx(-(math.pi**2) * 0.03 * amplitude.item(), rel=1e-2)


def forward_mode(value):
    with torch.autograd.forward_ad.dual_level():
        decay(torch.autograd.forward_ad.make_dual(value.detach(), torch.ones_like(value)))


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda a: bq.Simulation(bq.Flow(bq.box(2).mapped([lambda x: a * x, "y"]), bq.Fluid(1))), "points of a mesh"),
        (lambda a: bq.Flow(bq.box(2), bq.Fluid(1), method=bq.TaylorHood(lps_velocity=0 * a)), "no gradient at 0"),
        (lambda a: bq.Flow(bq.box(2), bq.Fluid(1), method=bq.TaylorHood(lps_velocity=lambda h: 0 * a * h)), "at 0"),
        (lambda a: bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1)), step=a), "step must be"),
        (lambda a: bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1)), step=1).run(a), "end must be"),
        (lambda a: bq.Flow(bq.box(2), bq.Fluid(1)).state().velocity(a.expand(2)), "points that it is read at"),
        (lambda a: torch.autograd.grad(decay(a), a, create_graph=True), "first derivatives only"),
        (forward_mode, "no forward-mode"),
        (lambda a: bq.Flow(bq.box(2), bq.Fluid(torch.nn.Linear(1, 1))), "Wrap the module"),
    ],
)
def test_what_has_no_gradient_is_refused(use, cause):
    with pytest.raises(bq.InputError, match=cause):
        use(tensor(0.5))


def test_a_spin_up_without_gradients_leaves_the_field_fixed():
    wall = tensor(1.0)
    walls = {"left": bq.Wall(temperature=wall), "right": bq.Wall(temperature=0)}
    simulation = bq.Simulation(bq.Flow(bq.box(8), bq.Fluid(1, 1e-3), walls), step=0.01, kernels="torch")
    with torch.no_grad():
        simulation.run(0.02)
    (slope,) = torch.autograd.grad(simulation.run(0.04).temperature([0.75, 0.5]), wall)
    assert abs(slope) < 1e-3  # Heat from the wall has not come that far.


def test_the_steady_gradient_holds_where_the_flow_is_free_to_drift():
    viscosity, walls = tensor(2.0), dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    flow = bq.Flow(bq.box([2, 4], periodic=["x"]), bq.Fluid(viscosity, force=["cos(pi*y)", 0], inertia=False), walls)
    speed = bq.solve_steady(flow).velocity([0.3, 0.2])[0]
    assert float(torch.autograd.grad(speed, viscosity)[0]) == pytest.approx(-speed.item() / 2)


@pytest.mark.parametrize("steady", [True, False])
def test_a_differentiated_solve_is_freed_with_its_result(steady):
    def differentiate():
        rayleigh = torch.tensor(1e4, dtype=torch.float64, requires_grad=True)
        walls = {"left": bq.Wall(temperature=lambda y: 0.5 + y / rayleigh), "right": bq.Wall(temperature=-0.5)}
        flow = bq.Flow(bq.box(3), bq.Fluid.free_fall(rayleigh, 0.7), walls)
        state = bq.solve_steady(flow) if steady else bq.Simulation(flow, step=0.1, kernels="torch").run(0.6)
        bq.heat_flow(state, "left").backward()
        return weakref.ref(flow)

    flow = differentiate()
    for _ in range(3):  # A cycle behind a node of the graph shows only once that node is gone.
        gc.collect()
    assert flow() is None


@pytest.mark.parametrize(
    "scheme",
    [
        None,
        pytest.param("pressure-correction", marks=pytest.mark.slow),
        pytest.param("coupled", marks=pytest.mark.slow),
        pytest.param("explicit", marks=pytest.mark.slow),
    ],
)
def test_gradients_by_a_solid_a_robin_wall_and_a_scalar_have_order_2(scheme):
    names = ["diffusivity", "capacity", "transfer", "wall value", "rate"]
    diffusivity, capacity, transfer, value, rate = data = [tensor(each) for each in (0.3, 2.0, 0.2, 1.0, 0.5)]

    def loss():
        mesh = bq.box(3).with_region("slab", "x < 1/3")
        walls = {
            "left": bq.Wall(temperature=1),
            "right": bq.Wall(heat_transfer=transfer, ambient_temperature=0, scalars={"salt": value}),
        }
        regions = {"slab": bq.Region(solid=True, diffusivity=diffusivity, heat_capacity=capacity)}
        salt = bq.Scalar(0.1, buoyancy=[0, -1], source=lambda salt, T: -rate * T * salt**2)
        flow = bq.Flow(mesh, bq.Fluid(0.05, 0.1, buoyancy="up"), walls, regions=regions, scalars={"salt": salt})
        if scheme:
            options = {"step": 0.1, "scheme": scheme, "tolerance": 1e-12, "kernels": "torch"}
            state = bq.Simulation(flow, flow.state(temperature="1 - x"), **options).run(0.4)
        else:
            state = bq.solve_steady(flow, tolerance=1e-12)
        return bq.heat_flow(state, "slab") + bq.scalar_flow(state, "salt", "right") + bq.rms_velocity(state)

    orders = taylor_orders(loss, {name: [each] for name, each in zip(names, data)})
    assert orders == pytest.approx(dict.fromkeys(orders, 2), abs=0.1)
