"""The onset of convection in periodic layers, beside Dedalus.

The curves layer-2d.csv and layer-3d.csv are by this code at degree 8. Dedalus converges to them within 0.02 %.
"""

import json
import os
import subprocess
import time
from functools import partial

from benchmarks.commands import HERE, Run, error_percent, in_turns, timed

PLANE = Run(str(HERE / "layer-2d.toml"), {}, "layer-2d.csv")
SPACE = Run(str(HERE / "layer-3d.toml"), {}, "layer-3d.csv")
_DEFAULTS = PLANE.changed({"mesh.cells": [48, 24], "mesh.stretch": 0, "method": {}, "time": {"end": 6}, "solver": {}})
RUNS = {
    "layer-2d": PLANE,
    "layer-2d-defaults": _DEFAULTS,
    "layer-2d-defaults, degree 6": _DEFAULTS.changed({"mesh.cells": [16, 8], "method.degree": 6}),
    "layer-3d": SPACE,
    "layer-3d-conservative-float64": SPACE.changed(
        {"method.heat_convection": "conservative", "solver.precision": "float64"}
    ),
}
# The modes along the plates and across them, the longest step and the CFL number: settings for about the same error.
_SPECTRAL = {"layer-2d": (64, 32, 0.025, 0.27), "layer-3d": (22, 30, 1 / 70, 2)}


def beside_dedalus(interpreter: str, rounds: int) -> dict[str, dict[str, float]]:
    """`interpreter` is a Python that may have Dedalus."""
    contenders = {name: partial(timed, run) for name, run in RUNS.items()}
    if subprocess.run([interpreter, "-c", "import dedalus"], capture_output=True).returncode:
        print(f"{interpreter} cannot import Dedalus, so that is left out: see --dedalus")
    else:
        contenders |= {f"{name} by Dedalus": partial(_dedalus, interpreter, name) for name in _SPECTRAL}
    return in_turns(dict(sorted(contenders.items())), rounds)


def _dedalus(interpreter: str, name: str) -> dict[str, float]:
    line = [interpreter, str(HERE / "layers_baseline.py"), name[-2], *map(str, _SPECTRAL[name])]
    began = time.perf_counter()
    done = subprocess.run(line, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE, check=True)
    seconds = time.perf_counter() - began
    found = json.loads(done.stdout.splitlines()[-1])
    error = error_percent(found["times"], found["nusselt"], f"{name}.csv")
    return {"process_s": seconds, "steps": len(found["times"]), "seconds": found["seconds"], "error_percent": error}
