"""The criterion for adaptive refinement (Dallmann 2015, section 5.4.2)."""

from torch import Tensor

from torchfem_bq.flow.solution import Solution


def velocity_variation(state: Solution) -> Tensor:
    """For each cell, the sum over the components of max |u_i| - min |u_i| at its nodes."""
    field = state.velocity
    sizes = field.coefficients[:, field.space.dofs[: len(field.space.element.nodes)]].abs()
    return (sizes.amax(1) - sizes.amin(1)).sum(0)
