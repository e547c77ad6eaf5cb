"""Actions on a flow's controls, and `reset` and `detach`."""

import copy
import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
import torch
from support import rates, slow_for

import torchfem_bq as bq
from torchfem_bq.solvers.transient import integrator
from torchfem_bq.solvers.transient import run as runner

SCHEMES = "pressure-correction", "explicit", "coupled", "auto"


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def heated_box(**data):
    return bq.Flow(bq.box(2), bq.Fluid(1, 1, **{"heat_source": "q"} | data), controls={"q": 0.0})


def layer(degree=3, mesh=None, **controls):
    """Its floor has two heaters, and a force pushes it sideways."""
    floor = bq.Wall(temperature="0.5 + q[0]*cos(pi*x) + q[1]*sin(pi*x)")
    fluid = bq.Fluid(0.02, 0.02, buoyancy="up", force=["push*sin(pi*y)", 0], heat_source="power*x*(2 - x)")
    mesh = mesh or bq.box([4, 2], size=[2, 1], periodic=["x"])
    controls = {"q": [0.0, 0.0], "push": 0.0, "power": 0.0} | controls
    walls = {"bottom": floor, "top": bq.Wall(temperature=-0.5)}
    return bq.Flow(mesh, fluid, walls, bq.TaylorHood(degree=degree, grad_div=0.1), controls=controls)


def rolls(flow, phase=0.0):
    return flow.state(temperature=f"0.5 - y + 0.2*sin(pi*y)*cos(pi*x + {phase})")


def fields(state):
    return torch.cat([state.velocity.values.flatten(), state.temperature.values])


@pytest.mark.parametrize("step", [0.1, None])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_action_delivers_its_heat_from_the_time_that_it_is_given(scheme, step):
    simulation = bq.Simulation(heated_box(), step=step, scheme=scheme, tolerance=1e-10)
    delivered = 0
    for number, power in enumerate([1, -3, 0, 2], 1):
        delivered += 0.3 * power
        state = simulation.run(0.3 * number, controls={"q": power})
        assert float(bq.mean_temperature(state)) == pytest.approx(delivered, abs=1e-8)
    assert float(bq.mean_temperature(simulation.run(2.2))) == pytest.approx(delivered + 2, abs=1e-8)


@pytest.mark.parametrize("by_callback", [False, True])
def test_so_does_a_tensor_that_is_changed_in_place_between_fixed_steps(by_callback):
    power = torch.zeros((), dtype=torch.float64)
    simulation = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source=power)), step=0.1, tolerance=1e-10)
    if by_callback:
        simulation.every(0.73, lambda state: power.fill_(1))
    else:
        simulation.run(0.73)
        power.fill_(1)
    assert float(bq.mean_temperature(simulation.run(1))) == pytest.approx(0.27, abs=1e-8)


def test_a_callback_acts_by_a_run_that_takes_no_step():
    simulation = bq.Simulation(heated_box(), step=0.1, tolerance=1e-10)
    simulation.every(0.73, lambda state: simulation.run(state.time, controls={"q": 1}))
    assert float(bq.mean_temperature(simulation.run(1))) == pytest.approx(0.27, abs=1e-8)


def test_a_callback_that_is_due_more_often_than_a_fixed_step_does_not_shorten_that():
    simulation = bq.Simulation(heated_box(heat_source=lambda q: q), step=0.1)
    simulation.every(0.01, lambda state: None)
    simulation.run(1)
    assert simulation.steps == 10


def test_a_tensor_that_is_set_before_each_step_stands_for_smooth_data():
    power = torch.zeros((), dtype=torch.float64)
    edited = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source=power)), step=0.1, tolerance=1e-10)
    for number in range(1, 11):
        power.fill_(math.sin(0.1 * number))
        state = edited.run(0.1 * number)
    given = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source="sin(t)")), step=0.1, tolerance=1e-10)
    assert float(bq.mean_temperature(state)) == pytest.approx(float(bq.mean_temperature(given.run(1))), rel=1e-8)


def test_an_action_at_every_step_is_on_time_and_gets_a_notice():
    simulation = bq.Simulation(heated_box(), step=0.1, tolerance=1e-10)
    with pytest.warns(bq.Notice, match="only one or two steps apart"):
        states = [simulation.run(0.1 * number, controls={"q": number}) for number in range(1, 11)]
    assert float(bq.mean_temperature(states[-1])) == pytest.approx(5.5)


