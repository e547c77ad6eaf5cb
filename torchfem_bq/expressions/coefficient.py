"""One interface to every way of giving data: a number, a formula, a callable, or a list of these."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchfem_bq.base.exceptions import InputError, concerning, unknown
from torchfem_bq.codegen.arithmetic import stack, where
from torchfem_bq.codegen.formula import Largest
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.expressions.controls import Controls
from torchfem_bq.expressions.formula import Formula, refuse_temperature
from torchfem_bq.expressions.inputs import ACTIVE, evaluated
from torchfem_bq.expressions.refusals import note_if_nonlocal, refuse_forward_mode
from torchfem_bq.expressions.table import Table, span
from torchfem_bq.replay.functions import active_recording, interrupting

ScalarLike: TypeAlias = float | str | Tensor | Callable[..., Any]
VectorLike: TypeAlias = Sequence[ScalarLike] | Tensor | Callable[..., Any]

AXES = ("x", "y", "z")
# Whether formulas become kernels. These hold the parameters' values, so along a branch each would serve only once.
TRACING = ContextVar("tracing", default=True)


@dataclass(frozen=True)
class Derived:
    """Data that the package works out itself: a function that takes exactly the `variables`, as keywords."""

    function: Callable[..., Any]
    variables: Collection[str]

    def __call__(self, /, **variables: Tensor) -> Tensor:
        return self.function(**variables)


def is_foreign(data: object) -> bool:
    """Whether it is a user's tensor or function."""
    return isinstance(data, Tensor) or (callable(data) and not isinstance(data, Formula | Derived))


def is_listed(data: object) -> bool:
    """Whether it has several components, as a list or an array."""
    return isinstance(data, list | tuple) or (isinstance(data, Tensor | np.ndarray) and data.shape not in ((), (1,)))


