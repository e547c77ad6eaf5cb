"""The fields of a state, as users see them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.api.pickling import cloned
from torchfem_bq.diagnostics.sampling import sampled
from torchfem_bq.expressions.refusals import refuse_forward_mode
from torchfem_bq.fem.function import Function


class Field:
    """A scalar or vector function on a mesh, such as `state.velocity`. Call it with points to get its values there.

    Examples:
        >>> temperature = bq.solve_steady(cavity).temperature
        >>> round(float(temperature([0.5, 0.5])), 6)
        0.5
    """

    def __init__(self, function: Function) -> None:
        self._found = function
        self._handed_out: Tensor | None = None  # the copy of the coefficients that `values` is a view of

    def __getstate__(self) -> dict[str, Any]:
        function = self._function
        return {"_found": replace(function, coefficients=cloned(function.coefficients)), "_handed_out": None}

    @property
    def _is_edited(self) -> bool:
        if (values := self._handed_out) is None:
            return False
        # A user's function may be reading the field. This is no part of that function, so its watcher must not see it.
        with torch._C.DisableTorchFunction():
            # An edit through NumPy leaves the version as it is, and one that adds zero leaves the values.
            is_counted = not values.is_inference() and values._version > 0
            return is_counted or not values.allclose(self._found.coefficients, 0, 0, equal_nan=True)

    @property
    def _function(self) -> Function:
        if self._handed_out is None or not self._is_edited:
            return self._found
        refuse_forward_mode("the edited values", [self._handed_out])
        return replace(self._found, coefficients=self._handed_out.clone())

    def __repr__(self) -> str:
        return repr(self._function)

    def __call__(self, points: Tensor | Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
        """The values at points of the domain: (...) for a scalar field, and (..., dim) for a vector.

        In a solid the velocity is 0, and the pressure and the scalars other than T are NaN.

        Points are located only once. Reading the same ones again, also in a later state of the flow, is one product.

        Args:
            points: The coordinates, (..., dim).

        Examples:
            >>> tuple(cavity.state().velocity([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]).shape)
            (3, 2)
        """
        refuse_forward_mode("the points", [points])
        return sampled(self._function, points)

    def gradient(self, points: Tensor | Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
        """The gradient at points of the domain: (..., dim) for a scalar field, and (..., dim, dim) for a vector.

        The entry [i, j] is the derivative of component i along axis j. Where cells meet, it is the mean of theirs.

        Args:
            points: The coordinates, (..., dim). The field's own `points` give the gradient at its nodes.

        Examples:
            >>> state = bq.Flow(bq.box(2), bq.Fluid(1, 1)).state(temperature="x^2 + 3*y")
            >>> state.temperature.gradient([0.25, 0.5]).round(decimals=6).tolist()
            [0.5, 3.0]
        """
        refuse_forward_mode("the points", [points])
        return self._function.gradient(points)

    @property
    def points(self) -> Tensor:
        """The nodes of its finite element space, (nodes, dim)."""
        return self._found.points.clone()

    @property
    def values(self) -> Tensor:
        """The values at the nodes: (nodes,) for a scalar field, and (nodes, dim) for a vector.

        An edit in place changes this field and its state, also as a start. It does not reach a running `Simulation`.
        """
        if self._handed_out is None:
            with torch._C.DisableTorchFunction(), torch.enable_grad():
                self._handed_out = self._found.coefficients.clone()
        return replace(self._found, coefficients=self._handed_out).values

    def extremum(self) -> tuple[Tensor, Tensor]:
        """The value of a scalar field that is farthest from zero, and its position, which may lie between nodes.

        Examples:
            >>> flow = bq.Flow(bq.box(2), bq.Fluid(1, 1))
            >>> value, position = flow.state(temperature="1 - (x - 0.3)^2 - (y - 0.6)^2").temperature.extremum()
            >>> round(float(value), 4), position.round(decimals=4).tolist()
            (1.0, [0.3, 0.6])
        """
        return self._function.extremum()
