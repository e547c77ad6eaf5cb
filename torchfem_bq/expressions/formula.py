"""Formulas typed by users. They are parsed into a tree of listed operations and never run as code."""

import ast
import keyword
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, concerning, unknown
from torchfem_bq.codegen.arithmetic import elementary, where
from torchfem_bq.codegen.language import Value
from torchfem_bq.expressions.table import Table, corners, in_formula

MAX_LENGTH = 10_000
MAX_DEPTH = 200
_MOST_CORNERS = 100_000  # of a table that repeats, in one interval of time
_SIGNS = str.maketrans({"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"})

_Node = Callable[[Mapping[str, Tensor]], Tensor] | float


def _truth(relation: str, first: Any, second: Any = 0.0) -> Any:
    if isinstance(first, float) and isinstance(second, float):  # as in a chain such as 0 < 1 < x
        return float(where(torch.tensor(first, dtype=torch.float64, device="cpu"), relation, second, 1.0, 0.0))
    return where(first, relation, second, 1.0, 0.0)


def _extreme(relation: str, *values: Any) -> Any:
    """The least or the largest of the values. It is NaN if one of them is, and two equal ones share its derivative."""
    variables_first = sorted(values, key=lambda value: isinstance(value, float))
    return reduce(lambda a, b: where(a, relation, b, a, where(b, relation, a, b, (a + b) / 2)), variables_first)


def _product(first: Any, second: Any) -> Any:
    """A kernel would make a plain number of a product with 0, which the formula's other operations cannot take."""
    for value, factor in ((first, second), (second, first)):
        if isinstance(value, Value) and isinstance(factor, float) and factor == 0:
            return value - value
    return first * second


def _remainder(dividend: Any, divisor: Any) -> Any:
    """It has the divisor's sign, as in Python."""
    rest = elementary("fmod", dividend, divisor)
    return where(rest * divisor, "<", 0.0, rest + divisor, rest)


_ONE_ARGUMENT = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_ONE_ARGUMENT_TOO = ("exp", "log", "log10", "sqrt", "floor", "ceil", "erf", "erfc")
# Name: the function, and its number of arguments (None: two or more). All work on tensors and in kernels.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (partial(elementary, name), 1) for name in _ONE_ARGUMENT + _ONE_ARGUMENT_TOO},
    "abs": (abs, 1),
    "sign": (lambda value: _truth(">", value) - _truth("<", value), 1),
    "atan2": (partial(elementary, "atan2"), 2),
    "hypot": (partial(elementary, "hypot"), 2),
    "min": (partial(_extreme, "<"), None),
    "max": (partial(_extreme, ">"), None),
    "where": (lambda condition, yes, no: where(condition, "!=", 0.0, yes, no), 3),
}
CONSTANTS = {"pi": math.pi, "e": math.e}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: _product,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: _remainder,
    ast.USub: operator.neg,
    ast.UAdd: lambda value: value,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Lt: partial(_truth, "<"),
    ast.LtE: partial(_truth, "<="),
    ast.Gt: partial(_truth, ">"),
    ast.GtE: partial(_truth, ">="),
    ast.Eq: partial(_truth, "=="),
    ast.NotEq: partial(_truth, "!="),
    ast.Not: partial(_truth, "=="),
    ast.And: lambda *values: reduce(_product, (_truth("!=", value) for value in values)),
    ast.Or: lambda *values: 1 - reduce(_product, (_truth("==", value) for value in values)),
}
_OPERATORS = _ARITHMETIC | _LOGIC


class _TimedTable(NamedTuple):
    """A `table` that is read at `(start + rate * t) % period`."""

    table: Table
    start: float
    rate: float
    period: float

    def corners(self, begin: float, end: float) -> list[float]:
        low, high = sorted(self.start + self.rate * time for time in (begin, end))
        points = corners(self.table)
        if self.period < math.inf:
            points = np.append(points[(points > 0) & (points < self.period)], 0)
            first = math.floor(low / self.period)
            count = min(math.ceil(high / self.period) - first + 1, _MOST_CORNERS // len(points) + 1)
            points = (points + self.period * (first + np.arange(count))[:, None]).ravel()
        return ((points[(points > low) & (points < high)] - self.start) / (self.rate or 1)).tolist()


def check_word(name: object, kind: str) -> None:
    """Whether a formula could use this name for a `kind` of thing."""
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()) or keyword.iskeyword(name):
        raise InputError(f"{name!r} cannot name a {kind}: use one word, of letters, digits and _")


