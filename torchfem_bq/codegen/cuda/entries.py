"""Kernels of pointwise functions, with a thread for each entry.

Each block reduces its own entries. The one that finishes last then adds up all blocks' results, in their order.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfem_bq.codegen.cuda.code import DeviceCode
from torchfem_bq.codegen.cuda.runtime import MOST_BLOCKS, Runtime
from torchfem_bq.codegen.cuda.source import Program, Source, operand
from torchfem_bq.codegen.formula import Formula, Launcher, Operand, Result, Sums, Word, described, entries
from torchfem_bq.codegen.language import Value

_THREADS = 256
_JOINED = {"sum": "{0} + {1}", "max": "{0} > {1} || {0} != {0} ? {0} : {1}"}


def pointwise_program(formula: Formula, dtype: torch.dtype) -> Program:
    return _EntryWriter(formula, dtype).written


class PointwiseKernel:
    def __init__(self, runtime: Runtime, formula: Formula, dtype: torch.dtype) -> None:
        writer = _EntryWriter(formula, dtype)
        self._runtime = runtime
        self.results = writer.results
        self._words = writer.words
        self._terms = len(writer.totals)
        self._is_sparse = writer.is_sparse
        self._code = DeviceCode(runtime, writer.written)

    def launcher(self, rows: int, columns: int, strides: Sequence[Sequence[int]]) -> Callable[..., list[Tensor]]:
        """For operands with these `strides`.

        Neighbouring threads take neighbouring columns. If an operand has its rows side by side instead, as values at
        a cell's points have, they take neighbouring rows, and the results lie in that order too.
        """
        is_transposed = any(by_row == 1 < by_column for *_, by_row, by_column in strides) and not self._is_sparse
        if is_transposed:
            rows, columns = columns, rows
            strides = [(*leading, by_column, by_row) for *leading, by_row, by_column in strides]
        blocks = min(math.ceil(rows * columns / _THREADS), MOST_BLOCKS) or 1
        shapes = [each.shape if each.reduction else (*each.shape, rows, columns) for each in self.results]
        launcher = Launcher(self._words, {"rows": rows, "columns": columns}, strides, shapes)

        def launch(operands: Sequence[Tensor], numbers: Sequence[float]) -> list[Tensor]:
            work = [self._runtime.workspace(self._terms)] if self._terms else []
            words, results = launcher(operands, numbers, work)
            self._code.run(words, blocks)
            return [each.mT if is_transposed and each.ndim > 1 else each for each in results]

        return launch


class _EntryWriter(Source):
    """`words` names each field of the parameters. `totals` has each term's result, place and reduction."""

    def __init__(self, formula: Formula, dtype: torch.dtype) -> None:
        super().__init__(dtype)
        self.is_sparse = False
        self.words: list[Word] = []
        self.totals: list[tuple[int, int, str]] = []
        self.results: list[Result] = []
        columns = self._word("long long", "columns")
        size = f"{self._word('long long', 'rows')} * {columns}"
        first = f"blockIdx.x * {_THREADS} + threadIdx.x"
        self.body += [
            "#pragma unroll 1",
            f"for (int entry = {first}; entry < {size}; entry += gridDim.x * {_THREADS}) {{",
        ]
        self.body += [f"const int row = entry / int({columns});", f"const int column = entry % int({columns});"]
        for place, result in enumerate(formula.traced(self._load, self._number)):
            self.results.append(described(result))
            if isinstance(result, Sums):
                self._accumulate(place, result)
                continue
            for leading, value in enumerate(entries(result)):
                start = self._word("real*", "result", place)
                self.body.append(f"{start}[{leading} * {size} + entry] = {operand(value)};")
        self.body.append("}")
        if self.totals:
            self._reduce()
        self.written = self.program(_THREADS, 8 * (_THREADS * len(self.totals) + 1) if self.totals else 0)

    def _load(self, place: int, kind: Operand, index: tuple[int, ...]) -> Value:
        offset = " + ".join(
            f"{each} * {self._word('long long', 'stride', place, k)}" for k, each in enumerate((*index, "row"))
        )
        start = f"({self._word('const real*', 'operand', place)} + {offset})"
        by_column = self._word("long long", "stride", place, len(index) + 1)
        if not kind.sparse:
            return self.value(f"{start}[column * {by_column}]")
        self.is_sparse = True
        starts, places = (self._word("const int*", "operand", place + k) for k in (1, 2))
        weight = f"{self._word('const real*', 'operand', place + 3)}[k] * " if kind.sparse == 3 else ""
        total = self.name()
        self.body.append(f"real {total} = 0;")
        self.body.append(f"for (int k = {starts}[column]; k < {starts}[column + 1]; k++)")
        self.body.append(f"{total} += {weight}{start}[{places}[k] * {by_column}];")
        return Value(self, total)

    def _number(self, place: int) -> Value:
        return self.value(self._word("double", "number", place))

    def _accumulate(self, place: int, result: Sums) -> None:
        reduction = str(described(result).reduction)
        for term, values in enumerate(result.terms):
            total = f"total{len(self.totals)}"
            self.totals.append((place, term, reduction))
            self.body.insert(0, f"double {total} = {_neutral(reduction)};")
            self.body += [f"{total} = {_JOINED[reduction].format(total, operand(each))};" for each in entries(values)]

    def _reduce(self) -> None:
        """The workspace has a count of the blocks that are done, and then each term's result from each block."""
        work = self._word("double*", "work", 0)
        totals = list(enumerate(self.totals))
        self.body.append("SHARED(double, partial);")
        self._within_block()
        self.body.append("if (threadIdx.x == 0) {")
        self.body += [f"{work}[1 + {k} * gridDim.x + blockIdx.x] = partial[{k * _THREADS}];" for k, _ in totals]
        last = f"partial[{len(totals) * _THREADS}]"
        self.body += [
            "__threadfence();",
            f"{last} = atomicInc((unsigned*){work}, gridDim.x - 1) == gridDim.x - 1;",
            "}",
        ]
        self.body += ["__syncthreads();", f"if ({last}) {{", "__threadfence();"]
        for k, (_, _, reduction) in totals:
            theirs = f"((volatile double*){work})[1 + {k} * gridDim.x + block]"
            self.body.append(f"total{k} = {_neutral(reduction)};")
            self.body.append(f"for (int block = threadIdx.x; block < gridDim.x; block += {_THREADS}) {{")
            self.body += [
                f"const double theirs = {theirs};",
                f"total{k} = {_JOINED[reduction].format(f'total{k}', 'theirs')};",
                "}",
            ]
        self._within_block()
        for k, (place, term, _) in totals:
            self.body.append(
                f"if (threadIdx.x == 0) {self._word('real*', 'result', place)}[{term}] = partial[{k * _THREADS}];"
            )
        self.body.append("}")

    def _within_block(self) -> None:
        """From each thread's totals to the block's, which end in the first place of their rows of `partial`."""
        own = [f"partial[{k * _THREADS} + threadIdx.x]" for k in range(len(self.totals))]
        self.body += [f"{place} = total{k};" for k, place in enumerate(own)]
        self.body += ["__syncthreads();", f"for (int half = {_THREADS // 2}; half > 0; half /= 2) {{"]
        for place, (_, _, reduction) in zip(own, self.totals):
            joined = _JOINED[reduction].format(place, place.replace("]", " + half]"))
            self.body.append(f"if (threadIdx.x < half) {place} = {joined};")
        self.body += ["__syncthreads();", "}"]

    def _word(self, kind: str, *word: str | int) -> str:
        if word not in self.words:
            self.words.append(word)
        return self.field("_".join(map(str, word)), kind)


def _neutral(reduction: str) -> str:
    return operand(0.0 if reduction == "sum" else -math.inf)
