"""What actions and their gradient cost in the tuned 2D layer, each beside the plain run. And what a member costs."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor

import torchfem_bq as bq

OPTIONS: dict[str, Any] = {"scheme": "explicit", "tolerance": 1e-4}
ADAPTIVE = {"time_tolerance": 1e-2}
FIXED = {"step": 0.006}
END = 6.0
SENSORS = torch.cartesian_prod(torch.linspace(0.1, 1.9, 8), torch.linspace(0.1, 0.9, 4))


def layer(controlled: bool = True) -> bq.State:
    """The start of layer-2d.toml, with two heaters on its floor if it is `controlled`."""
    mesh = bq.box([10, 6], size=[2, 1], periodic=["x"], stretch=[0, 0.9]).to("cpu", torch.float32)
    floor = "0.5 + q[0]*cos(pi*x) + q[1]*sin(pi*x)" if controlled else 0.5
    walls = {"bottom": bq.Wall(temperature=floor), "top": bq.Wall(temperature=-0.5)}
    method = bq.TaylorHood(degree=7, heat_convection="skew")
    flow = bq.Flow(mesh, bq.Fluid.free_fall(1e7, 1), walls, method, controls={"q": [0, 0]} if controlled else None)
    return flow.state(temperature="0.5 - y + 0.1*sin(pi*y)*(cos(pi*x) + 0.5*sin(2*pi*x + 1))")


def closed_loop(simulation: bq.Simulation, actions: int, gain: Tensor | float = 0.01) -> bq.State:
    state = simulation.state
    for number in range(1, actions + 1):
        action = gain * state.velocity(SENSORS)[:2, 1]
        state = simulation.run(END * number / actions, controls={"q": action})
    return state


def _timed(start: bq.State, options: dict[str, Any], run: Callable[[bq.Simulation], object]) -> dict[str, float]:
    """The first episode, which records the replays, and the median of three more."""
    simulation = bq.Simulation(start.flow, start, **OPTIONS, **options)
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        run(simulation)
        seconds.append(time.perf_counter() - began)
        steps = simulation.steps
        simulation.reset(start)
    return {"steps": steps, "first_s": seconds[0], "again_s": median(seconds[1:])}


def costs() -> dict[str, Any]:
    """On one thread. Each comparison is run twice, and the first fills the cache of kernels."""
    torch.set_num_threads(1)
    results = {}
    for name, options, actions in (("adaptive", ADAPTIVE, 100), ("fixed", FIXED, 200)) * 2:
        results[f"{name}, plain"] = _timed(layer(controlled=False), options, lambda run: run.run(END))
        results[f"{name}, closed loop"] = _timed(layer(), options, partial(closed_loop, actions=actions))
    for name, actions in (("closed loop", 200), ("one action", 1)):
        results[f"fixed, {name}, with the gradient"] = _timed(layer(), FIXED, partial(_differentiated, actions=actions))
    results["fixed, one action"] = _timed(layer(), FIXED, partial(closed_loop, actions=1))
    return results


def _differentiated(simulation: bq.Simulation, actions: int) -> None:
    bq.kinetic_energy(closed_loop(simulation, actions, torch.tensor(0.01, requires_grad=True))).backward()


def members(threads: int, count: int = 64, steps: int = 2000) -> dict[str, Any]:
    """Layers of 4,440 unknowns at Rayleigh numbers of their own. All times are for one of them, with its set-up."""
    torch.set_num_threads(threads)
    walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    fluid = bq.Fluid("ra^-0.5", "ra^-0.5", buoyancy="up")
    mesh = bq.box([8, 4], size=[2, 1], periodic=["x"])
    flow = bq.Flow(mesh, fluid, walls, bq.TaylorHood(degree=6), controls={"ra": 1e5})
    starts = [flow.state(temperature=f"0.5 - y + 0.1*sin(pi*y)*cos(pi*x + {number})") for number in range(count)]
    numbers = torch.linspace(5e4, 2e5, count)
    options: dict[str, Any] = {"scheme": "explicit", "step": 0.01}
    end = steps * options["step"]

    def alone(number: int) -> bq.State:
        return bq.Simulation(flow, starts[number], **options).run(end, controls={"ra": numbers[number]})

    alone(0)  # It fills the cache of kernels.
    began = time.perf_counter()
    separate = {number: alone(number) for number in range(0, count, 8)}
    middle = time.perf_counter()
    states = bq.Ensemble(flow, starts, **options).run(end, controls={"ra": numbers})
    return {
        "alone_s": (middle - began) / len(separate),
        "member_s": (time.perf_counter() - middle) / count,
        "equal": all(torch.equal(each.velocity.values, states[k].velocity.values) for k, each in separate.items()),
    }
