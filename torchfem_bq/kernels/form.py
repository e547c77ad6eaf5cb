"""The fused operator of a form, whose kernel is written by the form's own pointwise functions."""

from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import basix
import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.language import Array, Index, Value, Writer, dot
from torchfem_bq.codegen.pointwise import as_dense
from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.codegen.trust import EXAMINATION, noise_like
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.operator import FormOperator, Operator
from torchfem_bq.fem.projection import coarse_basis, line_projection
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.form import AtPoints, Form, Lps, applied, leading_axes
from torchfem_bq.kernels.contraction import multiply, sweeps
from torchfem_bq.kernels.geometry import Metric, cells_of, metric_at
from torchfem_bq.kernels.nodes import gather_field, scatter_result
from torchfem_bq.kernels.shapes import FacetShapes, Shapes


class _Coarse(NamedTuple):
    """The space that LPS leaves alone: its `degree`, and whether its `Fluctuation` has a `gram` matrix."""

    degree: int
    gram: bool


class _Slot(NamedTuple):
    """The kernel's argument for a coefficient with some `leading` axes, which may be the same at all points."""

    name: str
    leading: tuple[int, ...]
    uniform: bool


class _Side(NamedTuple):
    """The trial or the test functions of a kernel. If they are `sloping`, their gradients count."""

    shapes: Shapes | FacetShapes
    components: int
    sloping: bool

    def __str__(self) -> str:
        return str(self.shapes)


Test = tuple[Space, int]  # the space of the test functions, and their components


def has_kernel(form: Form) -> bool:
    """Whether it is on all cells, or has no gradients and is on some facets. A `Coupling` has none."""
    if isinstance(form, Coupling):
        return False
    points = form.points
    return points.group == 1 if points.cells is None else bool(len(points.cells)) and not form.sloping


def fused_operator(
    form: Form,
    space: Space,
    dtype: torch.dtype,
    kernels: dict[Any, Any],
    test: Test | None = None,
    packed: bool = False,
) -> Operator:
    """That of a linear or a constant form. It is the twin in torch if there is no kernel, or that fails its trial.

    `kernels` keeps what is built, for all later forms with the same signature.
    """
    test = test or (space, form.components)
    if not has_kernel(form):
        return twin_operator(form, space, test[0])
    key = form.points, space, test, dtype, form.signature, torch.get_num_threads(), EXAMINATION.get()
    if key not in kernels:
        kernel = FormKernel(form, space, test, dtype)
        kernels[key] = kernel if kernel.passes_trial(form) else None
    return twin_operator(form, space, test[0]) if kernels[key] is None else FusedOperator(form, kernels[key], packed)


def twin_operator(form: Form, space: Space, test: Space | None = None) -> Operator:
    """A form's operator in torch."""
    return FormOperator(form, basis_at(space, form.points), form.components, basis_at(test or space, form.points))


class FormKernel:
    """The kernel of all forms with one signature."""

    def __init__(self, form: Form, space: Space, test: Test, dtype: torch.dtype) -> None:
        cells = cells_of(form.points, dtype)
        self.basis = basis_at(space, form.points)
        self.test_space = test[0]
        self.nodes = cells.nodes(*test)
        self.data = {"geometry": cells.geometry, "dofs": cells.nodes(space, form.components).dofs}
        names = (f"coefficient{number}" for number in count())
        parts = tuple((function, *(_slot(next(names), each) for each in rest)) for function, *rest in form.parts)
        self.slots = [slot for part in parts for slot in part[1:]]
        coarse = None
        if form.lps:
            fluctuation = form.lps.fluctuation
            coarse = _Coarse(fluctuation.degree, fluctuation.inverse_gram is not None)
            if fluctuation.inverse_gram is not None:
                self.data["gram"] = cells.lower_triangles(fluctuation.inverse_gram)
        trial = _Side(cells.shapes(space), form.components, form.has("reads_gradient"))
        tested = _Side(cells.shapes(test[0]), test[1], form.has("gives_gradient"))
        self.options = tested, trial if form.has("has_linear_part") else None, parts, coarse

    def passes_trial(self, form: Form) -> bool:
        seeds = count()

        def noise(entries: Any) -> list[Any]:
            return [noise_like(each, next(seeds)) if isinstance(each, Tensor) else each for each in entries]

        def trial() -> tuple[list[Tensor], list[Tensor]]:
            lps = form.lps and Lps(*noise(form.lps))
            other = replace(form, parts=tuple(tuple(noise(part)) for part in form.parts), lps=lps)
            x = noise_like(self.basis.space.one.expand(form.components, -1), next(seeds)).to(self.nodes.batches.dtype)
            twin = twin_operator(other, self.basis.space, self.test_space)
            return [FusedOperator(other, self).share(x - 1)], [twin.share(x - 1)]

        return self.nodes.batches.trusts(weak_form, self.options, trial)


