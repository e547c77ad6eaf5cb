"""The backward pass through the steps of a `Tape`. Each step is taken back by one replay, on the fused kernels."""

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from timestepping import Bdf, TimeLevel
from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.codegen.trust import FUSING, REVERSING
from torchfem_bq.expressions.copies import Copy
from torchfem_bq.expressions.frozen import ControlValues, FrozenData
from torchfem_bq.expressions.inputs import CHANGED, Inputs, Replay
from torchfem_bq.expressions.refusals import nonlocal_laws, not_pointwise
from torchfem_bq.fem.basis import added
from torchfem_bq.flow.background import Background
from torchfem_bq.replay.functions import SURROUNDINGS, Programs, differentiating, replayed
from torchfem_bq.replay.holders import Attributes, assign, attributes_of
from torchfem_bq.replay.trees import Structure, tensors_of, unflatten, with_tensors
from torchfem_bq.solvers.transient.outcome import time_derivative
from torchfem_bq.solvers.transient.scheme import TimeScheme
from torchfem_bq.solvers.transient.step import Plan, Step
from torchfem_bq.solvers.transient.stepper import Stepper

Gradients = Sequence[Tensor | None]


@dataclass(frozen=True, eq=False)
class Recorded:
    """What some steps have read besides the history."""

    background: Background
    frozen: FrozenData
    inputs: Inputs

    @property
    def controls(self) -> ControlValues:
        return self.frozen.controls or ControlValues(None, {})

    @property
    def tensors(self) -> dict[int, Tensor]:
        """The copies of the user's data that are no functions."""
        return {key: each.value for key, each in self.frozen.copies.items() if isinstance(each.value, Tensor)}

    def frozen_with(self, controls: ControlValues, tensors: dict[int, Tensor]) -> FrozenData:
        """With these in the place of its own."""
        frozen = self.frozen
        copies = {
            key: Copy(each, {id(each): frozen.original(frozen.copies[key].value)}) for key, each in tensors.items()
        }
        return replace(frozen, copies={**frozen.copies, **copies}, controls=controls)


@dataclass(eq=False)
class Segment:
    """The `steps` from a `start` to an `end`. It is full once they are as many as its `length`."""

    start: Stepper
    length: int
    steps: list[tuple[Plan, Recorded]] = field(default_factory=list)
    end: TimeLevel | None = None


class Results(NamedTuple):
    """The new `levels` of some steps, newest first, and the rest from the last step. Or the gradients by those."""

    levels: Sequence[TimeLevel]
    reactions: dict[str, Tensor]
    heating: dict[str, Tensor]


class Node(NamedTuple):
    """The steps with some `numbers` in a segment, and the `structure` of their `Results`."""

    segment: Segment
    numbers: range
    structure: Structure


class _Data(NamedTuple):
    """What a step has `Recorded`, as far as it is tensors."""

    background: Background
    controls: dict[str, Tensor]
    tensors: dict[int, Tensor]


class _Pulled(NamedTuple):
    """The gradients by a step's `levels`, and by its `data`: the background's tensors, the controls and the inputs."""

    levels: Sequence[TimeLevel]
    data: list[Tensor | None]
    solvers: Attributes


class Backward:
    """The adjoint solvers, and the steps of the segment that is being taken back with their histories, oldest first.

    It has the run's `programs` once that is long enough for them.
    """

    def __init__(self, stepper: Stepper) -> None:
        self.programs: Programs | None = None
        self._scheme = stepper.scheme.adjoint()
        self._segment: Segment | None = None
        self._steps: list[tuple[Bdf, Step]] = []

    def pull_back(self, node: Node, gradients: Gradients, wanted: Sequence[bool]) -> Gradients:
        """From the gradients by a node's results to those by its inputs."""
        segment = node.segment
        levels, *others = unflatten(node.structure, iter(gradients), repeat(0.0))
        seeds = Results(levels, *({name: seed for name, seed in each.items() if seed is not None} for each in others))
        with segment.start.fusing(), nonlocal_laws() as laws:
            if segment is not self._segment or node.numbers.stop > len(self._steps):
                self._recompute(segment)
            found = [each if need else None for each, need in zip(self._pulled_back(node, seeds), wanted, strict=True)]
        if laws:
            raise InputError(f"this run has no gradient, since {not_pointwise(laws)}")
        if not _are_finite(found) and _are_finite(gradients):
            raise InputError(
                "this run has no gradient, since a law has no derivative at the values that it was given, as a root "
                "has none at 0. Add a small number under the root, or use speed or strain_rate"
            )
        return found

    def _pulled_back(self, node: Node, seeds: Results) -> Gradients:
        _, recorded = node.segment.steps[node.numbers.start]
        data = _Data(recorded.background, dict(recorded.controls.tensors), recorded.tensors)
        wanted = [each.requires_grad for each in tensors_of(data)], tuple(recorded.inputs.tensors)
        # A user's function may differ from step to step, and no program would see that.
        programs = None if len(data.tensors) < len(recorded.frozen.copies) else self.programs
        holders = self._scheme.holders()
        reverse = partial(_reversed, scheme=self._scheme, recorded=recorded)
        totals: Gradients = []
        with programs.active() if programs else nullcontext():
            for number in reversed(node.numbers):
                history, step = self._steps[number]
                del self._steps[number:]
                seeds = seeds._replace(levels=_filled_up(seeds.levels, (step.level, *history.levels)))
                pulled = reverse(history, step, data, wanted, seeds, attributes_of(holders))
                assign(holders, pulled.solvers)
                totals = list(map(added, totals, pulled.data)) if totals else pulled.data
                seeds = Results(pulled.levels, {}, {})
        return [*tensors_of(seeds.levels), *totals]

    def _recompute(self, segment: Segment) -> None:
        stepper = segment.start.fork()
        self._segment = None
        self._steps = []
        for plan, recorded in segment.steps:
            stepper.background = recorded.background
            with recorded.frozen.active(), Inputs().active(), _replaying(self.programs, recorded):
                step = stepper.replay(plan)
            history = stepper.history(plan.restart)
            self._steps.append((history, Step(step.plan, step.level, {}, {}, step.solutions)))
            stepper.accept(step)
        assert segment.end is not None
        slack = 100 * max(stepper.settings.implicit_tolerance, 100 * torch.finfo(segment.end.velocity.dtype).eps)
        for name, then in segment.end.evolving.items():
            # A fluid at rest has a velocity that is all rounding error.
            least = stepper.settings.slowest * then.numel() ** 0.5 if name == "velocity" else 0.0
            if (stepper.newest.evolving[name] - then).norm() > slack * (then.norm() + least):
                raise SolveError(CHANGED)
        self._segment = segment