def acted(flow, actions, interval=0.5, **options):
    simulation = bq.Simulation(flow, rolls(flow), **options)
    for number, action in enumerate(actions, 1):
        state = simulation.run(interval * number, controls=action)
    return state, simulation


ACTIONS = [{"q": [0.2, 0], "push": 0.3}, {"q": [-0.2, 0.1], "power": 0.4}, {"push": -0.5, "power": -0.2}]


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        pytest.param("pressure-correction", 2, marks=pytest.mark.slow),
        pytest.param("coupled", 2, marks=pytest.mark.slow),
        ("explicit", 3),
    ],
)
def test_actions_keep_the_order_of_a_scheme(scheme, order):
    ends = [acted(layer(), ACTIONS, step=0.5 / n, scheme=scheme, tolerance=1e-10)[0] for n in (10, 20, 40)]
    gaps = [float((fields(a) - fields(b)).norm()) for a, b in pairwise(ends)]
    assert rates(gaps)[0] > order - 0.25


@pytest.mark.parametrize("scheme", [pytest.param("auto", marks=pytest.mark.slow), "explicit"])
def test_error_control_keeps_its_tolerance_across_actions_without_crawling(scheme):
    flow = layer()
    exact, _ = acted(flow, ACTIONS * 2, step=0.005, scheme=scheme, tolerance=1e-9)
    state, simulation = acted(flow, ACTIONS * 2, scheme=scheme)
    change = (fields(exact) - fields(rolls(flow))).norm()
    assert (fields(state) - fields(exact)).norm() < 3e-3 * change
    assert simulation.steps < 6 * 30


