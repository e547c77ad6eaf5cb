"""Time steps as nodes of autograd's graph that hold no fields. A node is one step, or a block of them.

A run is cut into segments, and only the solver's state at the start of each is kept. The backward pass runs a segment
again, and then takes its steps back one by one. Each segment is longer than the last, so N steps need memory of the
order of sqrt(N), although N is not known beforehand. Each step keeps the users' data as they were in it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from timestepping import TimeLevel
from torchfem_bq.expressions.controls import HeldControls
from torchfem_bq.expressions.frozen import Call, Freezer, FrozenData
from torchfem_bq.expressions.inputs import Inputs, latest_calls
from torchfem_bq.flow.data.given import foreign_data
from torchfem_bq.linalg.adjoint import first_order_only
from torchfem_bq.replay.blocks import MOST_TURNS
from torchfem_bq.replay.functions import Programs
from torchfem_bq.replay.trees import leaves, tensors_of, with_tensors
from torchfem_bq.solvers.transient.backward import Backward, Node, Recorded, Results, Segment
from torchfem_bq.solvers.transient.changes import BackgroundUpdate
from torchfem_bq.solvers.transient.step import Plan
from torchfem_bq.solvers.transient.stepper import Stepper

_GROWTH = 4  # steps from one segment's length to the next: a segment's start takes about the memory of that many


@dataclass(eq=False)
class Stretch:
    """Some steps that are about to be taken from the `levels`. They belong to a `segment` if gradients are wanted.

    Attributes:
        programs: Those that their backward pass may use.
        is_tracked: Whether the fields or the controls require gradients. Users' tensors may do so too.
        frozen: The users' data as a step in Python has read them.
    """

    levels: tuple[TimeLevel, ...]
    segment: Segment | None
    programs: Programs | None
    inputs: Inputs
    is_tracked: bool
    calls: Mapping[int, Call] = field(default_factory=dict)
    frozen: FrozenData | None = None

    @property
    def most_steps(self) -> int:
        return self.segment.length if self.segment and self.is_tracked else MOST_TURNS


class Tape:
    """Makes a stepper's steps differentiable, if anything that they read requires that.

    `frozen` has the users' data as they were in the last step.
    """

    def __init__(self, stepper: Stepper, controls: HeldControls) -> None:
        self._stepper = stepper
        self._controls = controls
        self._freezer = Freezer(foreign_data(stepper.model).values())
        self._background_update = BackgroundUpdate(stepper.model, controls.values)
        self._inputs = Inputs()
        self._segment: Segment | None = None
        self._backward: Backward | None = None
        self._wanted = torch.is_grad_enabled()
        self.frozen = self.present()

    def present(self) -> FrozenData:
        """The users' data as they are now."""
        return self._freezer(self._controls.values)

    def detach(self) -> None:
        """Let no gradient pass from the next steps to the earlier ones."""
        stepper = self._stepper
        stepper.levels = _detached(stepper.levels)
        stepper.reactions = _detached(stepper.reactions)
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

    def stretch(self, programs: Programs | None) -> Stretch:
        """Prepare the stepper for its next steps, which it may or may not take."""
        stepper = self._stepper
        wanted = torch.is_grad_enabled()
        if wanted and not self._wanted:
            # The fields have been cut from the graph, so what they are measured from must be too.
            stepper.background = self._background_update.renewed(_detached(stepper.background))
        self._wanted = wanted
        stepper.background = self._background_update(stepper.background, self._controls.values)
        self._inputs = Inputs(noting=wanted, earlier=self._inputs)
        read = tensors_of((stepper.levels, stepper.background, self._controls.values.tracked))
        is_tracked = wanted and any(each.requires_grad for each in read)
        segment = None
        if is_tracked or (wanted and self.frozen.copies):
            segment = self._segment
            if segment is None or len(segment.steps) >= segment.length:
                segment = Segment(stepper.fork(), _GROWTH + (segment.length if segment else 0))
        return Stretch(stepper.levels, segment, programs, self._inputs, is_tracked)

    @contextmanager
    def noting(self, stretch: Stretch) -> Iterator[None]:
        """A step that may call users' functions is taken within this. They may read the state, so it stays."""
        with stretch.inputs.active(), latest_calls() as stretch.calls, torch.no_grad():
            yield
        stretch.frozen = self.present()

    def add(self, stretch: Stretch, plans: Sequence[Plan], heating: dict[str, Tensor]) -> dict[str, Tensor] | None:
        """Give a graph to the stepper's levels and reactions, after it has taken the steps of these `plans`.

        Return the last step's `heating` with its graph, or None if no gradient is needed. The steps' lengths and their
        schemes are not differentiated.
        """
        stepper = self._stepper
        frozen = stretch.frozen or self.present()
        self.frozen = frozen.with_calls(stretch.calls)
        data = list(stretch.inputs.tensors.values())
        segment = self._segment = stretch.segment if data or stretch.is_tracked else None
        if segment is None:
            return None
        if not segment.steps:
            segment.start.levels = _detached(segment.start.levels)
        recorded = Recorded(stepper.background, frozen, stretch.inputs)
        numbers = range(len(segment.steps), len(segment.steps) + len(plans))
        segment.steps += [(plan, recorded) for plan in plans]
        segment.end = _detached(stepper.newest)
        self._backward = self._backward or Backward(stepper)
        self._backward.programs = stretch.programs

        results = Results(stepper.levels[: len(plans)], stepper.reactions, heating)
        node = Node(segment, numbers, leaves(results)[2])
        history = stretch.levels[: 1 if plans[0].restart else stepper.scheme.order]
        inputs = *tensors_of((history, stepper.background, self._controls.values.tracked)), *data
        shared = [tensor for tensor in data if not frozen.has_clone(tensor)]
        results = with_tensors(results, _Steps.apply(self._backward, node, tensors_of(results), shared, *inputs))
        stepper.levels = (*results.levels, *stretch.levels)[: len(stepper.levels)]
        stepper.reactions = results.reactions
        return results.heating


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, backward: Backward, node: Node, results: list[Tensor], shared: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        """`shared` are the data that the steps have no copy of, so that they must not be changed in place."""
        # In a closed loop the data hold the graph, and the garbage collector cannot see through its nodes. So the
        # segment hangs on a saved tensor, which the backward pass releases.
        holder: Any = torch.empty(0)
        holder.place = backward, node
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(holder, *shared)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        first_order_only()
        backward, node = ctx.saved_tensors[0].place
        return None, None, None, None, *backward.pull_back(node, gradients, ctx.needs_input_grad[4:])


def _detached(tree: Any) -> Any:
    return with_tensors(tree, map(Tensor.detach, tensors_of(tree)))
