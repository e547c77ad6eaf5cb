"""Assembly of the derivative of a steady system."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.linearise import Tracked, cell_matrices
from torchfem_bq.fem.operator import Trial
from torchfem_bq.flow.schemes.scheme import Part
from torchfem_bq.linalg.sparse import BlockPattern
from torchfem_bq.solvers.steady.system import System


class Jacobian:
    """The derivative of some parts' residuals by their own unknowns. The pattern is found on the first call.

    If `lagged`, the forms' `old` fields are held fixed, which gives the matrix of the fixed-point map.
    """

    def __init__(self, system: System, parts: Sequence[Part], lagged: bool) -> None:
        self._system, self._parts, self._lagged = system, parts, lagged
        self._names = [name for part in parts for name in part.unknowns]
        self._span = system.span(parts)
        self._pattern: BlockPattern | None = None

    def follow(self, system: System, parts: Sequence[Part]) -> None:
        """Go over to a system that differs only in its data."""
        self._system = system
        self._parts = parts

    @torch.enable_grad()
    def __call__(self, y: Tensor) -> Any:
        """The matrix, as SciPy's CSR in float64."""
        size = self._span.stop - self._span.start
        blocks: Any = self._blocks(y.detach())
        if self._pattern is None:
            blocks = list(blocks)
            self._pattern = BlockPattern([(self._index(*test), self._index(*trial)) for test, trial, _ in blocks], size)
        values = self._pattern.sum(matrices for _, _, matrices in blocks)
        arrays = (values.detach().cpu().double().numpy(), self._pattern.columns, self._pattern.starts)
        return scipy.sparse.csr_array(arrays, shape=(size, size))

    def _blocks(self, y: Tensor) -> Iterator[tuple[tuple[str, Basis[Any]], tuple[str, Basis[Any]], Tensor]]:
        system, fields = self._system, self._system.fields(y)
        for term in (term for part in self._parts for term in part.terms if term.role != "fixed"):

            def trial(name: str, basis: Basis[Any], local: Tensor, pointwise: bool = term.pointwise) -> Trial:
                return Tracked(basis, local, pointwise) if name in self._names else Trial(basis, local)

            new = replace(system.at(term, fields), trial=trial)
            tested = term.form(new, system.at(term, fields) if self._lagged else new)
            names = {each: name for name, each in new.made if isinstance(each, Tracked)}
            for name, integrand in tested.items():
                test = basis_at(fields[name].space, term.points)
                for each, matrices in cell_matrices(integrand, test, list(names), term.pointwise):
                    if (frames := system.unknowns[name].frames) is not None:
                        matrices = _turned(matrices, frames[:, :, test.dofs])
                    if (frames := system.unknowns[names[each]].frames) is not None:
                        matrices = _turned(matrices.movedim((2, 3), (0, 1)), frames[:, :, each.basis.dofs])
                        matrices = matrices.movedim((0, 1), (2, 3))
                    yield (name, test), (names[each], each.basis), matrices

    def _index(self, name: str, basis: Basis[Any]) -> Tensor:
        index = self._system.unknowns[name].index[:, basis.dofs].flatten(0, 1)
        return torch.where(index < 0, -1, index + self._system.spans[name].start - self._span.start)


def _turned(matrices: Tensor, frames: Tensor) -> Tensor:
    """Take the rows from the axes to the directions of the unknowns."""
    total = frames[0, :, :, None, None] * matrices[0]
    for axis in range(1, len(frames)):
        total.addcmul_(frames[axis, :, :, None, None], matrices[axis])
    return total
