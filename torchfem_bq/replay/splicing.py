"""Making a program a part of a recording, which is far quicker than recording its function again."""

from typing import Any

from torch import Tensor

from torchfem_bq.replay.instructions import Call, Instruction, Jump, Loop, Run, Tree, View, Word
from torchfem_bq.replay.numbers import Number
from torchfem_bq.replay.recording import Recording
from torchfem_bq.replay.trees import Leaves, unflatten


def spliced(outer: Recording, inner: Recording, tensors: list[Tensor], numbers: list[Any], results: Leaves) -> Any:
    """Append the `inner` recording, whose program has just made the leaves `results` from those of its arguments.

    It returns the tree of results as the `outer` one knows them.
    """
    words: dict[int, Any] = dict(enumerate([Word(0), *map(outer.word, [*tensors, *numbers])]))
    words |= {register: Word(outer.register_of(storage())) for register, (storage, _) in inner.constants.items()}
    words |= {register: Word(outer.new_register()) for register in range(1, inner.registers) if register not in words}
    registers: dict[int, Any] = {register: word.register for register, word in words.items()}
    start = len(outer.instructions)

    def word(old: Word) -> Word:
        if old.register is None:
            return old
        return Word(registers[old.register], words[old.register].offset + old.offset)

    def tree(old: Tree) -> Tree:
        views = tuple(View(*word(Word(*view[:2])), *view[2:]) for view in old.tensors)  # type: ignore[arg-type]
        return Tree(old.structure, views, tuple((word(each), kind) for each, kind in old.numbers))

    def moved(old: Instruction) -> Instruction:
        if isinstance(old, Run):
            offsets = list(old.offsets)
            relocations = []
            for place, register in old.relocations:
                register, shift = words[register]
                offsets[place] = 8 * registers[offsets[place] // 8] if register == 0 else offsets[place] + shift
                if register is not None:
                    relocations.append((place, register))
            return Run(old.code, tuple(offsets), tuple(relocations), old.shares)
        if isinstance(old, Jump):
            return Jump(word(old.condition), old.target + start if old.target >= 0 else old.target)
        return Call(old.function, tree(old.arguments), tree(old.results))

    outer.instructions += map(moved, inner.instructions)
    outer.sizes |= {registers[register]: size for register, size in inner.sizes.items()}
    outer.literals |= {registers[register]: content for register, content in inner.literals.items()}
    outer.carried |= {
        registers[register]: [registers[each] for each in held] for register, held in inner.carried.items()
    }
    for top, bottom, state in inner.loops:
        outer.loops.append(Loop(start + top, start + bottom, {registers[each]: size for each, size in state.items()}))
    outer.capacities += inner.capacities

    tensors, numbers = results
    for tensor, view in zip(tensors, inner.results.tensors):
        if view.register in inner.sizes:
            outer.storages[tensor.untyped_storage()] = registers[view.register]
    places = (word(each).register for each, _ in inner.results.numbers)
    own = (value if place is None else Number(value, place, outer) for value, place in zip(numbers, places))
    return unflatten(inner.results.structure, iter(tensors), own)
