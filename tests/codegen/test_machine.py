"""The threads that share a launch, and the machine code that is kept on disk."""

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import threads

from torchfem_bq.codegen import cache
from torchfem_bq.codegen.cpu import compiler
from torchfem_bq.codegen.cpu.compiler import Library
from torchfem_bq.codegen.cpu.machine import MachineCode

COUNTING = """
define void @share(ptr %parameters, i64 %share) {
  %counts = load ptr, ptr %parameters
  %own = getelementptr i64, ptr %counts, i64 %share
  %old = load i64, ptr %own
  %new = add i64 %old, 1
  store i64 %new, ptr %own
  ret void
}
"""


def counted(launches, shares):
    code = MachineCode(COUNTING, "P")
    counts = torch.zeros(shares + 1, dtype=torch.int64)
    for launch in range(1, launches + 1):
        code.run([counts], shares)
        assert counts.tolist() == [launch] * shares + [0]
        if launch % 1000 == 0:
            time.sleep(0.05)  # The workers fall asleep.
    return launch


@pytest.mark.parametrize("count, shares", [(1, 3), (2, 2), (2, 7), (5, 5), (5, 2)])
def test_each_share_is_done_once_by_the_end_of_its_launch(count, shares):
    with threads(count):
        assert counted(3000, shares) == 3000


def test_several_threads_may_launch_at_once():
    with threads(3), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(counted, [2000] * 3, [3] * 3)) == [2000] * 3


def answer(number):
    library = Library(f"define i64 @answer() {{ ret i64 {number} }}")
    return ctypes.CFUNCTYPE(ctypes.c_int64)(library.address("answer"))()


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The list of all that is compiled, with a new folder as the cache."""
    found = []
    compile_ = compiler.object_code
    monkeypatch.setenv("TORCHFEM_BQ_CACHE", str(tmp_path / "kernels"))
    monkeypatch.setattr(compiler, "object_code", lambda *given: found.append(given) or compile_(*given))
    return found


def test_code_is_compiled_once(compiled):
    assert [answer(1), answer(2), answer(1)] == [1, 2, 1] and len(compiled) == 2


@pytest.mark.parametrize("damage", [lambda a, b: b"", lambda a, b: a[:-1], lambda a, b: b"x" + a[1:], lambda a, b: b])
def test_a_damaged_file_is_compiled_again(damage, compiled, tmp_path):
    answer(1)
    (first,) = (tmp_path / "kernels").iterdir()
    answer(2)
    (second,) = set((tmp_path / "kernels").iterdir()) - {first}
    first.write_bytes(damage(first.read_bytes(), second.read_bytes()))
    assert [answer(1), answer(1)] == [1, 1] and len(compiled) == 3


@pytest.mark.parametrize("folder", ["", "file/kernels"])
def test_it_compiles_where_nothing_can_or_should_be_kept(folder, compiled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHFEM_BQ_CACHE", folder)
    assert [answer(1), answer(1)] == [1, 1] and len(compiled) == 2
    assert [each.name for each in tmp_path.iterdir()] == ["file"]


def test_the_folder_does_not_grow_for_ever_and_other_files_stay(compiled, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_FILES", 4)
    for number in range(6):
        answer(number)
    (tmp_path / "kernels" / "notes.txt").touch()
    cache._prune.cache_clear()
    answer(6)
    assert sorted(each.suffix for each in (tmp_path / "kernels").iterdir()) == [".kernel"] * 3 + [".txt"]
