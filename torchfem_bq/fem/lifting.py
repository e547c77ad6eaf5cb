"""From a field on a plane mesh to the body in 3D that it stands for."""

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.triangulation import Triangulation


def lifted(field: Function, space: Space, imaginary: Tensor | None = None, wavenumber: float = 0.0) -> Tensor:
    """The coefficients in a `space` in 3D of the real part of (field + i imaginary) exp(i wavenumber s).

    For a plane field s is z. For an axisymmetric one it is the angle about the axis that fits the body.
    """
    section = field.space.mesh
    axis = _axis(field, space.mesh.global_mesh) if section.axisymmetric else 2
    places, across = _in_section(space.sided_points, section, space.mesh.global_mesh, axis)
    values = field.near(places)[0].to(space.points)
    if imaginary is not None:
        other = Function(field.space, imaginary, field.support).near(places)[0].to(values)
        values = values * torch.cos(wavenumber * across) - other * torch.sin(wavenumber * across)
    if len(values) == 2:
        values = torch.cat([values, torch.zeros_like(values[:1])])
    elif len(values) == 3 and section.axisymmetric:
        values = turned(values, across).roll(axis + 1, 0)
    return space.from_nodes(values)


def turned(vectors: Tensor, angle: Tensor) -> Tensor:
    """From the radial, axial and swirling components to those along x, y and z, for a body about z."""
    radial, axial, swirl = vectors
    cosine = torch.cos(angle)
    sine = torch.sin(angle)
    return torch.stack(torch.broadcast_tensors(radial * cosine - swirl * sine, radial * sine + swirl * cosine, axial))


def _in_section(x: Tensor, section: Triangulation, body: Triangulation, axis: int) -> tuple[Tensor, Tensor]:
    """Where points of the body lie in the section, (points, 2), and across it. Both begin at the same height."""
    if not section.axisymmetric:
        return x[:2].T, x[2]
    first, second, height = x.roll(-axis - 1, 0)
    lift = float(section.points[:, 1].min()) - float(body.points[:, axis].min())
    return torch.stack([torch.hypot(first, second), height + lift], 1), torch.atan2(second, first)


@torch.no_grad()
def _axis(field: Function, body: Triangulation) -> int:
    """The first of z, y and x about which the field's section fills the body."""
    section = field.space.mesh
    vertices = body.points[body.vertices.unique()].T
    slack = 0.05 * float(section.extent.min())
    one = Function(field.space, field.space.one)
    for axis in (2, 1, 0):
        places = _in_section(vertices, section, body, axis)[0]
        fills = ((places.amax(0).cpu() - section.points.amax(0).cpu()).abs() <= 0.05 * section.extent.cpu()).all()
        if fills and one.near(places)[1] <= slack + float(section.diameters.max()) / 2:
            return axis
    raise InputError("the axisymmetric field does not fit this body, whether that is about the x, the y or the z axis")
