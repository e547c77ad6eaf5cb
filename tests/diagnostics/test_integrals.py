import csv
import sys
import types

import numpy as np
import pytest
import torch
from support import CELL_TYPES, SMALL, rough_box

import torchfem_bq as bq

BLOCK = {"block": bq.Region(solid=True, diffusivity=1)}


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_divergence_theorem_holds_on_distorted_cells(cell_type):
    mesh = rough_box(2, cell_type)
    state = bq.Flow(mesh, bq.Fluid(1, 1)).state(temperature="sin(3*x)*exp(y)")
    around = sum(bq.integral(state, "T*n_y", boundary=name) for name in mesh.boundaries)
    assert float(around) == pytest.approx(float(bq.integral(state, "T_y")), rel=1e-9)
    assert float(bq.mean(state, "x*y", boundary="right")) == pytest.approx(0.5)


def test_each_name_is_its_field_and_each_index_its_axis():
    mesh = bq.box([1, 1, 1], size=[2, 1, 1])
    velocity = ["2*y + 3*z", "5*x + 7*z", "11*x + 13*y"]
    walls = dict.fromkeys(mesh.boundaries, bq.Wall(velocity=velocity))
    flow = bq.Flow(mesh, bq.Fluid(1, 1), walls, scalars={"salt": bq.Scalar(1)})
    state = flow.state(velocity=velocity, temperature="x^2", pressure="17*z", scalars={"salt": "19*y"}, time=4)
    expected = {"u_y": 2, "u_z": 3, "v_x": 5, "w_y": 13, "w": 17.5, "T_x": 2, "p_z": 17, "salt_y": 19, "t*salt": 38}
    assert {name: float(bq.mean(state, name)) for name in expected} == pytest.approx(expected)
    assert float(bq.integral(state, 3)) == pytest.approx(6)
    shear = state.velocity.gradient([[0.3, 0.2, 0.1]] * 2)
    assert np.allclose(shear, [[[0, 2, 3], [5, 0, 7], [11, 13, 0]]] * 2)
    temperature = state.temperature
    assert torch.allclose(temperature.gradient(temperature.points)[:, 0], 2 * temperature.points[:, 0])


def test_the_fluid_s_own_fields_leave_the_solids_out():
    mesh = bq.box(4).with_region("block", "x < 0.25")
    flow = bq.Flow(mesh, bq.Fluid(1, 1), regions=BLOCK, scalars={"dye": bq.Scalar(1)})
    state = flow.state(temperature="x", scalars={"dye": "x"})
    assert [float(bq.mean(state, name)) for name in ("T", "dye")] == pytest.approx([0.5, 0.625])
    assert float(bq.mean(state, "dye", boundary="top")) == pytest.approx(0.625)
    assert float(bq.mean(state, "T", region="block")) == pytest.approx(0.125)
    assert float(bq.integral(state, "n_x", boundary="block")) == pytest.approx(-1)
    with pytest.raises(bq.InputError, match="no fluid there"):
        bq.mean(state, "dye", region="block")


@pytest.mark.parametrize(
    ("formula", "place", "cause"),
    [
        ("w", {}, "unknown name 'w'"),
        ("n_x", {}, "needs a boundary"),
        ("p", {}, "has no pressure"),
        ("v", {}, "could mean the velocity or the v"),
        ("T", {"region": "a", "boundary": "left"}, "not both"),
        ("T", {"boundary": "lid"}, "unknown boundary"),
        ("__import__('os')", {}, "unknown function"),
    ],
)
def test_a_formula_without_one_meaning_is_refused(formula, place, cause):
    state = bq.Flow(bq.box(1), bq.Fluid(1, 1), scalars={"v": bq.Scalar(1)}).state()
    with pytest.raises(bq.InputError, match=cause):
        bq.integral(state, formula, **place)


def test_integrals_and_gradients_have_the_derivatives_of_a_channel_flow():
    """u = y (1 - y) / viscosity."""
    viscosity = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    state = bq.solve_steady(bq.Flow(bq.box(2, periodic=["x"]), bq.Fluid(viscosity, force=[2, 0])))
    results = bq.mean(state, "u"), bq.integral(state, "u_y^2", boundary="top"), state.velocity.gradient([0, 0])[0, 1]
    slopes = [float(torch.autograd.grad(each, viscosity, retain_graph=True)[0]) for each in results]
    assert slopes == pytest.approx([-4 / 6, -16, -4])


def test_a_time_mean_of_tensors_has_the_trapezoid_s_weights_for_its_gradient():
    values = torch.tensor([2.0, 2, 5], requires_grad=True)
    for given in (values, list(values)):
        mean, error = bq.time_mean(torch.tensor([0, 1, 3]), given)
        assert (mean.item(), error) == pytest.approx(bq.time_mean([0, 1, 3], [2, 2, 5]))
        assert torch.autograd.grad(mean, values)[0].tolist() == pytest.approx([1 / 6, 1 / 2, 1 / 3])
    for times, cause in (([0, 1], "2 times, but 3 values"), ([0, 2, 1], "must rise"), ([[0, 1, 2]], "one number")):
        with pytest.raises(bq.InputError, match=cause):
            bq.time_mean(times, values)


def test_a_case_s_formulas_go_into_the_history_and_the_summary(tmp_path):
    output = {"output.means": {"square": "(u^2 + v^2)*pr/0.71"}, "time.average_from": 0.5}
    output["output.integrals.floor"] = {"formula": "x", "boundary": "bottom"}
    summary = bq.run_case("rayleigh-benard-2d", SMALL | output, out=tmp_path, quiet=True)
    for row in csv.DictReader((tmp_path / "history.csv").open()):
        assert float(row["mean_square"]) == pytest.approx(float(row["rms_velocity"]) ** 2)
    assert summary["integrals"]["floor"] == pytest.approx({"value": 2, "mean": 2, "mean_error": 0})
    output |= {"time.end": 2, "output.integrals.floor": {"formula": "5*x", "boundary": "bottom"}}
    summary = bq.run_case("rayleigh-benard-2d", SMALL | output, out=tmp_path, resume=True, quiet=True)
    assert summary["integrals"]["floor"]["mean"] == pytest.approx(10)


@pytest.mark.parametrize("notebook", [False, True])
def test_a_simulation_shows_its_progress_only_when_asked(notebook, capsys, monkeypatch):
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    simulation = bq.Simulation(bq.Flow(bq.box(1), bq.Fluid(1)), step=0.5, kernels="torch")
    simulation.run(1, progress=True)
    said = capsys.readouterr().err
    assert "t 1/1" in said and ("\r" in said) == notebook
    simulation.run(2)
    assert not capsys.readouterr().err
