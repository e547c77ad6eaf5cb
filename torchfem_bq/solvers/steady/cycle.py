"""An approximate solve of one field's convection and diffusion, without its matrix.

Algebraic multigrid on the vertices gives the smooth part. A few steps of GCR (Eisenstat, Elman and Schultz 1983) on the
fused operator then give the rest. They choose their own lengths, so no slivers or winds can make them diverge.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import as_dense, multiply_add, pointwise, ratio
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.form import Form, Function
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.term import integrated
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.multigrid import Multigrid
from torchfem_bq.solvers.steady.cells import CellScales
from torchfem_bq.solvers.steady.vertices import Vertices, diagonal_matrix

_LAST = 1.3  # the length of a last step of Jacobi's, which needs no product. The `diagonal` makes any below 2 safe.
_FAINT = 0.01  # of the rate of diffusion across the domain: a mass that keeps the coarse matrix regular


class Wind(NamedTuple):
    """Its `mean` in each cell, the `rate` at which that passes nodes, and its `outward` speed on each opening."""

    mean: Tensor
    rate: Tensor
    outward: dict[Quadrature, Tensor]

    def times(self, factor: float) -> "Wind":
        outward = {points: factor * speed for points, speed in self.outward.items()}
        return Wind(factor * self.mean, abs(factor) * self.rate, outward)


class Cycle:
    """For a field in the space of `basis`. All is in the precision `kernels.fast`.

    Attributes:
        masses: The sums of the magnitudes in each row of the cells' mass matrices, (functions, cells).
        diagonal: About the same for the whole operator, (1, dofs).
        mass: The mean coefficient of the operator's mass in each cell.
        diffusivity: The same for its diffusion.
        grad_div: The same for its grad-div term.
        matrices: For each component, this rank's share of its matrix on the `vertices`.
    """

    def __init__(self, model: Model, basis: Basis[Quadrature], constraints: Constraints, kernels: Kernels) -> None:
        self._basis = basis
        self._constraints = constraints
        self._kernels = kernels
        self.free = constraints.free.to(kernels.fast)
        self._cells = model.cached(CellScales)
        self.vertices = model.cached(Vertices, basis.space, kernels.fast)
        self._inside = 1.0 if basis.points.support is None else self._cells.fluid.to(kernels.fast)
        self._steps = max(3 * basis.space.element.full_degree - 4, 0)
        self._faint = _FAINT / float(model.mesh.extent.max()) ** 2
        self.masses = self._row_sums(forms.mass)
        self._stiffnesses = self._row_sums(forms.laplacian)
        along_axes = constraints.nodal_projectors().diagonal().T * constraints.free
        self._shares = along_axes[:, self.vertices.nodes].to(self.free)
        self._coarse: list[Map] = []
        self.matrices: list[Any] = []

    def update(self, parts: Sequence[Form], wind: Wind | None = None) -> None:
        """Take the operator that is the sum of some linear forms, the first of which is on the basis' own points.

        Any `Coupling` among them is that of a contact. It convects with the `wind`. The coarse level stays as it is.
        """
        dtype = self._kernels.fast
        cells, *others = parts
        self._operators = [self._kernels.operator(form, dtype, self._basis.space, packed=True) for form in parts]
        self.mass, self.diffusivity = (self._cells.mean(each).abs().to(dtype) for each in cells.sizes)
        self.grad_div = cells.grad_div.to(dtype) if isinstance(cells.grad_div, Tensor) else cells.grad_div
        rate = wind.rate if wind else 0.0
        local = (self.mass + rate) * self.masses + (self.diffusivity + self.grad_div / 2) * self._stiffnesses
        self._contacts = [form for form in others if isinstance(form, Coupling)]
        on_facets = [form for form in others if form.points.cells is not None and not isinstance(form, Coupling)]
        self.diagonal = sum(map(self._facet_sums, on_facets), self._basis.scatter(local[None]))
        self._jacobi = ratio(self.free, self.diagonal)
        self._last_step = _LAST * self._jacobi
        self._on_facets = on_facets
        self._wind = wind

    def assemble(self) -> None:
        """Find the `matrices` of the present operator. A slanted wall resists each component by its share."""
        vertices = self.vertices
        wind = self._wind
        mass = self.mass + self._faint * self.diffusivity * self._cells.fluid.to(self.mass)
        matrix = vertices.matrix(mass * self._inside, self.diffusivity * self._inside, wind.mean if wind else None)
        diagonal = vertices.index_map.halo_sum(self.mass.new_tensor(matrix.diagonal()))
        at_walls = vertices.restricted(self._wall_rates(self._on_facets, wind)).clamp(min=0)[0]
        self._typical = float(vertices.index_map.communicator.max(diagonal.mean())) or 1.0  # There may be no fluid.
        extras = vertices.index_map.owned(at_walls + (1 - self._shares) * diagonal)
        matrix = sum(map(vertices.across, self._contacts), matrix)
        self.matrices = [matrix + diagonal_matrix(extra) for extra in extras]

    def build_multigrid(self, damping: Tensor | None = None) -> None:
        """For the `matrices`, with one more mass as a `damping`. Components with the same constraints share it."""
        index_map = self.vertices.index_map
        self._coarse = []
        for component, (matrix, share) in enumerate(zip(self.matrices, self._shares)):
            if component and not index_map.communicator.any(not share.equal(self._shares[component - 1]))[0]:
                self._coarse.append(self._coarse[-1])
                continue
            free = (share > 0).to(share)
            kept = diagonal_matrix(free)
            matrix = matrix if damping is None else matrix + self.vertices.mass(damping)
            held = diagonal_matrix(index_map.owned(1 - free)) * self._typical
            self._coarse.append(Multigrid(kept @ matrix @ kept + held, free, index_map=index_map))

    def __call__(self, rhs: Tensor) -> Tensor:
        rhs = self._constraints.project(rhs).to(self.free.dtype)
        loads = self.vertices.restricted(rhs).mul_(self._shares > 0)
        coarse = torch.stack([solve(load) for solve, load in zip(self._coarse, loads)])
        x = self._constraints.turn_(self.vertices.prolonged(coarse).mul_(self.free))
        if not self._steps:
            return x
        dots = self._basis.space.index_map.dots
        residual = rhs - self._apply(x)
        earlier: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
        for _ in range(self._steps):
            search = self._jacobi * residual
            image = self._apply(search)
            for other, its_image, weighted, square in earlier[-2:]:
                search, image = _less(search, image, other, its_image, dots((weighted, image)), square)
            weighted = self._jacobi * image
            overlap, square = dots((weighted, residual), (weighted, image))
            x, residual = _advanced(x, residual, search, image, overlap, square)
            earlier = [*earlier[-1:], (search, image, weighted, square)]
        return self._constraints.turn_(multiply_add(self._last_step, residual, x))

    def _apply(self, x: Tensor) -> Tensor:
        first, *others = (as_dense(each.operand(x)) for each in self._operators)
        return self._constraints.turn_(self._basis.space.index_map.halo_sum(sum(others, first)))

    def _wall_rates(self, on_facets: Sequence[Form], wind: Wind | None) -> Tensor:
        """What the facets add to the rows' sums. The coarse convection is not skew, and holds half of the outflow."""
        rates = [(form.points, form.sizes[0]) for form in on_facets]
        rates += [(points, speed / -2) for points, speed in wind.outward.items()] if wind else []
        integrands = [(points, Integrand(rate.expand_as(points.weights)[None])) for points, rate in rates]
        return (torch.zeros_like(self.free[:1]) + integrated(self._basis.space, integrands)).to(self.free)

    def _row_sums(self, function: Function) -> Tensor:
        basis = self._basis
        operator = self._kernels.operator(Form(basis.points, 1, ((function,),)), self._kernels.fast, basis.space)
        columns = (operator.column(0, each)[0].abs() for each in range(len(basis.dofs)))
        return sum(columns, self.free.new_zeros(()))

    def _facet_sums(self, form: Form) -> Tensor:
        basis = basis_at(self._basis.space, form.points)
        weighted = (form.points.weights * form.sizes[0].abs())[:, None]
        return basis.scatter((basis.value_table.abs() * weighted).sum(0, keepdim=True)).to(self.free)


@pointwise
def _less(search: Any, image: Any, other: Any, its_image: Any, overlap: Any, square: Any) -> Any:
    share = ratio(overlap, square)
    return search - share * other, image - share * its_image


@pointwise
def _advanced(x: Any, residual: Any, search: Any, image: Any, overlap: Any, square: Any) -> Any:
    length = ratio(overlap, square)
    return x + length * search, residual - length * image
