"""The fused operator of the transport form: tables and packed data for its kernel."""

from functools import partial
from typing import Protocol

import basix
import numpy as np
import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.projection import Fluctuation, coarse_basis
from torchfem_bq.fem.quadrature import Quadrature, reference_rule
from torchfem_bq.fem.tables import lagrange, line_nodes
from torchfem_bq.kernels.cpu.batches import Batches
from torchfem_bq.kernels.cpu.contraction import ROWS, folded
from torchfem_bq.kernels.cpu.simd import Sizes
from torchfem_bq.kernels.cpu.transport_kernel import transport


class Coefficients(Protocol):
    """What the kernel reads of `flow.forms.Transport`."""

    @property
    def reaction(self) -> Tensor: ...
    @property
    def diffusivity(self) -> Tensor: ...
    @property
    def wind(self) -> Tensor: ...
    @property
    def grad_div(self) -> Tensor | float: ...
    @property
    def streamline(self) -> Tensor | None: ...


class FusedTransport:
    """All that stays the same from one time step to the next. `operator` adds the coefficients."""

    def __init__(
        self,
        basis: Basis[Quadrature],
        components: int,
        fluctuation: Fluctuation | None,
        dtype: torch.dtype,
        symmetric: bool = False,
    ):
        self.basis = basis
        self.components = components
        self.batches = batches = Batches(basis.space, components, dtype)
        element = basis.space.element
        rule = basis.points
        dim = element.cell.dim
        points = len(rule.reference)
        tensor = not element.cell.simplex
        coarse_degree = fluctuation.degree if fluctuation else -1
        coarse = coarse_basis(element.cell.kind, coarse_degree, rule.reference)
        line = reference_rule(basix.CellType.interval, element.quadrature_degree)[0]
        self.sizes = Sizes(
            dim=dim,
            components=components,
            lanes=batches.lanes,
            tensor=tensor,
            symmetric=symmetric,
            functions=element.size,
            bubbles=element.bubbles,
            points=points,
            line_nodes=element.degree + 1,
            line_points=len(line),
            line_coarse=coarse_degree + 1,
            lps=fluctuation is not None,
            coarse=coarse.shape[1],
            all_coarse=components * coarse.shape[1],
            local=components * element.size,
            jet=components * (1 + dim) * points,
            stream=components * points,
            gradient=components * dim,
            dense_sums=components * ROWS,
        )
        slopes = lagrange(line[:, 0], line[:, 0], derivative=1)
        bubbles = np.zeros((points, 0))
        if element.bubbles:
            bubbles = element.tabulate(rule.reference)[0, :, -element.bubbles :]
        if tensor:
            values = lagrange(line_nodes(element.lagrange), line[:, 0])
            coarse = coarse_basis(basix.CellType.interval, coarse_degree, line)
        else:
            values = element.tabulate(rule.reference).reshape(-1, element.size)
        arrange = folded if tensor else np.asarray
        tables = (
            *map(arrange, (values, values.T, slopes, slopes.T)),
            bubbles,
            *map(arrange, (coarse, coarse.T)),
            rule.reference_weights[:, None],
        )
        determinant = rule.determinant if rule.support is None else rule.determinant * rule.support
        geometry = torch.cat([rule.inverse_jacobian.flatten(0, 1), determinant[None]]).transpose(0, 1)
        gram = fluctuation.inverse_gram if fluctuation else rule.weights.new_zeros(0, 0, batches.cells)
        self.arguments = (
            *(
                torch.from_numpy(np.pad(t, ((0, -len(t) % ROWS), (0, 0)))).to(dtype).contiguous().numpy()
                for t in tables
            ),
            batches.pack(geometry),
            batches.pack(gram[np.tril_indices(len(gram))]),
        )

    def operator(self, form: Coefficients) -> "FusedOperator":
        return FusedOperator(self, form)


class FusedOperator:
    """A `fem.operator.Operator`."""

    def __init__(self, fixed: FusedTransport, form: Coefficients) -> None:
        self.basis = fixed.basis
        self.components = fixed.components
        self._batches = fixed.batches
        pack = fixed.batches.pack
        x = fixed.basis.points.x
        material = torch.stack(torch.broadcast_tensors(form.reaction, form.diffusivity, x[0, :1])[:2], 1)
        self._kernel = partial(
            transport,
            fixed.sizes,
            *fixed.arguments,
            x.new_full((1,), float(form.grad_div), dtype=fixed.batches.dtype).numpy(),
            pack(form.wind.expand_as(x)),
            pack(material),
            pack(x[:0, 0] if form.streamline is None else form.streamline[:, 0]),
        )

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self.basis.space.index_map.halo_sum(self.share(coefficients))

    def share(self, coefficients: Tensor) -> Tensor:
        return self._batches.run(self._kernel, coefficients)

    def column(self, component: int, function: int) -> Tensor:
        return self._batches.run_on_cells(self._kernel, component, function)
