"""What is timed, and the measure of memory."""

import resource
import sys
from dataclasses import dataclass, replace

import torchfem_bq as bq

RAYLEIGH = 1e6
PRANDTL = 0.786
GRAD_DIV = 0.1


def peak_gb() -> float:
    """The most memory that this process has held."""
    return gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def gigabytes(ru_maxrss: int) -> float:
    return ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


@dataclass(frozen=True)
class Job:
    """Rayleigh-Benard convection from T = -z + 0.1 x cos(pi z), with Taylor-Hood elements.

    It has the `thesis`' convection, grad-div and time scheme, or else the defaults.
    """

    shape: str
    cells: int
    step: float
    steps: int
    tolerance: float = 1e-6
    degree: int = 2
    enriched: bool = False
    thesis: bool = True

    @property
    def scheme(self) -> str:
        return "pressure-correction" if self.thesis else "auto"

    def mesh(self) -> bq.Mesh:
        if self.shape == "cylinder":
            return bq.cylinder(self.cells, stretch=2)
        return bq.box(self.cells, origin=[-0.5] * 3, cell_type="tetrahedron")

    def flow(self, device: str = "cpu", lps: str | float = 0) -> bq.Flow:
        walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
        method = bq.TaylorHood(degree=self.degree, enriched=self.enriched, lps_velocity=lps, lps_temperature=lps)
        if self.thesis:
            method = replace(method, grad_div=GRAD_DIV, heat_convection="skew")
        return bq.Flow(self.mesh().to(device), bq.Fluid.free_fall(RAYLEIGH, PRANDTL), walls, method)


JOBS = {
    "cylinder": Job("cylinder", 8, 0.1, 200),
    "defaults": Job("cylinder", 8, 0.1, 200, thesis=False),
    "tight": Job("cylinder", 8, 0.1, 200, tolerance=1e-9),
    "large": Job("cylinder", 16, 0.05, 200),
    "tetrahedra": Job("box", 18, 0.1, 60),
    "enriched": Job("cylinder", 8, 0.1, 100, enriched=True),
    "cubic": Job("cylinder", 5, 0.1, 100, degree=3),
}