class FusedOperator:
    """A `fem.operator.Operator`: a kernel with the coefficients of one form.

    They are read where they lie, unless they are `packed`, which pays if the operator is applied many times.
    """

    def __init__(self, form: Form, kernel: FormKernel, packed: bool = False) -> None:
        self.basis = kernel.basis
        self.components = form.components
        self._kernel = kernel
        self._arguments = dict(kernel.data)
        varying = {"streamline": form.lps.streamline} if form.lps else {}
        batches = kernel.nodes.batches
        for slot, coefficient in zip(kernel.slots, [each for part in form.parts for each in part[1:]]):
            if not isinstance(slot, _Slot):
                continue
            if not isinstance(coefficient, Tensor):
                self._arguments[slot.name] = _on_device(coefficient, batches.dtype, batches.device)
            elif slot.uniform:
                self._arguments[slot.name] = coefficient.to(batches.dtype).contiguous()
            else:
                varying[slot.name] = coefficient.reshape(-1, *coefficient.shape[-2:])
        self._arguments |= {name: (batches.packed if packed else batches.view)(each) for name, each in varying.items()}

    def __call__(self, coefficients: Tensor) -> Tensor:
        return self._kernel.test_space.index_map.halo_sum(self.share(coefficients))

    def share(self, coefficients: Tensor) -> Tensor:
        return as_dense(self.operand(coefficients))

    def operand(self, coefficients: Tensor) -> Tensor | Mapped:
        kernel = self._kernel
        return kernel.nodes.summed(weak_form, kernel.options, field=coefficients.contiguous(), **self._arguments)

    def column(self, component: int, function: int) -> Tensor:
        return self._kernel.nodes.column(weak_form, self._kernel.options, (component, function), **self._arguments)


def _slot(name: str, coefficient: Tensor | float) -> _Slot | float:
    """A plain 0 or 1 is written into the kernel, where it costs nothing."""
    if isinstance(coefficient, Tensor):
        return _Slot(name, leading_axes(coefficient), coefficient.shape[-2:].numel() == 1)
    return float(coefficient) if coefficient in (0, 1) else _Slot(name, (), True)


@lru_cache(maxsize=64)
def _on_device(number: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), number, dtype=dtype, device=device)


def weak_form(
    writer: Writer, test: _Side, trial: _Side | None, parts: tuple[tuple[Any, ...], ...], coarse: _Coarse | None
) -> None:
    """The kernel. At each point, the trial function gives way to what multiplies the test function and its slopes."""
    shapes, components, sloping = test
    if trial:
        local = gather_field(writer, trial.components, trial.shapes.functions)
        given = values, slopes = trial.shapes.evaluate(writer, trial.components, local, trial.sloping)
    if trial != test:
        local = writer.scratch(components, shapes.functions)
        values, *slopes = (writer.scratch(components, shapes.points) for _ in range(1 + shapes.dim * sloping))
    absent = set()
    projected = None
    if coarse and coarse.degree >= 0:
        assert isinstance(shapes, Shapes)
        projected = _projected(writer, shapes, components, coarse, values, slopes)
    for (point,) in writer.each(shapes.points):
        metric = metric_at(writer, shapes, point)
        u = _trial_at(point, trial.components, *given, metric) if trial else None
        here = [(function, *(_read(writer, slot, point) for slot in slots)) for function, *slots in parts]
        integrand = applied(here, u)
        density = _weighted(integrand.value, metric, (components,))
        flux = _weighted(integrand.grad, metric, (components, shapes.directions))
        if coarse and u:
            flux = flux + _streamline_flux(writer, point, u.grad, projected, coarse, metric)
        density = density + metric.hoop_force(flux)
        for c in range(components):
            entries = [density[c], *(metric.pull(flux[c]) if slopes else ())]
            is_needed = [isinstance(each, Value) or each != 0 or not shapes.is_factorised for each in entries]
            is_needed[0] |= not any(is_needed)
            for kind, target in enumerate([values, *slopes]):
                if is_needed[kind]:
                    target[c, point] = entries[kind]
                else:
                    absent.add((c, kind))
    shapes.integrate(writer, components, values, slopes, local, absent)
    scatter_result(writer, components, shapes.functions, local)


