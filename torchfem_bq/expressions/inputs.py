"""Finding the tensors behind users' data, which a step that is recomputed for its gradient must name as its inputs."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError, SolveError
from torchfem_bq.expressions.frozen import FROZEN, Call
from torchfem_bq.expressions.refusals import refuse_forward_mode

ACTIVE: ContextVar["Inputs | None"] = ContextVar("inputs", default=None)
CALLING: ContextVar[tuple[int, ...]] = ContextVar("calling", default=())  # the ids of the functions being evaluated
_CALLS: ContextVar[dict[int, Call] | None] = ContextVar("calls", default=None)

CHANGED = (
    "the flow's data are not what they were in the run, so there is no gradient. A function must not be random, and "
    "must read what changes from its closure, its globals or its own attributes, where a step can keep a copy of it"
)


def evaluated(name: str, data: Any, variables: Mapping[str, Tensor]) -> Any:
    """The values of a user's tensor or function: of its frozen copy if one is active, and through the active inputs."""
    frozen = FROZEN.get()
    source = frozen.copy_of(data) if frozen else data
    function = source if callable(source) else lambda: source
    inputs = ACTIVE.get()
    if id(source) in CALLING.get():
        raise InputError(f"{name} asks for a result that depends on {name} itself: find that result in a callback")
    # The function may itself ask for results of a state. To this step, those are a part of the function.
    with set_to(CALLING, (*CALLING.get(), id(source))), unwatched():
        if frozen:
            frozen.check(name, data)
        values = inputs.call(id(data), function, variables) if inputs else function(**variables)
    if not frozen and callable(data) and (calls := _CALLS.get()) is not None:
        calls[id(data)] = dict(variables), values
    return values


def latest_calls() -> AbstractContextManager[dict[int, Call]]:
    """It collects the last call of each of the users' functions inside, by the function's id."""
    return set_to(_CALLS, {})


@contextmanager
def unwatched() -> Iterator[None]:
    """Call users' functions plainly, so that they can be differentiated by the fields that they are given."""
    with set_to(ACTIVE, None):
        yield


class Inputs:
    """Those of one step. While this is `active`, users' functions are called through it, and `values` may keep what
    they returned.

    If `noting`, `tensors` gets each one that requires a gradient and that they have used. The functions that were found
    to use any in an `earlier` step are watched from their first call.
    """

    def __init__(self, *, noting: bool = False, earlier: "Inputs | None" = None) -> None:
        self.tensors: dict[Hashable, Tensor] = {}
        self.values: dict[bool, dict[Hashable, Tensor]] = {}
        self.watched: set[int] = set(earlier.watched) if earlier else set()
        self._noting = noting

    @contextmanager
    def active(self) -> Iterator[None]:
        try:
            with set_to(ACTIVE, self):
                yield
        finally:
            self.values = {}

    def call(self, key: int, function: Callable[..., Any], variables: Mapping[str, Tensor]) -> Any:
        """The `key` is the same for a function and for its copies."""
        if not self._noting:
            return function(**variables)
        with torch.enable_grad():
            if key not in self.watched and not _needing(values := function(**variables)):
                return values
            self.watched.add(key)
            swapping = _Swapping(self.exchanged)
            values = swapping.call(function, variables)
        # A custom autograd function is handed the tensors themselves, so these stand for themselves.
        for leaf in graph_leaves(_needing(values)):
            if id(leaf) not in swapping.made:
                self.tensors["itself", id(leaf)] = leaf
        return tree_map_only(Tensor, Tensor.detach, values)

    def exchanged(self, tensor: Tensor) -> Tensor:
        """What the step reads in the place of a tensor that requires a gradient."""
        refuse_forward_mode("a tensor in the flow's data", [tensor])
        self.tensors[id(tensor)] = tensor
        return tensor.detach()


class Replay(Inputs):
    """The inputs of a step that is taken again, with a stand-in that is a leaf for each of its `noted` tensors.

    A step is differentiated by the stand-ins, so that nothing counts twice where one tensor is made from another.
    """

    def __init__(self, noted: Inputs) -> None:
        super().__init__(earlier=noted)
        self._noted = noted.tensors
        self._stand_ins: dict[Hashable, Tensor] = {}

    @property
    def stand_ins(self) -> list[Tensor | None]:
        """In the order of the noted tensors, with None for any that has not been used."""
        return [each if isinstance(key, tuple) else self._stand_ins.get(key) for key, each in self._noted.items()]

    def call(self, key: int, function: Callable[..., Any], variables: Mapping[str, Tensor]) -> Any:
        return _Swapping(self.exchanged).call(function, variables) if key in self.watched else function(**variables)

    def exchanged(self, tensor: Tensor) -> Tensor:
        frozen = FROZEN.get()
        key = id(frozen.original(tensor) if frozen else tensor)
        if key not in self._noted:
            raise SolveError(CHANGED)
        if key not in self._stand_ins:
            self._stand_ins[key] = tensor.detach().requires_grad_()
        return self._stand_ins[key]


class _Swapping(TorchFunctionMode):
    """Calls a function with `exchange` applied to the tensors that require gradients and that it takes from outside."""

    def __init__(self, swap: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._swap = swap
        self.made: dict[int, Any] = {}

    def call(self, function: Callable[..., Any], variables: Mapping[str, Tensor]) -> Any:
        self._own(dict(variables))
        with self:
            values = function(**variables)
        return self._swapped(values)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = self._swapped((args, kwargs or {}))
        return self._own(function(*args, **kwargs))

    def _own(self, tree: Any) -> Any:
        self.made |= {id(leaf): leaf for leaf in tree_leaves(tree)}
        return tree

    def _swapped(self, tree: Any) -> Any:
        return tree_map_only(Tensor, lambda t: self._swap(t) if t.requires_grad and id(t) not in self.made else t, tree)


def _needing(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and leaf.requires_grad]


def graph_leaves(tensors: list[Tensor]) -> Iterator[Tensor]:
    """The leaves of autograd's graph that these tensors were computed from."""
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            yield from [node.variable] if hasattr(node, "variable") else []
