"""Statements of CUDA C++."""

from typing import NamedTuple

import torch

from torchfem_bq.codegen.language import Arithmetic, Counter, Counting, Index, Real, Value

TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int8: "signed char",
    torch.int16: "short",
    torch.int32: "int",
}
ENTRY = "run"
MEMBERS = "MEMBERS"  # the macro that makes a kernel serve several `Members`


class Program(NamedTuple):
    """The `text` of one kernel, the `threads` of its blocks, and the bytes of `shared` memory that each needs.

    `kinds` are those of its parameters, as a `Code` has them.
    """

    text: str
    threads: int
    shared: int
    kinds: str = ""


class Source(Arithmetic, Counting):
    """The `body` of a kernel, whose one parameter `p` has the `fields`, by name and type. Each takes 64 bits."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.fields: dict[str, str] = {}
        self.globals: list[str] = []
        self.body: list[str] = []
        self._names = 0

    def program(self, threads: int, shared: int = 0) -> Program:
        """After the fields come the words of `DeviceCode.launch`. A test on the CPU may define other macros."""
        reals = [name for name, kind in self.fields.items() if kind == "double"]
        pointers = {name: kind for name, kind in self.fields.items() if kind.endswith("*")}
        pointers |= dict.fromkeys([*(f"held_{name}" for name in reals), "skip"], "const double*")
        lines = [
            "#ifndef KERNEL",
            f'#define KERNEL extern "C" __global__ void __launch_bounds__({threads}, 1)',
            "#define SHARED(type, name) extern __shared__ type name[]",
            "#define RETURN return",
            "#endif",
            f"typedef {TYPES[self.dtype]} real;",
            "struct Parameters {",
            *(f"{kind} {name};" for name, kind in self.fields.items()),
            *(f"const double* held_{name};" for name in reals),
            f"#ifdef {MEMBERS}",
            "unsigned long long first, stride;",
            "#endif",
            "const double* skip;",
            "};",
            *self.globals,
            f"#ifdef {MEMBERS}",
            "#define OWN(x) ((char*)x + ((unsigned long long)x - p.first < p.stride ? blockIdx.y * p.stride : 0))",
            f"KERNEL {ENTRY}(Parameters p) {{",
            *(f"p.{name} = ({kind})OWN(p.{name});" for name, kind in pointers.items()),
            "#else",
            f"KERNEL {ENTRY}(const Parameters p) {{",
            "#endif",
            "if (p.skip && *p.skip != 0) RETURN;",
            *(f"const real {name} = p.held_{name} ? *p.held_{name} : p.{name};" for name in reals),
            *self.body,
            "}",
        ]
        kinds = ("P" if kind.endswith("*") else "d" if kind == "double" else "q" for kind in self.fields.values())
        return Program("\n".join(lines), threads, shared, "".join(kinds))

    def field(self, name: str, kind: str = "long long") -> str:
        self.fields.setdefault(name, kind)
        return name if kind == "double" else f"p.{name}"

    def counting(self, operation: str, first: Index, second: Index) -> Counter:
        chosen = {"min": "{0} < {1} ? {0} : {1}", "max": "{0} < {1} ? {1} : {0}"}
        return self.counter(chosen.get(operation, "{0} {2} {1}").format(first, second, operation))

    def arithmetic(self, operation: str, first: Real, second: Real) -> Value:
        return self.value(f"{operand(first)} {operation} {operand(second)}")

    def choice(self, first: Real, relation: str, second: Real, chosen: Real, otherwise: Real) -> Value:
        return self.value(f"{operand(first)} {relation} {operand(second)} ? {operand(chosen)} : {operand(otherwise)}")

    def function(self, name: str, *arguments: Real) -> Value:
        return self.value(f"{name}({', '.join(map(operand, arguments))})")

    def value(self, expression: str) -> Value:
        name = self.name()
        self.body.append(f"const real {name} = {expression};")
        return Value(self, name)

    def counter(self, expression: str) -> Counter:
        name = self.name()
        self.body.append(f"const int {name} = {expression};")
        return Counter(self, name)

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"


def operand(value: Real) -> str:
    if isinstance(value, Value):
        return value.name
    # Without headers there are no names for these.
    special = {"inf": "0x7ff0000000000000ll", "-inf": "0xfff0000000000000ull", "nan": "0x7ff8000000000000ll"}
    text = repr(float(value))
    return f"real(__longlong_as_double({special[text]}))" if text in special else f"real({text})"
