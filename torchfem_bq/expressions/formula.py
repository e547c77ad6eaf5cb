"""Formulas typed by users. They are parsed into a tree of listed operations and never run as code."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.codegen.arithmetic import elementary, where
from torchfem_bq.codegen.language import Value

MAX_LENGTH = 10_000
MAX_DEPTH = 200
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


class Formula:
    """A formula in some of the `allowed` variables, with numbers put in for the `parameters`.

    `variables` and `parameters` are those that it uses. Parts without variables are worked out once, in float64.
    `switches` are its comparisons that involve the time alone.
    """

    def __init__(self, text: str, allowed: Collection[str] = (), parameters: Mapping[str, float] | None = None) -> None:
        self.text = text
        self.variables: set[str] = set()
        self.switches: list[Callable[[Mapping[str, Tensor]], Tensor]] = []
        self.parameters: dict[str, float] = {}
        self._allowed = allowed
        self._parameters = {} if parameters is None else parameters
        self._tree = _parse(text)
        self._root = self._build(self._tree, depth=0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, tuple(self._allowed), self.parameters)

    def __repr__(self) -> str:
        return repr(self.text)

    def __call__(self, /, **variables: Any) -> Any:
        """Its value, for variables that are tensors or a kernel's values."""
        return self._root(variables) if callable(self._root) else self._root

    def is_affine_in(self, variables: Collection[str]) -> bool:
        """Whether its form shows that it is a sum of terms, each with at most one of these variables as a factor."""
        return _degree(self._tree, {name.partition("[")[0] for name in variables}) <= 1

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
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    raise unknown("function", name, FUNCTIONS)
                function, count = FUNCTIONS[name]
                if len(arguments) != (count or max(len(arguments), 2)):
                    raise InputError(f"{name} takes {count or 'two or more'} argument(s), in {self.text!r}")
                return self._apply(function, build(*arguments))
            case ast.Tuple():
                raise InputError(
                    f"{self.text!r} has a comma: write a decimal point, not a decimal comma, and vectors as lists"
                )
        raise InputError(f"{self.text!r} is not mathematics: use numbers, names, + - * / ^, comparisons and functions")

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
