"""Timings of torchfem-bq on the heated lid-driven cavity, as the shipped case has it."""

import time
from typing import Any

import torchfem_bq as bq
from torchfem_bq.solvers.steady.jacobian import Jacobian
from torchfem_bq.solvers.steady.system import SteadySystem


def square(cells: int) -> bq.Mesh:
    return bq.box(cells, cell_type="triangle", crossed=True)


def _flow(cells: int, method: bq.TaylorHood | bq.Hdiv) -> bq.Flow:
    walls = {"top": bq.Wall(velocity=[1, 0]), "left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
    return bq.Flow(square(cells), bq.Fluid("1/400 + exp(-T^2)", "4 + sin(T)", forchheimer=1), walls, method)


def assembly(cells: int) -> dict[str, Any]:
    """Seconds for the velocity and pressure matrix of the fixed-point map, once its pattern is known."""
    results = {}
    for name, method in {"taylor_hood_s": bq.TaylorHood(), "bdm2_s": bq.Hdiv()}.items():
        system = SteadySystem(_flow(cells, method).state(velocity=["y", "x"], temperature="x")._solution)  # type: ignore[arg-type]
        jacobian = Jacobian(system, system.blocks[0], lagged=True)
        y = system.initial()
        for _ in range(2):
            began = time.perf_counter()
            jacobian(y)
            results[name] = time.perf_counter() - began
    return results


def cavity(cells: int) -> dict[str, Any]:
    """From nothing to the converged state, with the default settings."""
    bq.solve_steady(_flow(2, bq.TaylorHood()))  # loads the libraries
    began = time.perf_counter()
    log: list[Any] = []
    state = bq.solve_steady(_flow(cells, bq.TaylorHood()), callback=log.append)
    return {
        "solve_s": time.perf_counter() - began,
        "iterations": len(log),
        "rms_velocity": float(bq.rms_velocity(state)),
    }
