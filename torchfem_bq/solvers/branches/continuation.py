"""Following a branch of steady states to its end, and then those that cross it, one step at a time."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, Notice, SolveError, integer, notice
from torchfem_bq.expressions.coefficient import TRACING
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.branches.bifurcations import Bifurcation, bifurcations
from torchfem_bq.solvers.branches.curve import Arc, Point, is_steep
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.branches.interval import Interval
from torchfem_bq.solvers.branches.spectrum import GrowthRates, spectrum_at
from torchfem_bq.solvers.branches.stepping import advanced, first_point
from torchfem_bq.solvers.branches.switching import switched
from torchfem_bq.solvers.checks.audit import audit_steady
from torchfem_bq.solvers.levels import level_of
from torchfem_bq.solvers.stability.corrector import SLIGHT
from torchfem_bq.solvers.stability.modes import described
from torchfem_bq.solvers.stability.pencil import Pencil, Ritz

FAILED = "failed"
_MOST_STEPS = 25  # on one branch, over the least number
_BACK = 0.01  # of the interval: so near to its lower end, a branch that does not reach it has returned
_SAME = 0.25  # of the longest step: the distance within which two branch points are one


@dataclass(frozen=True, eq=False)
class Station:
    """A steady `state` as it is reported. See `api.branches.BranchPoint`."""

    branch: int
    value: float
    state: Solution
    growing: int
    eigenvalue: complex
    kind: str | None = None
    frequency: float = 0.0


@dataclass
class _Progress:
    """All that is needed to go on.

    Attributes:
        point: The last one of the present branch, with its `spectrum`. None if that has ended.
        origin: The first one of the first branch.
        length: That of the next step.
        count: The steps on the present branch.
        junctions: The branch points of the first branch, with the real part of each one's mode in `modes`.
        sides: Those that are still to be followed: the number of a junction, and the sign of its mode.
        ends: For each branch that has ended, its `reason` and its `value`, and a failure's `cause`.
    """

    point: Point | None
    spectrum: GrowthRates
    origin: Tensor
    length: float
    count: int = 0
    junctions: list[Point] = field(default_factory=list)
    modes: list[Tensor] = field(default_factory=list)
    sides: list[list[int]] = field(default_factory=list)
    ends: list[dict[str, Any]] = field(default_factory=list)


class Continuation:
    """It takes at least so many `steps` across the family's interval. `begin` makes one."""

    def __init__(self, family: Family, steps: int, progress: _Progress) -> None:
        self.family = family
        self._steps = steps
        self._longest = 1 / steps
        self._progress = progress

    @classmethod
    @torch.no_grad()
    @set_to(TRACING, False)
    def begin(
        cls, model_at: Callable[[float], Model], interval: Interval, steps: int, start: Solution
    ) -> tuple["Continuation", Station]:
        """From the steady state that is nearest to `start`, whose model is that at the interval's first value."""
        steps = integer("steps", steps, 1, 1000)
        pencil = Pencil(start.model, start)
        family = Family(model_at, interval, pencil.state)
        system = family.system(0.0)
        level = level_of(pencil.state, system.background)
        y = system.fit(level.evolving | {"pressure": system.model.pressure_levels().pinned(level.pressure)})
        sizes = pencil.system.sizes(pencil.y)
        point = first_point(family, y, {name: 0.1 * sizes[name] for name in system.model.scalars}, 1 / steps)
        spectrum = spectrum_at(family, point, 1)
        self = cls(family, steps, _Progress(point, spectrum, point.x, 1 / steps))
        return self, self._audited(self._station(point, spectrum))

    @classmethod
    def restored(cls, family: Family, steps: int, snapshot: Mapping[str, Any]) -> "Continuation":
        parts = {
            "point": snapshot["point"] and Point(**snapshot["point"]),
            "spectrum": GrowthRates(**snapshot["spectrum"]),
            "junctions": [Point(**each) for each in snapshot["junctions"]],
        }
        return cls(family, steps, _Progress(**{**snapshot, **parts}))

    def snapshot(self) -> dict[str, Any]:
        """With the family's anchor, it says all."""
        return asdict(self._progress)

    @property
    def ends(self) -> list[dict[str, Any]]:
        return self._progress.ends

    def is_finished(self, switch: bool) -> bool:
        return self._progress.point is None and not (switch and self._progress.sides)

    @torch.no_grad()
    @set_to(TRACING, False)
    def advance(self) -> list[Station]:
        """The stations of one more step."""
        progress = self._progress
        if (base := progress.point) is None:
            return self._switch()
        try:
            arc, spectrum, length = advanced(self.family, base, progress.spectrum, progress.length, self._longest)
            before = progress.spectrum
            if arc.end.motions != base.motions:
                before = spectrum_at(self.family, replace(base, motions=arc.end.motions), before.growing + 1)
            found = bifurcations(self.family, arc, before, spectrum)
        except (InputError, SolveError) as error:
            self._end(FAILED, base, str(error))
            return []
        stations = []
        for each in found:
            stations.append(self._special(each, arc))
            if each.kind == "branch" and self._has_joined(each):
                self._end("joined", each.point)
                return stations
        stations.append(self._station(arc.end, spectrum))
        progress.point = arc.end
        progress.spectrum = spectrum
        progress.length = length
        progress.count += 1
        if reason := self._reason_to_end(arc):
            self._end(reason, arc.end)
            self._audited(stations[-1])
        return stations

    def _reason_to_end(self, arc: Arc) -> str | None:
        end = arc.end
        is_near = end.place - self.family.interval.lowest < _BACK and not is_steep(end)
        if end.place == 1:
            return "arrived"
        if end.place == self.family.interval.lowest or (is_near and self._is_running_away(arc)):
            return "returned"
        if not self.ends and self._progress.count > 1 and arc.passes(self._progress.origin):
            return "closed"
        return "too long" if self._progress.count >= _MOST_STEPS * self._steps else None

    def _is_running_away(self, arc: Arc) -> bool:
        """Whether the fields grow while the place falls ever more slowly, as on the upper branch of an ignition."""
        first, last = (float(each.tangent[-1]) for each in (arc.start, arc.end))
        growth = 1 + min(self._longest, SLIGHT)
        grows = any(arc.end.sizes[name] > growth * size for name, size in arc.start.sizes.items())
        return first < last < 0 and grows

    def _has_joined(self, found: Bifurcation) -> bool:
        """Keep a branch point of the first branch. A later branch ends at one, and is then known from that side too."""
        progress = self._progress
        if not self.ends:
            progress.sides += [[len(progress.junctions), sign] for sign in (1, -1)]
            progress.junctions.append(found.point)
            progress.modes.append(found.spectrum.modes[found.rank].real.to(found.point.x))
            return False
        assert progress.point is not None
        for number, junction in enumerate(progress.junctions):
            weights = self.family.weights(found.point.sizes)
            if (weights * (found.point.x - junction.x)).norm() < _SAME * self._longest:
                side = (weights**2 * (progress.point.x - junction.x))[:-1] @ progress.modes[number]
                taken = (1, -1) if found.point.motions != junction.motions else (1 if side > 0 else -1,)
                progress.sides = [each for each in progress.sides if each[0] != number or each[1] not in taken]
                return True
        return False

    def _switch(self) -> list[Station]:
        progress = self._progress
        number, sign = progress.sides.pop(0)
        junction = progress.junctions[number]
        try:
            point = switched(self.family, junction, sign * progress.modes[number], self._longest)
            spectrum = spectrum_at(self.family, point, 1)
        except (InputError, SolveError) as error:
            self._end(FAILED, junction, str(error))
            return []
        if point.motions != junction.motions:  # The other side is the same pattern, moved.
            progress.sides = [each for each in progress.sides if each[0] != number]
        progress.point = point
        progress.spectrum = spectrum
        progress.length = self._longest / 4
        progress.count = 0
        first = self._station(junction, spectrum_at(self.family, junction, 1))
        return [replace(first, growing=min(first.growing, spectrum.growing)), self._station(point, spectrum)]

    def _end(self, reason: str, point: Point, cause: str = "") -> None:
        self._progress.point = None
        end = {"branch": len(self.ends) + 1, "reason": reason, "value": self.family.interval.value(point.place)}
        self.ends.append(end | {"cause": cause} if cause else end)

    def _station(self, point: Point, spectrum: GrowthRates) -> Station:
        state = self.family.system(point.place).state(point.x[:-1])
        value = self.family.interval.value(point.place)
        return Station(len(self.ends) + 1, value, state, spectrum.growing, complex(spectrum.eigenvalues[0]))

    def _special(self, found: Bifurcation, arc: Arc) -> Station:
        eigenvalue = complex(found.spectrum.eigenvalues[found.rank])
        frequency = eigenvalue.imag if found.kind == "hopf" else 0.0
        station = replace(self._station(found.point, found.spectrum), kind=found.kind, frequency=frequency)
        with _noticing_at(station.value):
            mode = found.spectrum.modes[found.rank].numpy()
            described(self.family.pencil(found.point.x), [Ritz(eigenvalue, False, mode)])
            if arc.is_straight and found.kind == "branch":
                notice(
                    "this branch point is imperfect: the mesh or the data lack its symmetry, if only slightly. So the "
                    "branches do not quite meet, and its state is interpolated"
                )
        return self._audited(station)

    def _audited(self, station: Station) -> Station:
        with _noticing_at(station.value):
            audit_steady(station.state)
        return station


def ending(end: Mapping[str, Any]) -> str:
    """One of a continuation's `ends`, in words."""
    texts = {
        "arrived": "has arrived at {}",
        "returned": "has turned back, and returned to {}",
        "closed": "is a closed loop, and has come round to {}",
        "joined": "joins the first at {}",
        "too long": "has taken too many steps, and is left at {}: go on from its last state",
        FAILED: "cannot be followed beyond {}",
    }
    text = texts[end["reason"]].format(f"{end['value']:.7g}")
    return ": ".join(filter(None, [f"branch {end['branch']} {text}", end.get("cause")]))


def is_cut_short(end: Mapping[str, Any]) -> bool:
    return end["reason"] in (FAILED, "too long")


@contextmanager
def _noticing_at(value: float) -> Iterator[None]:
    """Put the parameter's value in front of the notices."""
    with warnings.catch_warnings(record=True, action="always", category=Notice) as caught:
        yield
    for each in caught:
        if each.category is Notice:
            notice(f"at {value:.6g}: {each.message}")
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
