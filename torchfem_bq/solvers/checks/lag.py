"""Whether a viscosity that depends on the velocity may be taken at the extrapolated one."""

from collections.abc import Iterator

import torch

from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.variables import strain_rate
from torchfem_bq.replay.functions import replayed

_LARGEST = 0.03  # of the time mean of the viscous dissipation's error


class ViscosityLag:
    """A fluid with a yield stress stays frozen for several such steps, while their estimates of error see nothing."""

    changing = ("_error", "_duration")

    def __init__(self) -> None:
        self._error = 0.0
        self._duration = 0.0

    def observe(self, state: Solution, forecast: Solution, length: float) -> None:
        """Compare the viscosity of a step's `state` with that of its `forecast`."""
        self._error += length * _error_of_dissipation(state, forecast)
        self._duration += length

    def doubts(self) -> Iterator[tuple[str, str]]:
        """Notices, each with its topic."""
        if self._error > _LARGEST * self._duration:
            share = self._error / self._duration
            yield (
                "viscosity",
                f"the steps are too long for this time scheme, whose viscosity lags by {share:.0%} on average: "
                'leave out the step, so that error control sets it, or use the time scheme "auto"',
            )


@replayed
@torch.no_grad()
def _error_of_dissipation(state: Solution, forecast: Solution) -> float:
    model = state.model
    squares = strain_rate(state.evaluated.u.grad) ** 2
    true, lagged = (model.momentum.diffusivity(each.evaluated) for each in (state, forecast))
    gap = model.quadrature.integrate((lagged - true).abs() * squares)
    size = model.quadrature.integrate(true.maximum(lagged) * squares)
    return (gap / size).nan_to_num(0).item()
