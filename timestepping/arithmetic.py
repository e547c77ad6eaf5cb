"""Functions of numbers that take no decision in Python, so that code which uses them can be traced.

They take plain numbers, and any kind of number that has the methods `select` and `log10`.
"""

import math
from typing import Any


def chosen(condition: Any, first: Any, second: Any) -> Any:
    """`first if condition else second`."""
    if type(condition) is not bool and hasattr(condition, "select"):
        return condition.select(first, second)
    return first if condition else second


def larger(first: Any, *others: Any) -> Any:
    """`max(first, *others)`."""
    for other in others:
        first = chosen(other > first, other, first)
    return first


def smaller(first: Any, *others: Any) -> Any:
    """`min(first, *others)`."""
    for other in others:
        first = chosen(other < first, other, first)
    return first


def negated(truth: Any) -> Any:
    """`not truth`."""
    return truth == 0


def is_finite(number: Any) -> Any:
    """`math.isfinite(number)`."""
    return abs(number) < math.inf


def quotient(above: Any, below: Any, otherwise: Any) -> Any:
    """`above / below`, or `otherwise` if that would divide by zero."""
    return chosen(below != 0, above / chosen(below != 0, below, 1.0), otherwise)


def length(*components: Any) -> Any:
    """That of a vector."""
    return sum(each * each for each in components) ** 0.5


def log10(number: Any) -> Any:
    return number.log10() if hasattr(number, "log10") else math.log10(number)
