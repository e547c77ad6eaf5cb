"""The values that a parameter may take along a branch."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

from torchfem_bq.base.exceptions import InputError

_NARROWEST = 1e-6  # relative to its values. Across less, rounding would spoil the derivative by the parameter.


@dataclass(frozen=True)
class Interval:
    """From the `first` value to the `last`. A branch that turns may go `back` to a value behind the first.

    Each value has a *place*, which is 0 for the first and 1 for the last. It is linear in the logarithm if all three
    have the same sign, and else in the value.
    """

    first: float
    last: float
    back: float

    @classmethod
    def checked(cls, first: float, last: float, back: float | None) -> "Interval":
        back = first if back is None else back
        for value in (first, last, back):
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"a branch runs between finite numbers, and {value!r} is none")
        if abs(last - first) <= _NARROWEST * abs(first):
            raise InputError(f"the branch starts at {first:.9g}, so it needs another value than {last:.9g} to go to")
        if (back - first) * (last - first) > 0:
            side = "below" if last > first else "above"
            raise InputError(f"the value to go back to must be {side} the start, {first:.9g}, and {back:.9g} is not")
        return cls(float(first), float(last), float(back))

    @cached_property
    def lowest(self) -> float:
        """The place of the value `back`."""
        if self.is_logarithmic:
            return math.log(self.back / self.first) / math.log(self.last / self.first)
        return (self.back - self.first) / (self.last - self.first)

    @property
    def is_logarithmic(self) -> bool:
        values = self.first, self.last, self.back
        return min(values) > 0 or max(values) < 0

    def value(self, place: float) -> float:
        ends = {0.0: self.first, 1.0: self.last, self.lowest: self.back}
        if place in ends:
            return ends[place]
        if self.is_logarithmic:
            return self.first * (self.last / self.first) ** place
        return self.first + place * (self.last - self.first)
