"""How the CUDA kernels on cells use a GPU's memory, counted on the simulated device."""

from collections import Counter

import pytest
from simulated.traffic import CountingRuntime
from support import LPS

import torchfem_bq as bq
from torchfem_bq.codegen import trust
from torchfem_bq.kernels import batches


@pytest.fixture
def counts(gpu, monkeypatch):
    monkeypatch.setitem(trust.RUNTIMES, "gpu", CountingRuntime)
    caches = trust.runtime_of, batches._kernel
    for cache in caches:
        cache.cache_clear()
    yield CountingRuntime.counts
    for cache in caches:
        cache.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "method", "scheme"),
    [
        (4, bq.TaylorHood(grad_div=0.1, **LPS), "pressure-correction"),
        (1, bq.TaylorHood(degree=5), "explicit"),
        (1, bq.TaylorHood(degree=7), "explicit"),
    ],
    ids=["2", "5", "7"],
)
def test_loads_are_coalesced_banks_seldom_conflict_and_threads_are_busy(cells, method, scheme, counts):
    walls = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(bq.cylinder(cells).to("gpu"), bq.Fluid.free_fall(1e6, 0.786), walls, method)
    simulation = bq.Simulation(flow, flow.state(temperature="-z + 0.1*x*cos(pi*z)"), step=0.05, scheme=scheme)
    simulation.run(0.1)
    counts.clear()
    simulation.run(0.15)
    # Schwarz has the most loads, and they are all coalesced, which would hide the others.
    total = sum((each for program, each in counts.items() if "factors" not in program.text), Counter())
    print(
        ">>",
        total["lines"] / total["least lines"],
        total["wavefronts"] / total["least wavefronts"],
        total["busy"] / total["all"],
    )
    assert 1 <= total["lines"] / total["least lines"] <= 1.5
    assert 1 <= total["wavefronts"] / total["least wavefronts"] <= 1.3
    assert total["busy"] / total["all"] > 0.75
