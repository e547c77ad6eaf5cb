"""The linear forms that tie a field's values at different points together, as radiation does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow.form import Form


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

    @cached_property
    def transposed(self) -> "Coupling":
        return replace(self, left=self.right, right=self.left)

    @cached_property
    def symmetric(self) -> "Coupling":
        return replace(self, is_symmetrised=True)
