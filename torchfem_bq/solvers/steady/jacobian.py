"""Assembly of the derivative of a steady system."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.expressions.inputs import unwatched
from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.linearise import Tracked, cell_matrices
from torchfem_bq.fem.operator import Trial
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.term import Term, grouped
from torchfem_bq.linalg.sparse import BlockPattern
from torchfem_bq.solvers.steady.system import Block, System

Place = tuple[str, Basis[Any]]  # a field's name, and its basis at a term's points


class Jacobian:
    """The derivative of a block's residuals by its own unknowns. The pattern is found on the first call.

    If `lagged`, the terms' `old` fields are held fixed, which gives the matrix of the fixed-point map. `terms` may
    stand in for those of the system. `system` may be replaced by one with the same `spans`, and the `terms` too.
    """

    wavenumber = 0.0  # of the change that it is the derivative by

    def __init__(self, system: System, block: Block, *, lagged: bool = False, terms: Sequence[Term] = ()) -> None:
        self.system = system
        self._names = block
        self._lagged = lagged
        self.terms = terms
        self._span = system.span(block)
        self._pattern: BlockPattern | None = None
        self._model: Model | None = None  # that which the pattern is known to fit
        self._digest = b""

    def recheck_pattern(self) -> None:
        """Have the next call check the pattern, since the terms may now read other fields."""
        self._model = None

    @unwatched()
    @torch.enable_grad()
    def __call__(self, y: Tensor) -> Any:
        """The matrix, as SciPy's CSR in float64."""
        size = self._span.stop - self._span.start
        blocks: Any = self._blocks(y.detach())
        if self._pattern is None or self._model is not self.system.model:
            blocks = list(blocks)
            indices = [(self._index(*test), self._index(*trial)) for test, trial, _ in blocks]
            digest = _digest(indices)
            if self._pattern is None or digest != self._digest:
                self._pattern = BlockPattern(indices, size)
            self._model = self.system.model
            self._digest = digest
        values = self._pattern.sum(matrices for _, _, matrices in blocks)
        entries = values.detach().cpu().to(torch.promote_types(values.dtype, torch.float64))
        arrays = (entries.numpy(), self._pattern.columns, self._pattern.starts)
        return scipy.sparse.csr_array(arrays, shape=(size, size))

    def _blocks(self, y: Tensor) -> Iterator[tuple[Place, Place, Tensor]]:
        """The cell matrices of each pair of a test and a trial field. Terms on the same points share their passes."""
        system = self.system
        functions = system.functions(y)
        terms = [term for term in self.terms or system.terms if term.equation in self._names]
        for group in grouped((term for term in terms if term.role != "reaction"), lambda term: term.pointwise):
            first = group[0]
            old = system.field_values(functions).on_points(first.points, first.neighbours)
            new = replace(old, make_trial=partial(self._trial, first.pointwise), trials=[])
            for name in dict.fromkeys(term.equation for term in group):
                test = basis_at(functions[name].space, first.points)
                parts = [term.integrand(new, old if self._lagged else new) for term in group if term.equation == name]
                tracked = {each: field for field, each in new.trials if isinstance(each, Tracked)}
                for trial, matrices in cell_matrices(parts, test, list(tracked), first.pointwise, self.wavenumber):
                    rows = (name, test)
                    columns = (tracked[trial], trial.basis)
                    yield rows, columns, self._along_unknowns(matrices, rows, columns)

    def _trial(self, pointwise: bool, name: str, basis: Basis[Any], coefficients: Tensor) -> Trial:
        local = basis.gather(coefficients)
        return Tracked(basis, local, pointwise, self.wavenumber) if name in self._names else Trial(basis, local)

    def _along_unknowns(self, matrices: Tensor, rows: Place, columns: Place) -> Tensor:
        """From the axes to the directions of the unknowns, as at a curved slip wall."""
        if (frames := self.system.unknowns[rows[0]].frames) is not None:
            matrices = _turned(matrices, frames[:, :, rows[1].dofs])
        if (frames := self.system.unknowns[columns[0]].frames) is not None:
            turned = _turned(matrices.movedim((2, 3), (0, 1)), frames[:, :, columns[1].dofs])
            matrices = turned.movedim((0, 1), (2, 3))
        return matrices

    def _index(self, name: str, basis: Basis[Any]) -> Tensor:
        index = self.system.unknowns[name].index[:, basis.dofs].flatten(0, 1)
        return torch.where(index < 0, -1, index + self.system.spans[name].start - self._span.start)


def _digest(indices: list[tuple[Tensor, Tensor]]) -> bytes:
    digest = hashlib.sha256()
    for index in (index for pair in indices for index in pair):
        digest.update(index.cpu().contiguous().numpy().data)
    return digest.digest()


def _turned(matrices: Tensor, frames: Tensor) -> Tensor:
    """Take the rows from the axes to the directions of the unknowns."""
    total = frames[0, :, :, None, None] * matrices[0]
    for axis in range(1, len(frames)):
        total.addcmul_(frames[axis, :, :, None, None], matrices[axis])
    return total
