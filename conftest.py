"""Where tests keep their kernels, and what the examples in the docstrings can use, in a folder of their own."""

import os

import pytest
import torch

import timestepping
import torchfem_bq as bq


def pytest_configure(config):
    os.environ.setdefault("TORCHFEM_BQ_CACHE", str(config.rootpath / ".pytest_cache" / "kernels"))


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
        cavity = bq.Flow(bq.box(8), bq.Fluid.free_fall(rayleigh=1e3, prandtl=0.71), walls)
        doctest_namespace.update(bq=bq, torch=torch, cavity=cavity)
        doctest_namespace.update({name: getattr(timestepping, name) for name in timestepping.__all__})
