"""Finding the tensors behind users' data, which a step that is recomputed for its gradient must name as its inputs."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchfem_bq.exceptions import SolveError

ACTIVE: ContextVar["Inputs | None"] = ContextVar("inputs", default=None)

CHANGED = (
    "the flow's data are not what they were in the run, so there is no gradient. A function must give the same values "
    "until backward() is done, and take its weights from tensors that stay the same objects"
)


@contextmanager
def unwatched() -> Iterator[None]:
    """Call users' functions plainly, so that they can be differentiated by the fields that they are given."""
    token = ACTIVE.set(None)
    try:
        yield
    finally:
        ACTIVE.reset(token)


class Inputs:
    """While this is `active`, users' functions are called through it, and `values` may keep what they returned.

    `pairs` has each tensor that requires a gradient and that they have used, with a stand-in that is a leaf. A step is
    differentiated by the stand-ins, so that nothing counts twice where one of the tensors is made from another.
    """

    def __init__(self) -> None:
        self.pairs: dict[Hashable, tuple[Tensor, Tensor]] = {}
        self.values: dict[bool, dict[Hashable, Tensor]] = {}
        self._live: set[int] = set()
        self._noting = self._replaying = False

    @contextmanager
    def active(self, *, noting: bool = False) -> Iterator[None]:
        if noting != self._noting:
            self._noting = noting
            self.values = {}
        token = ACTIVE.set(self)
        try:
            yield
        finally:
            ACTIVE.reset(token)

    def replay(self) -> "Inputs":
        """Inputs under which functions are differentiable by the stand-ins."""
        other = Inputs()
        other.pairs = self.pairs
        other._live = self._live
        other._replaying = True
        return other

    def call(self, function: Callable[..., Any], variables: Mapping[str, Tensor]) -> Any:
        live = id(function) in self._live
        if self._replaying and live:
            return _Swapping(self._stand_in).call(function, variables)
        if not self._noting:
            return function(**variables)
        with torch.enable_grad():
            if not live and not _needing(values := function(**variables)):
                return values
            self._live.add(id(function))
            swapping = _Swapping(self._note)
            values = swapping.call(function, variables)
        # A custom autograd function is handed the tensors themselves, so these stand for themselves.
        for leaf in _leaves(_needing(values)):
            if id(leaf) not in swapping.made:
                self.pairs["itself", id(leaf)] = leaf, leaf
        return tree_map_only(Tensor, Tensor.detach, values)

    def _note(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self.pairs:
            self.pairs[id(tensor)] = tensor, tensor.detach().requires_grad_()
        return tensor.detach()

    def _stand_in(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self.pairs:
            raise SolveError(CHANGED)
        return self.pairs[id(tensor)][1]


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


def _leaves(tensors: list[Tensor]) -> Iterator[Tensor]:
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    seen = {None}
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            yield from [node.variable] if hasattr(node, "variable") else []
