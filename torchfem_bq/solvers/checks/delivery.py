"""Whether the sources, forces and fluxes that cannot be made exact have delivered their true totals."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchfem_bq.flow.data.loads import Load
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution

_OFF = 0.01  # of the gross amount
_TOLERANCE = 1e-3
_SAMPLES = 12
_KEPT = 256  # times of steps, at least, from which the samples are chosen


class Deliveries:
    """Data that change in time are sampled when a run ends, at some of its steps. So no step pays for it."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._stride = 1
        self._steps = 0
        self._checked = 0  # the number of steps at the last check

    def observe(self, time: float) -> None:
        if self._steps % self._stride == 0:
            self._times.append(time)
        self._steps += 1
        if len(self._times) >= 2 * _KEPT:
            self._times = self._times[::2]
            self._stride *= 2

    def recheck(self) -> None:
        """The data have changed, so the next check is due at once."""
        self._checked = 0

    def doubts(self, state: Solution) -> Iterator[tuple[str, str]]:
        """A program may run a few steps at a time. It gets a check whenever their number has doubled."""
        if self._steps < 2 * self._checked:
            return
        self._checked = self._steps
        for load in _uncertain(state.model):
            times = self._times[1:] if "t" in load.given.variables else []
            samples = [(time, _shortfall(load, state, time)) for time in _active(load, state, times) or [state.time]]
            if sum(each[2] for _, each in samples) > _OFF * sum(each[3] for _, each in samples):
                time, (delivered, true, gap, gross) = max(samples, key=lambda sample: sample[1][2])
                unit = state.model.units.heat_capacity if ".heat_" in load.given.name else 1.0
                when = f" at t = {time:g}" if times else ""
                yield (
                    f"total of {load.given.name}",
                    f"the mesh does not resolve {load.given.name}: its total{when} is {delivered * unit:.4g}, "
                    f"where the true one is {true * unit:.4g}, so it is off by "
                    f"{gap / (abs(true) if abs(true) > gap / 100 else gross):.0%}. "
                    "Refine the mesh where it is narrow, or let it jump only on facets",
                )


def _uncertain(model: Model) -> list[Load]:
    loads = [value for term in model.terms for value in vars(term).values() if isinstance(value, Load)]
    return [load for load in loads if load.is_uncertain]


def _active(load: Load, state: Solution, times: list[float]) -> list[float]:
    """Times that are spread over those at which the data are on, so that a short pulse has some too."""
    if len(times) <= _SAMPLES:
        return times
    sizes = torch.stack([load.size(*_fields_and_means(load, state, time)) for time in times]).cpu().double()
    shares = (sizes - sizes.min()).sqrt()
    shares = (shares + 0.1 * shares.mean()).cumsum(0) if shares.any() else torch.arange(1.0, len(times) + 1).to(sizes)
    # Multiples of the golden ratio fall in step with no motion over a regular mesh.
    marks = (torch.arange(1, _SAMPLES + 1).to(sizes) * 0.6180339887) % 1 * shares[-1]
    return [times[index] for index in torch.searchsorted(shares, marks).unique().tolist()]


def _shortfall(load: Load, state: Solution, time: float) -> list[float]:
    return load.shortfall(*_fields_and_means(load, state, time), _TOLERANCE).tolist()


def _fields_and_means(load: Load, state: Solution, time: float) -> tuple[FieldValues, dict[str, Tensor]]:
    """The fields at that time, and the present means in each cell or facet of the variables that the data read."""
    fields = replace(state.evaluated.on_points(load.rule), time=time)
    shares = load.rule.mesh.tensor(load.rule.reference_weights / load.rule.reference_weights.sum())
    variables = fields.variables(load.given).items()
    return fields, {name: (shares[:, None] * values).sum(-2) for name, values in variables}
