"""Steady states on a mesh whose points require a gradient.

All geometry is computed from the points by torch, so the adjoint needs nothing more. This module gives each solve a
graph of its own, and finds the flows whose gradient would be wrong.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from scipy.spatial import KDTree
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.flow.data.loads import Load
from torchfem_bq.flow.data.manufactured import exact_fields
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.hydrostatics import uniform_weights
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.mesh.gradients import varies
from torchfem_bq.solvers.checks.smoothness import hides_slope, moves_across_jump
from torchfem_bq.solvers.steady.system import SteadySystem


def renewed(model: Model) -> Model:
    """The model anew, since `backward()` frees the graph of its geometry. Under `torch.no_grad()` it has none."""
    return model.on(replace(model.mesh, points=model.mesh.points.clone()))


def start_in(model: Model, start: Solution) -> Solution:
    """A start in a `renewed` model. It keeps its graph only where it sets the level that a scalar is measured from."""
    fields = {}
    for equation in model.transported:
        values = start.fields[equation.name].coefficients
        is_free = equation.name in model.scalars and not model.scalars[equation.name].is_held
        fields[equation.name] = equation.function(values if is_free else values.detach())
    return Solution(model, start.time, fields)


def guard(system: SteadySystem, start: Solution) -> None:
    """Have `backward()` refuse a gradient by the mesh's points that would be wrong, or that is not finite."""
    jumping = [data for data, fields in _data(start) if moves_across_jump(data, fields)]
    cause = next(_faults(system, start, jumping), None)
    system.model.mesh.points.register_hook(partial(_check, cause))
    for name in () if cause else dict.fromkeys(data.name for data in jumping):
        notice(
            f"{name} jumps at a fixed place, which the mesh moves across. Gradients by the mesh's points take the jump "
            "as moving with the mesh: to mean that, give each side of it a region or a boundary"
        )


def _check(cause: str | None, gradient: Tensor | None) -> None:
    if cause is None and gradient is not None and not gradient.isfinite().all():
        cause = "the result is not finite, or some data have no derivative by x, y or z, as a root has none at 0"
    if cause:
        raise InputError(f"there is no gradient by the mesh's points, since {cause}")


def _faults(system: SteadySystem, start: Solution, jumping: list[Coefficient]) -> Iterator[str]:
    model = system.model
    mesh = model.mesh
    for mode in system.modes:
        if mode.field == "velocity":
            yield "nothing brakes a drift or a rotation of the fluid: give it a no-slip wall, friction or drag"
        yield f"nothing holds the level of the {mode.field}: give it a value on some boundary"
    if exact_fields(model):
        yield "a manufactured force has no derivative by the place"
    for pair in mesh.periodic:
        if varies(_mismatch(model, *pair), mesh.points):
            yield "the map moves two periodic sides in different ways: one must stay a translated copy of the other"
    for period in mesh.periods():
        for weight in uniform_weights(model):
            if weight.any() and varies(period @ weight / weight.norm(), mesh.points):
                yield "the map tilts a periodic axis against gravity: give the buoyancy or the force as a function"
    # A load keeps its true total, so the result follows the jump. Other data are only read at points.
    for load in (each for term in model.terms for each in vars(term).values() if isinstance(each, Load)):
        if load.given in jumping:
            yield (
                f"{load.given.name} jumps at a fixed place, which the mesh moves across: make it smooth, or give "
                "each side of the jump a region or a boundary, which moves with the mesh"
            )
    for data, fields in _data(start):
        if hides_slope(data, fields):
            yield f"autograd cannot follow {data.name} from x, y and z: write it in torch, without NumPy or detach()"


def _mismatch(model: Model, first: Tensor, second: Tensor) -> Tensor:
    """How far the nodes of two periodic sides are from being translated copies of each other."""
    mesh = model.mesh
    on_facet = mesh.indices(mesh.reference.lagrange(mesh.order).entity_closure_dofs[-2])
    sides = []
    for cell, local in map(mesh.split, (first, second)):
        points = mesh.points[mesh.cells[cell[:, None], on_facet[local]].unique()]
        sides.append(points - points.mean(0))
    here, there = sides
    tree = KDTree(there.detach().cpu().numpy())
    return here - there[mesh.indices(tree.query(here.detach().cpu().numpy())[1])]


def _data(start: Solution) -> list[tuple[Coefficient, FieldValues]]:
    """Those of the terms and the walls, each with the start at a rule on the cells or facets where they act."""
    model = start.model
    found = [(data, term.points) for term in model.terms for data in term.data]
    found += [(data, model.facet_rule(patch)) for patch in model.patches for data in patch.data.values()]
    return [(data, start.evaluated.on_points(rule)) for data, rule in dict(found).items()]
