"""The linear forms that tie a field's values at different points together, as radiation does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.form import Form

_OFF_FACET = 1e-5  # the most that rounding leaves on a facet of a function that vanishes there


@dataclass(frozen=True, eq=False, kw_only=True)
class Coupling(Form):
    """The form u -> left * kernel(right . u), which runs in torch. It stands by itself, and is added to no other form.

    `left` and `right` are (components, points, facets). The `kernel` is a linear map of values at the points,
    (points, facets), and is symmetric under the rule's weights. `is_symmetrised` gives the mean with the transpose.
    It `is_contact` if the kernel gives each facet the values on its other side.
    """

    left: Tensor
    kernel: Callable[[Tensor], Tensor]
    right: Tensor
    is_symmetrised: bool = False
    is_contact: bool = False

    def __bool__(self) -> bool:
        return True

    def __call__(self, u: Any) -> Integrand:
        values = self.left * self.kernel((self.right * u.value).sum(0))
        if self.is_symmetrised:
            values = (values + self.right * self.kernel((self.left * u.value).sum(0))) / 2
        return Integrand(values)

    def ties(self, table: Tensor, nodes: Tensor, power: int) -> list[Tensor]:
        """The values, rows and columns by which a contact ties each node to its twin on the other side.

        The `table`, (points, functions, facets), has the values of the functions of the `nodes`. The ties balance the
        row sums of the contact's exchange for a `power` of 1, and its diagonal for 2. Without them, a stiff contact
        would seem to multigrid to hold both sides at zero.
        """
        weighted = (self.left * self.right)[0] * self.points.weights
        values = (weighted[:, None] * table**power).sum(0)
        # Twins have the same values at all points, so any uneven sum of those sorts both sides alike.
        uneven = torch.arange(len(table), dtype=table.dtype, device=table.device).square().sin() + 2
        order = (uneven[:, None, None] * table).sum(0).argsort(0)
        on_facet = table.abs().amax(0).gather(0, order) > _OFF_FACET
        nodes = nodes.gather(0, order)
        return [each[on_facet] for each in (values.gather(0, order), nodes, self.kernel(nodes))]

    @cached_property
    def transposed(self) -> "Coupling":
        return replace(self, left=self.right, right=self.left)

    @cached_property
    def symmetric(self) -> "Coupling":
        return replace(self, is_symmetrised=True)
