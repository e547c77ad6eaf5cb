"""The history of a run, and the scheme that continues it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from torch import Tensor

from timestepping import Bdf, TimeLevel
from timestepping.history import Weights
from torchfem_bq.base.context import set_to
from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.codegen.pointwise import pointwise, weighted_sum
from torchfem_bq.codegen.trust import FUSING
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.boundaries.exterior import subcritical_scalars
from torchfem_bq.flow.hydrostatics import background_at, background_of
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.timescales import Rates, diffusion_speed
from torchfem_bq.kernels.choice import is_fused
from torchfem_bq.replay.trees import record
from torchfem_bq.solvers.levels import level_of
from torchfem_bq.solvers.transient.control.settling import Settling
from torchfem_bq.solvers.transient.scheme import Settings
from torchfem_bq.solvers.transient.schemes import scheme_for
from torchfem_bq.solvers.transient.step import Plan, Step

record(TimeLevel)


@record
@dataclass(frozen=True)
class FusedBdf(Bdf):
    """Backward differences whose weights are one small tensor, and whose sums over the levels take one pass each."""

    _weights: dict[float, Weights] = field(default_factory=dict, init=False, compare=False)

    def weights(self, time: float) -> Weights:
        if time not in self._weights:
            length, rate, *by_level = super().weights(time)
            numbers = _filled(self.levels[0].velocity.new_zeros(1, 1), (length, rate, *chain(*by_level)))
            self._weights[time] = Weights(*numbers[:2, 0, 0], *numbers[2:].split(list(map(len, by_level))))
        return self._weights[time]

    def combined(self, weights: Tensor, values: Sequence[Tensor]) -> Tensor:
        return weighted_sum(weights, tuple(values))


@pointwise
def _filled(zero: Any, numbers: Any) -> Any:
    """A kernel writes them, since a copy from the host would make that wait for a GPU."""
    return stack([zero + number for number in numbers])


class Stepper:
    """Takes steps by a `scheme` from its `levels`, which are measured from the `background`.

    The levels are newest first, and the `reactions` belong to the newest.
    """

    background: Background
    levels: tuple[TimeLevel, ...]
    reactions: dict[str, Tensor]
    settling: Settling
    changing = ("levels", "reactions", "background")

    def __init__(
        self,
        start: Solution,
        scheme: str,
        rotational: bool,
        tolerance: float,
        kernels: str,
        time_tolerance: float | None = None,
    ) -> None:
        self.model = start.model
        build = scheme_for(self.model, scheme, rotational, controlled=time_tolerance is not None)
        slowest = float(diffusion_speed(start))
        self.settings = Settings(self.model, tolerance, time_tolerance, kernels, rotational, slowest)
        self.scheme = build(self.settings)
        self._fresh_scheme = self.scheme.snapshot()

    @property
    def newest(self) -> TimeLevel:
        return self.levels[0]

    def history(self, restart: bool = False) -> Bdf:
        """The levels that the next step is taken from. One before a jump in the data is of no use after it."""
        order = self.scheme.order
        return FusedBdf(self.levels[: 1 if restart else order], order)

    def begin(self, start: Solution, step: float) -> None:
        """Begin a history, with what follows from the start's other fields. The scheme forgets any earlier one."""
        background = background_of(start)
        level = level_of(start, background)
        exterior = {name: level.scalars[name] for name in subcritical_scalars(start)}
        background = replace(background, exterior=exterior)
        self.scheme.restore(self._fresh_scheme)
        self.levels = (self.scheme.start(level, background, step, start.pressure is not None),)
        self.background = background
        self.reactions = {}
        self.settling = Settling(start, self.scheme.iterates)

    def attempt(self, time: float, restart: bool, rates: Rates) -> Step:
        """A step to `time`, which is not yet part of the history."""
        length = time - self.newest.time
        response = 1 / (1.5 / length * rates.inertia + rates.braking)
        speeds = {name: buoyancy * response for name, buoyancy in rates.buoyancy.items()}
        stabilised = self.settling.since <= self.newest.time
        plan = Plan(time, restart, stabilised, response=response, buoyant_speeds=speeds)
        return self.scheme.attempt(self.history(restart), plan, self.background, rates)

    def replay(self, plan: Plan) -> Step:
        """The step of a plan, without any choices."""
        return self.scheme.replay(self.history(plan.restart), plan, self.background)

    def accept(self, step: Step) -> None:
        self.levels = self.history(step.plan.restart).advanced(step.level).levels
        self.reactions = step.reactions

    def fusing(self) -> AbstractContextManager[bool]:
        """Within this, pointwise functions follow the choice of kernels on a GPU too."""
        return set_to(FUSING, is_fused(self.settings.kernels, self.model.mesh.points.device))

    def fork(self) -> "Stepper":
        """A stepper that goes on from here by itself."""
        other = copy(self)
        other.scheme = self.scheme.fork()
        other.reactions = {}
        return other

    def snapshot(self) -> dict[str, Any]:
        return {
            **self.scheme.snapshot(),
            **self.settling.snapshot(),
            "levels": [vars(level) for level in self.history().levels],
            "offsets": {name: offset.item() for name, offset in self.background.offsets.items()},
            "exterior": dict(self.background.exterior),
            "balanced force": self.background.force,
            "reactions": self.reactions,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.scheme.restore(snapshot)
        self.settling.restore(snapshot, self.scheme.iterates)
        self.levels = tuple(TimeLevel(**level) for level in snapshot["levels"])
        offsets = {name: self.model.mesh.tensor(offset) for name, offset in snapshot["offsets"].items()}
        self.background = background_at(self.model, offsets, snapshot["exterior"], snapshot.get("balanced force"))
        self.reactions = snapshot["reactions"]