def _trial_at(point: Index, components: int, values: Array, slopes: list[Array], metric: Metric) -> AtPoints:
    value = np.array([values[c, point] for c in range(components)], object)
    if not slopes:
        return AtPoints(value, np.zeros((components, 1), object))
    return AtPoints(value, metric.gradient(components, values, slopes, point))


def _read(writer: Writer, slot: _Slot | float, point: Index) -> Any:
    """A coefficient at a point: one value, or an array of them with its leading axes."""
    if not isinstance(slot, _Slot):
        return slot
    rows = int(np.prod(slot.leading))
    if slot.uniform:
        entries = [writer.number(slot.name, row) for row in range(rows)]
    else:
        entries = writer.cell_data(slot.name).streamed(rows, point)
    return np.array(entries, object).reshape(slot.leading)[()]


def _weighted(entries: Any, metric: Metric, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.asarray(0.0 if entries is None else entries * metric.weight, object), shape)


def _streamline_flux(
    writer: Writer, point: Index, grad: np.ndarray, projected: Array | None, coarse: _Coarse, metric: Metric
) -> np.ndarray:
    """That of LPS, times the point's weight."""
    direction = np.array([writer.cell_data("streamline")[axis, 0] for axis in range(grad.shape[1])], object)
    fluctuation = (grad * direction).sum(1) * metric.weight
    if projected:
        scale = metric.weight if coarse.gram else metric.reference_weight * metric.determinant.sqrt()
        fluctuation = fluctuation - np.array([projected[c, point] for c in range(len(grad))], object) * scale
    return fluctuation[:, None] * direction


def _projected(
    writer: Writer, shapes: Shapes, components: int, coarse: _Coarse, values: Array, slopes: list[Array]
) -> Array:
    """The projected derivative along the streamline. Without a Gram matrix, it is times the determinant's root."""
    stream = writer.scratch(components, shapes.points)
    for (point,) in writer.each(shapes.points):
        metric = metric_at(writer, shapes, point)
        scale = metric.weight if coarse.gram else metric.determinant.sqrt()
        streamline = [scale * each for each in writer.cell_data("streamline").streamed(shapes.directions, 0)]
        if shapes.revolved:
            derivatives = [dot(streamline, row) for row in metric.gradient(components, values, slopes, point)]
        else:
            direction = metric.pull(streamline)
            derivatives = [dot(direction, [each[c, point] for each in slopes]) for c in range(components)]
        for c, derivative in enumerate(derivatives):
            stream[c, point] = derivative
    if not coarse.gram:
        for row in writer.apart(components):
            sweeps(
                writer, [line_projection(*shapes.line, coarse.degree)] * shapes.dim, stream.row(row), stream.row(row)
            )
        return stream

    cell = shapes.element.cell
    table = coarse_basis(cell.kind, coarse.degree, shapes.rule[0])
    line = coarse_basis(basix.CellType.interval, coarse.degree, shapes.line[0][:, None])

    def apply(matrix: np.ndarray, along_axes: np.ndarray, source: Array, target: Array) -> None:
        if cell.simplex:
            multiply(writer, matrix, components, source, target)
            return
        for c in writer.apart(components):
            sweeps(writer, [along_axes] * shapes.dim, source.row(c), target.row(c))

    size = table.shape[1]
    moments = writer.scratch(components, size)
    solved = writer.scratch(components, size)
    apply(table.T, line.T, stream, moments)
    gram = writer.cell_data("gram")
    for (place,) in writer.each(size * (size + 1) // 2):
        gram.prefetch(0, place)
    for (i,) in writer.each(size):
        sums = writer.private(components, 1)
        for j in writer.serial(size):
            high = writer.counting("max", i, j)
            entry = gram[0, high * (high + 1) // 2 + writer.counting("min", i, j)]
            for c in range(components):
                sums[c, 0] += entry * moments[c, j]
        for c in range(components):
            solved[c, i] = sums[c, 0]
    apply(table, line, solved, stream)
    return stream
