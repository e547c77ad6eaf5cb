"""The energy spectrum of a box (Dallmann 2015, section 5.6.2), and that of a plane in a layer."""

import math
from functools import reduce
from numbers import Real

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.diagnostics.sampling import sampled
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution

_MOST_SAMPLES = 8  # for each node, where thin cells at the walls ask for more than one


def energy_spectrum(state: Solution, name: str = "velocity", height: float | None = None) -> tuple[Tensor, Tensor]:
    """Wavenumbers k, and the energy E(k) in a shell of unit width about each. Its integral is the mean of field^2 / 2.

    The domain must be a box. The field is expanded in Fourier modes along periodic axes, and in sines or cosines
    between walls. With a `height`, only the plane there counts.
    """
    if not isinstance(name, str) or name not in state.fields:
        raise unknown("field", name, state.fields)
    model = state.model
    if height is None:
        return spectrum_of(state.fields[name], box_extent(model))
    return _plane_spectrum(state.fields[name], box_extent(model, with_solids=True), height)


def spectrum_of(field: Function, extent: list[float]) -> tuple[Tensor, Tensor]:
    mesh = field.space.mesh
    periodic = {int(period.abs().argmax()) for period in mesh.periods()}
    walled = [axis for axis in range(mesh.dim) if axis not in periodic]
    counts = _sample_counts(field, extent, walled)
    places = [(mesh.tensor(range(count)) + 0.5 * (axis in walled)) / count for axis, count in enumerate(counts)]
    samples = _sampled(field, places, extent)
    vanishing = {axis: _vanishes_at_ends(field, samples, places, extent, axis) for axis in walled}

    # Between walls, the longest wave is twice as long as the box.
    width = 2 * math.pi / max(length * (2 if axis in walled else 1) for axis, length in enumerate(extent))
    highest = math.hypot(*(math.pi * count / length for count, length in zip(counts, extent)))
    spectrum = samples.new_zeros(round(highest / width) + 2)
    last = 0
    for component, amplitudes in enumerate(samples.unbind(-1)):
        waves = [2 * math.pi * torch.fft.fftfreq(count, 1 / count, dtype=torch.float64) for count in counts]
        for axis in walled:
            waves[axis], modes = _standing_modes(counts[axis], *vanishing[axis][component])
            amplitudes = (amplitudes.movedim(axis, -1) @ modes.T.to(amplitudes)).movedim(-1, axis)
        energies = amplitudes.square() / 2
        if periodic:
            amplitudes = torch.fft.fftn(amplitudes, dim=sorted(periodic), norm="forward")
            energies = torch.view_as_real(amplitudes).square().sum(-1) / 2
        wavenumbers = reduce(torch.hypot, torch.meshgrid(*map(torch.div, waves, extent), indexing="ij")).abs()
        shells = _shells(wavenumbers, width)
        spectrum = spectrum.index_add(0, shells.to(energies.device), energies.flatten())
        last = max(last, int(shells.max()))
    if walled:
        # The midpoint rule is only of second order for a velocity that has a slope at a wall.
        spectrum = spectrum * _kinetic_energy(field) / torch.where(spectrum.sum() > 0, spectrum.sum(), 1)
        last = len(spectrum) - 1
    return width * mesh.tensor(range(last + 1)), spectrum[: last + 1] / width


def _plane_spectrum(field: Function, extent: list[float], height: object) -> tuple[Tensor, Tensor]:
    """The `height` is along the one axis that is not periodic, or along the last if all are."""
    mesh = field.space.mesh
    periodic = {int(period.abs().argmax()) for period in mesh.periods()}
    vertical, *others = [axis for axis in range(mesh.dim) if axis not in periodic] or [mesh.dim - 1]
    if others:
        walled = " and ".join(AXES[axis] for axis in (vertical, *others))
        raise InputError(
            f"a spectrum at a height needs all axes but one to be periodic, and there are walls in {walled}"
        )
    low, high = (float(end) for end in mesh.points[:, vertical].detach().aminmax())
    slack = 1e-6 * (high - low)
    height = height.tolist() if isinstance(height, Tensor) and not height.requires_grad else height
    if not (isinstance(height, Real) and low - slack <= float(height) <= high + slack):
        raise InputError(f"the height must be a value of {AXES[vertical]} from {low:g} to {high:g}, not {height!r}")
    level = min(max(float(height), low), high)

    # The samples are as dense as the nodes of the narrowest cell in the plane, up to a limit.
    lows, highs = mesh.points[mesh.vertices].detach().aminmax(dim=1)
    widths = (highs - lows)[(lows[:, vertical] - slack <= level) & (level <= highs[:, vertical] + slack)]
    narrowest = widths.amin(0).maximum(widths.mean(0) / _MOST_SAMPLES ** (1 / (mesh.dim - 1))).tolist()
    counts = [round(length / each) * field.space.element.degree for length, each in zip(extent, narrowest)]
    places = [mesh.tensor(range(count)) / count for count in counts]
    places[vertical] = mesh.tensor([(level - low) / (high - low)])
    values = _sampled(field, places, extent).squeeze(vertical)
    if values.isnan().any():
        raise InputError(f"the plane at the height {level:g} cuts a solid, in which this field does not exist")

    del counts[vertical]
    lengths = [length for axis, length in enumerate(extent) if axis != vertical]
    amplitudes = torch.fft.fftn(values, dim=list(range(mesh.dim - 1)), norm="forward")
    energies = torch.view_as_real(amplitudes).square().sum((-2, -1)) / 2
    waves = [2 * math.pi * torch.fft.fftfreq(n, length / n, dtype=torch.float64) for n, length in zip(counts, lengths)]
    width = 2 * math.pi / max(lengths)
    shells = _shells(reduce(torch.hypot, torch.meshgrid(*waves, indexing="ij")).abs(), width)
    spectrum = values.new_zeros(int(shells.max()) + 1).index_add(0, shells.to(values.device), energies.flatten())
    return width * mesh.tensor(range(len(spectrum))), spectrum / width


