"""Time steps as nodes of autograd's graph that hold no fields.

A run is cut into segments, and only the solver's state at the start of each is kept. The backward pass runs a segment
again, and then takes its steps back one by one. Each segment is longer than the last, so N steps need memory of the
order of sqrt(N), although N is not known beforehand. Each step keeps the users' data as they were in it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from timestepping import Bdf, TimeLevel
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.expressions.controls import HeldControls
from torchfem_bq.expressions.frozen import Freezer, FrozenData
from torchfem_bq.expressions.inputs import CHANGED, Inputs, Replay, latest_calls
from torchfem_bq.expressions.refusals import nonlocal_laws, not_pointwise
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.data.given import foreign_data
from torchfem_bq.linalg.adjoint import first_order_only
from torchfem_bq.solvers.transient.changes import BackgroundUpdate
from torchfem_bq.solvers.transient.step import Plan, Step
from torchfem_bq.solvers.transient.stepper import Stepper

Record = TypeVar("Record", TimeLevel, Background)
Gradients = Sequence[Tensor | None]

_GROWTH = 4  # steps from one segment's length to the next: a segment's start takes about the memory of that many


class Tape:
    """Adds steps to a stepper's history, and makes them differentiable if anything that they read requires that.

    `frozen` has the users' data as they were in the last step.
    """

    def __init__(self, stepper: Stepper, controls: HeldControls) -> None:
        self._stepper = stepper
        self._controls = controls
        self._freezer = Freezer(foreign_data(stepper.model).values())
        self._background_update = BackgroundUpdate(stepper.model, controls.values)
        self._inputs = Inputs()
        self._segment: _Segment | None = None
        self._backward: _Backward | None = None
        self._wanted = torch.is_grad_enabled()
        self.frozen = self.present()

    def present(self) -> FrozenData:
        """The users' data as they are now."""
        return self._freezer(self._controls.values)

    def detach(self) -> None:
        """Let no gradient pass from the next steps to the earlier ones."""
        stepper = self._stepper
        stepper.levels = tuple(map(_detached, stepper.levels))
        stepper.reactions = {name: each.detach() for name, each in stepper.reactions.items()}
        stepper.background = _detached(stepper.background)
        self.frozen = replace(self.frozen, controls=self.present().controls)
        self._wanted = False
        self.cut()

    def cut(self) -> None:
        """The next step does not follow from the last, or is taken by another scheme."""
        self._segment = None
        self._backward = None

    def were_edited(self) -> bool:
        """Whether the users' data have changed since the last step."""
        return self.present() != self.frozen

    def advance(self, take: Callable[[], Step]) -> Step:
        """Accept the step that `take` returns. Its length and its scheme are not differentiated."""
        stepper = self._stepper
        wanted = torch.is_grad_enabled()
        if wanted and not self._wanted:
            # The fields have been cut from the graph, so what they are measured from must be too.
            stepper.background = self._background_update.renewed(_detached(stepper.background))
        self._wanted = wanted
        stepper.background = self._background_update(stepper.background, self._controls.values)
        segment = self._segment
        self._segment = None
        if wanted and (segment is None or len(segment.steps) == segment.length):
            segment = _Segment(stepper.fork(), _GROWTH + (segment.length if segment else 0))
        inputs = self._inputs = Inputs(noting=wanted, earlier=self._inputs)
        for control in self._controls.values.tracked if wanted else ():
            inputs.exchanged(control)  # A replay reads it unseen.
        with inputs.active(), latest_calls() as calls, torch.no_grad():
            step = take()
        frozen = self.present()
        self.frozen = frozen.with_calls(calls)

        levels = stepper.history(step.plan.restart).levels
        fields = _tensors(*levels, stepper.background)
        data = list(inputs.tensors.values())
        if wanted and segment and (data or any(tensor.requires_grad for tensor in fields)):
            if not segment.steps:
                segment.start.levels = tuple(map(_detached, stepper.levels))
            self._segment = segment
            self._backward = self._backward or _Backward(stepper)
            segment.steps.append(_Recorded(step.plan, stepper.background, frozen, inputs))
            segment.end = _detached(step.level)
            shared = [tensor for tensor in data if not frozen.has_clone(tensor)]
            outputs = iter(_Step.apply(self._backward, segment, _results(step), shared, *fields, *data))
            step = replace(step, level=_filled(step.level, outputs), reactions=dict(zip(step.reactions, outputs)))
        stepper.accept(step)
        return step


@dataclass(frozen=True, eq=False)
class _Recorded:
    """What a step read besides the history."""

    plan: Plan
    background: Background
    frozen: FrozenData
    inputs: Inputs


@dataclass(eq=False)
class _Segment:
    start: Stepper
    length: int
    steps: list[_Recorded] = field(default_factory=list)
    end: TimeLevel | None = None


def _are_finite(gradients: Gradients) -> bool:
    return all(each is None or each.isfinite().all() for each in gradients)


