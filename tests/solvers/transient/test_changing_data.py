"""Tensors and functions that change during a run: their effect, and the gradients by them."""

import gc
import math
import weakref

import pytest
import torch

import torchfem_bq as bq

SCHEMES = ["pressure-correction", "coupled", "explicit"]


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


def everything(a):
    """A flow with data of every kind, each of them `a(name)`."""
    mesh = bq.box([2, 3], periodic=["x"]).with_region("slab", "y < 1/3")
    fluid = bq.Fluid(
        a("viscosity"),
        a("diffusivity"),
        buoyancy=[0, a("buoyancy")],
        reference_temperature=a("reference"),
        force=[a("force"), 0],
        heat_source=a("source"),
        darcy=a("darcy"),
        forchheimer=a("forchheimer"),
        rotation=a("rotation"),
    )
    top = bq.Wall(
        velocity="slip",
        friction=a("friction"),
        traction=[a("traction"), 0],
        marangoni=a("marangoni"),
        heat_flux=a("flux"),
        heat_transfer=a("transfer"),
        ambient_temperature=a("ambient"),
        scalars={"salt": a("wall salt")},
    )
    slab = bq.Region(solid=True, diffusivity=a("slab"), heat_capacity=a("capacity"), heat_source=a("slab source"))
    salt = bq.Scalar(a("salt"), buoyancy=[0, a("weight")], reference=a("salinity"), source=a("salt source"))
    method = bq.TaylorHood(lps_velocity=a("lps"), lps_temperature=a("heat lps"), lps_coarse_degree=0)
    walls = {"bottom": bq.Wall(temperature=a("temperature")), "top": top}
    return bq.Flow(mesh, fluid, walls, method, regions={"slab": slab}, scalars={"salt": salt})


def values_of(state):
    fields = state.velocity, state.pressure, state.temperature, state.scalars["salt"]
    return torch.cat([field.values.flatten() for field in fields])


@pytest.mark.parametrize(
    ("scheme", "kernels"),
    [
        *((scheme, "torch") for scheme in SCHEMES),
        *(pytest.param(scheme, "fused", marks=pytest.mark.slow) for scheme in ("pressure-correction", "explicit")),
    ],
)
def test_data_that_a_callback_changes_act_as_in_a_flow_that_is_made_with_them(scheme, kernels, tmp_path):
    def simulation_of(flow):
        start = flow.state(temperature="sin(2*pi*x)", velocity=["y", 0], scalars={"salt": "cos(2*pi*x)"})
        return bq.Simulation(flow, start, step=0.02, scheme=scheme, tolerance=1e-11, kernels=kernels)

    data = {}
    changed = simulation_of(everything(lambda name: data.setdefault(name, tensor(0.05))))

    def control(state):
        if changed.steps == 2:
            bq.save_checkpoint(changed, tmp_path / "before.npz")
            for number, each in enumerate(data.values()):
                each.fill_(0.1 + 0.01 * number)

    changed.every(None, control)
    found = values_of(changed.run(0.08))
    anew = simulation_of(everything(lambda name: data[name].clone()))
    bq.restore_checkpoint(anew, tmp_path / "before.npz")
    assert found == pytest.approx(values_of(anew.run(0.08)), abs=1e-8)


def test_the_pressure_follows_a_buoyancy_and_a_reference_that_change():
    buoyancy, reference = tensor(1.0), tensor(293.0)
    flow = bq.Flow(bq.box(2), bq.Fluid(1, 1, buoyancy=[0, buoyancy], reference_temperature=reference))
    simulation = bq.Simulation(flow, flow.state(temperature=300), step=0.1, kernels="torch")
    simulation.every(0.1, lambda state: (buoyancy.fill_(2), reference.fill_(290)))
    assert float(simulation.run(0.2).pressure.gradient([0.3, 0.4])[1]) == pytest.approx(2 * (300 - 290))


