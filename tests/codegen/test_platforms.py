"""What can be tried here of other platforms: compiling for them, and a node without VTK or MKL."""

import re
import subprocess
import sys

import llvmlite.binding as llvm
import pytest
from support import BARE, LPS

import torchfem_bq as bq
from torchfem_bq.codegen import pointwise
from torchfem_bq.codegen.cpu import cells, compiler, entries
from torchfem_bq.kernels import batches
from torchfem_bq.replay import driver

# Each with a processor, and what it may call beside C's mathematical functions.
PLATFORMS = {
    "arm64-apple-darwin23": ("apple-m1", set()),
    "aarch64-unknown-linux-gnu": ("neoverse-v2", set()),
    "x86_64-pc-windows-msvc-elf": ("skylake", {"__chkstk"}),
}

LARGE_FRAME = "define void @large(ptr %out) { %room = alloca [9000 x i8] store ptr %room, ptr %out ret void }"


@pytest.fixture(scope="module")
def assemblies():
    """Those of a run at degree 7 with LPS, of Schwarz, and of the driver of replays."""
    found = [driver._RUN, LARGE_FRAME]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batches, "_kernel", batches._kernel.__wrapped__)
        patch.setattr(pointwise, "_kernel", pointwise._kernel.__wrapped__)
        for module in (cells, entries, batches):
            patch.setattr(module, "lanes", lambda dtype: 16 // dtype.itemsize)
        for module in (cells, entries):
            code = module.MachineCode
            patch.setattr(module, "MachineCode", lambda text, kinds, code=code: found.append(text) or code(text, kinds))
        for mesh, degree, scheme in (
            (bq.box([2, 1, 2], periodic=["x"]), 7, "explicit"),
            (bq.box(4), 2, "pressure-correction"),
        ):
            flow = bq.Flow(
                mesh,
                bq.Fluid(1),
                {"top": bq.Wall(velocity=[1, 0, 0][: mesh.dim])},
                bq.TaylorHood(degree=degree, **LPS),
            )
            bq.Simulation(flow, step=0.01, scheme=scheme, tolerance=1e-12).run(0.02)
    return set(found)


@pytest.mark.slow
@pytest.mark.parametrize("triple", PLATFORMS)
def test_the_kernels_compile_for_other_processors_and_call_nothing_that_is_missing_there(triple, assemblies):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    processor, provided = PLATFORMS[triple]
    machine = llvm.Target.from_triple(triple).create_target_machine(processor, "", opt=2, jit=True)
    # Helpers of the compiler have two underscores before their names, to which Mach-O adds one.
    helper = rb"\0_(__\w+)" if "apple" in triple else rb"\0(__\w+)"
    called = {name.decode() for text in assemblies for name in re.findall(helper, compiler.object_code(text, machine))}
    assert len(assemblies) > 10 and called == provided


@pytest.mark.slow
def test_a_run_without_pictures_needs_neither_vtk_nor_mkl(tmp_path):
    script = BARE + "from torchfem_bq.cli import main; main()"
    settings = (
        "n=1",
        "time.end=0.2",
        "output.every=0.1",
        "output.pictures=false",
        "output.statistics=true",
        "time.average_from=0",
    )
    line = [sys.executable, "-c", script, "run", "burst", *(f"--set={each}" for each in settings), "--out", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert len(list((tmp_path / "fields").iterdir())) == 3 and (tmp_path / "statistics.vtu").exists()
