"""The fields of a flow at a set of points: what terms and material laws read."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import plain_sum
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.expressions.frozen import FROZEN, FrozenData
from torchfem_bq.expressions.inputs import unwatched
from torchfem_bq.expressions.table import holding_ends
from torchfem_bq.fem.basis import Basis, BasisAt, basis_at
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.operator import FieldTrial, KnownTrial, Trial
from torchfem_bq.fem.quadrature import Points
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.data.piecewise import Piecewise
from torchfem_bq.flow.variables import GEOMETRY, Variable


def _plain_trial(name: str, basis: Basis[Any], coefficients: Tensor) -> Trial:
    return FieldTrial(basis, coefficients)


@dataclass(frozen=True, eq=False)
class FieldValues:
    """`fields[name]` has the value and the gradient of a field at the `points`, evaluated when they are first read.

    Attributes:
        functions: The fields by name. A `Trial` among them is one at these points already.
        background: What the scalars are measured from.
        neighbours: On facets between cells, the same points seen from the other side.
        step_data: What is fixed for one time step: see `Term.step_data`. A projection adds its "potential".
        basis_at: It finds a space's basis at some points. A solver may pass one that has fused kernels.
        make_trial: It makes the trial function of a field. A Jacobian passes one that tracks derivatives.
        trials: The trial functions that have been made, here or on other points, each with the name of its field.
        frozen: The users' data as they were, if coefficients are not to read them as they are now.
        is_result: Whether a law must stay within the range of its tables. For an iterate it reads their ends.
    """

    points: Any
    functions: Mapping[str, Function | Trial]
    time: float
    background: Background = field(default_factory=Background)
    neighbours: Points | None = None
    step_data: Mapping[str, Tensor] = field(default_factory=dict)
    basis_at: BasisAt = basis_at
    make_trial: Callable[[str, Basis[Any], Tensor], Trial] = _plain_trial
    trials: list[tuple[str, Trial]] = field(default_factory=list)
    frozen: FrozenData | None = field(default_factory=FROZEN.get)
    is_result: bool = False
    _evaluated: dict[str, Trial] = field(default_factory=dict, init=False)

    def __getitem__(self, name: str) -> Trial:
        function = self.functions[name]
        if isinstance(function, Trial):
            return function
        if name not in self._evaluated:
            basis = self.basis_at(function.space, self.points)
            self._evaluated[name] = self.make_trial(name, basis, function.coefficients)
            self.trials.append((name, self._evaluated[name]))
        return self._evaluated[name]

    @property
    def u(self) -> Trial:
        return self["velocity"]

    @property
    def p(self) -> Trial:
        return self["pressure"]

    @property
    def T(self) -> Trial:
        return self["temperature"]

    @cached_property
    def outside(self) -> "FieldValues":
        """The fields in the neighbouring cell."""
        return self.on_points(self.neighbours)

    def on_points(self, points: Points | None, neighbours: Points | None = None) -> "FieldValues":
        if points is self.points and neighbours is self.neighbours:
            return self
        return replace(self, points=points, neighbours=neighbours)

    def with_functions(self, functions: Mapping[str, Function]) -> "FieldValues":
        """With other functions for some fields, which no Jacobian tracks."""
        return replace(self, functions={**self.functions, **functions}, make_trial=_plain_trial, trials=[])

    @property
    def untracked(self) -> "FieldValues":
        """The same fields for what a term reads of distant points, which no cell's matrix can hold."""
        return self if self.make_trial is _plain_trial else self.with_functions({})

    def offset(self, name: str) -> Tensor | float:
        """What must be added to a scalar's values here to give the true ones."""
        return self.background.offsets.get(name, 0.0)

    def coefficient(self, coefficient: Coefficient, sign: str = "") -> Tensor:
        """A coefficient's values here, (components, points, cells), checked to be finite and "> 0" or ">= 0".

        They are kept with the points if they can never change.
        """
        x = self.points.x
        cache = coefficient.store(self.points.data_cache)
        if (coefficient, x) not in cache:
            variables = self.variables(coefficient)
            is_lenient = bool(coefficient.tables and variables) and not self.is_result
            with self.points.mesh.communicator.shared_errors(), self.freezing(), holding_ends(is_lenient):
                cache[coefficient, x] = self._checked(coefficient, sign, variables)
        return cache[coefficient, x]

    def freezing(self) -> AbstractContextManager[Any]:
        """Within this, coefficients read the users' data as these fields have them."""
        return self.frozen.active() if self.frozen else nullcontext()

    def variables(self, coefficient: Coefficient) -> dict[str, Tensor]:
        """What a law reads of the solution, by the names that it uses."""
        return {name: self.read(variable) for name, variable in coefficient.meanings.items()}

    def read(self, variable: Variable) -> Tensor:
        if variable.field == GEOMETRY:
            return variable.read(self.points)
        if variable.integrated:
            return variable.read(self.points, self[variable.field].value)
        return variable.read(self[variable.field].grad if variable.sloping else self.true_values(variable.field))

    def true_values(self, name: str) -> Tensor:
        """Those of a field, with any offset added."""
        values = self[name].value
        return plain_sum((values, self.offset(name))) if name in self.background.offsets else values

    def with_trial(self, name: str, trial: Trial) -> "FieldValues":
        """With one field given at these points. The others keep the values that have been found."""
        varied = replace(self, functions={**self.functions, name: trial})
        varied._evaluated.update(self._evaluated)
        return varied

    def slope(self, function: Callable[["FieldValues"], Tensor], name: str) -> Tensor:
        """The derivative of a pointwise function of these fields by the value of a scalar. It has no gradient."""
        trial = self[name]
        value = trial.value.detach().requires_grad_()
        varied = self.with_trial(name, KnownTrial(value, lambda: trial.grad))
        with unwatched(), torch.enable_grad():
            results = function(varied).expand(-1, *value.shape[1:])
            return derivative(results, value, differentiable=False)[:, 0].nan_to_num(0, 0, 0)

    def _checked(self, coefficient: Coefficient, sign: str, variables: Mapping[str, Tensor]) -> Tensor:
        support = getattr(self.points, "support", None)
        if not isinstance(coefficient, Piecewise) and support is not None and coefficient.variables - {"t"}:
            coefficient = Piecewise([(support, coefficient)])
        if isinstance(coefficient, Piecewise):
            return coefficient.at(self.points, sign, self.time, variables)
        return coefficient.checked(self.points.x, sign=sign, t=self.time, **variables)
