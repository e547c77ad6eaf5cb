"""The share of a Jacobian that ties distant points together, which is applied and never assembled."""

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.expressions.inputs import unwatched
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.solvers.steady.system import Block, System


class FarCouplings:
    """That of the terms which reach far, on the unknowns of a `block`. `operators` has each with its equation."""

    def __init__(self, system: System, block: Block, operators: list[tuple[str, FormOperator]]) -> None:
        self._system = system
        self._start = system.span(block).start
        self._operators = operators

    @classmethod
    @unwatched()
    @torch.no_grad()
    def of(cls, system: System, block: Block, y: Tensor, transposed: bool) -> "FarCouplings | None":
        """At the unknowns `y`. None if there are no such terms."""
        operators = []
        for term in (term for term in system.terms if term.reaches_far and term.equation in block):
            coupling = term.coupling(system.field_values(system.functions(y)).on_points(term.points))
            assert coupling is not None
            basis = basis_at(system.unknowns[term.equation].space, term.points)
            form = coupling.transposed if transposed else coupling
            operators.append((term.equation, FormOperator(form, basis, form.components)))
        return cls(system, block, operators) if operators else None

    @torch.no_grad()
    def __call__(self, vector: np.ndarray) -> np.ndarray:
        image = np.zeros_like(vector)
        for name, operator in self._operators:
            unknowns = self._system.unknowns[name]
            span = self._system.spans[name]
            own = slice(span.start - self._start, span.stop - self._start)
            coefficients = unknowns.expand(torch.from_numpy(vector[own]).to(unknowns.fixed))
            image[own] += unknowns.restrict(operator(coefficients)).cpu().numpy()
        return image
