"""Shape a cavity's hot wall to carry the most heat, at a fixed area and within a limit on the wall's length."""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize

import torchfem_bq as bq

MODES = 6
LONGEST = 1.2
SCALE = 0.1  # of the amplitudes, so that the optimiser's first step is short


def cavity(amplitudes: torch.Tensor, cells: int) -> bq.State:
    """The left wall is a sum of sines. The mesh follows it less and less toward the right wall."""

    def bend(x: torch.Tensor, y: torch.Tensor) -> list[torch.Tensor]:
        wall = torch.sin(torch.pi * y[..., None] * torch.arange(1, MODES + 1)) @ (SCALE * amplitudes)
        return [x + (1 - x) * wall, y]

    walls = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
    mesh = bq.box(cells, stretch=1).mapped(bend)
    return bq.solve_steady(bq.Flow(mesh, bq.Fluid(0.71, 1, buoyancy=[0, 0.71 * 3e4]), walls))


def measures(state: bq.State) -> list[torch.Tensor]:
    """The heat flow, the cavity's area, and the hot wall's length."""
    return [bq.heat_flow(state, "left"), bq.integral(state, 1), bq.integral(state, 1, boundary="left")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=40)
    parser.add_argument("--cells", type=int, default=16)
    parser.add_argument("--out", type=Path, default=Path("runs/shape.png"))
    args = parser.parse_args()

    @cache
    def solved(*values: float) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = torch.tensor(values, dtype=torch.float64, requires_grad=True)
        results = measures(cavity(amplitudes, args.cells))
        gradients = [torch.autograd.grad(each, amplitudes, retain_graph=True)[0] for each in results]
        return torch.stack(results).detach().numpy(), torch.stack(gradients).numpy()

    area = {"type": "eq", "fun": lambda a: solved(*a)[0][1] - 1, "jac": lambda a: solved(*a)[1][1]}
    length = {"type": "ineq", "fun": lambda a: LONGEST - solved(*a)[0][2], "jac": lambda a: -solved(*a)[1][2]}
    best = minimize(
        lambda a: -solved(*a)[0][0],
        np.zeros(MODES),
        jac=lambda a: -solved(*a)[1][0],
        method="SLSQP",
        bounds=[(-3, 3)] * MODES,
        constraints=[area, length],
        options={"maxiter": args.iterations},
    )
    print(f"{solved.cache_info().misses} solves: {best.message}")
    for cells in (args.cells, 3 * args.cells):
        states = [cavity(torch.tensor(each), cells) for each in (np.zeros(MODES), best.x)]
        (first, _, _), (last, size, wall) = map(measures, states)
        gain = f"heat flow from {first:.4f} to {last:.4f}, {last / first - 1:+.1%}"
        print(f"{cells} x {cells} cells: {gain}, with the area {size:.4f} and the length {wall:.4f}")
    draw(states, args.out)


def draw(states: list[bq.State], path: Path) -> None:
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, state, title in zip(panels, states, ("start", "best")):
        grid = bq.to_pyvista(state).tessellate().triangulate()
        triangles = grid.cells.reshape(-1, 4)[:, 1:]
        levels = np.linspace(-0.5, 0.5, 21)
        values = grid["temperature"].clip(-0.5, 0.5)
        colours = axes.tricontourf(*grid.points[:, :2].T, triangles, values, levels, cmap="RdBu_r")
        axes.set(aspect=1, title=title)
    figure.colorbar(colours, ax=panels, label="temperature", ticks=[-0.5, 0, 0.5])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
