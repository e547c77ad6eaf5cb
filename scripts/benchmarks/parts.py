"""Large 3D problems that are solved without a matrix: a steady heat sink, and creeping flow in time."""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks import layers
from benchmarks.commands import HERE, ROOT, Run, checked_out, timed

_RISE = 27.14  # K, to 0.08: OpenFOAM v2412 on three meshes of hexahedra, extrapolated
_SIZES = {"coarse": (6, 22), "medium": (2.8, 10.5), "fine": (1.2, 5)}  # of the cells at the sink and far from it, in mm
_UNIT_RELEASE = "a997bc2"


def sink() -> dict[str, Any]:
    """It needs Gmsh. A unit is the time of the steps of `layer-3d` in the second release, which needs numba."""
    with checked_out(_UNIT_RELEASE) as source:
        unit = timed(layers.SPACE, source=source)["seconds"]
    results: dict[str, Any] = {"unit_s": unit}
    with tempfile.TemporaryDirectory() as folder:
        for name, sizes in _SIZES.items():
            mesh = _meshed(Path(folder, f"{name}.msh"), *sizes)
            figures = timed(Run(str(HERE / "heat-sink.toml"), {"mesh.file": str(mesh)}))
            error = 100 * (figures["mean_rise"] / _RISE - 1)
            results[name] = figures | {"units": figures["seconds"] / unit, "error_percent": error}
    return results


def mantle(cells: int, steps: int) -> dict[str, float]:
    return timed(Run(str(HERE / "mantle-3d.toml"), {"n": cells, "time.step": 0.002, "time.end": 0.002 * steps}))


def _meshed(path: Path, near: float, far: float) -> Path:
    import gmsh

    gmsh.initialize(["gmsh", "-v", "0", "-setnumber", "h", str(near), "-setnumber", "H", str(far)])
    try:
        gmsh.open(str(ROOT / "cases/heat-sink.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path
