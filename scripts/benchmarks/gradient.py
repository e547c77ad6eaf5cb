"""The cost of a gradient by the Rayleigh number, against that of a run without one."""

import time
from typing import Any

import torch

import torchfem_bq as bq
from benchmarks.jobs import GRAD_DIV, PRANDTL, Job


def _nusselt(job: Job, rayleigh: float | torch.Tensor, steps: int) -> torch.Tensor:
    """Steady, and heated from the side, if there are no steps."""
    hot, cold = ("bottom", "top") if steps else ("left", "right")
    walls = {hot: bq.Wall(temperature=0.5), cold: bq.Wall(temperature=-0.5)}
    tau = "h/(2*speed)"
    method = bq.TaylorHood(grad_div=GRAD_DIV, heat_convection="skew", lps_velocity=tau, lps_temperature=tau)
    mesh = job.mesh() if steps else bq.box(8 * job.cells, stretch=1)
    flow = bq.Flow(mesh, bq.Fluid.free_fall(rayleigh, PRANDTL), walls, method)
    if not steps:
        return bq.nusselt(bq.solve_steady(flow), hot, cold)
    start = flow.state(temperature="-z + 0.1*x*cos(pi*z)")
    simulation = bq.Simulation(flow, start, step=job.step, scheme=job.scheme)
    return bq.nusselt(simulation.run(steps * job.step), hot, cold)


def run(job: Job, steps: int, gradient: bool) -> dict[str, Any]:
    """Seconds for the whole job, after a tiny one that loads the kernels."""
    for each, count in ((Job(job.shape, 1, job.step, 0), min(steps, 3)), (job, steps)):
        rayleigh = torch.tensor(1e5, dtype=torch.float64, requires_grad=True) if gradient else 1e5
        began = time.perf_counter()
        nusselt = _nusselt(each, rayleigh, count)
        if gradient:
            nusselt.backward()
    return {"seconds": time.perf_counter() - began}