@pytest.mark.parametrize(
    ("data", "start", "end", "expected"),
    [
        ({"rotation": "q"}, {"velocity": [1e-3, 0]}, 6, 1e-3),
        ({"heat_source": "q*T"}, {"temperature": 1}, 5, math.exp(5)),
        pytest.param(
            {"heat_source": "10*q*T*(1 - T)"},
            {"temperature": 1e-3},
            1,
            1 / (1 + 999 * math.exp(-10)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["rotation", "growth", "logistic"],
)
def test_error_control_follows_a_rate_that_is_switched_on_in_a_quiet_flow(data, start, end, expected):
    flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(1e-6, 1e-6, **data), controls={"q": 0.0})
    simulation = bq.Simulation(flow, flow.state(**start))
    simulation.run(100)
    state = simulation.run(100 + end, controls={"q": 1})
    found = bq.rms_velocity(state) if "velocity" in start else bq.mean_temperature(state)
    assert float(found) == pytest.approx(expected, rel=6e-3)


def test_error_control_follows_the_flow_that_an_action_sets_off():
    fluid = bq.Fluid(1e-3, 1e-3, force=["q*sin(2*pi*y)", 0])
    flow = bq.Flow(bq.box(4, periodic=["x", "y"]), fluid, controls={"q": 0.0})
    simulation = bq.Simulation(flow, flow.state(temperature="sin(2*pi*x)"))
    simulation.run(10)

    def stop(state):
        raise InterruptedError

    simulation.every(None, stop)
    with pytest.raises(InterruptedError):
        simulation.run(100, controls={"q": 10})
    assert simulation.cfl < 2


@pytest.mark.parametrize(
    ("source", "inflow", "text"),
    [
        ("q*(2 + sin(t))*(x < 0.36)", 0, "does not resolve"),
        (0, "q*y*(1 - y)", "no temperature"),
        (0, "q", "carries only"),
    ],
)
def test_what_is_on_for_one_action_only_gets_its_notice(source, inflow, text):
    walls = {"left": bq.Wall(velocity=[inflow, 0]), "right": bq.Outflow(), "top": bq.Wall(temperature=1)}
    flow = bq.Flow(bq.box(4), bq.Fluid(0.1, 0.1, heat_source=source), walls, controls={"q": 0.0})
    simulation = bq.Simulation(flow, flow.state(temperature=1), step=0.05)
    with pytest.warns(bq.Notice, match=text):
        for number, value in enumerate([0, 0, 0, 0, 1, 0], 1):
            simulation.run(0.25 * number, controls={"q": value})


def test_a_heater_that_is_off_leaves_the_heat_balanced():
    walls = {"top": bq.Wall(heat_transfer="q", ambient_temperature=350)}
    flow = bq.Flow(bq.box(4, size=[0.1, 0.1]), bq.Fluid(1e-6, 1e-6), walls, controls={"q": 0.0})
    assert abs(bq.balance(bq.Simulation(flow, flow.state(temperature=300)).run(100))["heat"]) < 1e-3


def test_tracers_leave_by_a_wall_that_an_action_opens():
    walls = {name: bq.Wall(velocity=["q", 0]) for name in ("left", "right")}
    flow = bq.Flow(bq.box(2, periodic=["y"]), bq.Fluid(0.1), walls, controls={"q": 0.0})
    simulation = bq.Simulation(flow, step=0.01)
    tracers = bq.Tracers(simulation, [[0.8, 0.3]])
    simulation.run(0.1)
    simulation.run(0.4, controls={"q": 1})
    assert tracers.exit_times.item() == pytest.approx(0.3, abs=0.01)


def everything(value, **options):
    """`value` gives the datum for the name of a control."""
    mesh = bq.box(5, cell_type="triangle").with_region("slab", "x > 0.8")
    fluid = bq.Fluid(
        f"{value('nu')}*exp(-T/4)",
        value("kappa"),
        buoyancy=[0, value("g")],
        reference_temperature=value("reference"),
        heat_source=f"0.1*x + {value('power')}*exp(-((x - 0.4)^2 + (y - 0.55)^2)/0.001)",
        darcy=value("drag"),
    )
    walls = {
        "left": bq.Wall(temperature=f"{value('hot')}*(1 + y)", scalars={"salt": value("brine")}),
        "right": bq.Wall(temperature=0),
        "top": bq.Wall(velocity=[f"{value('lid')}*x*max(0.6 - x, 0)", 0], heat_flux=f"{value('flux')}^2*(x < 0.3)"),
        "bottom": bq.Wall(heat_transfer=value("h"), ambient_temperature=0.2),
    }
    regions = {"slab": bq.Region(solid=True, diffusivity=value("slab"), heat_capacity=value("capacity"))}
    method = bq.TaylorHood(grad_div=0.1, smagorinsky=value("eddy"), lps_temperature=f"{value('tau')}*h")
    scalars = {"salt": bq.Scalar(0.1, source=f"-{value('decay')}*salt")}
    return bq.Flow(mesh, fluid, walls, method, regions=regions, scalars=scalars, **options)


VALUES = {"nu": 0.1, "kappa": 0.2, "g": 2, "reference": 0.3, "power": 50, "drag": 0.4, "hot": 1, "brine": 0.7}
VALUES |= {"lid": 3, "flux": 0.5, "h": 0.6, "slab": 0.8, "capacity": 2, "eddy": 0.3, "tau": 0.2, "decay": 0.9}


def results(state):
    flows = [bq.heat_flow(state, name) for name in ("left", "bottom", "top", "slab")]
    others = bq.scalar_flow(state, "salt", "left"), bq.stream_function(state)([0.3, 0.6]), state.pressure([0.3, 0.6])
    return [float(each) for each in (*flows, *others, *bq.force(state, "top"), bq.nusselt(state, "left", "right"))]


@pytest.mark.filterwarnings("ignore::torchfem_bq.Notice")
def test_any_datum_may_be_a_control_and_a_state_keeps_the_values_that_it_was_found_with():
    plain = everything(lambda name: str(VALUES[name]))
    options = {"step": 0.05, "scheme": "pressure-correction", "tolerance": 1e-10}
    start = plain.state(temperature="1 - x")
    expected = bq.Simulation(plain, start, **options).run(0.2)
    steady = bq.solve_steady(everything(str, controls=VALUES))
    assert results(steady) == pytest.approx(results(bq.solve_steady(plain)), rel=1e-3)

    simulation = bq.Simulation(steady.flow, steady.flow.state(temperature="1 - x"), **options)
    state = simulation.run(0.2)
    simulation.run(0.3, controls={name: 1.5 * value for name, value in VALUES.items()})
    assert results(state) == pytest.approx(results(expected), rel=1e-3)
    assert float(state.controls["hot"]) == 1 and float(bq.mean(state, "hot + h")) == pytest.approx(1.6)


@pytest.mark.parametrize("amount", ["q", "q^2/2", lambda q: q])
def test_a_narrow_source_delivers_its_true_total_and_that_has_a_gradient_at_zero(amount):
    spot = "exp(-((x - 0.4)^2 + (y - 0.55)^2)/0.001)/(0.001*pi)"
    source = f"{amount}*{spot}"
    if callable(amount):

        def source(x, y, q):
            return q * torch.exp(-((x - 0.4) ** 2 + (y - 0.55) ** 2) / 0.001) / (0.001 * math.pi)

    simulation = bq.Simulation(heated_box(heat_source=source), step=0.1)
    off, on = tensor(0.0), tensor(2.0)
    with pytest.warns(bq.Notice):
        simulation.run(0.2, controls={"q": off})
        heat = bq.mean_temperature(simulation.run(0.5, controls={"q": on}))
    heat.backward()
    expected = [0.6, 0, 0.6] if amount == "q^2/2" else [0.6, 0.2, 0.3]
    assert [heat.item(), off.grad.item(), on.grad.item()] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("scheme", "step"),
    [
        pytest.param("explicit", None, marks=pytest.mark.slow),
        ("explicit", 0.02),
        pytest.param("pressure-correction", 0.02, marks=pytest.mark.slow),
    ],
)
def test_actions_stay_in_the_replayed_step_and_give_the_bits_of_a_plain_run(scheme, step, monkeypatch):
    monkeypatch.setattr(runner, "_BLOCK", 1e9)
    options = {"scheme": scheme, "step": step} | ({} if step else {"max_step": 0.02})
    state, simulation = acted(layer(), ACTIONS * 4, **options)
    programs = simulation._integrator.programs
    assert simulation._integrator.programs.turns > simulation.steps / 3
    assert not any(each.interruptions for variants in programs.variants.values() for each in variants.programs)
    monkeypatch.setattr(integrator, "Programs", lambda *_: None)
    assert torch.equal(fields(state), fields(acted(layer(), ACTIONS * 4, **options)[0]))


def test_runs_of_one_flow_do_not_feel_each_other_s_actions():
    flow = heated_box()
    first, second = (bq.Simulation(flow, step=0.01) for _ in range(2))
    inner = []
    first.every(0.5, lambda _: inner.append(float(bq.mean_temperature(bq.Simulation(flow, step=0.5).run(1)))))
    first.run(1, controls={"q": 1})
    second.run(1, controls={"q": 5})
    ends = [float(bq.mean_temperature(each.run(2))) for each in (first, second)]
    assert ends == pytest.approx([2, 10], rel=1e-5) and inner == [0] * 4 and flow.controls["q"] == 0


def test_an_action_is_a_copy():
    simulation = bq.Simulation(heated_box(), step=0.5)
    for action in (np.ones(1), torch.ones(())):
        simulation.run(simulation.state.time + 1, controls={"q": action})
        action *= 9
        state = simulation.run(simulation.state.time + 1)
    assert float(bq.mean_temperature(state)) == pytest.approx(4, rel=1e-5)


def closed_loop(simulation, gain, actions):
    for _ in range(actions):
        sensors = simulation.state.velocity([[0.1, 0.4], [0.6, 0.4]])[:, 1]
        controls = {"q": -torch.tanh(gain * sensors), "power": gain[0] * sensors[1]}
        state = simulation.run(simulation.state.time + 0.4, controls=controls)
    return bq.kinetic_energy(state) + bq.heat_flow(state, "bottom")


@pytest.mark.parametrize("scheme", SCHEMES[:3])
def test_taylor_test_of_a_feedback_gain(scheme):
    flow = layer(degree=2)
    simulation = bq.Simulation(flow, step=0.025 if scheme == "explicit" else 0.2, scheme=scheme, tolerance=1e-11)

    def loss(gain):
        simulation.reset(rolls(flow))
        return closed_loop(simulation, gain, 4)

    gain, direction = tensor([3.0, 2.0]), torch.tensor([1.0, -0.7], dtype=torch.float64)
    value = loss(gain)
    slope = torch.autograd.grad(value, gain)[0] @ direction
    with torch.no_grad():
        remainders = [float(abs(loss(gain + step * direction) - value - step * slope)) for step in (0.02, 0.01)]
    assert rates(remainders)[0] == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_the_gradient_by_each_action_is_right_also_where_it_changes_nothing():
    fluid = bq.Fluid("nu", 0.05, buoyancy=[0, "g"], reference_temperature=-1)
    walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(3), fluid, walls, bq.TaylorHood(grad_div=0.1), controls={"nu": 0.05, "g": 1.0})

    def loss(actions):
        simulation = bq.Simulation(flow, flow.state(temperature="1 - x"), step=0.1, tolerance=1e-11)
        for number, (nu, g) in enumerate(actions, 1):
            state = simulation.run(0.3 * number, controls={"nu": nu, "g": g})
        return 100 * bq.kinetic_energy(state) + bq.force(state, "bottom")[1]

    assert torch.autograd.gradcheck(loss, tensor([[0.05, 1.0]] * 2), eps=1e-5, atol=1e-6, rtol=1e-4, nondet_tol=1e-8)


