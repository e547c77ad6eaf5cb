"""How fast a velocity crosses the cells."""

from typing import Any

import basix
import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Largest
from torchfem_bq.codegen.pointwise import largest_magnitudes, pointwise
from torchfem_bq.fem.quadrature import reference_rule
from torchfem_bq.flow.discretisations.base import Discretisation


@torch.no_grad()
def crossing_rates(model: Discretisation, velocity: Tensor) -> Tensor:
    """What `Convection` is made of, from the velocity at the fluid's quadrature points."""
    inverse = model.quadrature.inverse_jacobian
    if model.mesh.reference.simplex:
        rates = largest_magnitudes((_on_simplices(inverse, velocity),)).expand(2)
    else:
        rates = _on_grids(inverse, velocity, model.cached(_wavenumbers))
    return model.mesh.communicator.max(rates)


class Convection:
    """The `crossing_rates` of a velocity, as numbers.

    Attributes:
        crossing: The CFL number of a step of length 1: the most node spacings that the fluid crosses in any direction.
        frequency: On quadrilaterals and hexahedra, the highest that convection would have at its top speed.
    """

    def __init__(self, model: Discretisation, rates: Tensor) -> None:
        cells_crossed, self.frequency = rates.tolist()
        self.crossing = model.momentum.space.element.degree * cells_crossed


@pointwise
def _on_simplices(inverse_jacobian: Any, velocity: Any) -> Any:
    along = (inverse_jacobian * velocity[None]).sum(1)
    return Largest(abs(along), abs(along.sum(0)))


@pointwise
def _on_grids(inverse_jacobian: Any, velocity: Any, wavenumbers: Any) -> Any:
    along = abs((inverse_jacobian * velocity[None]).sum(1))
    return Largest(along, (along * wavenumbers).sum(0))


def _wavenumbers(model: Discretisation) -> Tensor:
    """By reference axis and point, one over the spacing of the points there, (dim, points, 1)."""
    weights = reference_rule(basix.CellType.interval, model.quadrature.degree)[1]
    spacings = np.stack(np.meshgrid(*[weights] * model.mesh.dim, indexing="ij"))
    return model.mesh.tensor(1 / spacings.reshape(model.mesh.dim, -1, 1))
