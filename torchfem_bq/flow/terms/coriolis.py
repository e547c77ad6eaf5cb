"""The Coriolis force in a rotating frame: 2 rotation x u, on the left of the momentum equation."""

from collections.abc import Iterator
from typing import Any

from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.expressions.coefficient import Coefficient, is_listed
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.boundaries.axis import check_along_axis
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Function, Part
from torchfem_bq.flow.term import SplitTerm, Term


class Coriolis(SplitTerm):
    """It is implicit, so inertial waves set no limit on the step. Along an outflow, the pressure balances it."""

    hydrostatic = True

    def __init__(self, points: Quadrature, rotation: Coefficient, force: Function) -> None:
        super().__init__("velocity", points)
        self.rotation = rotation
        self._force = force

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield self._force, old.coefficient(self.rotation)


def coriolis(velocity: Any, rotation: Any) -> Integrand:
    u = velocity.value
    return Integrand(
        2 * stack([u[axis - 1] * rotation[axis - 2] - u[axis - 2] * rotation[axis - 1] for axis in range(3)])
    )


def in_plane(velocity: Any, rotation: Any) -> Integrand:
    """A plane flow turns about the axis that is normal to it."""
    u = velocity.value
    return Integrand(stack([-u[1], u[0], 0.0][: len(u)]) * (2 * rotation))


def about_axis(velocity: Any, rotation: Any) -> Integrand:
    """A positive rotation has the sense of a positive swirl. It is one number, or a vector along the axis."""
    u = velocity.value
    return Integrand(stack([-u[2], 0.0, u[0]]) * (2 * rotation[len(rotation) // 2]))


def terms(model: Discretisation) -> Iterator[Term]:
    mesh = model.mesh
    if (given := model.fluid.rotation) is None:
        return
    is_vector = mesh.dim == 3 or (mesh.axisymmetric and is_listed(given))
    rotation = model.reader.field("fluid.rotation", given, 3 if is_vector else None)
    if mesh.axisymmetric and is_vector:
        check_along_axis(rotation, model.quadrature, "the rotation of an axisymmetric flow must be about y")
    yield Coriolis(model.quadrature, rotation, about_axis if mesh.axisymmetric else coriolis if is_vector else in_plane)
