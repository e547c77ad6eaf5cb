"""Where a replay keeps the tensors that it makes on its way. Those that are not needed at one time share their room."""

from collections.abc import Collection, Iterator

from torchfem_bq.replay.instructions import Call, Instruction, Run
from torchfem_bq.replay.recording import Recording

_ALIGNMENT = 128  # bytes: a line of a GPU's cache


def aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def last_uses(recording: Recording) -> dict[int, int]:
    """By register, the last instruction that names it."""
    return {register: place for place, each in enumerate(recording.instructions) for register in _registers(each)}


def offsets(recording: Recording, elsewhere: Collection[int]) -> tuple[dict[int, int], int]:
    """By register, the place of each such tensor that is not kept `elsewhere`, and the bytes of them all."""
    spans = _spans(recording)
    found = {}
    total = 0
    living: list[tuple[int, int, int]] = []  # each with its first byte, the one after its last, and its last use
    for register in sorted(spans.keys() & recording.sizes.keys() - {*elsewhere}, key=lambda each: (spans[each], each)):
        first, last = spans[register]
        size = aligned(recording.sizes[register])
        living = sorted(each for each in living if each[2] >= first)
        offset = 0
        for begin, end, _ in living:
            if offset + size <= begin:
                break
            offset = max(offset, end)
        living.append((offset, offset + size, last))
        found[register] = offset
        total = max(total, offset + size)
    return found, total


def _spans(recording: Recording) -> dict[int, tuple[int, int]]:
    """By register, the first and the last instruction at which its tensor must be there."""
    spans: dict[int, tuple[int, int]] = {}

    def use(register: int, place: int) -> None:
        first, last = spans.get(register, (place, place))
        spans[register] = min(first, place), max(last, place)
        for other in recording.carried.get(register, ()):
            use(other, place)

    for place, instruction in enumerate(recording.instructions):
        for register in _registers(instruction):
            if register in recording.sizes or register in recording.carried:
                use(register, place)
    # What a loop is given, each of its turns needs.
    for top, bottom, _ in recording.loops:
        for register, (first, last) in list(spans.items()):
            if first < top <= last:
                spans[register] = first, max(last, bottom)
    return spans


def _registers(instruction: Instruction) -> Iterator[int]:
    if isinstance(instruction, Run):
        yield from (register for _, register in instruction.relocations)
        if isinstance(instruction.code, str):
            yield instruction.offsets[0] // 8  # the register that it sets
    elif isinstance(instruction, Call):
        yield from (view.register for view in (*instruction.arguments.tensors, *instruction.results.tensors))
