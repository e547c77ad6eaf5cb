"""Which parts of a field's coefficients are unknown, and which the boundary conditions set."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import multiply_add
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.space import Space
from torchfem_bq.mesh.gradients import tracking


@dataclass(frozen=True, eq=False)
class Constraints:
    """`free`, (components, dofs), is 1 for an unknown and 0 otherwise. At the `oblique` nodes the unknown directions
    are not axes, and `projectors`, (components, components, nodes), project onto them."""

    free: Tensor
    oblique: Tensor | None = None
    projectors: Tensor | None = None

    def project_(self, coefficients: Tensor) -> Tensor:
        """Remove the constrained part, in place."""
        return self.turn_(coefficients.mul_(self.free))

    def turn_(self, coefficients: Tensor) -> Tensor:
        """The same for coefficients that are already multiplied by `free`."""
        if self.oblique is not None and self.projectors is not None:
            coefficients[:, self.oblique] = (self.projectors * coefficients[:, self.oblique]).sum(1).to(coefficients)
        return coefficients

    def project(self, coefficients: Tensor) -> Tensor:
        return self.turn_(coefficients * self.free)

    def tangential(self, load: Tensor) -> Tensor:
        """A load less what slanted walls bear. That may be nearly all of it, so a second pass removes its rounding."""
        return load if self.oblique is None else self.turn_(self.turn_(load.clone()))

    def imposed(self, coefficients: Tensor, fixed: Tensor) -> Tensor:
        """With the `fixed` values, which are zero at all other nodes, in the place of the constrained part."""
        return self.turn_(multiply_add(coefficients, self.free, fixed))

    def nodal_projectors(self) -> Tensor:
        """The projector at every node, (components, components, dofs)."""
        projectors = torch.diag_embed(self.free.T).permute(1, 2, 0)
        if self.oblique is not None and self.projectors is not None:
            projectors[:, :, self.oblique] = self.projectors
        return projectors


class DirichletValues:
    """Data at the nodes of some facets. Where two sets of facets meet, a node takes the mean of their data.

    `mask`, (dofs,), marks those nodes. Those that are marked in `zero` are 0, whatever the data say.
    """

    def __init__(
        self, space: Space, components: int, data: Sequence[tuple[Tensor, Coefficient]], zero: Tensor | None = None
    ) -> None:
        self._components = components
        self._points = space.points
        self._communicator = space.mesh.communicator
        self._parts = []
        count = space.points.new_zeros(space.size)
        for facets, coefficient in data:
            nodes = space.nodes_on(facets)
            count[nodes] += 1
            self._parts.append((nodes, space.points[:, nodes].contiguous(), coefficient))
        self._varies = any("t" in coefficient.variables or coefficient.foreign for _, coefficient in data)
        self._values: Tensor | None = None
        self._lasting: dict[Tensor, Tensor] = {}  # by their points, the values of the parts that never change
        self.has_data = bool(data)
        self.mask = count > 0
        self._weights = 1 / count.clamp(min=1)
        if zero is not None:
            self.mask |= zero
            self._weights *= ~zero

    def __call__(self, time: float) -> Tensor:
        """The values, (components, dofs), with zeros at all other nodes."""
        if self._varies:
            return self._evaluated(time)
        if self._values is None:
            with tracking(self._points):
                self._values = self._evaluated(time)
        return self._values

    def _evaluated(self, time: float) -> Tensor:
        values = self._weights.new_zeros(self._components, len(self._weights))
        with self._communicator.shared_errors():
            for nodes, x, coefficient in self._parts:
                kept = {} if x.requires_grad else coefficient.store(self._lasting)
                if x not in kept:
                    kept[x] = coefficient.checked(x, t=time).expand(len(values), len(nodes))
                values.index_add_(1, nodes, kept[x])
        return values * self._weights