def test_error_control_follows_a_pulse_that_a_callback_schedules():
    begin = [math.inf]
    flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source=lambda t: 1.0 * (begin[0] < t) * (t < begin[0] + 1)))
    simulation = bq.Simulation(flow, kernels="torch")
    simulation.every(40, lambda state: begin.__setitem__(0, 57.0))
    assert float(bq.mean_temperature(simulation.run(70))) == pytest.approx(1, rel=1e-6)


def test_long_steps_land_on_a_callback_that_switches_a_heater_on_just_before_the_end():
    power = tensor(0.0)
    simulation = bq.Simulation(bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source=power)), kernels="torch")
    simulation.every(1, lambda state: power.fill_(1))
    assert float(bq.mean_temperature(simulation.run(1.1))) == pytest.approx(0.1, rel=1e-2)


def test_a_callback_cannot_blow_into_a_closed_box():
    speed = tensor(0.0)
    simulation = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1), {"left": bq.Wall(velocity=[speed, 0])}), step=0.1)
    simulation.every(0.1, lambda state: speed.fill_(1))
    with pytest.raises(bq.InputError, match="net flow"):
        simulation.run(0.3)


def braked(gain, scheme, step=0.1, end=1.0):
    """A uniform current under the drag -gain * u, which a function reads from the simulation's state."""
    held = []

    def drag(x, y):
        points = torch.stack(torch.broadcast_tensors(x, y), -1)
        return [-gain * held[0].state.velocity(points)[..., 0] if held else 0 * x, 0 * x]

    walls = dict.fromkeys(["bottom", "top"], bq.Wall(velocity="slip"))
    flow = bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(0.01, force=drag), walls)
    options = {"step": step, "scheme": scheme, "tolerance": 1e-12, "kernels": "torch"}
    held.append(bq.Simulation(flow, flow.state(velocity=[1, 0]), **options))
    return held[0].run(end)


@pytest.mark.parametrize("scheme", ["pressure-correction", pytest.param("coupled", marks=pytest.mark.slow)])
def test_a_force_that_reads_the_state_lags_by_one_step_and_has_its_gradient(scheme):
    gain = tensor(1.0, requires_grad=True)
    speeds = [1, 1 - 0.1 * gain]
    for _ in range(9):
        speeds.append((2 * speeds[-1] - speeds[-2] / 2 - 0.1 * gain * speeds[-1]) / 1.5)
    found = braked(gain, scheme).velocity([0.5, 0.5])[0]
    assert found.item() == pytest.approx(speeds[-1].item())
    assert torch.autograd.grad(found, gain)[0].item() == pytest.approx(torch.autograd.grad(speeds[-1], gain)[0].item())


@pytest.mark.slow
def test_a_closed_loop_keeps_no_earlier_states_and_is_freed_after_its_backward_pass():
    def alive():
        for _ in range(3):
            gc.collect()
        return sum(type(each) is bq.State for each in gc.get_objects())

    before = alive()
    state = braked(1.0, "explicit")
    assert alive() - before < 5
    state = braked(tensor(1.0, requires_grad=True), "explicit", end=0.3)
    bq.kinetic_energy(state).backward()
    flow = weakref.ref(state.flow)
    del state
    assert alive() == before and flow() is None


def test_a_flux_that_reads_the_heat_flows_is_sent_to_a_callback():
    held = []
    top = bq.Wall(heat_flux=lambda: bq.heat_flow(held[0].state, "top") if held else 1.0)
    held.append(bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1, 1), {"top": top}), step=0.1, kernels="torch"))
    with pytest.raises((bq.InputError, bq.SolveError), match="in a callback"):
        held[0].run(1)


ACTION = None


def global_action(x):
    return ACTION + 0 * x


class Plant:
    def source(self, x):
        return self.action + 0 * x


def ways_to_act():
    """Each has a heat source, and what sets its value."""
    held, plant, slot = {}, Plant(), tensor(0.0)
    return {
        "dict": (lambda x: held["q"] + 0 * x, lambda action: held.update(q=action)),
        "global": (global_action, lambda action: globals().update(ACTION=action)),
        "attribute": (plant.source, lambda action: setattr(plant, "action", action)),
        "in place": (slot, slot.copy_),
    }


