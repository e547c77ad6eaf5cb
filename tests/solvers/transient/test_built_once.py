"""A step builds no operator, and its kernels read all that changes from memory."""

from contextlib import nullcontext

import pytest

import torchfem_bq as bq
from torchfem_bq.codegen.formula import Launcher
from torchfem_bq.kernels.form import FormKernel
from torchfem_bq.replay.functions import Programs
from torchfem_bq.solvers.transient.stepper import Stepper


def heated_layer():
    walls = {"bottom": bq.Wall(temperature="1 + t"), "top": bq.Wall(heat_transfer=0.3, ambient_temperature="-t")}
    return bq.Flow(
        bq.box(3), bq.Fluid("0.1*exp(-T)", 0.1, buoyancy=[0, 1], rotation=0.5), walls, bq.TaylorHood(degree=4)
    )


@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit"])
def test_steps_of_other_lengths_have_the_same_operators_and_constants(scheme, monkeypatch):
    kernels, constants, steps = [], [], []
    build, launch, attempt = FormKernel.__init__, Launcher.__call__, Stepper.attempt

    def noted_attempt(self, time, *arguments):
        constants.clear()
        step = attempt(self, time, *arguments)
        length = time - self.newest.time
        (weights,) = {each for each in constants if length in each}  # One launch writes them into their tensor.
        steps.append((length, len(kernels), set(constants) - {weights}))
        return step

    monkeypatch.setattr(FormKernel, "__init__", lambda self, *given: kernels.append(self) or build(self, *given))
    monkeypatch.setattr(Launcher, "__call__", lambda *given: constants.append(tuple(given[2])) or launch(*given))
    monkeypatch.setattr(Stepper, "attempt", noted_attempt)
    monkeypatch.setattr(Programs, "active", lambda self: nullcontext())
    flow = heated_layer()
    simulation = bq.Simulation(flow, flow.state(temperature="1 - y + 0.1*x*y"), step=0.002, scheme=scheme)
    for end in (0.02, 0.0215, 0.0228):
        simulation.run(end)
    (long, *built), (short, *built_later) = steps[-3], steps[-1]
    assert short < 0.7 * long and built[0]
    assert built_later == built
