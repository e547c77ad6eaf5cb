"""Two analyses of stability on one thread. They use the public interface alone, so that any release can run them."""

import time
from typing import Any

import torch

import torchfem_bq as bq


def onset() -> dict[str, Any]:
    """The critical Rayleigh number of a cube that is heated from below, with the six leading eigenvalues there."""
    torch.set_num_threads(1)
    walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    mesh = bq.box([8, 8, 8])
    began = time.perf_counter()
    result = bq.critical_value(lambda rayleigh: bq.Flow(mesh, bq.Fluid.free_fall(rayleigh, 0.71), walls), 3000)
    return _found(result, began) | {"critical": result.critical}


def tall_cavity() -> dict[str, Any]:
    """The two oscillating modes of the 8:1 cavity of air that is heated from the side, past its first instability."""
    torch.set_num_threads(1)
    walls = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
    began = time.perf_counter()
    flow = bq.Flow(bq.box([16, 80], size=[1, 8], stretch=1), bq.Fluid.free_fall(3.4e5, 0.71), walls)
    return _found(bq.stability(flow, count=2), began)


def _found(result: bq.Stability, began: float) -> dict[str, Any]:
    found = {"unknowns": result.state.flow.unknowns, "seconds": time.perf_counter() - began}
    for number, value in enumerate(result.eigenvalues.tolist(), 1):
        found |= {f"growth_{number}": value.real, f"frequency_{number}": value.imag}
    return found
