"""The public interface shows only what is public, and teaches it."""

import inspect
import re
from pathlib import Path

import pytest

import timestepping
import torchfem_bq as bq

MANUAL = (Path(__file__).parents[1] / "docs/python.md").read_text()
REFERENCE = (Path(__file__).parents[1] / "docs/reference.md").read_text()
NAMES = [(package, name) for package in (bq, timestepping) for name in package.__all__ if name != "__version__"]
PROTOCOLS = (timestepping.Problem, timestepping.SplitProblem, timestepping.ExplicitProblem)
NOT_MADE_BY_USERS = (bq.Mesh, bq.State, bq.Field, bq.Stability, bq.BranchPoint, *PROTOCOLS)


def parameters(thing):
    if thing in NOT_MADE_BY_USERS or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls")]


def assert_taught(thing):
    text = inspect.getdoc(thing)
    assert "Examples:" in text
    for parameter in parameters(thing):
        assert re.search(rf"^ +\**{parameter}: ", text, re.MULTILINE), parameter


@pytest.mark.parametrize(("package", "name"), NAMES, ids=[name for _, name in NAMES])
def test_a_public_name_has_its_parameters_and_an_example(package, name):
    assert_taught(getattr(package, name))
    assert f"`{name}" in MANUAL
    assert re.search(rf"^::: {package.__name__}\.(\w+\.)*{name}$", REFERENCE, re.MULTILINE)


def test_public_objects_show_only_documented_members():
    flow = bq.Flow(bq.box(1), bq.Fluid(1))
    simulation = bq.Simulation(flow, kernels="torch")
    for instance in (flow.mesh, flow, simulation, simulation.state, simulation.state.velocity):
        for name in (name for name in dir(instance) if not name.startswith("_")):
            member = getattr(type(instance), name)
            assert inspect.getdoc(member)
            assert re.search(rf"[`.]{name}\b", MANUAL), name
            if inspect.isfunction(member):
                assert_taught(member)