def _shells(wavenumbers: Tensor, width: float) -> Tensor:
    """The number of each one's shell. One on the edge between two goes to the outer, whatever the rounding."""
    return (wavenumbers / width + 0.5 + 1e-6).long().flatten()


def _sample_counts(field: Function, extent: list[float], walled: list[int]) -> list[int]:
    """As many as there are nodes. Between walls they are as dense as in the thinnest cell, up to a limit."""
    mesh = field.space.mesh
    degree = field.space.element.degree
    spacing = (math.prod(extent) / len(mesh.cells) / degree**mesh.dim) ** (1 / mesh.dim)
    if mesh.reference.simplex:
        spacing *= math.factorial(mesh.dim) ** (1 / mesh.dim)
    spacings = [spacing] * mesh.dim
    corners = mesh.points[mesh.vertices]
    thinnest = (corners.amax(1) - corners.amin(1)).amin(0).tolist()
    for axis in walled:
        spacings[axis] = min(spacing, max(thinnest[axis] / degree, spacing / _MOST_SAMPLES ** (1 / len(walled))))
    return [max(round(length / each), 1) for length, each in zip(extent, spacings)]


def _sampled(field: Function, places: list[Tensor], extent: list[float]) -> Tensor:
    """The values on a grid, (*counts, components). Its `places` on each axis are fractions of the extent."""
    mesh = field.space.mesh
    x = torch.stack(torch.meshgrid(*places, indexing="ij"), -1) * mesh.tensor(extent) + mesh.points.amin(0)
    return sampled(field, x).reshape(*x.shape[:-1], -1)


def _vanishes_at_ends(
    field: Function, samples: Tensor, places: list[Tensor], extent: list[float], axis: int
) -> list[list[bool]]:
    """For each component, whether it vanishes at the lower and at the upper end of an axis.

    It does if it is smaller there than its change up to the first sample. Its odd mirror image is then the smoother.
    A scalar never does, since its zero is a matter of units.
    """
    if len(field.coefficients) == 1:
        return [[False, False]]
    ends = [*places[:axis], places[axis].new_tensor([0, 1]), *places[axis + 1 :]]
    at_ends = _sampled(field, ends, extent).movedim(axis, 0).flatten(1, -2)
    inside = samples.movedim(axis, 0)[[0, -1]].flatten(1, -2)
    return (at_ends.norm(dim=1) < (inside - at_ends).norm(dim=1)).T.tolist()


def _standing_modes(count: int, zero_below: bool, zero_above: bool) -> tuple[Tensor, Tensor]:
    """The wavenumbers in a unit interval, and the matrix from its midpoint samples to the modes' rms amplitudes.

    At each end the modes vanish, or else their slopes do.
    """
    numbers = torch.arange(count, dtype=torch.float64)
    waves = math.pi * (numbers + (zero_below + zero_above) / 2)
    phases = waves[:, None] * (numbers + 0.5) / count
    modes = phases.sin() if zero_below else phases.cos()
    return waves, modes / modes.norm(dim=1, keepdim=True) / math.sqrt(count)


def _kinetic_energy(field: Function) -> Tensor:
    rule = cell_quadrature(field.space.mesh, field.space.element.quadrature_degree)
    return rule.mean(Basis(field.space, rule).values(field.coefficients).square().sum(0)) / 2


def box_extent(model: Model, with_solids: bool = False) -> list[float]:
    if model.mesh.axisymmetric:
        raise InputError("an axisymmetric flow has no energy spectrum, which needs a box")
    extent = model.mesh.extent.tolist()
    rule = model.whole_quadrature if with_solids else model.quadrature
    if not math.isclose(rule.measure, math.prod(extent), rel_tol=1e-5):
        raise InputError("an energy spectrum needs a domain that is a box along the axes")
    return extent