def check_table_name(name: object, taken: Collection[str] = ()) -> None:
    check_word(name, "table")
    if name in FUNCTIONS or name in taken:
        raise InputError(f"{name!r} cannot name a table: formulas have something else of that name")


class Formula:
    """A formula in some of the `allowed` variables, with numbers put in for the `parameters`.

    `variables`, `parameters` and `tables` are those that it uses. Parts without variables are worked out once, in
    float64.
    `switches` are its comparisons that involve the time alone.
    """

    def __init__(
        self,
        text: str,
        allowed: Collection[str] = (),
        parameters: Mapping[str, float] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        self.text = text
        self.variables: set[str] = set()
        self.switches: list[Callable[[Mapping[str, Tensor]], Tensor]] = []
        self.parameters: dict[str, float] = {}
        self.tables: dict[str, Table] = {}
        self._tables = tables or {}
        self._timed: list[_TimedTable] = []
        self._allowed = allowed
        self._parameters = {} if parameters is None else parameters
        self._tree = _parse(text)
        self._root = self._build(self._tree, depth=0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, tuple(self._allowed), self.parameters, self.tables)

    def __repr__(self) -> str:
        return repr(self.text)

    def __call__(self, /, **variables: Any) -> Any:
        """Its value, for variables that are tensors or a kernel's values."""
        return self._root(variables) if callable(self._root) else self._root

    def is_affine_in(self, variables: Collection[str]) -> bool:
        """Whether its form shows that it is a sum of terms, each with at most one of these variables as a factor."""
        return _degree(self._tree, {name.partition("[")[0] for name in variables}) <= 1

    def corners(self, begin: float, end: float) -> list[float]:
        """The times in an interval at which its tables have corners, if they are read at a t + b or at that % c."""
        return [time for each in self._timed for time in each.corners(begin, end)]

    def _build(self, node: ast.expr, depth: int) -> _Node:
        if depth > MAX_DEPTH:
            raise InputError(f"the formula nests more than {MAX_DEPTH} operations")

        def build(*children: ast.expr) -> list[_Node]:
            return [self._build(child, depth + 1) for child in children]

        match node:
            case ast.Constant(value=int() | float() as value):
                return self._finite(float(value) if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
                return self._name(f"{name}[{index}]")
            case ast.Subscript():
                raise InputError(f"{self.text!r} is not mathematics: only a control's list has entries, as in q[0]")
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], build(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], build(left, right))
            case ast.BoolOp(op=op, values=values):
                return self._apply(_OPERATORS[type(op)], build(*values))
            case ast.Compare(left=left, ops=ops, comparators=others) if all(type(op) in _LOGIC for op in ops):
                # Each term is evaluated once, or nested chains would take exponential time.
                tests = [_LOGIC[type(op)] for op in ops]
                operands = build(left, *others)
                names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                if names & self.variables == {"t"}:
                    pairs = (self._apply(test, [a, b]) for test, a, b in zip(tests, operands, operands[1:]))
                    self.switches += [pair for pair in pairs if callable(pair)]
                return self._apply(
                    lambda *terms: reduce(_product, (test(a, b) for test, a, b in zip(tests, terms, terms[1:]))),
                    operands,
                )
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in self._tables:
                if len(arguments) != 1:
                    raise InputError(f"the table {name} takes one argument, in {self.text!r}")
                return self._tabulated(name, arguments[0], build)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    raise unknown("function", name, [*FUNCTIONS, *self._tables])
                function, count = FUNCTIONS[name]
                if len(arguments) != (count or max(len(arguments), 2)):
                    raise InputError(f"{name} takes {count or 'two or more'} argument(s), in {self.text!r}")
                return self._apply(function, build(*arguments))
            case ast.Tuple():
                raise InputError(
                    f"{self.text!r} has a comma: write a decimal point, not a decimal comma, and vectors as lists"
                )
        raise InputError(f"{self.text!r} is not mathematics: use numbers, names, + - * / ^, comparisons and functions")

    def _tabulated(self, name: str, argument: ast.expr, build: Callable[..., list[_Node]]) -> _Node:
        table = self.tables[name] = self._tables[name]
        period: _Node = math.inf
        match argument:
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                argument = left
                inner, period = build(left, right)
                operand = self._apply(_remainder, [inner, period])
            case _:
                (inner,) = (operand,) = build(argument)
        if not callable(operand):
            with concerning(name):
                return float(table(operand))
        names = {each.id for each in ast.walk(argument) if isinstance(each, ast.Name)} & {*self._allowed}
        is_linear = names == {"t"} and _degree(argument, names) == 1
        if is_linear and callable(inner) and isinstance(period, float) and period > 0:
            start, later = (float(inner({"t": torch.tensor(t, dtype=torch.float64, device="cpu")})) for t in (0, 1))
            self._timed.append(_TimedTable(table, start, later - start, period))
        return self._apply(partial(in_formula, table), [operand])

    def _name(self, name: str) -> _Node:
        if name in self._allowed:
            if name in self._parameters:
                raise InputError(f"{name!r} is both a variable and a parameter in {self.text!r}: rename the parameter")
            self.variables.add(name)
            return operator.itemgetter(name)
        if name in self._parameters:
            return self.parameters.setdefault(name, float(self._parameters[name]))
        if name in CONSTANTS:
            return CONSTANTS[name]
        if name in self._tables:
            raise InputError(f"{name} is a table, so it needs an argument, as in {name}(t)")
        refuse_temperature(name, self._allowed)
        raise unknown("name", name, [*self._allowed, *self._parameters, *CONSTANTS])

    def _apply(self, function: Callable[..., Any], operands: list[_Node]) -> _Node:
        if not any(callable(operand) for operand in operands):
            return self._finite(float(function(*torch.tensor(operands, dtype=torch.float64, device="cpu"))))

        def evaluate(variables: Mapping[str, Any]) -> Any:
            return function(*(operand(variables) if callable(operand) else operand for operand in operands))

        return evaluate

    def _finite(self, value: float) -> float:
        if not math.isfinite(value):
            raise InputError(f"{self.text!r} has no finite value: it divides by zero, overflows or leaves a domain")
        return value


