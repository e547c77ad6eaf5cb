"""The pressure beyond an outflow: hydrostatic, as in a channel that goes on.

This `head` P has the weight of the fluid as its gradient along the outflow, in the sense of least squares, and a mean
of zero on each opening. The traction there is -P n.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import Patch, facets_of
from torchfem_bq.flow.equations import Momentum
from torchfem_bq.flow.forms import along


class Head:
    """The equation of P, on the `points` of the outflow. Its unknowns are the `nodes` of `space` that lie there."""

    def __init__(self, momentum: Momentum, facets: Tensor) -> None:
        mesh = momentum.mesh
        velocity = momentum.basis.space
        self._momentum = momentum
        # The pressure of a linear stratification is quadratic.
        self.space = velocity.joined if velocity.element.degree > 1 else Space(mesh, 2)
        self.points = facet_quadrature(mesh, facets, self.space.element.facet_degree)
        self.basis = basis_at(self.space, self.points)
        self.nodes = self.space.nodes_on(facets)
        # A force that varies is no weight. It may drive a shear flow, or belong to an exact solution.
        uniform = momentum.force and not momentum.force.variables - {"t"}
        self._weight = momentum.force if uniform else None
        # A faint mass term gives each opening the mean zero.
        width = self.points.measure ** (1 / (mesh.dim - 1))
        self._anchor = torch.finfo(mesh.points.dtype).eps ** 0.4 / width**2

    @classmethod
    def of(cls, momentum: Momentum, patches: list[Patch]) -> "Head | None":
        """None if no weight acts along any outflow."""
        chosen = [patch for patch in patches if patch.hydrostatic]
        if not chosen or momentum.balanced_temperature:
            return None
        head = cls(momentum, facets_of(momentum.mesh, chosen))
        for data in filter(None, (momentum.buoyancy, head._weight)):
            if data.variables or data.foreign:
                return head
            force = data(head.points.x)
            slanted = bool((head._tangential(force[None]).abs() > 1e-6 * force.norm()).any())
            if momentum.mesh.team.any(slanted)[0]:
                return head
        return None

    def form(self, head: Trial) -> Integrand:
        return Integrand(self._anchor * head.value, self._tangential(head.grad))

    def load(self, at: At, excess: Tensor) -> Tensor:
        """What the test function's gradient multiplies on the right-hand side."""
        if at.exterior is not None and (own := at.fields["T"]):
            at = replace(at, fields={"T": Field(own.space, at.exterior)}, trial=At.trial, made=[])
        force = torch.zeros_like(self.points.x) + self._momentum.lift(at, excess)
        if self._weight:
            force = force + at.load * at.data(self._weight)
        return self._tangential(force[None])

    def _tangential(self, grad: Tensor) -> Tensor:
        return grad - along(self.points.normal, grad)[:, None] * self.points.normal
