"""Train heaters on the floor of a convection cell to lower its heat transfer, after Beintema et al. 2020."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchfem_bq as bq

RAYLEIGH = 2e4
HEATERS = 6
POWER = 0.75  # the most by which a heater departs from the floor's mean temperature
INTERVAL = 1.0  # between two actions, in free-fall times
OPTIONS: dict[str, Any] = {"step": 0.25, "scheme": "pressure-correction"}
SENSORS = torch.cartesian_prod(torch.linspace(0.1, 0.9, 5), torch.linspace(0.2, 0.8, 3)).double()


def cell() -> bq.Flow:
    """A square with insulated sides. The floor's temperature is linear between the heaters."""
    hats = (f"heaters[{k}]*max(1 - abs({HEATERS - 1}*x - {k}), 0)" for k in range(HEATERS))
    walls = {"bottom": bq.Wall(temperature="0.5 + " + " + ".join(hats)), "top": bq.Wall(temperature=-0.5)}
    fluid = bq.Fluid.free_fall(RAYLEIGH, prandtl=0.71)
    mesh = bq.box(HEATERS - 1)
    return bq.Flow(mesh, fluid, walls, bq.TaylorHood(degree=4), controls={"heaters": torch.zeros(HEATERS)})


def convecting(flow: bq.Flow, seed: int) -> bq.State:
    """A start at t = 0, in which a random disturbance has grown for 4 to 16 free-fall times."""
    random = torch.Generator().manual_seed(seed)
    sizes = 0.1 * torch.randn(4, generator=random)
    modes = " + ".join(f"{size}*cos({k}*pi*x)" for k, size in enumerate(sizes.tolist(), 1))
    start = flow.state(temperature=f"0.5 - y + sin(pi*y)*({modes})")
    state = bq.Simulation(flow, start, **OPTIONS).run(int(torch.randint(4, 17, (), generator=random)))
    return flow.state(velocity=state.velocity, temperature=state.temperature)


def readings(states: Sequence[bq.State]) -> Tensor:
    """For each state, the upward velocity and the departure from conduction at the sensors. They are of order 1."""
    conduction = 0.5 - SENSORS[:, 1]
    rows = []
    for state in states:
        assert state.temperature is not None
        rows.append(torch.cat([state.velocity(SENSORS)[:, 1], state.temperature(SENSORS) - conduction]))
    return 4 * torch.stack(rows)


def heating(actions: Tensor) -> dict[str, Tensor]:
    """The controls for actions from -1 to 1, (members, heaters). They leave the floor's mean temperature as it is."""
    centred = actions - torch.trapezoid(actions, dx=1 / (HEATERS - 1))[:, None]
    return {"heaters": POWER * centred / centred.abs().amax(1, keepdim=True).clamp(min=1)}


def nusselt(states: Sequence[bq.State]) -> Tensor:
    return torch.stack([bq.nusselt(state, "bottom", "top") for state in states])


def controlled(ensemble: bq.Ensemble, policy: torch.nn.Module, actions: int) -> Tensor:
    """Close the loop for so many actions. Return the Nusselt numbers after each, (actions, members)."""
    numbers = []
    for _ in range(actions):
        states = ensemble.states
        states = ensemble.run(states[0].time + INTERVAL, controls=heating(policy(readings(states))))
        numbers.append(nusselt(states))
    return torch.stack(numbers)


def trained(flow: bq.Flow, episodes: int) -> torch.nn.Module:
    """By truncated backpropagation: an episode has five windows of 12 actions, with one update after each."""
    gains = torch.nn.Linear(2 * len(SENSORS), HEATERS, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(gains.weight)
    policy = torch.nn.Sequential(gains, torch.nn.Tanh())
    optimiser = torch.optim.Adam(policy.parameters(), lr=0.03)
    starts = [convecting(flow, seed) for seed in range(6)]
    ensemble = bq.Ensemble(flow, starts[:2], **OPTIONS)
    for episode in range(episodes):
        ensemble.reset([starts[(2 * episode + member) % len(starts)] for member in range(2)])
        for _ in range(5):
            loss = controlled(ensemble, policy, 12).mean()
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
            optimiser.step()
            ensemble.detach()
        print(f"episode {episode + 1}: Nu {loss.item():.3f} in its last window", flush=True)
    return policy


def draw(free: Tensor, held: Tensor, states: Sequence[bq.State], path: Path) -> None:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    chart, *panels = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
    times = INTERVAL * torch.arange(1, len(free) + 1)
    for numbers, colour, label in ((free, "0.6", "no control"), (held, "C0", "trained heaters")):
        chart.plot(times, numbers, color=colour)[0].set_label(label)
    chart.set(xlabel="time", ylabel="Nu")
    chart.legend(frameon=False, loc="upper right")
    for panel, state, title in zip(panels, states, ("no control", "trained heaters")):
        grid = bq.to_pyvista(state)
        panel.tricontourf(
            *grid.points[:, :2].T, grid["temperature"].clip(-0.75, 0.75), 20, cmap="RdBu_r", vmin=-0.75, vmax=0.75
        )
        panel.set(aspect=1, title=title, xticks=[], yticks=[])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=10, help="episodes of training")
    parser.add_argument("--starts", type=int, default=4, help="unseen starts to try the result on")
    parser.add_argument("--out", type=Path, default=Path("runs/control.png"))
    args = parser.parse_args()
    flow = cell()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the steps are too long", bq.Notice)  # They serve for training.
        policy = trained(flow, args.iterations)

    unseen = [convecting(flow, seed) for seed in range(100, 100 + args.starts)]
    without, with_heaters = (bq.Ensemble(flow, unseen) for _ in range(2))  # under error control
    with torch.no_grad():
        free = torch.stack([nusselt(without.run(INTERVAL * number)) for number in range(1, 101)])
        held = controlled(with_heaters, policy, 100)
    before, after = free[50:].mean(0), held[50:].mean(0)
    print(f"Nu after t = 50, from {before.mean():.3f} to {after.mean():.3f}, on starts that it was not trained on")
    print("by start:", ", ".join(f"{change:+.1%}" for change in (after / before - 1).tolist()))
    draw(free, held, [without.states[0], with_heaters.states[0]], args.out)


if __name__ == "__main__":
    main()
