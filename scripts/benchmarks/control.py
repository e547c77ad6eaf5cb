"""What actions and their gradient cost in the tuned 2D layer, each beside the plain run."""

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
    gain = torch.tensor(0.01, requires_grad=True)
    results = {}
    for name, options, actions in (("adaptive", ADAPTIVE, 100), ("fixed", FIXED, 200)) * 2:
        results[f"{name}, plain"] = _timed(layer(controlled=False), options, lambda run: run.run(END))
        results[f"{name}, closed loop"] = _timed(layer(), options, partial(closed_loop, actions=actions))
    results["fixed, with the gradient"] = _timed(
        layer(), FIXED, lambda run: bq.kinetic_energy(closed_loop(run, 200, gain)).backward()
    )
    return results