class Coefficient:
    """Data as a function of some of the `allowed` variables; `variables` names those that it uses.

    A callable is given, as tensors, the variables that its arguments name: `lambda x, t: ...`. A vector has
    `components` entries; `name` stands for the data in error messages. `foreign` data hold a user's tensor or
    function, or read some of the flow's `controls`. So their values may require gradients, and may change from step to
    step. `calls_python` says whether they hold a tensor or a function, which no kernel can read.

    Those of the `solution` are allowed too, and `meanings` has the ones that it uses. Unless it is among the `allowed`,
    a callable gets one of these or a control only through an argument without a default. So in
    `lambda t, T=10: sin(t / T)`, T can stay a period. `controlled` has the names by which it reads controls.

    Its values are the data times a `scale`, which takes them from the user's units to those of the equations. Its
    formulas may call some `tables`, and the attribute has the names of those that they do. A vector may leave out so
    many `spare` components at its end, which are then 0.
    """

    scale: Tensor | float = 1.0

    def __init__(
        self,
        name: str,
        data: ScalarLike | VectorLike,
        allowed: Collection[str],
        components: int | None = None,
        *,
        solution: Mapping[str, Any] | None = None,
        controls: Controls | None = None,
        tables: Mapping[str, Table] | None = None,
        scale: Tensor | float = 1.0,
        spare: int = 0,
    ) -> None:
        self.name = name
        self.scale = scale
        self.controls = controls
        self.components = components
        self._counts = (components, components - spare) if components else ()
        with concerning(name):
            listed = is_listed(data)
            parts: list[Any] = list(data) if listed else [data]  # type: ignore[arg-type]
            if components is None and listed:
                raise InputError("expected one value, not a list")
            if components is not None and (len(parts) not in self._counts if listed else not callable(data)):
                raise InputError(f"expected a list of {self._wanted}, one for each axis, not {data!r}")
            if components and listed:
                parts += [0.0] * (components - len(parts))
            # A tensor stays whole, since views of it would go stale when an optimiser changes it.
            parts = [data] if isinstance(data, Tensor) else parts
            self._parts = [
                _function(part, allowed, _optional(part, solution or (), controls), tables) for part in parts
            ]
        named = frozenset(name for _, names in self._parts for name in names)
        self.controlled = frozenset(named & {*controls.given, *controls.entries} - {*allowed} if controls else ())
        self.variables = named - self.controlled
        self.tables = frozenset(name for formula in self.formulas for name in formula.tables)
        self.calls_python = any(map(is_foreign, parts))
        self.foreign = self.calls_python or bool(self.controlled)
        if controls:
            controls.read |= {name.partition("[")[0] for name in self.controlled}
        self.meanings = {name: meaning for name, meaning in (solution or {}).items() if name in self.variables}

    def _inherit(self, parts: Sequence["Coefficient"]) -> None:
        """For a subclass that is made of others: it depends on all that they depend on."""
        self.controls = parts[0].controls
        self.foreign = any(part.foreign for part in parts)
        self.calls_python = any(part.calls_python for part in parts)
        self.tables = frozenset().union(*(part.tables for part in parts))
        self.controlled = frozenset().union(*(part.controlled for part in parts))
        self.variables = frozenset().union(*(part.variables for part in parts))
        self.meanings = {name: meaning for part in parts for name, meaning in part.meanings.items()}

    @property
    def symbols(self) -> frozenset[str]:
        """Its variables other than the place and the time: those that read the solution."""
        return self.variables - {*AXES, "t"}

    @property
    def foreign_parts(self) -> list[Any]:
        """The user's tensors and functions in it."""
        return [part for part, _ in self._parts if is_foreign(part)]

    @property
    def formulas(self) -> list[Formula]:
        return [part for part, _ in self._parts if isinstance(part, Formula)]

    @property
    def switches(self) -> list[Callable[[Mapping[str, Tensor]], Tensor]]:
        return [switch for formula in self.formulas for switch in formula.switches]

    def __call__(self, x: Tensor, /, **others: Tensor | float | None) -> Tensor:
        """The values at the points `x`, (dim, ...): (components, ...), with axes of length 1 where constant."""
        return self._scaled(self._as_given(x, **others))

    def table_ranges(self) -> str:
        tables = {name: table for formula in self.formulas for name, table in formula.tables.items()}
        return " and ".join(f"{name} goes {span(table)}" for name, table in tables.items())

    def divided_by(self, divisor: Tensor) -> "Coefficient":
        """The same data with another scale, which keeps any gradient of the `divisor`."""
        other = copy(self)
        other.scale = self.scale / (divisor if divisor.requires_grad else float(divisor))
        return other

    def _scaled(self, values: Tensor) -> Tensor:
        return values if isinstance(self.scale, float) and self.scale == 1 else values * self.scale

    def _as_given(self, x: Tensor, /, **others: Tensor | float | None) -> Tensor:
        if self._interrupts:
            return _from_python(self._as_given, x, others)
        variables = self._variables_at(x, others)
        values = []
        for part, names in self._parts:
            is_users = is_foreign(part)
            own = {name: variables[name] if name in variables else self._control(name, is_users) for name in names}
            values.append(evaluated(self.name, part, own) if is_users else part(**own))
        if self.components is not None and len(values) == 1:
            (vector,) = values
            stacked = isinstance(vector, Tensor) and vector.ndim in (1, x.ndim)
            values = list(vector) if stacked or isinstance(vector, list | tuple) else values
            if len(values) not in self._counts:
                raise InputError(f"{self.name}: the function must return a list of {self._wanted}")
            values = [*values, *[0.0] * (self.components - len(values))]
        try:
            tensors = [_tensor(value, x) for value in values]
            fits = np.broadcast_shapes(x.shape[1:], *(value.shape for value in tensors)) == x.shape[1:]
        except (RuntimeError, TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(f"{self.name}: the function must return numbers, or tensors shaped like its arguments")
        result = torch.stack(torch.broadcast_tensors(*tensors, x.new_empty((1,) * (x.ndim - 1)))[:-1])
        if self.calls_python:
            refuse_forward_mode(self.name, tensors)
            if ACTIVE.get() is None:
                note_if_nonlocal(self.name, result, variables.values())
        return result

    def store(self, lasting: dict[Any, Any]) -> dict[Any, Any]:
        """Where values may be kept: in `lasting` if they can never change, and foreign ones for one step at most."""
        if self.variables - {*AXES}:
            return {}
        if not self.foreign:
            return lasting
        recording = active_recording()
        inputs = ACTIVE.get()
        stores = recording.cache if recording else inputs.values if inputs else {}
        # Values that were found without gradients must never stand in for those that need them.
        return stores.setdefault(torch.is_grad_enabled(), {})

    def checked(self, x: Tensor, /, *, sign: str = "", **others: Tensor | float | None) -> Tensor:
        """The same, after checking that all values are finite and, if `sign` says so, "> 0" or ">= 0".

        A formula that every step must evaluate anew does both in one kernel.
        """
        if self._interrupts:
            return _from_python(self.checked, x, {"sign": sign, **others})
        if self._is_traceable and TRACING.get() and x.ndim in (2, 3) and x.numel():
            operands = tuple(map(torch.atleast_2d, self._numbers_at(x, others).values()))
            values, faults = _with_faults(self._components, _SIGNS[sign], operands)
            if not faults:
                return self._scaled(values if x.ndim == 3 else values[:, 0])
        values = self._as_given(x, **others)
        good = values.isfinite()
        if sign:
            good &= values > 0 if sign == "> 0" else values >= 0
        if x.numel() and not good.all():
            shape = (len(values), *x.shape[1:])
            index = tuple((~good).expand(shape).nonzero()[0])
            known = self._numbers_at(x, others)
            numbers = [name for name in known if known[name].ndim < len(shape)]
            place = ", ".join(f"{name} = {known[name].expand(shape)[index]:.6g}" for name in numbers)
            if self.tables and values.expand(shape)[index].isnan():
                cause = f"a table is read outside its range: {self.table_ranges()}"
                raise InputError(f"{self.name} has no value at {place}, since {cause}")
            raise InputError(
                f"{self.name} must be finite{' and ' + sign if sign else ''}, "
                f"but is {values.expand(shape)[index]:.6g}{' at ' + place if place else ''}"
            )
        return self._scaled(values)

    def _variables_at(self, x: Tensor, others: Mapping[str, Any]) -> dict[str, Tensor]:
        """The values of its variables, in alphabetical order."""
        given = {**dict(zip(AXES, x)), **others}
        return {name: _tensor(given[name], x) for name in sorted(self.variables)}

    def _numbers_at(self, x: Tensor, others: Mapping[str, Any]) -> dict[str, Tensor]:
        """The same, and then those of its controls that are single numbers, in alphabetical order."""
        names = sorted(self.controlled & self.controls.entries.keys()) if self.controls else []
        return self._variables_at(x, others) | {name: self._control(name, whole=False) for name in names}

    def _control(self, name: str, whole: bool) -> Tensor:
        """A function gets a `whole` control, as a tensor of its own. A formula gets one number."""
        assert self.controls is not None
        return self.controls.value(name).clone() if whole else self.controls.entry(name)

    @property
    def _wanted(self) -> str:
        return " or ".join(map(str, sorted({*self._counts}))) + " components"

    @property
    def _interrupts(self) -> bool:
        """Whether a replay must call Python for it. One that differentiates has the user's tensors as arguments."""
        recording = active_recording()
        return self.calls_python and recording is not None and not recording.differentiates

    @property
    def _is_traceable(self) -> bool:
        """Whether it changes during a run, and consists of formulas and numbers alone."""
        plain = all(isinstance(part, Formula) or not names for part, names in self._parts)
        return plain and not (self.calls_python or self.tables) and bool(self.variables - {*AXES} or self.controlled)

    @cached_property
    def _components(self) -> Callable[..., Any]:
        """Its components as one pointwise function of its `variables` and then its controls."""
        order = [*sorted(self.variables), *sorted(self.controlled)]
        parts = self._parts

        def components(*values: Any) -> Any:
            given = dict(zip(order, values))
            return stack([part(**{name: given[name] for name in names}) for part, names in parts])

        return components


@interrupting
def _from_python(method: Callable[..., Tensor], x: Tensor, others: dict[str, Any]) -> Tensor:
    """A user's function gets tensors of its own, since it may keep them."""
    x, others = tree_map_only(Tensor, Tensor.clone, (x, others))
    return method(x, **others)


# By the sign that is asked for: 1 for a value that has another, and else 0.
_SIGNS: dict[str, Callable[[Any], Any]] = {
    "": lambda values: 0.0,
    "> 0": lambda values: where(values, ">", 0.0, 0.0, 1.0),
    ">= 0": lambda values: where(values, ">=", 0.0, 0.0, 1.0),
}


@pointwise
def _with_faults(formulas: Any, wrong_sign: Any, variables: Any) -> Any:
    values = formulas(*variables)
    return values, Largest(where(abs(values), "<", math.inf, wrong_sign(values), 1.0))


def _tensor(value: Any, like: Tensor) -> Tensor:
    if isinstance(value, float | int):
        return like.new_full((), value)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def _optional(data: Any, solution: Collection[str], controls: Controls | None) -> list[str]:
    """The further names that one entry may read. A control hides a variable of the solution that has its name."""
    if controls is None:
        return list(solution)
    visible = [name for name in solution if name not in controls.given]
    return [*visible, *(controls.given if is_foreign(data) else controls.entries)]


def _function(
    data: Any, usual: Collection[str], optional: Collection[str], tables: Mapping[str, Table] | None
) -> tuple[Any, Collection[str]]:
    """One entry as a tensor, or as a function of keyword arguments, and their names."""
    allowed = (*usual, *(name for name in optional if name not in usual))
    if isinstance(data, Tensor):
        return data, ()
    if isinstance(data, Real):
        return Derived(lambda: data, ()), ()
    if isinstance(data, str):
        data = Formula(data, allowed, tables=tables)
    if isinstance(data, Table):
        raise InputError('a table needs an argument: name it in the flow\'s tables, and give a formula like "curve(t)"')
    if isinstance(data, Formula | Derived):
        names: Collection[str] = data.variables
    elif callable(data):
        try:
            arguments = inspect.signature(
                data.forward if isinstance(data, torch.nn.Module) else data
            ).parameters.values()
        except ValueError:
            raise InputError("wrap the function so that its arguments have names, as in `lambda x: f(x)`") from None
        if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
            return data, (*usual, *(a.name for a in arguments if a.name in optional and a.default is a.empty))
        names = [a.name for a in arguments if a.name in usual or a.default is a.empty]
    else:
        raise InputError(f"expected a number, a formula or a function, not {data!r}")
    for name in names:
        if name not in allowed:
            refuse_temperature(name, allowed)
            error = unknown("variable", name, allowed)
            if isinstance(data, torch.nn.Module):
                raise InputError(f"{error}. Wrap the module, as in `lambda T: module(T[..., None])[..., 0]`")
            raise error
    return data, names