@pytest.mark.slow
def test_after_detach_the_run_goes_on_unchanged_and_its_gradient_ends_there():
    flow = layer(degree=2)
    gain = tensor([3.0, 2.0])
    whole, cut, unseen = (bq.Simulation(flow, rolls(flow), step=0.1, tolerance=1e-11) for _ in range(3))
    for simulation in (whole, cut):
        first = closed_loop(simulation, gain, 2)
    first.backward()
    assert not cut.detach().controls["q"].requires_grad
    with torch.no_grad():
        closed_loop(unseen, gain, 2)
    for simulation in (whole, cut, unseen):
        simulation.run(1)
    losses = [closed_loop(simulation, gain, 2) for simulation in (whole, cut, unseen)]
    slopes = [torch.autograd.grad(loss, gain)[0] for loss in losses]
    assert losses[1].item() == pytest.approx(losses[0].item(), rel=1e-9)
    assert slopes[1].tolist() == pytest.approx(slopes[2].tolist(), rel=1e-7)
    assert slopes[1].tolist() != pytest.approx(slopes[0].tolist(), rel=1e-2)


@pytest.mark.parametrize("scheme", slow_for(SCHEMES, "pressure-correction", "coupled"))
def test_after_a_reset_a_run_is_that_of_a_new_simulation(scheme):
    flow = layer()
    options = {"scheme": scheme, "max_step": 0.1 if scheme == "coupled" else 0.02}
    _, used = acted(flow, ACTIONS, **options)
    start = flow.state(temperature="2 - y + 0.3*sin(pi*x)", velocity=["y*(1 - y)", 0], time=0.25)
    assert used.reset(start).time == 0.25 and used.steps == 0
    new = bq.Simulation(flow, start, **options)
    for simulation in (used, new):
        simulation.run(1)
        simulation.run(1.5, controls=ACTIONS[0])
    assert used.steps == new.steps and bq.balance(used.state) == bq.balance(new.state)
    assert torch.equal(fields(used.state), fields(new.state))