def _degree(node: ast.AST, names: Collection[str]) -> float:
    """That of a formula as a polynomial in some names. It is infinite if the formula is none."""
    match node:
        case ast.Name(id=name) | ast.Subscript(value=ast.Name(id=name)):
            return int(name in names)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            return _degree(operand, names)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return max(_degree(left, names), _degree(right, names))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _degree(left, names) + _degree(right, names)
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return math.inf if _degree(right, names) else _degree(left, names)
        case ast.Call(func=ast.Name(id="where"), args=[condition, *branches]):
            return math.inf if _degree(condition, names) else max(_degree(each, names) for each in branches)
    return math.inf if any(_degree(child, names) for child in ast.iter_child_nodes(node)) else 0


def refuse_temperature(name: str, allowed: Collection[str]) -> None:
    """For a name that is not allowed. The nearest one to T would be t, which is no help."""
    if name in ("T", "T_x", "T_y", "T_z") and "T" not in allowed:
        instead = f"only on {', '.join(allowed)}" if allowed else "or on any other variable"
        raise InputError(f"this value cannot depend on the temperature T, {instead}")


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than {MAX_LENGTH} characters")
    if "#" in text:
        raise InputError(f"{text!r} is not mathematics: a comment goes outside the quotes")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(" ".join(text.translate(_SIGNS).split()), mode="eval").body
    except (SyntaxError, ValueError) as error:
        hint = ". Conditions are written with ==, and, or, not" if re.search(r"&&|\|\||(?<![<>=!])=(?!=)", text) else ""
        raise InputError(f"cannot read the formula {text!r}: {error.args[0]}{hint}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"the formula nests more than {MAX_DEPTH} operations") from None
