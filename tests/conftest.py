import shutil

import pytest
from simulated.device import simulated
from simulated.runtime import SimulatedRuntime

from torchfem_bq.codegen import trust

trust.RUNTIMES["gpu"] = SimulatedRuntime


@pytest.fixture
def gpu():
    """The device "gpu" can be used. It gives the ledger of launches, bytes and waits."""
    if not shutil.which("g++"):
        pytest.skip("the simulated device needs g++")
    with simulated() as ledger:
        yield ledger
