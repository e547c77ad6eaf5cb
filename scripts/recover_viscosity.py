"""Recover a viscosity law from temperature probes, by training a small network through the steady solver."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchfem_bq as bq


class Viscosity(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)).double()

    def forward(self, T: Tensor) -> Tensor:
        return self.layers(T[..., None])[..., 0].exp()


def true_viscosity(T: Tensor) -> Tensor:
    return torch.exp(-2 * T - T**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("runs/viscosity.png"))
    args = parser.parse_args()

    torch.manual_seed(0)
    mesh = bq.box(10)
    walls = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
    probes = torch.cartesian_prod(*[torch.linspace(0.1, 0.9, 5)] * 2)
    measured = bq.solve_steady(bq.Flow(mesh, bq.Fluid(true_viscosity, 1, buoyancy=[0, 1e4]), walls)).temperature
    assert measured is not None

    law = Viscosity()
    misfits = []
    flow = bq.Flow(mesh, bq.Fluid(law, 1, buoyancy=[0, 1e4]), walls)
    optimiser = torch.optim.LBFGS(law.parameters(), max_iter=args.iterations, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        computed = bq.solve_steady(flow).temperature
        assert computed is not None
        misfit = (computed(probes) - measured(probes)).square().sum()
        misfit.backward()
        misfits.append((misfit.item() / len(probes)) ** 0.5)
        return misfit

    T = torch.linspace(-0.5, 0.5, 101, dtype=torch.float64)
    first = law(T).detach()
    optimiser.step(loss)
    last = law(T).detach()
    print(f"{len(misfits)} solves: rms misfit from {misfits[0]:.2e} to {min(misfits):.2e}")
    print(f"largest error of the law: {(last / true_viscosity(T) - 1).abs().max():.2%}")

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for values, style, label in ((true_viscosity(T), "k", "true"), (first, ":", "start"), (last, "--", "recovered")):
        left.plot(T, values, style, label=label)
    left.set(xlabel="temperature", ylabel="viscosity")
    left.legend(frameon=False)
    right.semilogy(misfits)
    right.set(xlabel="solves", ylabel="rms misfit at the probes")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=110)


if __name__ == "__main__":
    main()
