"""Files that another program holds, as on Windows, and cells in the order that VTK has."""

import numpy as np
import pytest
from support import SMALL
from vtkmodules import vtkCommonDataModel

import torchfem_bq as bq
from torchfem_bq.mesh.files.vtk_lagrange import LAGRANGE_TYPES, lagrange_nodes
from torchfem_bq.output import writing
from torchfem_bq.output.folder import read_history


@pytest.mark.parametrize("degree", range(1, 11))
@pytest.mark.parametrize("name", LAGRANGE_TYPES)
def test_lagrange_cells_have_their_nodes_where_vtk_has_them(name, degree):
    nodes = lagrange_nodes(name, degree)
    cell = getattr(vtkCommonDataModel, f"vtkLagrange{name.title().replace('Tetrahedron', 'Tetra')}")()
    cell.GetPointIds().SetNumberOfIds(len(nodes))
    cell.GetPoints().SetNumberOfPoints(len(nodes))
    if name in ("quadrilateral", "hexahedron"):
        cell.SetOrder(*[degree] * nodes.shape[1])
    cell.Initialize()
    assert cell.GetCellType() == LAGRANGE_TYPES[name]
    assert nodes / degree == pytest.approx(np.reshape(cell.GetParametricCoords(), (-1, 3))[:, : nodes.shape[1]])


def held(monkeypatch, name, refusals):
    """Windows refuses to change a file of that name, so many times. Returns the list of its refusals."""
    refused = []

    def guarded(method, place):
        def call(*arguments, **options):
            is_change = place or arguments[1:2] in (("a",), ("rb+",))
            if arguments[place].name == name and arguments[place].exists() and is_change and len(refused) < refusals:
                refused.append(name)
                raise PermissionError(13, "The process cannot access the file")
            return method(*arguments, **options)

        return call

    kind = type(writing.Path())
    monkeypatch.setattr(kind, "open", guarded(kind.open, 0))
    monkeypatch.setattr(kind, "replace", guarded(kind.replace, 1))
    monkeypatch.setattr(writing, "_PAUSE", 0)
    return refused


SETTINGS = SMALL | {"n": 1, "time.end": 0.5, "output.checkpoint_every": 0.25, "output.every": 0.25}


@pytest.mark.parametrize("name", ["history.csv", "checkpoint.npz", "fields.pvd"])
def test_a_run_waits_for_a_file_that_is_held_and_loses_nothing(name, tmp_path, monkeypatch):
    expected = bq.run_case("rayleigh-benard-cylinder", SETTINGS, out=tmp_path / "free", quiet=True)
    refused = held(monkeypatch, name, 40)
    monkeypatch.setattr(writing, "_READERS_LOCK", True)
    summary = bq.run_case("rayleigh-benard-cylinder", SETTINGS, out=tmp_path / "held", quiet=True)
    (notice,) = set(summary["notices"]) - set(expected["notices"])
    assert len(refused) == 40 and "another program holds" in notice and name in notice
    np.testing.assert_equal(read_history(tmp_path / "held"), read_history(tmp_path / "free"))


def test_elsewhere_a_refusal_ends_the_run_with_the_right_advice(tmp_path, monkeypatch):
    held(monkeypatch, "history.csv", 1)
    monkeypatch.setattr(writing, "_READERS_LOCK", False)
    with pytest.raises(OSError, match=r"cannot write .*history\.csv.* allow writing there"):
        bq.run_case("rayleigh-benard-cylinder", SETTINGS, out=tmp_path, quiet=True)
