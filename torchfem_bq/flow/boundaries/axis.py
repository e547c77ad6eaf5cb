"""The axis of a body of revolution, on which a smooth field has only some of its components."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.boundaries import Outflow, Wall

_WIRE = 0.01  # a facet's radius over its length, below which it was likely meant to be the axis


def axis_nodes(space: Space) -> Tensor:
    """Which coefficients are those of nodes on the axis, be that at the tip of a cell alone."""
    is_on_axis = space.points.detach()[0] <= space.mesh.least_radius
    return torch.nn.functional.pad(is_on_axis & space.mesh.axisymmetric, (0, space.size - space.nodal))


def touches_axis(space: Space) -> bool:
    return space.mesh.axisymmetric and space.mesh.communicator.any(bool(axis_nodes(space).any()))[0]


def along_axis(walls: Constraints, space: Space) -> Constraints:
    """Those of the `walls`, and a velocity on the axis that points along it. Where that meets a wall, it is given."""
    is_on_axis = axis_nodes(space)
    free = walls.free * ~is_on_axis
    free[1] = walls.free[1]
    if walls.oblique is None or walls.projectors is None:
        return Constraints(free)
    is_kept = ~is_on_axis[walls.oblique]
    free[1, walls.oblique[~is_kept]] = 0
    return Constraints(free, walls.oblique[is_kept], walls.projectors[:, :, is_kept])


def note_wires(mesh: Triangulation, conditions: Mapping[str, Wall | Outflow]) -> None:
    """Facets just beside the axis are a wall, which brakes the fluid as a wire would. The mesh is a global one."""
    if not mesh.axisymmetric:
        return
    listed = torch.cat([mesh.outer[:0], *map(mesh.facets, conditions)])
    ends = mesh.points.detach()[mesh.facet_vertices(mesh.outer[~torch.isin(mesh.outer, listed)])]
    radii = ends[..., 0].amax(1)
    if (is_thin := radii < _WIRE * (ends[:, 1] - ends[:, 0]).norm(dim=1)).any():
        notice(
            f"a side of the mesh lies at x = {float(radii[is_thin].max()):.3g}, just beside the axis, so it is a "
            "no-slip wall like a thin wire: move it to x = 0, or give it a condition if that is meant"
        )


def off_axis(mesh: Triangulation, conditions: Mapping[str, Wall | Outflow]) -> dict[str, Wall | Outflow]:
    """Without a plane of symmetry on the axis, which says nothing wrong. Any other condition there will be refused."""
    symmetry = repr(Wall(velocity="slip"))  # Data may be tensors, which do not compare.
    return {name: each for name, each in conditions.items() if not (mesh.is_axis(name) and repr(each) == symmetry)}


@torch.no_grad()
def check_along_axis(vector: Coefficient, rule: Quadrature, fault: str, across: Sequence[int] = (0, 2)) -> None:
    """Refuse a `vector` that has components `across` the axis. It is tried at a few times, if it changes."""
    for time in (0.0, 0.00371, 0.371, 37.1) if "t" in vector.variables and not vector.foreign else [0.0]:
        values = vector(rule.x, t=time).nan_to_num(0, 0, 0).abs()
        if rule.mesh.communicator.any(bool(values[list(across)].max() > 1e-6 * values.max()))[0]:
            raise InputError(f"{vector.name} points across the axis, but {fault}")


def check_gravity(force: Coefficient, rule: Quadrature, across: Sequence[int] = (0, 2)) -> None:
    """A force that is the same everywhere would not be so in the body, unless it points along the axis."""
    if rule.mesh.axisymmetric and not force.variables - {"t"}:
        advice = 'A force that points away from the axis on all sides is a formula in x, such as ["x", 0]'
        check_along_axis(force, rule, f"gravity in an axisymmetric flow must point along y. {advice}", across)
