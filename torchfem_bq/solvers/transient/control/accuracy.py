"""The local error of a step, from how far it ends from the polynomial through its history and one level more."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from timestepping import Estimate, TimeLevel, bdf_weights, extrapolation_weights
from timestepping.arithmetic import chosen, larger, length, quotient, smaller
from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.timescales import Rates
from torchfem_bq.replay.functions import replayed
from torchfem_bq.solvers.norms import Norms
from torchfem_bq.solvers.transient.control.timetable import Timetable
from torchfem_bq.solvers.transient.scheme import Settings
from torchfem_bq.solvers.transient.step import Plan, Step

_STREAM = "mean velocity"
_SMOOTH = 10  # the error of a step over its change, if that is as large as the field
_ROUGH = 15  # times its size, which a field that is all ripples counts as
_NEGLIGIBLE = 100  # times the rounding error, in the sizes that a flow's scales and its data suggest
_MOST_NEGLIGIBLE = 1e-5  # of those sizes, or float32 would hide the error of a young instability


def _scales(plan: Plan, step: float, rates: Rates, norms: Norms, data: Timetable | None) -> dict[str, float]:
    """By field, the size that the flow's scales and data suggest, also while it is at rest or a pulse is to come."""
    sizes: dict[str, float] = defaultdict(float)
    for (name, kind), size in data.sizes.items() if data else ():
        response = plan.response if name == "velocity" else step
        sizes[name] += size * {"value": 1.0, "source": response, "flux": response / norms.width}[kind]
    diffusion = smaller(rates.viscous, rates.diffusive or math.inf)
    sizes["velocity"] += (diffusion + rates.slowed(rates.stable)) * norms.width
    sizes["velocity"] += sum(speed * sizes[name] for name, speed in plan.buoyant_speeds.items())
    return dict(sizes)


def estimates(
    step: Step,
    levels: Sequence[TimeLevel],
    divergent: Sequence[float],
    first_stream: Sequence[float],
    settings: Settings,
    rates: Rates,
    data: Timetable | None,
) -> dict[str, Estimate]:
    """The error of a step by field, from the `levels` before it. Errors far below a field's scale are noise.

    A velocity that can have a uniform stream counts as two fields: that stream, whose size is its distance from the
    `first_stream`, and the rest. So no stream hides a weak wave.

    Splitting leaves a `divergent` part in each level's velocity. It jumps with the step's length and the number of
    passes, but the next step takes it out again, so it is noise in the estimate.
    """
    model = settings.model
    tolerance = settings.implicit_tolerance
    new = step.level
    times = [level.time for level in levels]
    weights = extrapolation_weights(new.time, times)
    rate = bdf_weights(new.time, times[:-1])[0]
    share = step.error_constant / (rate * (new.time - times[-1]))
    gain = larger(1.0, share * (1 + sum(map(abs, weights))))  # by which the estimate amplifies the levels' rounding
    norms = model.cached(Norms)
    scales = _scales(step.plan, new.time - times[0], rates, norms, data)
    totals = _totals(model, new, [level.evolving for level in levels], weights, step.splitting_error)
    moments = {name: _Moments.of(totals[name]) for name in new.evolving}

    def estimate(name: str, error: float, defect: float, change: float, size: float, noise: float) -> Estimate:
        rounding = norms.rounding * moments[name].size
        scale = scales.get(name, 0.0)
        negligible = min(_NEGLIGIBLE * norms.rounding, _MOST_NEGLIGIBLE) * scale
        return Estimate(share * error, change, size, defect, noise + gain * rounding + negligible, rounding, scale)

    found = {}
    for name in new.scalars:
        own = moments[name]
        found[name] = estimate(name, own.error, 0.0, own.change, _about_mean(own.size, own.mean), tolerance * own.size)

    own = moments["velocity"]
    splitting = share * (step.divergent + sum(abs(weight) * size for weight, size in zip(weights, divergent)))
    buoyant = sum(speed * moments[name].size for name, speed in step.plan.buoyant_speeds.items())
    noise = norms.noise(totals["pressure"][0] ** 0.5, step.plan.response) + splitting + norms.rounding * buoyant
    noise += tolerance * own.shifted
    if _STREAM not in totals:
        found = {"velocity": estimate("velocity", own.error, own.defect, own.change, own.size, noise)} | found
    else:
        # The solves may leave their tolerance of the stream's change, in any shape.
        noise += tolerance * own.mean_change
        error = _about_mean(own.error, own.mean_error)
        change = _about_mean(own.change, own.mean_change)
        found["velocity"] = estimate("velocity", error, own.defect, change, own.shifted, noise)
        gained = length(*(now - then for now, then in zip(totals[_STREAM], first_stream)))
        found[_STREAM] = estimate("velocity", own.mean_error, 0.0, own.change, own.shifted + gained, noise)
    return _capped_as_smooth(found, rates, norms) if any(term.rough_in_time for term in model.terms) else found


