"""The boundaries that fluid may pass, and its velocity there."""

from collections.abc import Iterator

from torch import Tensor

from torchfem_bq.flow.discretisation import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.methods import DG


def opening_velocities(model: Discretisation, fields: FieldValues) -> Iterator[tuple[FieldValues, Tensor]]:
    """The fields on each permeable patch, and the velocity that the scheme lets through: with `dg`, the given one."""
    weak = isinstance(model.method, DG)
    for patch in model.patches:
        if patch.is_permeable:
            here = fields.on_points(model.facet_rule(patch))
            yield here, here.coefficient(patch.velocity) if weak and patch.velocity else here.u.value