@pytest.mark.parametrize(
    ("way", "values"), [*((way, [0.0, 0.0, 0.0]) for way in ways_to_act()), ("in place", [1.0, -2.0, 0.5])]
)
def test_each_action_has_its_own_gradient(way, values):
    source, act = ways_to_act()[way]
    actions = tensor(values, requires_grad=True)
    act(tensor(0.0))
    simulation = bq.Simulation(bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source=source)), step=0.1, kernels="torch")
    for number, action in enumerate(actions):
        act(action)
        state = simulation.run(0.3 * (number + 1))
    (found,) = torch.autograd.grad(bq.mean_temperature(state), actions)
    assert found.tolist() == pytest.approx([0.3] * 3, rel=1e-5)


@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit", pytest.param("coupled", marks=pytest.mark.slow)])
def test_the_gradient_of_a_controller_in_a_callback_is_that_of_differences(scheme):
    def loss(gain):
        held = {"u": tensor(0.0)}
        fluid = bq.Fluid(lambda T: 0.1 * (1 + held["u"] + T**2), 0.1, buoyancy=lambda: [0, 1 + held["u"]])
        walls = {"left": bq.Wall(temperature=lambda: 1 + held["u"]), "right": bq.Wall(temperature=0)}
        flow = bq.Flow(bq.box(2), fluid, walls)
        options = {"step": 0.05, "scheme": scheme, "tolerance": 1e-12, "kernels": "torch"}
        simulation = bq.Simulation(flow, flow.state(temperature="1 - x"), **options)
        states = []
        simulation.every(0.1, lambda state: held.update(u=gain * state.temperature([0.3, 0.6])))
        simulation.every(0.1, states.append)
        simulation.run(0.3)
        return sum(bq.force(state, "left").sum() + state.pressure([0.2, 0.9]) for state in states)

    gain = tensor(0.5, requires_grad=True)
    loss(gain).backward()
    assert float(gain.grad) == pytest.approx(float(loss(0.5001) - loss(0.4999)) / 2e-4, rel=1e-6)


def test_the_start_of_a_creeping_flow_has_the_gradient_of_its_own_data():
    viscosity, held = tensor(2.0, requires_grad=True), [1.0]
    flow = bq.Flow(bq.box(2), bq.Fluid(lambda: held[0] * viscosity, force=["y", 0], inertia=False))
    speed = bq.rms_velocity(bq.Simulation(flow, step=0.1).state)
    held[0] = 5.0
    assert float(torch.autograd.grad(speed, viscosity)[0]) == pytest.approx(-speed.item() / 2)


@pytest.mark.parametrize("later", [0.0, 1.0])
def test_an_action_that_no_step_can_copy_has_its_gradient_refused(later):
    class Settings:
        action = tensor(0.0, requires_grad=True)

    flow = bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source=lambda: Settings.action))
    simulation = bq.Simulation(flow, step=0.1, kernels="torch")
    simulation.run(0.2)
    Settings.action = tensor(later, requires_grad=True)
    with pytest.raises(bq.SolveError, match="not what they were"):
        bq.mean_temperature(simulation.run(0.4)).backward()


@pytest.mark.parametrize("values", [[0.0, 0.0, 0.0], [1.0, 1.2, 0.9]])
def test_under_error_control_each_action_has_the_gradient_of_its_own_interval(values):
    """The box is insulated, so it gains the action times the time for which that holds."""
    actions = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    held = {"power": actions[0]}
    air = bq.Fluid(2e-5, 2e-5, reference_temperature=293, heat_source=lambda: held["power"])
    simulation = bq.Simulation(bq.Flow(bq.box(2, size=[0.02, 0.02]), air), kernels="torch")
    for number, action in enumerate(actions):
        held["power"] = action
        state = simulation.run(10 * (number + 1))
    bq.mean_temperature(state).backward()
    assert actions.grad.tolist() == pytest.approx([10, 10, 10], rel=1e-6)