@replayed
def _totals(
    model: Model, new: TimeLevel, levels: list[dict[str, Tensor]], weights: list[float], splitting_error: Tensor | None
) -> dict[str, list[float]]:
    """The `_moments` of each field, the pressure's mean square, and the stream if there is one."""
    norms = model.cached(Norms)
    stream = model.momentum.stream(new.velocity)
    shares = {"pressure": norms.square("pressure", new.pressure)}
    for name, values in new.evolving.items():
        earlier = tuple(level[name][:, None] for level in levels)
        defects = (splitting_error[:, None],) if name == "velocity" and splitting_error is not None else ()
        shift = stream[:, None] if name == "velocity" and stream is not None else 0.0
        one = model.equations[name].space.one
        shares[name] = _moments(values[:, None], earlier, tuple(weights), defects, shift, one, norms.weights[name])
    if stream is not None:
        shares[_STREAM] = stream / model.mesh.communicator.size
    return norms.totals(shares)


class _Moments(NamedTuple):
    """Root mean squares over the domain, and then the lengths of some means. See `_moments`."""

    error: float
    change: float
    size: float
    defect: float
    shifted: float
    mean_error: float
    mean_change: float
    mean: float

    @classmethod
    def of(cls, sums: list[float]) -> "_Moments":
        roots = [square**0.5 for square in sums[:5]]
        return cls(*roots, *(length(*sums[5 + place :: 3]) for place in range(3)))


@pointwise
def _moments(new: Any, earlier: Any, extrapolation: Any, defects: Any, shift: Any, one: Any, weights: Any) -> Any:
    """The mean squares of a field's error, its change, itself, the splitting's `defects`, and itself less a `shift`.

    Then, for each component, the means of the first three. The fields are (components, 1, dofs).
    """
    error = new - sum(weight * level for weight, level in zip(extrapolation, earlier))
    change = new - earlier[0]
    shifted = new - shift * one
    squares = [(each * each).sum(0) for each in (error, change, new)]
    squares += [sum((each * each).sum(0) for each in defects), (shifted * shifted).sum(0)]
    means = [each[component] * one for component in range(len(new)) for each in (error, change, new)]
    return Sums(*(weights * density for density in (*squares, *means)))


def _about_mean(size: float, mean: float) -> float:
    """The root mean square about the mean."""
    return larger(size * size - mean * mean, 0.0) ** 0.5


def _capped_as_smooth(found: dict[str, Estimate], rates: Rates, norms: Norms) -> dict[str, Estimate]:
    """With no more error than a smooth motion of each field's change has. Ripples are the mesh's, so no step helps.

    The velocity's ripples are the larger, since it follows the gap's width.
    Below the speed of diffusion it counts for little. All ripples are large while a phase is a few cells wide.
    """
    capped = {}
    for name, each in found.items():
        size = each.size
        if name in ("velocity", _STREAM):
            size = 4 * larger(size, 0.1 * rates.diffusive * norms.width)
        size *= larger(1.0, _ROUGH * rates.roughness.get(name, 0.0))
        smooth = _SMOOTH * each.change * (each.change / size) ** 2 if size else each.error
        share = chosen(each.error > smooth, quotient(smooth, each.error, 1.0), 1.0)
        capped[name] = replace(each, truncation=share * each.truncation, splitting=share * each.splitting)
    return capped


def with_divergence_as_noise(
    found: dict[str, Estimate], levels: Sequence[TimeLevel], model: Model
) -> dict[str, Estimate]:
    """With the `levels`' divergent parts as noise. After a sudden start they fade from step to step, at any length."""
    basis = model.continuity.basis
    potentials = [level.potential for level in levels if level.potential is not None]
    squares = (basis.gradients(each).square().sum((0, 1)) for each in potentials)
    divergent = sum(float(basis.points.mean(each).sqrt()) for each in squares)
    velocities = found.keys() - model.scalars.keys()
    return found | {name: replace(found[name], noise=found[name].noise + divergent) for name in velocities}
