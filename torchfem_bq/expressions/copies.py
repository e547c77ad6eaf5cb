"""Copies of users' tensors and functions, which later changes do not reach.

`copy.deepcopy` does not serve: it shares functions, with all that they read, and refuses tensors that have a graph.
"""

import builtins
import copy
import dis
import sys
import sysconfig
from argparse import Namespace
from collections import OrderedDict, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from operator import is_
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

# A copy is made in every time step. So a larger array is shared, and so are the items of a longer list or dict.
_MOST_ENTRIES = 2**20
_MOST_ITEMS = 256
_IMMUTABLE = (float, int, str, type(None), complex, bytes, np.generic, torch.dtype, torch.device)
_CONTAINERS = (list, deque, dict, OrderedDict, defaultdict)
_CODE = (FunctionType, BuiltinFunctionType, ModuleType)
_EMPTY_CELL = CellType()  # It equals any other that is empty, and a comparison with it reads no contents.
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "scipy", "torchfem_bq"}


@dataclass(frozen=True, eq=False)
class Copy:
    """The `value` has clones for its tensors, with their graphs. `originals` has those tensors, by their clones' ids.

    It `holds_states` if it keeps a flow's state alive. Unless it `is_whole`, it shares things that may yet change.
    """

    value: Any
    originals: Mapping[int, Tensor] = field(default_factory=dict)
    holds_states: bool = False
    is_whole: bool = True


class Copier:
    """Copies one tensor or function again and again. While nothing in it changes, it returns the same copy."""

    def __init__(self, original: Any) -> None:
        self._original = original
        self._last: tuple[Walk, Copy] | None = None

    def __call__(self) -> Copy:
        walk = Walk(self._original, self._last[0] if self._last else None)
        value = walk.copy(self._original)
        if self._last is None or not walk.repeats(self._last[0]):
            originals = {id(clone.values): clone.original for clone in walk.clones.values()}
            self._last = walk, Copy(value, originals, walk.holds_states, walk.is_whole)
        return self._last[1]


@dataclass(frozen=True, eq=False)
class _Clone:
    original: Any
    graph: Any
    values: Any


