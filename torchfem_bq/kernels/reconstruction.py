"""The wind and the pressure that make convection conservative, fused. `fem.reconstruction` has their twins in torch."""

from typing import NamedTuple, cast

import numpy as np
from torch import Tensor

from torchfem_bq.codegen.language import Array, Writer, dot
from torchfem_bq.codegen.pointwise import ratio
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.fem.operator import FieldTrial, Trial
from torchfem_bq.fem.reconstruction import Reconstruction, right_inverse, right_inverse_factors
from torchfem_bq.fem.tables import lagrange, line_nodes
from torchfem_bq.kernels.contraction import multiply, sweeps
from torchfem_bq.kernels.geometry import cells_of, metric_at
from torchfem_bq.kernels.nodes import gather_field
from torchfem_bq.kernels.shapes import Shapes, kernel_order


class FusedReconstruction:
    """Those methods of a `Reconstruction` that a time step calls. Each is one kernel."""

    def __init__(self, twin: Reconstruction) -> None:
        self._twin = twin
        self._cells = cells_of(twin.basis.points, twin.basis.points.x.dtype)
        self._spaces = _Spaces(*(cast(Shapes, self._cells.shapes(each.space)) for each in (twin.basis, twin.coarse)))
        self._nodes = self._cells.nodes(twin.basis.space, 1)
        self._jacobian = self._cells.batches.packed(twin.jacobian.flatten(0, 1))
        self._ordered = self._jacobian, self._jacobian  # the last potential, and the same in the kernel's order

    def wind(self, velocity: Trial, potential: Tensor | None) -> Tensor:
        def twin(field: Tensor, potential: Tensor | None = None) -> Tensor:
            return self._twin.wind(FieldTrial(velocity.basis, field), potential)

        assert isinstance(velocity, FieldTrial)
        space = velocity.basis.space
        options = self._cells.shapes(space), self._spaces, potential is not None
        fields = {"field": velocity.coefficients} | ({} if potential is None else {"potential": potential})
        dofs = self._cells.nodes(space, space.mesh.directions).dofs
        coarse_dofs = self._cells.nodes(self._twin.coarse.space, 1).dofs
        data = {"dofs": dofs, "coarse_dofs": coarse_dofs, "jacobian": self._jacobian}
        return self._cells.at_points(wind, options, space.mesh.directions, twin, fields, data)

    def buoyant_pressure(self, potential: Tensor, scalar: Trial, shift: Tensor) -> Tensor:
        def twin(potential: Tensor, field: Tensor, shift: Tensor) -> Tensor:
            unordered = potential[:, self._nodes.order.argsort()]
            return self._twin.buoyant_pressure(unordered, FieldTrial(scalar.basis, field), shift)

        assert isinstance(scalar, FieldTrial)
        if self._ordered[0] is not potential:
            self._ordered = potential, potential[:, self._nodes.order]
        fields = {"potential": self._ordered[1], "field": scalar.coefficients, "shift": shift}
        return self._cells.at_points(buoyant_pressure, (self._spaces,), 1, twin, fields, {"dofs": self._nodes.dofs})

    def forced_pressure(self, force: Tensor) -> Tensor:
        twin = self._twin.forced_pressure
        data = {"jacobian": self._jacobian}
        return self._cells.at_points(forced_pressure, (self._spaces,), 1, twin, {"force": force}, data)


class _Spaces(NamedTuple):
    """The tables of a `Reconstruction`, in a kernel. A reference field has a row for each axis."""

    fine: Shapes
    coarse: Shapes

    def __str__(self) -> str:
        return str(self.fine)

    def to_coarse(self, writer: Writer, source: Array, transposed: bool = False) -> Array:
        fine, coarse = (each.element for each in self)
        target = writer.scratch(1, fine.size if transposed else coarse.size)
        if fine.cell.simplex or fine.enriched:
            matrix = fine.tabulate(coarse.nodes)[0][kernel_order(coarse)][:, kernel_order(fine)]
            multiply(writer, matrix.T if transposed else matrix, 1, source, target)
        else:
            line = lagrange(line_nodes(fine.lagrange), line_nodes(coarse.lagrange))
            sweeps(writer, [line.T if transposed else line] * fine.cell.dim, source, target)
        return target

    def reference_field(self, writer: Writer, integrals: Array) -> Array:
        """It overwrites the integrals."""
        field = writer.scratch(self.fine.dim, self.fine.points)
        if self.fine.element.degree <= HIGHEST_DENSE_DEGREE:
            for axis, block in enumerate(self._blocks):
                multiply(writer, block, 1, integrals, field.row(axis))
            return field
        to_nodes, shares, along_axes = right_inverse_factors(self.fine.element)
        sweeps(writer, [to_nodes.T] * self.fine.dim, integrals, integrals)
        _scale(writer, shares, integrals)
        for axis, matrices in enumerate(along_axes):
            sweeps(writer, [matrix.T for matrix in matrices], integrals, field.row(axis))
        return field

    def potential(self, writer: Writer, slopes: list[Array]) -> Array:
        """The transpose of that. The slopes have the reference weights in them."""
        local = writer.scratch(1, self.fine.functions)
        if self.fine.element.degree <= HIGHEST_DENSE_DEGREE:
            for axis, block in enumerate(self._blocks):
                multiply(writer, block.T, 1, slopes[axis], local, add=axis > 0)
            return local
        to_nodes, shares, along_axes = right_inverse_factors(self.fine.element)
        for axis, matrices in enumerate(along_axes):
            sweeps(writer, matrices, slopes[axis], local, add=axis > 0)
        _scale(writer, shares, local)
        sweeps(writer, [to_nodes] * self.fine.dim, local, local)
        return local

    def store_difference(self, writer: Writer, values: Array, coarse: Array) -> None:
        """The result is some values less those of a coarse function."""
        interpolant, _ = self.coarse.evaluate(writer, 1, coarse, sloping=False)
        for (point,) in writer.each(self.fine.points):
            writer.cell_data("result")[0, point] = values[0, point] - interpolant[0, point]

    @property
    def _blocks(self) -> list[np.ndarray]:
        element = self.fine.element
        return np.split(right_inverse(element, self.fine.degree)[:, kernel_order(element)], self.fine.dim)


