"""What error control learns about explicit steps: how far they can go past their safe limit, and whether they pay."""

from dataclasses import dataclass

from torchfem_bq.solvers.transient.control.accuracy import Estimate

_BOLDEST = 2.5
_BOLDER = 1.02
_WARIER = 0.95
_CRAWL = 1e-3  # a field's relative change in a step. An implicit step would be some thirty times as long.
_PATIENCE = 40  # steps in a row


@dataclass(frozen=True)
class Pace:
    """The `boldness` multiplies the step's safe limit. `slow_steps` counts those in a row that have changed little.

    Viscosity damps the shortest waves, and the fluid is fastest in few places, so longer steps are mostly stable. Where
    they are not, the estimate of the error sees that first.
    """

    boldness: float = _BOLDEST
    slow_steps: int = 0

    @property
    def is_crawling(self) -> bool:
        return self.slow_steps >= _PATIENCE

    def after(self, found: dict[str, Estimate], tolerance: float, bold: bool) -> "Pace":
        """With a step, which was `bold` if it was longer than the safe limit.

        Errors count against the change alone here, or a flow at the edge of stability would never come to rest.
        """
        restless = bold and any(each.error > tolerance * each.change + each.rounding for each in found.values())
        boldness = max(self.boldness * _WARIER, 1.0) if restless else min(self.boldness * _BOLDER, _BOLDEST)
        slow = all(each.change <= _CRAWL * each.size + each.noise for each in found.values())
        return Pace(boldness, self.slow_steps + 1 if slow else 0)
