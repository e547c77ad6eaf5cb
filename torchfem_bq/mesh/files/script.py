"""Meshing a Gmsh script. Such a script can run any command, so it is run only where that was allowed."""

import atexit
import shutil
import subprocess
import sys
import tempfile
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from torchfem_bq.base.context import set_to
from torchfem_bq.base.exceptions import InputError

ALLOWED = ContextVar("scripts_allowed", default=False)

_PROGRAM = """
import sys, gmsh
gmsh.initialize(readConfigFiles=False)
gmsh.option.setNumber("General.Terminal", 0)
try:
    gmsh.open(sys.argv[1])
    if not len(gmsh.model.mesh.getElementTypes(gmsh.model.getDimension())):
        gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.write(sys.argv[2])
except Exception as error:
    sys.exit(str(error))
"""


def scripts_allowed(allowed: bool) -> AbstractContextManager[bool]:
    """Within this, if `allowed` or if they were before."""
    if not isinstance(allowed, bool):
        raise InputError(f"allow_scripts must be True or False, not {allowed!r}")
    return set_to(ALLOWED, allowed or ALLOWED.get())


def meshed(script: Path) -> Path:
    """A file with the script's mesh, which lasts as long as this process."""
    if not ALLOWED.get():
        raise InputError(
            "this is a Gmsh script, and those can run any command. If you trust it, pass --allow-scripts "
            "(from Python, allow_scripts=True). Or mesh it yourself, as with `gmsh -3 FILE.geo`"
        )
    if not script.is_file():
        raise InputError("there is no such file")
    return _meshed(script.resolve(), script.read_bytes())


@cache
def _meshed(script: Path, text: bytes) -> Path:
    if find_spec("gmsh") is None:
        raise InputError("meshing a script needs Gmsh: pip install gmsh")
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    mesh = folder / f"{script.stem}.msh"
    command = [sys.executable, "-P", "-c", _PROGRAM, str(script), str(mesh)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    if done.returncode or not mesh.is_file():
        raise InputError(f"Gmsh has failed: {done.stderr.strip().rpartition(chr(10))[2] or 'it has written no mesh'}")
    return mesh
