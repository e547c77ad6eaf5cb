"""Real numbers whose arithmetic is recorded. `timestepping.arithmetic` has functions that take them."""

import math
import operator
from collections.abc import Callable
from typing import Any, Protocol

from torch.utils._pytree import tree_map_only

from timestepping.arithmetic import chosen


class Recorder(Protocol):
    """What a number needs of a `Recording`."""

    def computed(self, function: Callable[..., Any], *operands: Any) -> Any: ...

    def require(self, truth: Any) -> None: ...


def _recorded(function: Callable[[Any, Any], Any], swapped: bool = False) -> Callable[["Number", Any], Any]:
    def method(self: "Number", other: Any) -> Any:
        if not isinstance(other, Number | float | int):
            return NotImplemented
        return self.recording.computed(function, *((other, self) if swapped else (self, other)))

    return method


class Number:
    """It stands for a float, or for the truth of a comparison, which has this `value` in the `recording`.

    It is no float, so nothing can read it unseen. A decision on it, such as `if` or `max`, becomes a condition of the
    replay. So does `float`, which asks for this very value. In a replay it lies in a `register`.
    """

    __slots__ = ("recording", "register", "value")
    __array_ufunc__ = None  # NumPy leaves the operation to this class.

    def __init__(self, value: Any, register: int, recording: Recorder) -> None:
        self.value = value
        self.register = register
        self.recording = recording

    __add__ = __radd__ = _recorded(operator.add)
    __mul__ = __rmul__ = _recorded(operator.mul)
    __sub__, __rsub__ = _recorded(operator.sub), _recorded(operator.sub, swapped=True)
    __truediv__, __rtruediv__ = _recorded(operator.truediv), _recorded(operator.truediv, swapped=True)
    __pow__, __rpow__ = _recorded(operator.pow), _recorded(operator.pow, swapped=True)
    __lt__, __gt__ = _recorded(operator.lt), _recorded(operator.lt, swapped=True)
    __le__, __ge__ = _recorded(operator.le), _recorded(operator.le, swapped=True)
    __eq__, __ne__ = _recorded(operator.eq), _recorded(operator.ne)
    __and__ = __rand__ = _recorded(operator.and_)
    __or__ = __ror__ = _recorded(operator.or_)
    __hash__ = object.__hash__

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        return chosen(self < 0, -self, self)

    def __floor__(self) -> Any:
        return self.recording.computed(math.floor, self)

    def __ceil__(self) -> Any:
        return self.recording.computed(math.ceil, self)

    def __round__(self) -> Any:
        return self.recording.computed(round, self)

    def __mod__(self, other: Any) -> Any:
        return self - other * math.floor(self / other)

    def log10(self) -> Any:
        return self.recording.computed(math.log10, self)

    def select(self, first: Any, second: Any) -> Any:
        """`first` if it is true, and else `second`."""
        return self.recording.computed(select, self, first, second)

    def __bool__(self) -> bool:
        self.recording.require(self != 0 if self.value else self == 0)
        return bool(self.value)

    def __float__(self) -> float:
        self.recording.require(self == self.value)
        return float(self.value)

    def __int__(self) -> int:
        return int(float(self))

    def __format__(self, specification: str) -> str:
        return format(type(self.value)(self), specification)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """With this method, torch takes it as an argument. A recording has put a tensor in its place by now."""
        args, kwargs = tree_map_only(cls, float, (args, kwargs or {}))
        return function(*args, **kwargs)


def select(condition: Any, first: Any, second: Any) -> Any:
    """What `chosen` gives for plain numbers. Its type does not depend on the condition."""
    kind = bool if type(first) is type(second) is bool else type(first + second)
    return kind(first if condition else second)


def value_of(number: Any) -> Any:
    """Its present value, without a record. Nothing that a recorded function returns may depend on that."""
    return number.value if isinstance(number, Number) else number
