"""The energy spectrum (Dallmann 2015, section 5.6.2)."""

import math

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution


def energy_spectrum(state: Solution) -> tuple[Tensor, Tensor]:
    """Wavenumbers k, and the energy E(k) in a shell of unit width about each. Its integral is the kinetic energy.

    The domain must be a box, and should be periodic. The velocity is sampled as densely as there are nodes.
    """
    return spectrum_of(state.velocity, box_extent(state.model))


def spectrum_of(field: Function, extent: list[float]) -> tuple[Tensor, Tensor]:
    mesh = field.space.mesh
    spacing = (math.prod(extent) / len(mesh.cells) / field.space.element.degree**mesh.dim) ** (1 / mesh.dim)
    if mesh.reference.simplex:
        spacing *= math.factorial(mesh.dim) ** (1 / mesh.dim)
    counts = [max(round(length / spacing), 1) for length in extent]
    axes = [mesh.tensor(range(count)) * length / count for count, length in zip(counts, extent)]
    velocity = field(torch.stack(torch.meshgrid(*axes, indexing="ij"), -1) + mesh.points.amin(0))
    amplitudes = torch.fft.fftn(velocity, dim=tuple(range(mesh.dim)), norm="forward")
    energies = torch.view_as_real(amplitudes).square().sum((-2, -1)) / 2

    width = 2 * math.pi / max(extent)
    waves = [2 * math.pi * torch.fft.fftfreq(count, length / count) for count, length in zip(counts, extent)]
    shells = (torch.stack(torch.meshgrid(*waves, indexing="ij")).norm(dim=0) / width).round().long().flatten()
    spectrum = energies.new_zeros(int(shells.max()) + 1).index_add(0, shells.to(energies.device), energies.flatten())
    return width * mesh.tensor(range(len(spectrum))), spectrum / width


def box_extent(model: Model) -> list[float]:
    extent = model.mesh.extent.tolist()
    if not math.isclose(model.quadrature.measure, math.prod(extent), rel_tol=1e-5):
        raise InputError("an energy spectrum needs a domain that is a box along the axes")
    return extent
