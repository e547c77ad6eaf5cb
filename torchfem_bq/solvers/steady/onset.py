"""Whether a steady state is conduction above the onset of convection, which an iteration from rest never leaves.

Only a state that is top-heavy and hardly convects is examined. That takes one more linear system: the state is unstable
if an implicit Euler step of the linearised equations has an eigenvalue beyond 1.
"""

import math
from collections.abc import Callable
from copy import copy

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.codegen.pointwise import ratio
from torchfem_bq.flow.forms import along
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates
from torchfem_bq.solvers.steady.linear import linearisation
from torchfem_bq.solvers.steady.system import SteadySystem, masses

_CONDUCTING = 3  # the Peclet number along a scalar's gradient below which it hardly convects
# Of N^2 over the rates of braking and of diffusion. A layer's onset is at 4 if it is porous, and else above 6.
_LEAST_ONSET = 1
_LEAST_STEPS = 15  # of Arnoldi's method, so that a mode which is faint in its start can show
_MOST_STEPS = 80
_GROWTH = 1.01  # in one step, which is about as long as buoyancy takes to act


@torch.no_grad()
def is_above_onset(system: SteadySystem, y: Tensor) -> bool:
    """For the steady state `y`. False where that is in doubt."""
    state = system.reported(y)
    if not (rate := _fastest_growth(state)):
        return False
    try:
        factor = _amplification(system, y, state, rate)
    except SolveError:
        return False
    # The step leaves out what solids and latent heat store. That changes no sign of a real growth rate.
    stores = any(scalar.storage for scalar in state.model.scalars.values())
    return abs(factor) > _GROWTH and not (stores and factor.imag)


def leaving_rate(system: SteadySystem, start: Tensor) -> Callable[[Tensor], float] | None:
    """For a `start` with a disturbance: the least rate at which pseudo-time steps follow its growth, or 0 after that.

    Longer steps would lead back to conduction.
    """
    scalars = [start[system.spans[name]] for name in system.model.scalars]
    if not system.communicator.any(any(len(each) and bool(each.max() > each.min()) for each in scalars))[0]:
        return None
    span = system.spans["velocity"]
    speeds: list[float] = []

    def rate(y: Tensor) -> float:
        speed = system.norm(y[span], span)
        if speed not in speeds[-1:]:
            speeds.append(speed)
        is_growing = len(speeds) < 5 or speeds[-1] > _GROWTH * speeds[-2]
        return _fastest_growth(system.reported(y)) if is_growing and (speed or len(speeds) == 1) else 0.0

    return rate


def _fastest_growth(state: Solution) -> float:
    """About the highest rate at which a disturbance of a state near conduction could grow, or 0 if none can."""
    if not (state.model.parts and state.model.scalars):
        return 0.0
    rates = Rates.of(state)
    frequency = _overturning(state, rates)
    return rates.slowed(frequency) if frequency**2 > _LEAST_ONSET * rates.braking * rates.diffusive else 0.0


def _overturning(state: Solution, rates: Rates) -> float:
    """The highest frequency at which scalars that hardly convect could overturn the fluid."""
    model = state.model
    rule = model.quadrature
    fields = state.evaluated
    buoyancies = model.momentum.buoyancies(fields)
    on_walls = [term for term in model.momentum.terms if not term.on_cells]
    pulling = {name for term in on_walls for name in term.buoyancy(fields.on_points(term.points))}
    squared = 0.0
    for name in rates.buoyancy:
        gradient = fields[name].grad
        steepness = gradient[0].norm(dim=0)
        convection = rule.mean(along(fields.u.value, gradient)[0].abs())
        if convection * rule.extents[0] > _CONDUCTING * rule.mean(model.scalars[name].diffusivity(fields) * steepness):
            continue
        if name in pulling:
            squared += rates.buoyancy[name] * float(rule.largest(steepness))
        else:
            squared += max(float(rule.largest(-along(buoyancies[name], gradient)[0])), 0)
    return math.sqrt(squared)


def _amplification(system: SteadySystem, y: Tensor, state: Solution, rate: float) -> complex:
    """The largest eigenvalue of a step of length 1 / `rate`."""
    model = system.model
    if all(patch.kind == "slip" for patch in model.patches):
        # A uniform stream only carries the disturbances along.
        stream = model.quadrature.mean(state.evaluated.u.value)[:, None] * model.momentum.space.one
        y = y - system.fit({"velocity": stream})
    stepping = copy(system)
    stepping.hold_exterior(y)
    inertia = copy(stepping)
    inertia.terms = masses(model, rate)
    stepping.terms = system.terms + inertia.terms
    linear = linearisation(stepping)
    linear.update(y)

    # Each field is measured against its own scale, so that the eigenvalue converges alike in any units.
    scales = torch.zeros_like(y)
    scales[system.spans["velocity"]] = rate * model.quadrature.extents[0] * model.momentum.evolves
    for name, scalar in model.scalars.items():
        span = system.communicator.max(scalar.extremes(state.fields[name].coefficients)).sum()
        scales[system.spans[name]] = float(span) or 1.0
    at_rest = inertia.residual(torch.zeros_like(y))

    def step(disturbance: Tensor) -> Tensor:
        load = inertia.residual(scales * disturbance) - at_rest
        return ratio(linear.solve(-load)[None], scales[None])[0]

    random = np.random.default_rng(0)
    noise = {}
    for name, each in system.unknowns.items():
        index_map = each.space.index_map
        values = random.normal(size=(len(each.fixed), index_map.total))[:, index_map.ids.cpu().numpy()]
        noise[name] = each.fixed + model.mesh.tensor(values)
    return _largest_eigenvalue(system, step, step(system.fit(noise)))


def _largest_eigenvalue(system: SteadySystem, apply: Callable[[Tensor], Tensor], first: Tensor) -> complex:
    """By Arnoldi's method. It is 0 if that does not converge."""
    basis = [first / system.norm(first)]
    hessenberg = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    for done in range(1, _MOST_STEPS + 1):
        vector = apply(basis[-1])
        for _ in range(2):
            overlaps = system.dots((torch.stack(basis)[:, None], vector[None]))[0]
            vector = vector - overlaps @ torch.stack(basis)
            hessenberg[:done, done - 1] += overlaps.cpu().numpy()
        hessenberg[done, done - 1] = left = system.norm(vector)
        if not np.isfinite(hessenberg).all():
            break
        values, vectors = np.linalg.eig(hessenberg[:done, :done])
        largest = abs(values).argmax()
        if (done >= _LEAST_STEPS or left < 1e-10) and left * abs(vectors[-1, largest]) <= 3e-3 * abs(values[largest]):
            return complex(values[largest])
        basis.append(vector / left)
    return 0j
