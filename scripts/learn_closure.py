"""Learn an eddy viscosity for a coarse mesh from fine runs of decaying plane turbulence."""

import argparse
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchfem_bq as bq

VISCOSITY = 5e-4
CELLS = 5  # of the coarse mesh, on each side
STEP = 0.025
TIMES = [0.4 * number for number in range(1, 11)]
SAMPLES = torch.cartesian_prod(*[(torch.arange(32, dtype=torch.float64) + 0.5) * 2 * math.pi / 32] * 2)


def square(cells: int) -> bq.Mesh:
    return bq.box(cells, size=[2 * math.pi] * 2, periodic=["x", "y"])


@dataclass(frozen=True)
class Truth:
    """A fine run: its `start`, and its `velocities` at the samples at each of the times."""

    start: bq.State
    velocities: Tensor


def fine_run(seed: int, cells: int) -> Truth:
    """Random waves, with an rms speed of 1, are left to form eddies for two units of time."""
    flow = bq.Flow(square(cells), bq.Fluid(VISCOSITY), method=bq.TaylorHood(degree=7))
    waves = torch.cartesian_prod(torch.arange(-4.0, 5), torch.arange(1.0, 5)).double()
    waves = waves[(waves.norm(dim=1) >= 2) & (waves.norm(dim=1) <= 4)]
    phases = 2 * math.pi * torch.rand(len(waves), generator=torch.Generator().manual_seed(seed))
    across = waves.flip(1) * torch.tensor([1, -1]) / waves.norm(dim=1, keepdim=True)

    def velocity(x: Tensor, y: Tensor) -> list[Tensor]:
        angles = torch.stack([x, y], -1) @ waves.T + phases
        return list((math.sqrt(2 / len(waves)) * angles.cos() @ across).unbind(-1))

    simulation = bq.Simulation(flow, flow.state(velocity=velocity))
    start = simulation.run(2)
    return Truth(start, torch.stack([simulation.run(2 + time).velocity(SAMPLES) for time in TIMES]))


class EddyViscosity(torch.nn.Module):
    """A network in the rates of strain and of rotation, so that it depends neither on the frame nor on its mirror."""

    def __init__(self) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)).double()

    def forward(self, grad_u: Tensor) -> Tensor:
        strain = (grad_u[0, 0] - grad_u[1, 1]) ** 2 + (grad_u[0, 1] + grad_u[1, 0]) ** 2
        rotation = (grad_u[1, 0] - grad_u[0, 1]) ** 2
        features = torch.stack([strain, rotation], -1).log1p() - 2
        return VISCOSITY * (1 + self.layers(features)[..., 0].exp())


def coarse(viscosity: float | torch.nn.Module = VISCOSITY, smagorinsky: float | Tensor = 0.0) -> bq.Simulation:
    method = bq.TaylorHood(degree=6, smagorinsky=smagorinsky)
    flow = bq.Flow(square(CELLS), bq.Fluid(viscosity), method=method)
    return bq.Simulation(flow, step=STEP, scheme="explicit")


def errors(simulation: bq.Simulation, truth: Truth) -> Tensor:
    """The relative error of the velocity at each of the times."""
    simulation.reset(simulation.flow.state(velocity=truth.start.velocity))
    found = torch.stack([simulation.run(time).velocity(SAMPLES) for time in TIMES])
    return (found - truth.velocities).norm(dim=(1, 2)) / truth.velocities.norm(dim=(1, 2))


def train(
    simulation: bq.Simulation, weights: Iterable[Tensor], truths: Sequence[Truth], rate: float, updates: int
) -> None:
    optimiser = torch.optim.Adam(weights, lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for update in range(updates):
        optimiser.zero_grad()
        errors(simulation, truths[update % len(truths)]).mean().backward()
        optimiser.step()
        schedule.step()


def draw(curves: dict[str, Tensor], closure: EddyViscosity, path: Path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for label, curve in curves.items():
        left.plot(TIMES, curve, "o-", label=label)
    left.set(xlabel="time", ylabel="relative error of the velocity")
    left.legend(frameon=False)
    strain, rotation = torch.meshgrid(*[torch.linspace(0, 10, 41, dtype=torch.float64)] * 2, indexing="xy")
    gradient = torch.stack([strain, -rotation, rotation, -strain]).unflatten(0, (2, 2)) / 2
    figure.colorbar(right.contourf(strain, rotation, closure(gradient) / VISCOSITY - 1, 12))
    right.set(xlabel="rate of strain", ylabel="vorticity", title="eddy viscosity over the fluid's")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=24)
    parser.add_argument("--cells", type=int, default=24, help="of the fine mesh, on each side")
    parser.add_argument("--out", type=Path, default=Path("runs/closure.png"))
    args = parser.parse_args()
    *seen, unseen = (fine_run(seed, args.cells) for seed in range(3))
    warnings.filterwarnings("ignore", "the mesh is too coarse", bq.Notice)  # From here on it is meant to be.

    closure = EddyViscosity()
    constant = torch.tensor(0.17, dtype=torch.float64, requires_grad=True)
    learnt = coarse(closure)
    fitted = coarse(smagorinsky=constant)
    train(learnt, closure.parameters(), seen, 0.1, args.iterations)
    train(fitted, [constant], seen, 0.02, args.iterations // 2)

    models = {"no closure": coarse(), "Smagorinsky, 0.17": coarse(smagorinsky=0.17)}
    models |= {f"Smagorinsky, fitted {constant.item():.2f}": fitted, "learnt": learnt}
    with torch.no_grad():
        curves = {name: errors(simulation, unseen) for name, simulation in models.items()}
        draw(curves, closure, args.out)
    for name, curve in curves.items():
        print(f"{name}: {curve.mean():.4f}")
    print(f"mean error on an unseen start, from {curves['no closure'].mean():.4f} to {curves['learnt'].mean():.4f}")


if __name__ == "__main__":
    main()
