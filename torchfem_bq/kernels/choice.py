"""The choice between the fused kernels and their twins in torch."""

from importlib.util import find_spec

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError, unknown
from torchfem_bq.fem.basis import Basis, BasisAt, basis_at
from torchfem_bq.fem.divergence import Divergence
from torchfem_bq.fem.operator import CompiledOperator, FormOperator, Operator
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.forms import Transport
from torchfem_bq.kernels.basis import fused_basis_at
from torchfem_bq.kernels.divergence import FusedDivergence
from torchfem_bq.kernels.schwarz import FusedSchwarz
from torchfem_bq.kernels.transport import FusedTransport
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.schwarz import CellSystems, Schwarz
from torchfem_bq.linalg.sparse import Pattern

KERNELS = ("auto", "fused", "torch", "compiled")


class Kernels:
    """Makes an equation's operators in the mesh's precision, and in the `fast` one that iterations may use."""

    def __init__(self, equation: TransportEquation, choice: str) -> None:
        if choice not in KERNELS:
            raise unknown("choice of kernels", choice, KERNELS)
        points = equation.mesh.points
        if choice == "fused" and points.device.type != "cpu":
            raise InputError(f'the fused kernels run on the CPU only: use kernels = "torch" on {points.device}')
        self._equation = equation
        self.full = points.dtype
        self.fused = choice == "fused" or (choice == "auto" and points.device.type == "cpu")
        self.basis_at: BasisAt = fused_basis_at if self.fused else basis_at
        self.fast = torch.float32 if self.fused else self.full
        # Compiling for CUDA needs Triton, which some builds of torch lack.
        has_triton = points.device.type == "cuda" and find_spec("triton") is not None
        self._plain = CompiledOperator if choice == "compiled" or (choice == "auto" and has_triton) else FormOperator
        if self.fused:
            fluctuation = equation.fluctuation
            self._fused = {
                dtype: FusedTransport(
                    equation.basis, equation.components, fluctuation, dtype, equation.symmetric_stress
                )
                for dtype in {self.full, self.fast}
            }

    def schwarz(self, form: Transport, facets: Tensor) -> Map:
        """This rank's share of Schwarz for a symmetric form, plus the blocks `facets` on the diagonal."""
        equation = self._equation
        operator = self.operator(form, self.fast)
        dofs = equation.basis.dofs
        size = equation.space.size
        order = self._fused[self.fast].nodes.order if self.fused else slice(None)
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
        if not self.fused:
            return Schwarz(systems)
        return FusedSchwarz(systems, self._fused[self.fast].nodes)

    def divergence(self, pressure: Basis[Quadrature], dtype: torch.dtype) -> Divergence:
        """That of the velocity, whose kernels these must be."""
        velocity = self._equation.basis
        return FusedDivergence(velocity, pressure, dtype) if self.fused else Divergence(velocity, pressure)

    def scalar_operator(self, form: Transport, basis: Basis[Quadrature]) -> Operator:
        """That of a form on another space, in the mesh's precision."""
        return FusedTransport(basis, 1, None, self.full).operator(form) if self.fused else FormOperator(form, basis)

    def operator(self, form: Transport, dtype: torch.dtype) -> Operator:
        if self.fused:
            return self._fused[dtype].operator(form)
        return self._plain(form, self._equation.basis, self._equation.components)