class Walk:
    """One pass over what a function reads: its closure, globals and defaults, and the containers and objects in them.

    Objects of installed libraries are shared, but for `torch.nn.Module`s. A class may say how to copy its instances,
    by a method `_unchanging(walk)`.
    """

    def __init__(self, root: Any, earlier: "Walk | None" = None, *, detach: bool = False) -> None:
        self.holds_states = False
        self.is_whole = True
        self.clones: dict[int, _Clone] = {}
        self._earlier = earlier.clones if earlier else {}
        self._detach = detach
        self._root = root
        package = _package(getattr(root, "__module__", None))
        self._package = None if package in _LIBRARIES else package
        self._met: list[Any] = []
        self._copies: dict[int, Any] = {}
        self._names: set[str] = set()

    def repeats(self, other: "Walk") -> bool:
        """Whether it has met the same objects as another, with the same values."""
        return len(self._met) == len(other._met) and all(map(is_, self._met, other._met))

    def copy(self, value: Any) -> Any:
        self._met.append(value)
        if isinstance(value, _IMMUTABLE):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = self._new_copy(value)
        return self._copies[id(value)]

    def _new_copy(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind in _CONTAINERS:
            return self._container(value)
        if isinstance(value, Tensor | np.ndarray):
            return self._array(value)
        if kind is tuple or (isinstance(value, tuple) and hasattr(kind, "_make")):
            if len(value) > _MOST_ITEMS:
                return self._shared(value)
            return getattr(kind, "_make", tuple)(map(self.copy, value))
        if kind is FunctionType and (value is self._root or self._is_users(value.__module__)):
            return self._function(value)
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is partial:
            return partial(self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords))
        if kind is ModuleType and self._is_users(value.__name__):
            return self._module(value)
        if hasattr(kind, "_unchanging"):
            return value._unchanging(self)
        is_users = self._is_users(kind.__module__)
        is_copied = is_users or isinstance(value, torch.nn.Module)
        if kind in (SimpleNamespace, Namespace) or (is_copied and _has_only_attributes(kind)):
            self.is_whole &= not is_users  # Its class is shared, with the globals that the methods read.
            other = self._copies[id(value)] = kind.__new__(kind)
            vars(other).update({name: self.copy(each) for name, each in vars(value).items()})
            return other
        return value if isinstance(value, _CODE) else self._shared(value)

    def _shared(self, value: Any) -> Any:
        self.is_whole = False
        return value

    def _container(self, value: Any) -> Any:
        other = self._copies[id(value)] = copy.copy(value)
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for key, item in items:
            self._met.append(key)
            if len(value) <= _MOST_ITEMS:
                other[key] = self.copy(item)
            else:
                self._met.append(self._shared(item))
        return other

    def _array(self, value: Any) -> Any:
        is_tensor = isinstance(value, Tensor)
        if is_tensor and (torch.nn.parameter.is_lazy(value) or value.layout != torch.strided):
            return self._shared(value)
        if (value.numel() if is_tensor else value.size) > _MOST_ENTRIES:
            return value.detach() if is_tensor and self._detach else self._shared(value)
        graph = (value.grad_fn or value.requires_grad) if is_tensor else None
        clone = self._earlier.get(id(value))
        if clone is None or clone.graph is not graph or not _equal(clone.values, value):
            with torch.set_grad_enabled(not self._detach):
                clone = _Clone(value, graph, value.clone() if is_tensor else value.copy())
        self.clones[id(value)] = clone
        self._met.append(clone)
        return clone.values

    def _function(self, function: FunctionType) -> FunctionType:
        global_names, all_names = _names_in(function.__code__)
        self._names |= all_names
        scope = function.__globals__
        # A function that names a global which is yet to be defined must go on looking where that will be.
        is_complete = all(name in scope or hasattr(builtins, name) for name in global_names)
        self.is_whole &= is_complete
        is_copied = is_complete and self._is_users(function.__module__)
        if is_copied:
            scope = {name: scope[name] for name in ("__builtins__", "__name__", "__package__") if name in scope}
        # An empty cell, too, is shared until it is filled.
        cells = [cell if cell == _EMPTY_CELL else CellType() for cell in function.__closure__ or ()]
        other = self._copies[id(function)] = FunctionType(function.__code__, scope, closure=tuple(cells))
        for cell, original in zip(cells, function.__closure__ or ()):
            if cell is not original:
                cell.cell_contents = self.copy(original.cell_contents)
        for name in global_names if is_copied else ():
            if name in function.__globals__:
                scope[name] = self.copy(function.__globals__[name])
        other.__module__ = function.__module__
        other.__defaults__ = self.copy(function.__defaults__)
        other.__kwdefaults__ = self.copy(function.__kwdefaults__)
        other.__dict__ = self.copy(function.__dict__)
        return other

    def _module(self, module: ModuleType) -> ModuleType:
        """A user's own, such as one with settings. What the functions met so far may name in it is copied."""
        other = self._copies[id(module)] = ModuleType(module.__name__)
        vars(other).update(vars(module))
        vars(other).update({name: self.copy(each) for name, each in vars(module).items() if name in self._names})
        return other

    def _is_users(self, module: str | None) -> bool:
        """The package of the function itself counts as the user's, also if it is installed."""
        package = _package(module)
        return package == self._package or not _is_installed(package)


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        return first.dtype == second.dtype and first.device == second.device and first.equal(second)
    return np.array_equal(first, second)


@lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that some code reads, and all its names, which include those of attributes."""
    loads = [each.argval for each in dis.get_instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    names = set(code.co_names)
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        inner_loads, inner_names = _names_in(inner)
        loads += inner_loads
        names |= inner_names
    return tuple(dict.fromkeys(loads)), frozenset(names)


@lru_cache(maxsize=1024)
def _has_only_attributes(kind: Any) -> bool:
    """Whether an instance is no more than its `__dict__`, and owns no resource that a copy would release."""
    has_slots = any(vars(each).get("__slots__") for each in kind.__mro__)
    is_compiled = issubclass(kind, torch.jit.ScriptModule)
    return kind.__new__ is object.__new__ and not (has_slots or is_compiled or hasattr(kind, "__del__"))


def _package(module: str | None) -> str:
    return (module or "__main__").partition(".")[0]


@cache
def _is_installed(package: str) -> bool:
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    in_site = file.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("platlib")))
    return package in _LIBRARIES or (in_site and package != "__main__")
