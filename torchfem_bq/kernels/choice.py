"""The choice between the fused kernels and their twins in torch."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.codegen.trust import REVERSING, RUNTIMES, runtime_of
from torchfem_bq.fem.basis import BasisAt, basis_at
from torchfem_bq.fem.operator import Action, Operator, own_action, total_action
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.form import Form
from torchfem_bq.kernels.basis import fused_basis_at
from torchfem_bq.kernels.form import Test, fused_operator, twin_operator
from torchfem_bq.kernels.geometry import cells_of
from torchfem_bq.kernels.reversible import ReversibleOperator
from torchfem_bq.kernels.schwarz import fused_schwarz
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.schwarz import CellSystems, Schwarz
from torchfem_bq.linalg.sparse import Pattern

KERNELS = ("auto", "fused", "torch", "compiled")  # The last is another name for "torch".


def is_fused(choice: str, device: torch.device) -> bool:
    """Whether a choice of kernels means the fused ones on a device."""
    if choice not in KERNELS:
        raise unknown("choice of kernels", choice, KERNELS)
    if choice == "fused" and device.type != "cpu" and device.type not in RUNTIMES:
        raise InputError(f'the fused kernels need the CPU or CUDA: use kernels = "torch" on {device}')
    return choice in ("auto", "fused") and (device.type == "cpu" or runtime_of(device) is not None)


class Kernels:
    """Makes an equation's operators in the mesh's precision, and in the `fast` one that iterations may use.

    Iterations should be `asynchronous` with their looks at a number, unless those are free: on the CPU, or in a graph.
    """

    def __init__(self, equation: TransportEquation, choice: str) -> None:
        points = equation.mesh.points
        self._equation = equation
        self._built: dict[Any, Any] = {}
        self.full = points.dtype
        self.fused = is_fused(choice, points.device)
        self.asynchronous = not self.fused or (not points.is_cpu and equation.mesh.part is not None)
        self.basis_at: BasisAt = fused_basis_at if self.fused else basis_at
        self.fast = torch.float32 if self.fused else self.full

    def schwarz(self, form: Form, facets: Tensor) -> Map:
        """This rank's share of Schwarz for a symmetric form, plus the blocks `facets` on the diagonal."""
        equation = self._equation
        operator = self.operator(form, self.fast, packed=True)
        dofs = equation.basis.dofs
        size = equation.space.size
        nodes = cells_of(form.points, self.fast).nodes(equation.space, equation.components) if self.fused else None
        order = nodes.order if nodes else slice(None)
        pattern = Pattern(dofs, dofs, (size, size))
        values = facets.new_empty(len(pattern.columns), *facets.shape[:2], dtype=torch.float32)
        for component in range(equation.components):
            columns = [operator.column(component, function).float() for function in range(len(dofs))]
            values[:, :, component] = pattern.sum(torch.stack(columns, 2)).T
        if equation.mesh.part:
            equation.space.index_map.halo_sum_entries(values, pattern.rows(), pattern.columns.long())
        own = dofs.new_empty(size).scatter_(0, dofs.flatten(), pattern.positions.diagonal().T.flatten())
        values[own] += ((facets + facets.transpose(0, 1)) / 2).permute(2, 0, 1).float()
        projectors = equation.constraints.nodal_projectors().permute(2, 0, 1).float()
        diagonal = values[own].diagonal(dim1=1, dim2=2).T
        diagonal = torch.where(diagonal > 0, diagonal, 1).contiguous()  # It is zero inside solids.
        overlaps = equation.basis.scatter(values.new_ones(dofs.shape))
        systems = CellSystems(values, pattern.positions[order][:, order], dofs[order], projectors, diagonal, overlaps)
        return fused_schwarz(systems, nodes) if nodes else Schwarz(systems)

    def operator(
        self, form: Form, dtype: torch.dtype, space: Space | None = None, test: Test | None = None, packed: bool = False
    ) -> Operator:
        """That of a linear form, on the equation's space or on another. The `test` functions may differ.

        Its coefficients should be `packed` if it will be applied many times.
        """
        space = space or self._equation.space
        if self.fused and not isinstance(form, Coupling):
            return fused_operator(form, space, dtype, self._built, test, packed)
        return twin_operator(form, space, test[0] if test else None)

    def action(self, forms: Sequence[Form], dtype: torch.dtype | None = None, packed: bool = False) -> Action:
        """That of the sum of linear forms, on all ranks."""
        return partial(total_action, self._operators(forms, dtype or self.full, packed))

    def share(self, forms: Sequence[Form]) -> Action:
        """This rank's share of that."""
        return partial(own_action, self._operators(forms, self.full))

    def _operators(self, forms: Sequence[Form], dtype: torch.dtype, packed: bool = False) -> list[Operator]:
        if not torch.is_grad_enabled():
            return [self.operator(form, dtype, packed=packed) for form in forms]
        if not REVERSING.get():
            return [self.twin(form) for form in forms]
        space = self._equation.space
        return [ReversibleOperator(form, self.basis_at(space, form.points)) for form in forms]

    def twin_action(self, forms: Sequence[Form]) -> Action:
        return partial(total_action, [self.twin(form) for form in forms])

    def twin(self, form: Form) -> Operator:
        """A form's operator in torch, which suits a single use too."""
        return twin_operator(form, self._equation.space)