def test_a_reset_keeps_the_replays():
    flow = layer()
    _, simulation = acted(flow, ACTIONS * 3, scheme="explicit", step=0.02)
    programs = simulation._integrator.programs
    before = programs.unanswered
    simulation.reset(rolls(flow, 1))
    simulation.run(0.5, controls=ACTIONS[0])
    assert programs.unanswered - before == 1 and simulation.steps == 25  # The rates of a start are too rare to record.


@pytest.mark.slow
def test_checkpoints_and_copies_keep_the_controls_that_hold(tmp_path):
    flow = layer()
    state, simulation = acted(flow, ACTIONS[:2])
    simulation.run(state.time, controls=ACTIONS[2])
    bq.save_checkpoint(simulation, tmp_path / "saved.npz")
    restored = bq.Simulation(flow)
    bq.restore_checkpoint(restored, tmp_path / "saved.npz")
    others = restored, copy.deepcopy(simulation), pickle.loads(pickle.dumps(simulation))
    expected = fields(simulation.run(1.5))
    for other in others:
        assert torch.equal(fields(other.run(1.5)), expected)
    assert pickle.loads(pickle.dumps(state)).controls["q"].tolist() == [-0.2, 0.1]


def test_a_steady_state_has_a_gradient_by_a_first_value():
    power = tensor(2.0)
    walls = {"left": bq.Wall(temperature=0)}
    flow = bq.Flow(bq.box(2), bq.Fluid(1, 1, heat_source="q^2"), walls, controls={"q": power})
    bq.mean_temperature(bq.solve_steady(flow)).backward()
    assert power.grad.item() == pytest.approx(4 / 3)


