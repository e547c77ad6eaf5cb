"""Where a mesh of simplices is bisected, so that the results that are least sure gain most."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchfem_bq.case.schema import Case
from torchfem_bq.flow.solution import Solution
from torchfem_bq.mesh.bisection import bisection
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.runs.report import Report, numbers
from torchfem_bq.solvers.steady.indicators import error_indicators

_GROWTH = 2  # of the number of cells from level to level, at least
_SHARE = 0.1  # of the cells, which one round marks at most
_NEAR_THE_WORST = 0.03  # The indicator of a marked cell is at least so much of the largest one, or
_LEAST_SHARE = 0.02  # it is among this share of the cells.


def marks_for(state: Solution, case: Case, weights: Mapping[str, float]) -> list[Tensor]:
    """The cells of each round of bisection, for the goal that is the sum of some results with these `weights`."""
    fields = state.gathered()

    def on_whole_mesh() -> list[Tensor]:
        """Autograd does not pass between ranks."""
        whole = Solution(state.model.global_model, state.time, fields)
        report = Report(case, whole)

        def goal(state: Solution) -> Tensor:
            results = dict(numbers(report.summary(state, {})))
            return torch.stack([weight * results[name] for name, weight in weights.items()]).sum()

        indicators = error_indicators(whole, goal if weights else None, case.solver.linear or "auto")
        return _rounds(whole.model.mesh.to("cpu"), indicators.cpu())

    return state.model.mesh.communicator.from_root(on_whole_mesh)


def _rounds(mesh: Triangulation, indicators: Tensor) -> list[Tensor]:
    """Each round marks the worst cells, and guesses their children's errors. So a singular point is cut many times."""
    wanted = _GROWTH * len(mesh.cells)
    rounds = []
    while len(mesh.cells) < wanted:
        count = len(indicators)
        bad = int((indicators > _NEAR_THE_WORST * indicators.max()).sum())
        # Keeping the mesh conforming cuts several cells for each that is marked.
        missing = (wanted - count) / mesh.dim
        chosen = math.ceil(max(min(bad, _SHARE * count, missing), _LEAST_SHARE * count))
        marked = torch.zeros_like(indicators, dtype=torch.bool).index_fill_(0, indicators.topk(chosen).indices, True)
        mesh, parents = bisection(mesh, marked)
        indicators = (indicators / parents.bincount() ** (1 + 2 / mesh.dim))[parents]
        rounds.append(marked)
    return rounds
