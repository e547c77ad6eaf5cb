"""The reverse mode of differentiation for a pointwise function. It gives another such function, and so a kernel."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums, entries, mapped, reduced
from torchfem_bq.codegen.language import Arithmetic, Real, Value

# How an argument's gradient is wanted: not at all, at each entry, or summed over the last two axes
Wanted = Literal["", "entries", "sum"]


@lru_cache(maxsize=2048)
def reversed_function(function: Callable[..., Any], wanted: tuple[Wanted, ...], seeded: tuple[int, ...]) -> Any:
    """It takes the function's arguments, and the gradients by those of its results that have the places `seeded`.

    It returns the gradients by the arguments, of which `wanted` has an entry for each that is no tuple.
    The gradient by some `Sums` has two more axes of length 1.
    """

    def reverse(arguments: tuple[Any, ...], seeds: tuple[Any, ...]) -> tuple[Any, ...]:
        differentiate = _by_autograd if isinstance(seeds[0], Tensor) else _by_instructions
        gradients = differentiate(function, arguments, wanted, dict(zip(seeded, seeds)))
        return tuple(
            Sums(*_rows(gradient)) if how == "sum" else gradient
            for gradient, how in zip(gradients, filter(None, wanted), strict=True)
        )

    reverse.__name__ = f"{function.__name__}, reversed"
    reverse.__module__ = function.__module__
    return reverse


def _by_autograd(
    function: Callable[..., Any], arguments: tuple[Any, ...], wanted: tuple[Wanted, ...], seeds: dict[int, Tensor]
) -> tuple[Tensor, ...]:
    shapes = [seed.shape[-2:] for seed in seeds.values()]
    mapped(arguments, lambda each: shapes.append(each.shape[-2:]), Tensor)
    last_axes = np.broadcast_shapes((1, 1), *shapes)
    is_nested = torch.is_grad_enabled()
    kinds = iter(wanted)
    variables = []

    def varied(argument: Any) -> Any:
        if not next(kinds):
            return argument
        variable = argument if argument.requires_grad else argument.detach().requires_grad_()
        variables.append(variable.expand(*argument.shape[:-2], *last_axes))
        return variables[-1]

    with torch.enable_grad():
        results = _listed(function(*mapped(arguments, varied, object)))
        pairs = ((reduced(results[place]), seed) for place, seed in seeds.items())
        work = sum((result * (seed.flatten() if result.ndim == 1 else seed)).sum() for result, seed in pairs)
    assert isinstance(work, Tensor)
    if not work.requires_grad:
        return tuple(map(torch.zeros_like, variables))
    return torch.autograd.grad(work, variables, create_graph=is_nested, materialize_grads=True)


def _by_instructions(
    function: Callable[..., Any], arguments: tuple[Any, ...], wanted: tuple[Wanted, ...], seeds: dict[int, Any]
) -> list[Any]:
    tape = _Tape(next(entries(next(iter(seeds.values())))).writer)
    kinds = iter(wanted)
    variables = []

    def varied(argument: Any) -> Any:
        if next(kinds):
            variables.append(argument)
            tape.varying.update(each.name for each in entries(argument))
        return argument if callable(argument) else _for_each(tape.own, argument)

    results = _listed(function(*mapped(arguments, varied, object)))
    for place, seed in seeds.items():
        result = results[place]
        for values, shares in zip(result.terms, seed) if isinstance(result, Sums) else [(result, seed)]:
            for value, share in np.broadcast(np.asarray(values, object), np.asarray(shares, object)):
                tape.add(value, share)
    tape.rewind()
    return [_for_each(lambda value: tape.gradients.get(value.name, 0.0), each) for each in variables]


class _Tape(Arithmetic):
    """It hands instructions on to a `writer`, and notes those that read a value whose name is among the `varying`."""

    def __init__(self, writer: Arithmetic) -> None:
        self._writer = writer
        self.varying: set[str] = set()
        self.gradients: dict[str, Real] = {}
        # Each is a result, an operand, and what makes the operand's gradient of the result's.
        self._links: list[tuple[Value, Value, Callable[[Any], Real]]] = []

    def own(self, value: Value) -> Value:
        return Value(self, value.name)

    def add(self, value: Real, gradient: Real) -> None:
        if isinstance(value, Value) and value.name in self.varying:
            self.gradients[value.name] = self.gradients.get(value.name, 0.0) + gradient

    def rewind(self) -> None:
        """Find the gradients by all values, from those by the results."""
        links = self._links
        self._links = []
        for result, operand, pull in reversed(links):
            if isinstance(gradient := self.gradients.get(result.name), Value):
                self.add(operand, pull(gradient))

    def arithmetic(self, operation: str, first: Real, second: Real) -> Value:
        return self._linked(operation, self._writer.arithmetic(operation, first, second), first, second)

    def function(self, name: str, *arguments: Real) -> Value:
        return self._linked(name, self._writer.function(name, *arguments), *arguments)

    def choice(self, first: Real, relation: str, second: Real, chosen: Real, otherwise: Real) -> Value:
        choice = self._writer.choice
        result = choice(first, relation, second, chosen, otherwise)
        self._link(result, chosen, lambda gradient: choice(first, relation, second, gradient, 0.0))
        self._link(result, otherwise, lambda gradient: choice(first, relation, second, 0.0, gradient))
        return self.own(result)

    def _linked(self, name: str, result: Value, *operands: Real) -> Value:
        plain = [Value(self._writer, each.name) if isinstance(each, Value) else each for each in operands]
        for operand, slope in zip(operands, _SLOPES[name]):
            self._link(result, operand, lambda gradient, slope=slope: gradient * slope(result, *plain))
        return self.own(result)

    def _link(self, result: Value, operand: Real, pull: Callable[..., Real]) -> None:
        if isinstance(operand, Value) and operand.name in self.varying:
            self.varying.add(result.name)
            self._links.append((result, operand, pull))


def _call(name: str, value: Value) -> Value:
    return value.writer.function(name, value)


def _sign(value: Value) -> Value:
    return value.writer.choice(value, ">", 0.0, 1.0, value.writer.choice(value, "<", 0.0, -1.0, 0.0))


def _by_base(power: Value, base: Value, exponent: Real) -> Value:
    return power.writer.choice(exponent, "==", 0.0, 0.0, exponent * base ** (exponent - 1))


def _by_exponent(power: Value, base: Real, exponent: Value) -> Value:
    return power.writer.choice(power, "==", 0.0, 0.0, power * power.writer.function("log", base))


# By operation, the derivative by each operand, from the result r and the operands. At a kink they agree with torch's.
_SLOPES: dict[str, tuple[Callable[..., Real], ...]] = {
    "+": (lambda r, a, b: 1.0, lambda r, a, b: 1.0),
    "-": (lambda r, a, b: 1.0, lambda r, a, b: -1.0),
    "*": (lambda r, a, b: b, lambda r, a, b: a),
    "/": (lambda r, a, b: 1 / b if isinstance(b, Value) or b else math.inf, lambda r, a, b: -r / b),
    "pow": (_by_base, _by_exponent),
    "fmod": (lambda r, a, b: 1.0, lambda r, a, b: (r - a) / b),
    "hypot": (lambda r, a, b: a / r, lambda r, a, b: b / r),
    "atan2": (lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)),
    "fabs": (lambda r, a: _sign(a),),
    "floor": (),
    "ceil": (),
    "sqrt": (lambda r, a: 0.5 / r,),
    "exp": (lambda r, a: r,),
    "log": (lambda r, a: 1 / a,),
    "log10": (lambda r, a: 1 / math.log(10) / a,),
    "sin": (lambda r, a: _call("cos", a),),
    "cos": (lambda r, a: -_call("sin", a),),
    "tan": (lambda r, a: 1 + r * r,),
    "asin": (lambda r, a: 1 / (1 - a * a).sqrt(),),
    "acos": (lambda r, a: -1 / (1 - a * a).sqrt(),),
    "atan": (lambda r, a: 1 / (1 + a * a),),
    "sinh": (lambda r, a: _call("cosh", a),),
    "cosh": (lambda r, a: _call("sinh", a),),
    "tanh": (lambda r, a: 1 - r * r,),
    "asinh": (lambda r, a: 1 / (a * a + 1).sqrt(),),
    "acosh": (lambda r, a: 1 / (a * a - 1).sqrt(),),
    "atanh": (lambda r, a: 1 / (1 - a * a),),
    "erf": (lambda r, a: 2 / math.sqrt(math.pi) * _call("exp", -a * a),),
    "erfc": (lambda r, a: -2 / math.sqrt(math.pi) * _call("exp", -a * a),),
}


def _listed(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)


def _rows(gradient: Any) -> Any:
    """Its entries along the leading axes."""
    return gradient[None].flatten(0, -3) if isinstance(gradient, Tensor) else entries(gradient)


def _for_each(change: Callable[[Value], Any], values: Any) -> Any:
    return np.frompyfunc(change, 1, 1)(values)
