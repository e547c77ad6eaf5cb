"""The layers in Dedalus 3, which may have a Python of its own: layers_baseline.py DIMENSION ALONG ACROSS STEP CFL.

It prints the volume's Nusselt number after each step, and the steps' seconds, as JSON.
"""

import json
import sys
import time
from typing import Any

import dedalus.public as d3
import numpy as np

END = 6
UNTIMED = 5  # steps, which build and factorise matrices


def solver_and_fields(dim: int, along: int, across: int, diffusivity: float) -> tuple[Any, Any, Any]:
    """With the velocity, and the temperature less that of conduction. At this size, matrices beat FFTs."""
    coordinates = d3.CartesianCoordinates(*"xyz"[-dim:])
    space = d3.Distributor(coordinates, dtype=np.float64)
    *flat, upright = coordinates.coords
    width = 2 if dim == 2 else 1
    plate = tuple(d3.RealFourier(each, along, (0, width), dealias=1.5, library="matrix") for each in flat)
    gap = d3.ChebyshevT(upright, across, (0, 1), dealias=1.5, library="matrix")
    velocity = space.VectorField(coordinates, bases=(*plate, gap))
    warmth = space.Field(bases=(*plate, gap))
    pressure = space.Field(bases=(*plate, gap))
    level = space.Field()
    up = coordinates.unit_vector_fields(space)[-1]

    taus = []

    def gradient_and_laplacian(field: Any) -> tuple[Any, Any]:
        """Each has a tau term, which makes room for one plate's condition."""
        first, second = (space.TensorField(field.tensorsig, bases=plate) for _ in range(2))
        taus.extend([first, second])
        gradient = d3.grad(field) + up * d3.Lift(first, gap.derivative_basis(1), -1)
        return gradient, d3.div(gradient) + d3.Lift(second, gap.derivative_basis(1), -1)

    velocity_gradient, friction = gradient_and_laplacian(velocity)
    _, conduction = gradient_and_laplacian(warmth)
    vortex_force = d3.cross(velocity, d3.curl(velocity)) if dim == 3 else d3.div(d3.skew(velocity)) * d3.skew(velocity)
    equations = [
        (d3.dt(velocity) + d3.grad(pressure) - diffusivity * friction - warmth * up, vortex_force),
        (d3.dt(warmth) - diffusivity * conduction - velocity @ up, -velocity @ d3.grad(warmth)),
        (d3.trace(velocity_gradient) + level, 0),
        (d3.integ(pressure), 0),
        *((field(z=height), 0) for field in (velocity, warmth) for height in (0, 1)),
    ]
    problem = d3.IVP([pressure, velocity, warmth, level, *taus])
    for equation in equations:
        problem.add_equation(equation)

    *horizontal, z = space.local_grids(*plate, gap)
    phases = [2 * np.pi * each / width for each in horizontal]
    if dim == 2:
        waves = np.cos(phases[0]) + 0.5 * np.sin(2 * phases[0] + 1)
    else:
        waves = np.cos(phases[0]) + 0.8 * np.cos(phases[1]) + 0.5 * np.sin(sum(phases) + 1)
    warmth["g"] = 0.1 * np.sin(np.pi * z) * waves
    return problem.build_solver(d3.SBDF3), velocity, warmth


def weights_of_mean(dim: int, along: int, across: int) -> tuple[np.ndarray, np.ndarray]:
    """For the mean of a product, from the factors' coefficients: by Fourier mode, and by pair of polynomials."""
    by_mode = np.r_[1.0, 1.0, np.full(along - 2, 0.5)]
    points, weights = np.polynomial.legendre.leggauss(across)
    norms = np.sqrt(np.r_[np.pi, np.full(across - 1, np.pi / 2)])
    values = np.cos(np.outer(np.arccos(points), np.arange(across))) / norms
    return by_mode if dim == 2 else np.outer(by_mode, by_mode), values.T @ (weights[:, None] / 2 * values)


def main() -> None:
    dim, along, across, longest, cfl = map(json.loads, sys.argv[1:])
    diffusivity = {2: 1e7, 3: 1e6}[dim] ** -0.5
    solver, velocity, warmth = solver_and_fields(dim, along, across, diffusivity)
    by_mode, gram = weights_of_mean(dim, along, across)
    control = d3.CFL(solver, longest, cadence=3, safety=cfl, threshold=0.15, max_dt=longest)
    control.add_velocity(velocity)
    times = []
    nusselt = []
    clock = []
    while solver.sim_time < END:
        solver.step(control.compute_timestep())
        times.append(solver.sim_time)
        flux = (velocity["c"][-1] @ gram * warmth["c"]).sum(-1)
        nusselt.append(1 + (by_mode * flux).sum() / diffusivity)
        clock.append(time.perf_counter())
        if not abs(nusselt[-1]) < 1e4:
            sys.exit("the flow has blown up: take a smaller CFL number")
    steps = len(times)
    seconds = (clock[-1] - clock[UNTIMED - 1]) / (steps - UNTIMED) * steps
    print(json.dumps({"times": times, "nusselt": nusselt, "seconds": seconds}))


if __name__ == "__main__":
    main()
