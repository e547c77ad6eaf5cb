"""A step that has been taken, and what it takes to take it again."""

from dataclasses import dataclass, field

from torch import Tensor

from timestepping import Level


@dataclass(frozen=True)
class Plan:
    """A step to `time`, by so many `passes` of the pressure correction, or by Newton's method if there are none.

    A `restart` uses the newest level alone. `response` is the speed that a unit of force causes within the step, and
    `lift` the same for a unit of temperature.
    """

    time: float
    restart: bool
    passes: int = 0
    response: float = 0.0
    lift: float = 0.0


@dataclass(frozen=True, eq=False)
class Step:
    """`solutions` are those of its solves, by the equation's name or as "coupled".

    `divergent` is the size of the velocity's gradient part. A step is not `settled` if its iteration was given up.
    """

    plan: Plan
    level: Level
    reactions: dict[str, Tensor]
    iterations: dict[str, int]
    solutions: dict[str, list[Tensor]] = field(default_factory=dict)
    divergent: float = 0.0
    settled: bool = True