@replayed
def _reversed(
    history: Bdf,
    step: Step,
    data: _Data,
    wanted: tuple[list[bool], tuple[Hashable, ...]],
    seeds: Results,
    solvers: Attributes,
    *,
    scheme: TimeScheme,
    recorded: Recorded,
) -> _Pulled:
    """One step, by an adjoint scheme whose `solvers` have these attributes.

    Gradients are `wanted` by some tensors of the `data`, and by the inputs with some keys. The `seeds` have those
    by the step's own level, and then what later steps have found by the levels of its history.
    """
    differentiating()
    assign(scheme.holders(), solvers)
    history = _variables(history, repeat(True))
    background, values, tensors = _variables(data, wanted[0])
    controls = replace(recorded.controls, tensors=values)
    inputs = Replay(recorded.inputs)
    frozen = recorded.frozen_with(controls, tensors)

    with set_to(REVERSING, FUSING.get()), set_to(SURROUNDINGS, controls.surroundings), frozen.active():
        with inputs.active(), torch.enable_grad():
            step = scheme.differentiable(history, step, background, seeds.reactions)
            results = Results(
                (step.level, *history.levels),
                {name: step.reactions[name] for name in seeds.reactions},
                {name: time_derivative(name, step.level, history) for name in seeds.heating},
            )
        fields = tensors_of(history)
        others = [*tensors_of(background), *controls.tracked.values(), *inputs.stand_ins]
        found = _gradients(tensors_of(results), tensors_of(seeds), [*fields, *others])
    return _Pulled(with_tensors(history.levels, found), found[len(fields) :], attributes_of(scheme.holders()))


def _gradients(results: list[Tensor], seeds: list[Tensor], variables: Gradients) -> list[Tensor | None]:
    """Autograd gets edges and stays on this thread, since a recording would not see into it otherwise."""
    pairs = [(get_gradient_edge(each), seed) for each, seed in zip(results, seeds, strict=True) if each.requires_grad]
    edges = [get_gradient_edge(each) if each is not None and each.requires_grad else None for each in variables]
    outputs, given = zip(*pairs)
    with torch.autograd.set_multithreading_enabled(False):
        found = iter(
            torch.autograd.grad(outputs, list(filter(None, edges)), given, retain_graph=True, allow_unused=True)
        )
    return [edge and next(found) for edge in edges]


def _variables(tree: Any, wanted: Any) -> Any:
    """The tree with a new leaf of autograd's graph for each tensor. Those that are `wanted` require gradients."""
    return with_tensors(tree, (each.detach().requires_grad_(need) for each, need in zip(tensors_of(tree), wanted)))


def _filled_up(gradients: Sequence[TimeLevel], levels: Sequence[TimeLevel]) -> list[TimeLevel]:
    """The gradients by all of the `levels`, with zeros where there are none, so that steps share their programs."""

    def filled(gradient: Any, like: Any) -> Any:
        if isinstance(like, Tensor):
            return torch.zeros_like(like) if gradient is None else gradient.contiguous()
        if isinstance(like, dict):
            return {name: filled(gradient and gradient[name], each) for name, each in like.items()}
        return like

    given = chain(map(vars, gradients), repeat(None))
    return [TimeLevel(**filled(gradient, vars(level))) for gradient, level in zip(given, levels)]


def _replaying(programs: Programs | None, recorded: Recorded) -> AbstractContextManager[None]:
    return programs.active(recorded.controls.surroundings) if programs else nullcontext()


def _are_finite(gradients: Gradients) -> bool:
    sums = [each.sum() for each in gradients if each is not None]
    return not sums or bool(torch.stack([each.double() for each in sums]).isfinite().all())
