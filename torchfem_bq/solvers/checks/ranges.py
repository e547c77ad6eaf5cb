"""Whether a flow's tables are read within their ranges."""

from collections.abc import Iterable
from dataclasses import replace

import torch

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution


@torch.no_grad()
def check_tables_at(model: Model, times: Iterable[float]) -> None:
    """For the data that do not read the solution, so that a run need not find out at its end."""
    for time in times:
        for data, rule in model.cached(_tabulated):
            if not data.symbols:
                FieldValues(rule, {}, time).coefficient(data)


@torch.no_grad()
def check_tables(state: Solution) -> None:
    """For those that do. A solver's iterates may leave a table's range, but its results must not."""
    for data, rule in state.model.cached(_tabulated):
        if data.symbols:
            replace(state.evaluated.on_points(rule), is_result=True).coefficient(data)


def _tabulated(model: Model) -> list[tuple[Coefficient, Quadrature]]:
    """The data that call a table, each with a rule where it holds."""
    found = [(data, term.points) for term in model.terms if term.on_cells for data in term.data if data.tables]
    return found + [
        (data, model.facet_rule(patch)) for patch in model.patches for data in patch.data.values() if data.tables
    ]
