"""Instructions on SIMD vectors, as LLVM's assembly."""

import struct
from collections.abc import Iterator

import numpy as np
import torch

from torchfem_bq.codegen.language import Arithmetic, Counter, Counting, Index, Real, Value

TYPES = {torch.float32: "float", torch.float64: "double", torch.int8: "i8", torch.int16: "i16", torch.int32: "i32"}
_COUNTING = {"+": "add nsw", "*": "mul nsw", "/": "udiv"}
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_RELATIONS = {">": "ogt", ">=": "oge", "<": "olt", "<=": "ole", "==": "oeq", "!=": "une"}
_INSTRUCTIONS = ("fabs", "sqrt", "floor", "ceil")


class Assembly(Arithmetic, Counting):
    """The lines of one function, whose pointer `%parameters` leads to words of 64 bits.

    What goes in `entry` comes before the `body`, and so before all loops.
    """

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        self.real = TYPES[dtype]
        self.globals: dict[str, None] = {}
        self.entry: list[str] = []
        self.body: list[str] = []
        self._names = 0

    @property
    def vector(self) -> str:
        return f"<{self.lanes} x {self.real}>"

    def module(self) -> str:
        """The function, as `MachineCode` takes it."""
        head = "void @share(ptr noalias %parameters, i64 %share)"
        attributes = 'nounwind "min-legal-vector-width"="512"'
        return "\n".join([*self.globals, f"define {head} {attributes} {{", *self.entry, *self.body, "ret void", "}"])

    def loop(self, start: Index, stop: Index, step: int = 1) -> Iterator[Counter]:
        counter = self.emit("alloca i64", self.entry)
        label = f"loop{counter[1:]}"

        def branch(turn: Index) -> None:
            more = self.emit(f"icmp slt i64 {turn}, {stop}")
            self.body += [f"store i64 {turn}, ptr {counter}", f"br i1 {more}, label %{label}, label %end{label}"]

        branch(start)
        self.body.append(f"{label}:")
        turn = Counter(self, self.emit(f"load i64, ptr {counter}"))
        yield turn
        branch(turn + step)
        self.body.append(f"end{label}:")

    def shared_range(self, place: int) -> tuple[Counter, Counter]:
        """This share's part of an axis, from three words: its length, the step from share to share, and their width."""
        length, step, width = (Counter(self, self.word(place + k)) for k in range(3))
        first = step * Counter(self, "%share")
        return first, self.counting("min", first + width, length)

    def counting(self, operation: str, first: Index, second: Index) -> Counter:
        if operation in _COUNTING:
            return Counter(self, self.emit(f"{_COUNTING[operation]} i64 {first}, {second}"))
        return Counter(self, self.call("i64", f"s{operation}.i64", ("i64", str(first)), ("i64", str(second))))

    def arithmetic(self, operation: str, first: Real, second: Real) -> Value:
        operands = f"{self.operand(first)}, {self.operand(second)}"
        return self.value(f"{_ARITHMETIC[operation]} contract nsz {self.vector} {operands}")

    def choice(self, first: Real, relation: str, second: Real, chosen: Real, otherwise: Real) -> Value:
        holds = self.emit(f"fcmp {_RELATIONS[relation]} {self.vector} {self.operand(first)}, {self.operand(second)}")
        return Value(self, self.select(holds, self.operand(chosen), self.operand(otherwise)))

    def function(self, name: str, *arguments: Real) -> Value:
        operands = list(map(self.operand, arguments))
        if name in _INSTRUCTIONS:
            return Value(self, self.call(self.vector, f"{name}.{self.suffix}", (self.vector, operands[0])))
        # The C library takes one lane at a time, and has all of its functions only in double precision.
        self.globals[f"declare double @{name}({', '.join('double' for _ in operands)})"] = None
        wide = f"<{self.lanes} x double>"
        if wide != self.vector:
            operands = [self.emit(f"fpext {self.vector} {each} to {wide}") for each in operands]
        results = "poison"
        for lane in range(self.lanes):
            numbers = ("double " + self.emit(f"extractelement {wide} {each}, i32 {lane}") for each in operands)
            result = self.emit(f"call double @{name}({', '.join(numbers)})")
            results = self.emit(f"insertelement {wide} {results}, double {result}, i32 {lane}")
        return Value(self, results) if wide == self.vector else self.value(f"fptrunc {wide} {results} to {self.vector}")

    @property
    def suffix(self) -> str:
        """That of LLVM's own functions on these vectors."""
        return f"v{self.lanes}f{8 * self.dtype.itemsize}"

    def call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        """One of LLVM's own functions, with the type and the name of each argument."""
        self.globals[f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in arguments)})"] = None
        instruction = f"call {result} @llvm.{name}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.emit(instruction)
        self.body.append(instruction)
        return ""

    def select(self, mask: str, chosen: str, other: str) -> str:
        return self.emit(f"select <{self.lanes} x i1> {mask}, {self.vector} {chosen}, {self.vector} {other}")

    def word(self, place: int, kind: str = "i64", start: str = "%parameters") -> str:
        address = self.emit(f"getelementptr i64, ptr {start}, i64 {place}", self.entry)
        return self.emit(f"load {kind}, ptr {address}", self.entry)

    def address(self, kind: str, start: str, offset: Index) -> str:
        return self.emit(f"getelementptr {kind}, ptr {start}, i64 {offset}")

    def in_all_lanes(self, number: str, kind: str | None = None) -> str:
        kind = kind or self.real
        vector = f"<{self.lanes} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {number}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def broadcast(self, address: str) -> Value:
        return Value(self, self.in_all_lanes(self.emit(f"load {self.real}, ptr {address}")))

    def operand(self, value: Real) -> str:
        return value.name if isinstance(value, Value) else f"splat ({self.real} {self.literal(value)})"

    def literal(self, number: float) -> str:
        """LLVM wants the bits of a double, which the type must hold exactly."""
        rounded = float(np.float32(number)) if self.dtype == torch.float32 else float(number)
        return "0x" + struct.pack(">d", rounded).hex()

    def value(self, instruction: str) -> Value:
        return Value(self, self.emit(instruction))

    def emit(self, instruction: str, lines: list[str] | None = None) -> str:
        """Returns the name of the instruction's result."""
        self._names += 1
        (self.body if lines is None else lines).append(f"%v{self._names} = {instruction}")
        return f"%v{self._names}"
