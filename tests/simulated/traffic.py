"""What the kernels on cells ask of a GPU's memory, from the addresses that their own source touches as it runs."""

import ctypes
import re
from collections import Counter

import numpy as np

from simulated.runtime import SimulatedRuntime, library

_ROOM = 4_000_000  # accesses
_NOTING = f"""
extern "C" {{ long long noted, notes[{_ROOM}][5]; }}
template <class Entry> static Entry& note(int site, Entry* array, long long index) {{
    if (noted < {_ROOM}) {{
        const long long row[] = {{site, blockIdx.x * 10000 + barriers, threadIdx.x, index, sizeof(Entry)}};
        __builtin_memcpy(notes[noted++], row, sizeof row);
    }}
    return array[index];
}}
"""
_ACCESS = re.compile(r"(own|p\.\w+)\[(v\d+\(.*, lane\)|cell \* [^\]]*)\]")


class CountingRuntime(SimulatedRuntime):
    """`counts` has, by kernel, those of its first four blocks, times the blocks of all its launches.

    Those are the `lines` of 128 bytes that each warp touches in cell data, the `wavefronts` of shared memory, the least
    that each could be, and the `busy` threads among `all` in those accesses.
    """

    counts = {}  # noqa: RUF012

    def load(self, program):
        launch = super().load(program)
        is_shared = []

        def noting(access):
            is_shared.append(access[1] == "own")
            return f"note({len(is_shared) - 1}, {access[1]}, {access[2]})"

        text = _ACCESS.sub(noting, program.text)
        if not is_shared:
            return launch
        code = library(program._replace(text=_NOTING + text), "-DFIRST_BLOCKS=4")

        found = {}

        def of_first_blocks(blocks, rows, parameters):
            noted = ctypes.c_longlong.in_dll(code, "noted")
            noted.value = 0
            code.launch(parameters, blocks, rows, program.threads, program.shared)
            notes = np.ctypeslib.as_array((ctypes.c_longlong * 5 * _ROOM).in_dll(code, "notes"))[: noted.value]
            return _totals(notes, np.array(is_shared), program.threads)

        def counted(blocks, rows, parameters):
            if program not in self.counts:
                found.update(of_first_blocks(blocks, rows, parameters))
            self.counts.setdefault(program, Counter()).update({key: n * blocks for key, n in found.items()})
            launch(blocks, rows, parameters)

        return counted


def _totals(notes, is_shared, threads):
    site, phase, thread, index, size = notes.T
    instruction = _numbered(site, phase, _occurrences(_numbered(site, phase, thread)))
    shared = is_shared[site]
    found = {"busy": len(site), "all": (instruction.max() + 1) * threads}

    # Shared memory serves 32 threads of float32 at once, or 16 of float64.
    banks = 128 // size[shared][0]
    group, words = _distinct(_numbered(instruction[shared], thread[shared] // banks), index[shared])
    in_bank = np.bincount(group * banks + words % banks, minlength=(group.max() + 1) * banks).reshape(-1, banks)
    found |= {"wavefronts": in_bank.max(1).sum(), "least wavefronts": len(in_bank)}

    warp = _numbered(instruction[~shared], thread[~shared] // 32)
    group, _ = _distinct(warp, index[~shared])
    sizes = np.zeros(warp.max() + 1)
    sizes[warp] = size[~shared]
    lines = len(_distinct(warp, (index * size // 128)[~shared])[0])
    return found | {"lines": lines, "least lines": np.ceil(np.bincount(group) * sizes / 128).sum()}


def _numbered(*columns):
    """The same number for equal rows."""
    return np.unique(np.ravel_multi_index(columns, [each.max() + 1 for each in columns]), return_inverse=True)[1]


def _occurrences(keys):
    """How often each has come before."""
    order = np.argsort(keys, kind="stable")
    found = np.empty_like(keys)
    found[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return found


def _distinct(groups, values):
    return np.divmod(np.unique(groups * (values.max() + 1) + values), values.max() + 1)