def test_a_state_on_a_moved_mesh_keeps_its_controls_and_has_both_gradients():
    power, length = tensor(2.0), tensor(3.0)
    mesh = bq.box(2).mapped(lambda x, y: [length * x, y])
    flow = bq.Flow(mesh, bq.Fluid(1, 1, heat_source="q"), {"left": bq.Wall(temperature=0)}, controls={"q": power})
    state = bq.solve_steady(flow)
    power.detach().fill_(9)
    total = bq.integral(state, "q*T")  # q^2 length^3 / 3
    assert [each.item() for each in (total, *torch.autograd.grad(total, [power, length]))] == pytest.approx([36] * 3)


def test_tracers_stay_where_they_are_at_a_reset():
    flow = bq.Flow(bq.box(2, periodic=["x", "y"]), bq.Fluid(1, force=["q", 0]), controls={"q": 0.0})
    simulation = bq.Simulation(flow, step=0.1)
    tracers = bq.Tracers(simulation, [[0.1, 0.1]])
    simulation.run(0.2)
    simulation.run(0.6, controls={"q": 2})
    simulation.reset(flow.state(velocity=[0, 1]))
    simulation.run(0.3)
    assert tracers.points[0].tolist() == pytest.approx([0.26, 0.4], abs=1e-5)


@pytest.mark.parametrize(
    ("controls", "cause"),
    [
        ({"pusch": 1}, "unknown control 'pusch'. Did you mean 'push'"),
        ({"q": [1, 2, 3]}, r"q has the shape \(2,\), not \(3,\)"),
        ({"q": 1}, r"q has the shape \(2,\), not \(\)"),
        ({"push": math.nan}, "push must be finite"),
        ({"push": 1, "q": [0, math.inf]}, "q must be finite"),
        ({"push": "x"}, "push must be a real number"),
        ({"push": None}, "push must be a real number"),
        ({"push": 1j}, "push must be a real number"),
        ([1, 2], "must be a dict"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(controls, cause):
    simulation = bq.Simulation(layer(degree=2), step=0.1)
    with pytest.raises(bq.InputError, match=cause):
        simulation.run(0.1, controls=controls)
    assert simulation.run(0.1).controls["push"] == 0


@pytest.mark.parametrize(
    ("source", "controls", "cause"),
    [
        ("t", {"t": 1}, "cannot name a control"),
        ("q", {"two words": 1}, "cannot name a control"),
        ("q", {"q": [1, 2]}, r"unknown name 'q'.*q\[0\]"),
        ("q[2]", {"q": [1, 2]}, r"unknown name 'q\[2\]'"),
        ("q", {"q": math.inf}, "must be finite"),
        (lambda p: p, {"q": 1}, "unknown variable 'p'"),
    ],
)
def test_bad_controls_are_refused_when_the_flow_is_made(source, controls, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.Flow(bq.box(1), bq.Fluid(1, 1, heat_source=source), controls=controls)


def test_a_control_that_nothing_reads_gets_a_notice():
    with pytest.warns(bq.Notice, match="the control q has no effect"):
        heated_box(heat_source=lambda x, q=0: q * x)


def test_an_inflow_that_cannot_leave_is_refused():
    flow = bq.Flow(bq.box(3), bq.Fluid(1), {"left": bq.Wall(velocity=["jet*y*(1 - y)", 0])}, controls={"jet": 0})
    simulation = bq.Simulation(flow, step=0.1)
    simulation.run(0.1)
    with pytest.raises(bq.InputError, match="net flow"):
        simulation.run(0.2, controls={"jet": 1})


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*goes on with torch")
def test_graphs_on_a_gpu_read_each_action(gpu, monkeypatch):
    """The test of an ensemble on a GPU has controls in the graphs of the pressure correction too."""
    monkeypatch.setattr(runner, "_BLOCK", 1e9)
    options = {"scheme": "explicit", "step": 0.02, "tolerance": 1e-9}
    mesh = bq.box([4, 2], size=[2, 1], periodic=["x"])
    state, simulation = acted(layer(mesh=mesh.to("gpu")), ACTIONS * 2, **options)
    expected = fields(acted(layer(mesh=mesh), ACTIONS * 2, **options)[0])
    assert gpu.graphs > simulation.steps / 2 and (fields(state).cpu() - expected).abs().max() < 1e-6