def wind(writer: Writer, velocity: Shapes, spaces: _Spaces, projected: bool) -> None:
    """The kernel of `Reconstruction.wind`."""
    fine, coarse = spaces
    dim = fine.dim
    values, slopes = velocity.evaluate(writer, dim, gather_field(writer, dim, velocity.functions), sloping=True)
    potential_slopes: list[Array] = []
    if projected:
        local = gather_field(writer, 1, coarse.functions, "potential", "coarse_dofs")
        _, potential_slopes = coarse.evaluate(writer, 1, local, sloping=True)
    for (point,) in writer.each(fine.points):
        metric = metric_at(writer, fine, point)
        values[0, point] = values[1, point] = metric.weight * metric.divergence(values, slopes, point)
        if projected:
            gradient = metric.push([metric.weight * each[0, point] for each in potential_slopes])
            for each, pulled in zip(potential_slopes, metric.pull(gradient)):
                each[0, point] = pulled
    defect = writer.scratch(1, fine.functions)
    coarse_integrals = writer.scratch(1, coarse.functions)
    fine.integrate(writer, 1, values, [], defect)
    coarse.integrate(writer, 1, values.row(1), potential_slopes, coarse_integrals)
    interpolated = spaces.to_coarse(writer, coarse_integrals, transposed=True)
    for (function,) in writer.each(fine.functions):
        defect[0, function] -= interpolated[0, function]
    field = spaces.reference_field(writer, defect)
    for (point,) in writer.each(fine.points):
        jacobian = writer.cell_data("jacobian").streamed(dim * dim, point)
        scale = ratio(1.0, writer.cell_data("geometry")[dim * dim, point])
        reference = [scale * field[axis, point] for axis in range(dim)]
        for axis in range(dim):
            writer.cell_data("result")[axis, point] = dot(jacobian[axis * dim : (axis + 1) * dim], reference)
        for axis in range(dim, fine.directions):
            writer.cell_data("result")[axis, point] = 0.0


def buoyant_pressure(writer: Writer, spaces: _Spaces) -> None:
    """The kernel of `Reconstruction.buoyant_pressure`."""
    fine = spaces.fine
    local = writer.scratch(2, fine.functions)
    for (function,) in writer.each(fine.functions):
        nodes = writer.nodes("dofs", function)
        local[0, function] = writer.gather("field", 0, nodes) + writer.gather("shift", 0, nodes)
        local[1, function] = writer.cell_data("potential")[0, function]
    values, slopes = fine.evaluate(writer, 2, local, sloping=True)
    for (point,) in writer.each(fine.points):
        weight = writer.table(fine.rule[1][None])[0, point]
        for each in slopes:
            each[0, point] = weight * (values[0, point] * each[1, point] - values[1, point] * each[0, point])
    rest = spaces.potential(writer, slopes)
    rest_values, _ = fine.evaluate(writer, 1, rest, sloping=False)
    for (point,) in writer.each(fine.points):
        rest_values[0, point] += values[0, point] * values[1, point]
    nodal, scalar, potential = (spaces.to_coarse(writer, each) for each in (rest, local, local.row(1)))
    for (node,) in writer.each(spaces.coarse.functions):
        nodal[0, node] += scalar[0, node] * potential[0, node]
    spaces.store_difference(writer, rest_values, nodal)


def forced_pressure(writer: Writer, spaces: _Spaces) -> None:
    """The kernel of `Reconstruction.forced_pressure`."""
    fine = spaces.fine
    slopes = [writer.scratch(1, fine.points) for _ in range(fine.dim)]
    for (point,) in writer.each(fine.points):
        weight = writer.table(fine.rule[1][None])[0, point]
        jacobian = writer.cell_data("jacobian").streamed(fine.dim**2, point)
        force = writer.cell_data("force").streamed(fine.dim, point)
        for axis, each in enumerate(slopes):
            each[0, point] = 2 * weight * dot(jacobian[axis :: fine.dim], force)
    rest = spaces.potential(writer, slopes)
    spaces.store_difference(writer, fine.evaluate(writer, 1, rest, sloping=False)[0], spaces.to_coarse(writer, rest))


def _scale(writer: Writer, factors: np.ndarray, values: Array) -> None:
    table = writer.table(factors[None])
    for (place,) in writer.each(len(factors)):
        values[0, place] *= table[0, place]
