"""Finding what a user has done to the data of a run, and whether its steps must take that as a jump."""

from torchfem_bq.expressions.frozen import FrozenData
from torchfem_bq.solvers.transient.control.controller import StepControl

_FEW = 2  # steps between two actions, up to which most are of the lower order that a new history begins with
_OFTEN = 5  # such actions, from which that matters
_UNREPORTED = 100  # steps, at most, in a loop of actions. A report costs as much as tens of them.


class Actions:
    """Those in one run.

    Attributes:
        seen: The users' data as they were when the user last got control.
        last: The number of steps at the last action.
    """

    def __init__(self, control: StepControl, seen: FrozenData, last: int = 0) -> None:
        self.seen = seen
        self._control = control
        self.last = last
        self._hasty = 0  # the jumps that came only a few steps after another
        self._reported = 0  # the number of steps at the last report
        self._signs: set[tuple[int, float]] = set()  # each with the place of its entry

    def detect(self, present: FrozenData) -> bool:
        """Whether the data have changed since they were `seen`. If so, the next step starts a new history.

        A new value is a jump even if it equals the old one, or its gradient would be smeared. But a tensor or a
        function that changes at nearly every fixed step stands for smooth data.
        """
        if present == self.seen:
            return False
        control = self._control
        steps = control.count - self.last
        self.last = control.count
        if control.adaptive or steps > _FEW:
            control.restart()
        elif present.controls is not self.seen.controls:
            control.restart()
            self._hasty += steps > 0
        return True

    def has_new_sign(self) -> bool:
        """Whether an entry of a control now has a sign for the first time, as when a heater or an inlet comes on."""
        tensors = self.seen.controls.tensors.values() if self.seen.controls else ()
        signs = set(enumerate(sign for each in tensors for sign in each.detach().sign().flatten().tolist()))
        is_new = not signs <= self._signs
        self._signs |= signs
        return is_new

    def is_report_due(self, is_in_loop: bool) -> bool:
        """A loop of actions gets one only if its steps have doubled, and then at intervals."""
        steps = self._control.count
        if is_in_loop and steps < min(2 * self._reported, self._reported + _UNREPORTED):
            return False
        self._reported = steps
        return True

    def advice(self) -> dict[str, str]:
        """Notices by topic."""
        if self._hasty < _OFTEN:
            return {}
        return {
            "actions": "the actions are only one or two steps apart, so the scheme loses one order, and its errors are "
            "not estimated: take five steps or more for each action, or leave out the step"
        }
