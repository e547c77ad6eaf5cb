"""Step-size control."""

import math
from dataclasses import dataclass

from timestepping.arithmetic import smaller


@dataclass(frozen=True)
class CflController:
    """Keeps the CFL number at `target`: the step shrinks at once, and grows by at most `growth` each time.

    Variable-step BDF2 is zero-stable only for step ratios below 1 + sqrt(2) (Grigorieff 1983).

    Args:
        target: The CFL number.
        max_step: The longest step.
        growth: The largest ratio of one step to the last.

    Examples:
        >>> CflController(target=0.5).propose(step=0.1, frequency=10)
        0.05
    """

    target: float
    max_step: float = math.inf
    growth: float = 1.2

    def __post_init__(self) -> None:
        if not (self.target > 0 and self.max_step > 0):
            raise ValueError("the CFL target and the largest step must be positive")
        if not 1 <= self.growth < 1 + math.sqrt(2):
            raise ValueError("growth must be at least 1 and below 1 + sqrt(2), or BDF2 is unstable")

    def limit(self, frequency: float) -> float:
        """The longest step allowed when a step of length 1 has the CFL number `frequency`."""
        return smaller(self.max_step, self.target / frequency if frequency > 0 else math.inf)

    def propose(self, step: float, frequency: float) -> float:
        """The step to follow one of length `step`."""
        return smaller(self.growth * step, self.limit(frequency))
