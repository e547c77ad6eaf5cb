"""The names by which a law or a formula reads the solution, such as T, u_y and strain_rate."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import elementary, where
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.quadrature import FacetQuadrature, Points

GEOMETRY = "mesh"  # stands for the field of a variable that reads only the points


class Variable(NamedTuple):
    """It is `read` from the value of a `field`, or from its gradient if it is `sloping`, or else from the points.

    One that is `integrated` over some facets is read from their rule and the field's value.
    """

    field: str
    sloping: bool
    read: Callable[..., Tensor]
    integrated: bool = False


def _inflow(rule: FacetQuadrature, velocity: Tensor) -> Tensor:
    return -rule.integrate((velocity * rule.normal).sum(0)).reshape(1, 1)


FLOW_RATE = {"flow_rate": Variable("velocity", False, _inflow, integrated=True)}


def components(field: str, letters: Iterable[str], dim: int) -> dict[str, Variable]:
    """A name for each component of a field, and one for each of their derivatives, such as u and u_y."""
    found = {}
    for row, letter in enumerate(letters):
        found[letter] = Variable(field, False, partial(_entry, (row,)))
        for column, axis in enumerate(AXES[:dim]):
            found[f"{letter}_{axis}"] = Variable(field, True, partial(_entry, (row, column)))
    return found


def law_variables(dim: int, *, heated: bool, scalars: Iterable[str] = (), solid: bool = False) -> dict[str, Variable]:
    """Those that a law may use. A scalar's name hides any other meaning of that name."""
    found = {"h": Variable(GEOMETRY, False, _diameters)}
    if heated:
        found |= components("temperature", "T", dim)
    if solid:
        return found
    found |= components("velocity", "uvw"[:dim], dim)
    found["speed"] = Variable("velocity", False, partial(_positive, _length))
    found["strain_rate"] = Variable("velocity", True, partial(_positive, strain_rate))
    found["grad_u"] = Variable("velocity", True, partial(_entry, ()))
    of_scalars = {name: components(name, [name], dim) for name in scalars}
    for each in of_scalars.values():
        found |= each
    return found | {name: each[name] for name, each in of_scalars.items()}


@pointwise
def strain_rate(grad: Any) -> Any:
    """The root of 2 S : S, for the symmetric part S of the velocity's gradient."""
    twice = grad + grad.swapaxes(0, 1)
    return _root((twice * twice).sum((0, 1)) / 2)


@pointwise
def _length(vector: Any) -> Any:
    return _root((vector * vector).sum(0))


def _root(square: Any) -> Any:
    """At 0 its derivative is 0, so that Newton's method can start from rest."""
    return where(square, ">", 0.0, elementary("sqrt", where(square, ">", 0.0, square, 1.0)), 0.0)


def _positive(size: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Under autograd a size is never quite 0, so that the derivative of its power is no product of 0 and infinity."""
    return size(values).clamp(min=torch.finfo(values.dtype).tiny ** 0.4) if torch.is_grad_enabled() else size(values)


def _entry(index: tuple[int, ...], values: Tensor) -> Tensor:
    return values[index]


def _diameters(points: Points) -> Tensor:
    diameters = points.mesh.diameters
    return (diameters if points.cells is None else diameters[points.cells])[None]
