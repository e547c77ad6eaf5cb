"""Time steps as nodes of autograd's graph that hold no fields.

A run is cut into segments, and only the solver's state at the start of each is kept. The backward pass runs a segment
again, and then takes its steps back one by one. Each segment is longer than the last, so N steps need memory of the
order of sqrt(N), although N is not known beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from timestepping import Level, PressureCorrection
from torchfem_bq.exceptions import SolveError
from torchfem_bq.expressions.inputs import CHANGED, Inputs
from torchfem_bq.linalg.adjoint import first_order_only
from torchfem_bq.solvers.adjoint import AdjointSolver
from torchfem_bq.solvers.datum import Datum
from torchfem_bq.solvers.transient import Boussinesq

Record = TypeVar("Record", Level, Datum)
Gradients = Sequence[Tensor | None]

_GROWTH = 4  # steps from one segment's length to the next: a segment's start takes about the memory of that many


class Tape:
    """Takes the steps of a splitting, and makes them differentiable if anything that they read requires a gradient."""

    def __init__(self, problem: Boussinesq, splitting: PressureCorrection) -> None:
        self._problem, self._splitting, self.inputs = problem, splitting, Inputs()
        self._segment: _Segment | None = None
        self._backward: _Backward | None = None
        self._wanted = torch.is_grad_enabled()

    def cut(self) -> None:
        """The next step does not follow from the last."""
        self._segment = None

    def advance(self, time: float) -> Level:
        problem, splitting, wanted = self._problem, self._splitting, torch.is_grad_enabled()
        if wanted and not self._wanted:
            # The fields have been cut from the graph, so what they are measured from must be too.
            problem.datum = Datum.of(problem.flow, problem.datum.temperature.detach())
        self._wanted = wanted
        before, segment, self._segment = splitting.levels, self._segment, None
        if wanted and (segment is None or len(segment.times) == segment.length):
            start = PressureCorrection(problem.fork(), before[0], rotational=splitting.rotational)
            start.levels = tuple(map(_detached, before))
            segment = _Segment(start, _GROWTH + (segment.length if segment else 0))
        with self.inputs.active(noting=wanted), torch.no_grad():
            level = splitting.advance(time)

        fields, data = _tensors(*before, problem.datum), [tensor for tensor, _ in self.inputs.pairs.values()]
        if not (wanted and segment and (data or any(tensor.requires_grad for tensor in fields))):
            return level
        self._segment, self._backward = segment, self._backward or _Backward(problem, self.inputs)
        segment.times.append(time)
        segment.end = _detached(level)
        results = [*_tensors(level), *problem.reactions.values()]
        outputs = iter(_Step.apply(self._backward, segment, results, data, *fields, *data))
        level = _filled(level, outputs)
        splitting.levels, problem.reactions = (level, before[0]), dict(zip(problem.reactions, outputs))
        return level


@dataclass(eq=False)
class _Segment:
    start: PressureCorrection
    length: int
    times: list[float] = field(default_factory=list)
    end: Level | None = None

    def splitting(self, levels: Sequence[Level]) -> tuple[PressureCorrection, Boussinesq]:
        assert isinstance(self.start.problem, Boussinesq)
        problem = self.start.problem.fork()
        splitting = PressureCorrection(problem, levels[0], rotational=self.start.rotational)
        splitting.levels = tuple(levels)
        return splitting, problem


class _Backward:
    """The adjoint solvers, and the levels of the segment that is being taken back, oldest first."""

    def __init__(self, problem: Boussinesq, inputs: Inputs) -> None:
        self._inputs = inputs
        self._solvers = [AdjointSolver(solver) for solver in (problem.velocity, problem.temperature) if solver]
        self._segment: _Segment | None = None
        self._levels: list[Level] = []

    def pull_back(self, segment: _Segment, step: int, gradients: Gradients, wanted: Sequence[bool]) -> Gradients:
        """From the gradients by a step's results to those by its inputs."""
        index = len(segment.start.levels) + step
        if segment is not self._segment or index >= len(self._levels):
            self._recompute(segment)
        new, before = self._levels[index], self._levels[max(index - 2, 0) : index][::-1]
        del self._levels[index:]

        splitting, problem = segment.splitting(before)
        fields = [t.detach().requires_grad_(need) for t, need in zip(_tensors(*before, problem.datum), wanted)]
        leaves = iter(fields)
        splitting.levels = tuple(_filled(level, leaves) for level in before)
        problem.datum = _filled(problem.datum, leaves)
        reacting = [gradient is not None for gradient in gradients[len(_tensors(new)) :]]
        known = [solver.knowing(x, r) for solver, x, r in zip(self._solvers, (new.velocity, new.scalar), reacting)]
        problem.velocity, problem.temperature = known[0], known[-1] if problem.temperature else None
        with self._inputs.replay().active(), torch.enable_grad():
            results = [*_tensors(splitting.advance(new.time)), *problem.reactions.values()]

        inputs = [*fields, *(stand_in for _, stand_in in self._inputs.pairs.values())]
        pairs = [(result, g) for result, g in zip(results, gradients) if g is not None and result.requires_grad]
        sought = [tensor for tensor, need in zip(inputs, wanted) if need]
        outputs, seeds = [result for result, _ in pairs], [gradient for _, gradient in pairs]
        found = iter(torch.autograd.grad(outputs, sought, seeds, retain_graph=True, allow_unused=True) if pairs else ())
        return [next(found, None) if need else None for need in wanted]

    def _recompute(self, segment: _Segment) -> None:
        splitting, problem = segment.splitting(segment.start.levels)
        self._segment, self._levels = None, list(reversed(splitting.levels))
        with Inputs().active():
            self._levels += map(splitting.advance, segment.times)
        assert segment.end is not None
        slack = 100 * max(problem.velocity.tolerance, 100 * torch.finfo(segment.end.velocity.dtype).eps)
        for name in ("velocity", "scalar")[: len(self._solvers)]:
            now, then = (getattr(level, name) for level in (self._levels[-1], segment.end))
            if (now - then).norm() > slack * then.norm():
                raise SolveError(CHANGED)
        self._segment = segment


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, backward: _Backward, segment: _Segment, results: list[Tensor], data: list[Tensor], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.place = backward, segment, len(segment.times) - 1
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*data)
        return tuple(result.detach() for result in results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        first_order_only()
        _ = ctx.saved_tensors  # Autograd refuses here if the data have been changed in place since.
        backward, segment, step = ctx.place
        return None, None, None, None, *backward.pull_back(segment, step, gradients, ctx.needs_input_grad[4:])


def _tensors(*records: Level | Datum) -> list[Tensor]:
    return [value for record in records for value in vars(record).values() if isinstance(value, Tensor)]


def _filled(record: Record, tensors: Any) -> Record:
    """The record with the next of `tensors` in the place of each of its own."""
    return replace(record, **{name: next(tensors) for name, old in vars(record).items() if isinstance(old, Tensor)})


def _detached(level: Level) -> Level:
    return _filled(level, map(Tensor.detach, _tensors(level)))
