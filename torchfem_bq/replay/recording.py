"""The instructions that one run of a function amounts to."""

import math
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from torchfem_bq.codegen.launch import Launch
from torchfem_bq.codegen.pointwise import is_tracked
from torchfem_bq.replay.instructions import ALWAYS, MISS, Call, Instruction, Jump, Loop, Run, Tree, View, Word
from torchfem_bq.replay.numbers import Number, select, value_of
from torchfem_bq.replay.operations import REAL_DTYPES, launches
from torchfem_bq.replay.trees import CARRIED, REALS, leaves, unflatten

RECORDING: ContextVar["Recording | None"] = ContextVar("recording", default=None)


class Refused(Exception):
    """It ends a rehearsal, or a turn of a loop that is only tried."""


class Recording:
    """The function runs as it always does. What no replay could repeat is a `fault`, which ends the recording.

    The results of a `rehearsal` are not used, so a fault ends the function too.

    Attributes:
        sizes: By register, the bytes of each tensor that the function has made.
        constants: By register, the storage of each tensor that it has found elsewhere, and its address. It is held
            weakly, so that a tensor which its owner replaces is never read.
        literals: By register, the bytes of each tensor that it has made from numbers.
        loops: Inner ones come before those around them.
        capacities: For each, the turns that a graph is to have room for.
        carried: For each register that a loop carries a tensor in, the registers of the tensors that it may stand for.
        storages: The register of each tensor's storage.
        rescue: For a block, the register that is 1 from the start of its last loop on. After a miss in that, a replay
            goes on behind the loop.
        log: The registers that `note` writes to.
        differentiates: Whether the function takes gradients itself, so that it may work on tensors that require them.
    """

    arguments: Tree
    results: Tree

    def __init__(self, device: torch.device, rehearsal: bool = False) -> None:
        self.device = device
        self.is_rehearsal = rehearsal
        self.instructions: list[Instruction] = []
        self.registers = 1
        self.sizes: dict[int, int] = {}
        self.constants: dict[int, tuple[weakref.ref[UntypedStorage], int]] = {}
        self.literals: dict[int, bytes] = {}
        self.loops: list[Loop] = []
        self.capacities: list[int] = []
        self.carried: dict[int, list[int]] = {}
        self.rescue: int | None = None
        self.log = range(0)
        self.differentiates = False
        self.fault: str | None = None
        self.is_active = True
        self.cache: dict[Any, Any] = {}  # for what a function may keep during one run
        self.storages: weakref.WeakKeyDictionary[UntypedStorage, int] = weakref.WeakKeyDictionary()
        self._expired: set[int] = set()
        self._is_trying = False

    def equals(self, other: "Recording") -> bool:
        """Whether the two runs have done the same, to the same constants."""
        return self._essence() == other._essence() and all(
            storage() is not None for storage, _ in other.constants.values()
        )

    def refuse(self, reason: str) -> None:
        if self.is_active or self._is_trying:
            self.fail(reason)
            if self.is_rehearsal or self._is_trying:
                raise Refused(reason)

    def fail(self, reason: str) -> None:
        self.fault = reason
        self.is_active = False

    @contextmanager
    def suspended(self) -> Iterator[None]:
        was_active = self.is_active
        self.is_active = False
        try:
            yield
        finally:
            self.is_active = was_active

    def begin(self, arguments: Any, scalars: Collection[type] = REALS) -> Any:
        """The tree of arguments that the function must be given in the place of these."""
        tensors, numbers, structure = leaves(arguments, scalars)
        tensors = [self._alias(each, self.new_register()) for each in tensors]
        arguments = unflatten(structure, iter(tensors), (Number(each, self.new_register(), self) for each in numbers))
        self.arguments = self._tree(arguments)
        return arguments

    def end(self, results: Any) -> Any:
        """The tree of results with plain numbers."""
        tensors, numbers, structure = leaves(results)
        if self.is_active:
            # Where a loop has left a tensor, it would be overwritten.
            own = [_laid_out(each, each, self._view(each).register in self.carried) for each in tensors]
            self.results = self._tree(unflatten(structure, iter(own), iter(numbers)))
        self.is_active = False
        self.cache.clear()
        return unflatten(structure, iter(tensors), map(value_of, numbers))

    def launched(self, launch: Launch) -> None:
        """Record a kernel's launch."""
        code, words, shares = launch
        if self.is_active:
            recorded = [word if kind == "q" else self.word(word) for kind, word in zip(code.kinds, words)]
            self.instructions.append(Run.of(code, recorded, shares))
        words[:] = [word.value if type(word) is Number else word for word in words]

    def operated(self, operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Do an operation of ATen, and record it."""
        given = leaves((args, kwargs))[0]
        if operation is torch.ops.aten.lift_fresh.default:
            self.literals[self._made(given[0])] = bytes(given[0].untyped_storage().cpu())
        if operation is torch.ops.aten._local_scalar_dense.default and given[0].dtype in (*REAL_DTYPES, torch.bool):
            number = self.entries(given[0].reshape(()))
            return type(number.value)(number)
        self._check(operation, given)
        storages = {each.untyped_storage() for each in given}
        result = operation(*args, **kwargs)
        results = leaves(result)[0]
        made = [each for each in results if each.untyped_storage() not in storages]
        if results and not made and (not operation._schema.is_mutable or torch.Tag.inplace_view in operation.tags):
            return result  # It is a view.
        for each in made:
            self._made(each)
        if (kernels := launches(operation, args, kwargs, result, self.device)) is not None:
            for launch in kernels:
                self.launched(launch)
            return result
        if self.device.type != "cpu" and not _suits_graph(operation, given, results):
            self.refuse(f"a graph cannot have {operation}")
        recorded = self._call(_operate, (operation, args, kwargs), result)
        return float(recorded) if isinstance(recorded, Number) else result

    def called(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function that a replay is to call too."""
        if self.device.type != "cpu":
            self.refuse("a graph cannot call Python")
        tensors, numbers, structure = leaves(arguments)
        with self.suspended():
            results = function(*unflatten(structure, iter(tensors), map(value_of, numbers)))
            tensors, numbers, structure = leaves(results)
            tensors = [each.clone() for each in tensors]
        for each in tensors:
            self._made(each)
        return self._call(function, arguments, unflatten(structure, iter(tensors), iter(numbers)))

    def computed(self, function: Callable[..., Any], *operands: Any) -> Any:
        """The result of one of the driver's functions on numbers."""
        value = function(*map(value_of, operands))
        if not self.is_active:
            return value
        return Number(value, self._assign(self.new_register(), function.__name__, *map(self.word, operands)), self)

    def require(self, truth: Any) -> None:
        """Make it a condition of the replay."""
        if not value_of(truth):
            self.refuse("it reads a NaN")
        elif self.is_active:
            self.instructions.append(Jump(self.word(truth), MISS))

    def entries(self, tensor: Tensor) -> Any:
        """As `tensor.tolist()`."""
        register, offset = self.word(tensor)
        load = f"load_{str(tensor.dtype).removeprefix('torch.')}"

        def loaded(value: Any, place: int, strides: Sequence[int]) -> Any:
            if strides:
                return [loaded(each, place + k * strides[0], strides[1:]) for k, each in enumerate(value)]
            address = Word(register, offset + place * tensor.dtype.itemsize)
            return Number(value, self._assign(self.new_register(), load, address), self)

        with self.suspended():
            return loaded(tensor.tolist(), 0, tensor.stride())

    def as_tensor(self, number: Number, dtype: torch.dtype) -> Tensor:
        with self.suspended():
            tensor = torch.full((), number.value, dtype=dtype, device=self.device)
        if self.is_active:
            self._made(tensor)
            self._assign(self.new_register(), f"store_float{8 * dtype.itemsize}", *map(self.word, (tensor, 0, number)))
        return tensor

    def note(self, numbers: Sequence[Any], row: Any, rows: int) -> None:
        """Have a replay write some numbers into one `row` of the `log`, which has so many `rows`."""
        if not self.log:
            self.log = range(self.registers + 1, self.registers + 1 + rows * len(numbers))
            self.registers = self.log.stop
        first = row * len(numbers) + 1
        for column, number in enumerate(numbers):
            self._assign(self.log.start - 1, "store_behind", self.word(first + column), self.word(number))

    def rescued(self, state: Any) -> Any:
        """The `state` for a block's last loop. A graph overwrites its tensors, so none may share memory."""
        tensors, numbers, structure = leaves(state, CARRIED)
        own = [_laid_out(each, each, copy=True) for each in tensors] if self.instructions else tensors
        self.rescue = self._assign(self.new_register(), "move", Word.of(1.0))
        return unflatten(structure, iter(own), iter(numbers))

    def branched(self, condition: Number, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
        """As `either`. Both are run."""
        registers: list[int] = []
        found = []
        skipping = len(self.instructions)
        self.instructions.append(Jump(self.word(condition), MISS))
        for branch in (first, second):
            first_register = self.registers
            tensors, numbers, structure = leaves(branch(), CARRIED)
            found.append((structure, list(map(value_of, numbers))))
            if tensors or structure != found[0][0]:
                self.refuse("two branches give more than numbers of one form")
            words = list(map(self.word, numbers))
            self._expire(first_register)
            registers = registers or [self.new_register() for _ in numbers]
            for register, word in zip(registers, words):
                self._assign(register, "move", word)
            self.instructions.append(Jump(ALWAYS, len(self.instructions) + 1))
            self._land(skipping)
            skipping = len(self.instructions) - 1
        values = map(select, [condition.value] * len(registers), found[0][1], found[1][1])
        return unflatten(structure, iter(()), (Number(*each, self) for each in zip(values, registers)))

    def looped(self, state: Any, is_going: Callable[[Any], Any], bodies: Sequence[Callable[[Any], Any]]) -> Any:
        """As `repeat`. Each body is recorded once. If the loop ends before that, it is only tried."""
        initial, numbers, form = leaves(state, CARRIED)
        registers = [self._assign(self.new_register(), "move", self.word(each)) for each in (*initial, *numbers)]
        self.carried |= {register: [self._view(each).register] for register, each in zip(registers, initial)}

        def in_registers(state: Any, has_ended: bool = False) -> Any:
            if not self.is_active:
                return state
            tensors, numbers, _ = leaves(state, CARRIED)
            for place, (first, register) in enumerate(zip(initial, registers)):
                with self.suspended():
                    tensor = _laid_out(tensors[place], first)
                is_unchanged = has_ended and len(self.carried[register]) == 1
                tensors[place] = first if is_unchanged else self._alias(tensor, register)
            own = (Number(value_of(each), register, self) for register, each in zip(registers[len(tensors) :], numbers))
            return unflatten(form, iter(tensors), own)

        top = len(self.instructions)
        exits = []
        final = None
        for body in bodies:
            first_register = self.registers
            state = in_registers(state)
            condition = is_going(state)
            exits.append(len(self.instructions))
            self.instructions.append(Jump(self.word(condition), MISS))
            if final is None and not value_of(condition):
                final = state
            state = body(state) if final is None else self._tried(body, state)
            tensors, numbers, structure = leaves(state, CARRIED)
            if structure != form or list(map(_kind, tensors)) != list(map(_kind, initial)):
                self.refuse("a loop changes the form of its state")
            if self.is_active:
                self._carry(registers, list(map(_laid_out, tensors, initial)), numbers, first_register)
            self._expire(first_register)
        self.instructions.append(Jump(ALWAYS, top))
        changed = {register: each for register, each in zip(registers, initial) if len(self.carried[register]) > 1}
        sizes = {register: self._view(each).size for register, each in changed.items()}
        self.loops.append(Loop(top, len(self.instructions) - 1, sizes))
        for place in exits:
            self._land(place)

        state = state if final is None else final
        count = len(bodies)
        with self.suspended():
            while not self.is_rehearsal and is_going(state):
                state = bodies[count % len(bodies)](state)
                count += 1
        self.capacities.append(math.ceil(count / len(bodies)))
        return in_registers(state, has_ended=True)

    def _tried(self, body: Callable[[Any], Any], state: Any) -> Any:
        """A turn that only the recording needs. A fault ends it before it can change anything."""
        was_trying = self._is_trying
        self._is_trying = True
        try:
            return body(state) if self.is_active else state
        except Exception as error:
            if was_trying or self.is_rehearsal:
                raise
            self.fail(self.fault or f"a loop's body raised {error!r}")
            return state
        finally:
            self._is_trying = was_trying

    def _carry(self, registers: list[int], tensors: list[Tensor], numbers: list[Any], first_register: int) -> None:
        """End a turn of a loop. Its `tensors` stay where they are, and the next turn writes to their spares."""
        words = []
        spares: dict[int, int] = {}
        for register, tensor in zip(registers, tensors):
            source = self._view(tensor).register
            is_made = source >= first_register and source in self.sizes and source not in self.literals
            if not (is_made or source == register):
                tensor = _laid_out(tensor, tensor, copy=True)
                source = self._view(tensor).register
            words.append(self.word(tensor))
            if source != register:
                spare = spares[source] = spares.get(source) or self.new_register()
                self.sizes[spare] = self.sizes[source]
                self.carried[register] += [source, spare]
        moves = dict(zip(registers, [*words, *map(self.word, numbers)]))
        moves |= {source: Word(spare) for source, spare in spares.items()}
        moves |= {spare: Word(source) for source, spare in spares.items()}
        moves = {register: word for register, word in moves.items() if word != Word(register)}
        held = {register: self._assign(self.new_register(), "move", word) for register, word in moves.items()}
        for register, holder in held.items():
            self._assign(register, "move", Word(holder))

    def _land(self, place: int) -> None:
        """Let the jump at a place go to the next instruction to be recorded."""
        jump = self.instructions[place]
        assert isinstance(jump, Jump)
        self.instructions[place] = Jump(jump.condition, len(self.instructions))

    def _expire(self, first_register: int) -> None:
        """What was made in a part that a replay may skip must not be read after it."""
        self._expired |= {*range(first_register, self.registers)} - self.constants.keys() - self.literals.keys()

    def _check(self, operation: Any, given: list[Tensor]) -> None:
        """A replay that is given up must have changed nothing."""
        if torch.Tag.nondeterministic_seeded in operation.tags:
            self.refuse("it draws random numbers")
        elif operation._schema.is_mutable:
            register = self._view(given[0]).register
            moves = operation.overloadpacket in (torch.ops.aten.resize_, torch.ops.aten.set_)
            if register not in self.sizes or register in self.literals or moves or "out" in operation._overloadname:
                self.refuse(f"{operation} changes a tensor that is not the function's own")

    def _call(self, function: Callable[..., Any], arguments: Any, results: Any) -> Any:
        tensors, numbers, structure = leaves(results)
        results = unflatten(structure, iter(tensors), (Number(each, self.new_register(), self) for each in numbers))
        self.instructions.append(Call(function, self._tree(arguments), self._tree(results)))
        return results

    def _assign(self, register: int, function: str, *operands: Word) -> int:
        self.instructions.append(Run.of(function, (Word(0, 8 * register), *operands, 0, 0)[:4]))
        return register

    def new_register(self) -> int:
        self.registers += 1
        return self.registers - 1

    def _made(self, tensor: Tensor) -> int:
        storage = tensor.untyped_storage()
        register = self.storages[storage] = self.new_register()
        self.sizes[register] = storage.nbytes()
        return register

    def _alias(self, tensor: Tensor, register: int) -> Tensor:
        """A tensor on the same memory, whose own storage tells it from any other that shares that.

        On a GPU it is a copy.
        """
        with self.suspended():
            if tensor.is_cpu:
                alias = torch.from_numpy(tensor.detach().numpy()).as_strided(tensor.shape, tensor.stride())
            else:
                alias = _laid_out(tensor.detach(), tensor, copy=True)
        self.storages[alias.untyped_storage()] = register
        return alias

    def register_of(self, storage: Any) -> int:
        """One that it has not seen being made is a constant."""
        if storage not in self.storages:
            self.storages[storage] = self.new_register()
            self.constants[self.storages[storage]] = weakref.ref(storage), storage.data_ptr()
        return self._valid(self.storages[storage])

    def _view(self, tensor: Tensor) -> View:
        with torch._C.DisableTorchFunction():
            if tensor.device != self.device or (is_tracked([tensor]) and not self.differentiates):
                self.refuse("autograd must follow it, or it is on another device")
            register = self.register_of(tensor.untyped_storage())
            offset = int(tensor.storage_offset()) * tensor.dtype.itemsize
            return View(register, offset, tuple(tensor.shape), tensor.stride(), tensor.dtype)

    def word(self, value: Any) -> Word:
        if type(value) is not Number:
            return Word(*self._view(value)[:2]) if isinstance(value, Tensor) else Word.of(value)
        if value.recording is not self:
            self.refuse("it reads a number that an earlier run has left behind")
        return Word(self._valid(value.register))

    def _valid(self, register: int) -> int:
        if register in self._expired:
            self.refuse("it reads what a loop's body has left behind")
        return register

    def _tree(self, tree: Any) -> Tree:
        tensors, numbers, structure = leaves(tree)
        kinds = (type(value_of(each)) for each in numbers)
        return Tree(structure, tuple(map(self._view, tensors)), tuple(zip(map(self.word, numbers), kinds)))

    def _essence(self) -> tuple[Any, ...]:
        addresses = {register: address for register, (_, address) in self.constants.items()}
        return self.instructions, self.results, self.sizes, self.literals, addresses


def _laid_out(tensor: Tensor, like: Tensor, copy: bool = False) -> Tensor:
    """With the strides of another."""
    if not copy and all(a == b or size == 1 for a, b, size in zip(tensor.stride(), like.stride(), like.shape)):
        return tensor.as_strided(like.shape, like.stride())
    stored = tuple(slice(None if stride else 1) for stride in like.stride())
    result = tensor.new_empty_strided(like.shape, like.stride())
    result[stored].copy_(tensor[stored])
    return result


def _suits_graph(operation: Any, given: list[Tensor], results: list[Tensor]) -> bool:
    """It must not wait for the device. Nor may it make indices, which in a skipped part could point anywhere."""
    is_count = operation.overloadpacket is torch.ops.aten.sum  # as of the entries that share a maximum's gradient
    is_plain = is_count or all(each.is_floating_point() or each.dtype == torch.bool for each in results)
    if operation.overloadpacket.__name__.rstrip("_") in ("index", "index_put"):
        waits = any(each.dtype == torch.bool for each in given)  # for the number of entries that a mask picks
    else:
        waits = torch.Tag.dynamic_output_shape in operation.tags
    return bool(results) and is_plain and not waits


def _operate(operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    return operation(*args, **kwargs)


def _kind(tensor: Tensor) -> tuple[Any, ...]:
    """Its shape, the axes that it is broadcast on, and its dtype."""
    return tensor.shape, [size > 1 and stride == 0 for size, stride in zip(tensor.shape, tensor.stride())], tensor.dtype