class _Backward:
    """The adjoint solvers, and the steps of the segment that is being taken back with their histories, oldest first."""

    def __init__(self, stepper: Stepper) -> None:
        self._scheme = stepper.scheme.fork()
        self._segment: _Segment | None = None
        self._steps: list[tuple[Bdf, Step]] = []

    def pull_back(self, segment: _Segment, number: int, gradients: Gradients, wanted: Sequence[bool]) -> Gradients:
        """From the gradients by a step's results to those by its inputs."""
        with segment.start.fusing():
            if segment is not self._segment or number >= len(self._steps):
                self._recompute(segment)
            with segment.steps[number].frozen.active(), nonlocal_laws() as laws:
                found = self._pulled_back(segment, number, gradients, wanted)
        if laws:
            raise InputError(f"this run has no gradient, since {not_pointwise(laws)}")
        if _are_finite(gradients) and not _are_finite(found):
            raise InputError(
                "this run has no gradient, since a law has no derivative at the values that it was given, as a root "
                "has none at 0. Add a small number under the root, or use speed or strain_rate"
            )
        return found

    def _pulled_back(self, segment: _Segment, number: int, gradients: Gradients, wanted: Sequence[bool]) -> Gradients:
        recorded = segment.steps[number]
        history, step = self._steps[number]
        del self._steps[number:]
        given = _tensors(*history.levels, recorded.background)
        fields = [each.detach().requires_grad_(need) for each, need in zip(given, wanted)]
        leaves = iter(fields)
        history = replace(history, levels=tuple(_filled(level, leaves) for level in history.levels))
        background = _filled(recorded.background, leaves)
        by_reactions = gradients[len(_tensors(step.level)) :]
        reactions = [name for name, gradient in zip(step.level.evolving, by_reactions) if gradient is not None]
        replay = Replay(recorded.inputs)
        with replay.active(), torch.enable_grad():
            results = _results(self._scheme.differentiable(history, step, background, reactions))

        inputs = [each if need else None for each, need in zip([*fields, *replay.stand_ins], wanted)]
        pairs = [(result, g) for result, g in zip(results, gradients) if g is not None and result.requires_grad]
        sought = [tensor for tensor in inputs if tensor is not None]
        if not (pairs and sought):
            return [None] * len(inputs)
        outputs = [result for result, _ in pairs]
        seeds = [gradient for _, gradient in pairs]
        found = iter(torch.autograd.grad(outputs, sought, seeds, retain_graph=True, allow_unused=True))
        return [None if tensor is None else next(found) for tensor in inputs]

    def _recompute(self, segment: _Segment) -> None:
        stepper = segment.start.fork()
        self._segment = None
        self._steps = []
        for recorded in segment.steps:
            stepper.background = recorded.background
            with recorded.frozen.active(), Inputs().active():
                step = stepper.replay(recorded.plan)
            history = stepper.history(step.plan.restart)
            self._steps.append((history, replace(step, reactions={}, data={})))
            stepper.accept(step)
        assert segment.end is not None
        slack = 100 * max(stepper.settings.implicit_tolerance, 100 * torch.finfo(segment.end.velocity.dtype).eps)
        for name, then in segment.end.evolving.items():
            # A fluid at rest has a velocity that is all rounding error.
            least = stepper.settings.slowest * then.numel() ** 0.5 if name == "velocity" else 0.0
            if (stepper.newest.evolving[name] - then).norm() > slack * (then.norm() + least):
                raise SolveError(CHANGED)
        self._segment = segment


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, backward: _Backward, segment: _Segment, results: list[Tensor], shared: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        """`shared` are the data that the step has no copy of, so that they must not be changed in place."""
        # In a closed loop the data hold the graph, and the garbage collector cannot see through its nodes. So the
        # segment hangs on a saved tensor, which the backward pass releases.
        holder: Any = torch.empty(0)
        holder.place = backward, segment, len(segment.steps) - 1
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(holder, *shared)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        first_order_only()
        backward, segment, step = ctx.saved_tensors[0].place
        return None, None, None, None, *backward.pull_back(segment, step, gradients, ctx.needs_input_grad[4:])


def _results(step: Step) -> list[Tensor]:
    return [*_tensors(step.level), *step.reactions.values()]


def _tensors(*records: TimeLevel | Background) -> list[Tensor]:
    entries = (entry for record in records for entry in vars(record).values())
    leaves = (leaf for entry in entries for leaf in (entry.values() if isinstance(entry, dict) else [entry]))
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


def _filled(record: Record, tensors: Iterator[Tensor]) -> Record:
    """The record with the next of `tensors` in the place of each of its own."""
    return replace(record, **tree_map_only(Tensor, lambda _: next(tensors), vars(record)))


def _detached(record: Record) -> Record:
    return _filled(record, map(Tensor.detach, _tensors(record)))
