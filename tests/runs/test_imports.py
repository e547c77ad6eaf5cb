"""What a run does not need, it does not wait for."""

import subprocess
import sys

import pytest

RUN = """
import sys
import torchfem_bq as bq

bq.run_case("heated-cavity", {"n": 2, "ra": 1, "output.pictures": False}, out=sys.argv[1], quiet=True)
print(*sorted({"matplotlib", "pyvista", "scipy.signal", "torch"} & sys.modules.keys()))
"""


@pytest.mark.slow
def test_a_run_without_pictures_imports_no_library_for_them(tmp_path):
    run = subprocess.run([sys.executable, "-c", RUN, tmp_path], capture_output=True, text=True, timeout=120, check=True)
    assert run.stdout.split() == ["torch"]
