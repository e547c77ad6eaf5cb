"""Opening run folders. A stored state is held against the history, which the run wrote from its own states."""

import copy
import json
import shutil
import sys
import tomllib
from pathlib import Path

import meshio
import numpy as np
import pytest
import tomli_w
import torch
from support import notices

import torchfem_bq as bq
from torchfem_bq.diagnostics import sampling
from torchfem_bq.output import dataset
from torchfem_bq.output.folder import RunFolder

DATA = Path(__file__).parents[1] / "data"
PROBE = [0.33, 0.41, 0.2]
CAVITY = """
mesh = {shape = "box", cells = 3}
fluid = {viscosity = 0.02, diffusivity = 0.03, buoyancy = [0, 1]}
boundary = {left = {temperature = 0.5}, right = {temperature = -0.5}}
initial = {temperature = "0.5 - x"}
time = {end = 0.9, step = 0.15, scheme = "coupled"}
solver = {kernels = "torch", tolerance = 1e-10}
method = {grad_div = 0}
output = {every = 0.3, boundaries = ["left", "right"], probes = [[0.33, 0.41]], pictures = false}
"""
TRIANGLES = {"mesh.cell_type": "triangle"}
SOLID = {
    "region.slab": {"where": "x > 2/3", "solid": True, "diffusivity": 0.1, "heat_capacity": 3},
    "scalar.salt": {"diffusivity": 0.02, "initial": "y"},
    "boundary.left.scalars": {"salt": 1},
    "output.boundaries": ["left", "right", "slab"],
}
SPACE = {"mesh.cells": [2, 2, 1], "fluid.buoyancy": [0, 1, 0], "output.probes": [PROBE]}
ADAPTED = TRIANGLES | {"adapt": {"variation": 0.02, "every": 0.3, "min_size": 0.2}}
DISCONTINUOUS = TRIANGLES | {"method": {"scheme": "dg"}}
VARIANTS = {
    "mini": TRIANGLES | {"method": {"scheme": "mini", "grad_div": 0}},
    "hdiv": TRIANGLES | {"method": {"scheme": "hdiv"}, "boundary.top.velocity": ["x*(1 - x)*t", 0]},
    "dg": DISCONTINUOUS,
    "bubbles": {"method.enriched": True, "method.degree": 3, "mesh.map": ["x", "y + 0.1*sin(pi*x)"]},
    "solid": SOLID,
    "outflow": {"boundary.left.velocity": ["y*(1 - y)", 0], "boundary.right": {"velocity": "outflow"}},
    "warming": {"boundary.left.temperature": "300.5 + t^2", "boundary.right.temperature": 299.5}
    | {"fluid.reference_temperature": 300, "initial.temperature": "300.5 - x"},
    "plate": TRIANGLES
    | {"boundary.plate": {"where": "abs(x - 1/3) < 1e-6 and y < 2/3", "inside": True}, "method.pressure_jump": "h"}
    | {"scalar.salt": {"diffusivity": 0.02, "initial": "x"}, "boundary.left.scalars": {"salt": 1}},
    "hexahedra": SPACE | {"method.degree": 3, "mesh.periodic": ["z"]},
    "adapted": ADAPTED,
}


def made(folder, settings=None, **options):
    """The cavity, with some keys or whole tables replaced, run into a folder."""
    tables = tomllib.loads(CAVITY)
    for key, value in copy.deepcopy(settings or {}).items():
        *parents, last = key.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        table.pop(last) if value is None else table.update({last: value})
    case = folder.with_suffix(".toml")
    case.write_text(tomli_w.dumps(tables))
    bq.run_case(case, out=folder, quiet=True, **options)
    case.unlink()
    return folder


@pytest.fixture(scope="module")
def cavity(tmp_path_factory):
    return made(tmp_path_factory.mktemp("stored") / "cavity")


@pytest.fixture
def own_cavity(cavity, tmp_path):
    return Path(shutil.copytree(cavity, tmp_path / "cavity"))


def row_at(run, time):
    (row,) = np.flatnonzero(run.history["time"] == time)
    return {name: column[row] for name, column in run.history.items()}


def columns_of(state, boundaries):
    """The history's columns, from the public functions."""
    probe = PROBE[: state.flow.mesh.dim]
    found = {"rms_velocity": bq.rms_velocity(state)}
    found |= zip((f"probe_1_velocity_{axis}" for axis in "xyz"), state.velocity(probe))
    fields = {"pressure": state.pressure, "temperature": state.temperature, **state.scalars}
    found |= {f"probe_1_{name}": field(probe) for name, field in fields.items()}
    for name in boundaries:
        found |= zip((f"force_{name}_{axis}" for axis in "xyz"), bq.force(state, name))
        found[f"heat_flow_{name}"] = bq.heat_flow(state, name)
        found |= {f"scalar_flow_{scalar}_{name}": bq.scalar_flow(state, scalar, name) for scalar in state.scalars}
    return {name: float(value) for name, value in found.items()}


def assert_agrees_with_history(run, times, **tolerances):
    for time in times:
        row = row_at(run, time)
        boundaries = [name.removeprefix("heat_flow_") for name in row if name.startswith("heat_flow_")]
        with notices() as given:
            found = columns_of(run.state(time), boundaries)
        assert found == pytest.approx({name: row[name] for name in found}, **tolerances)
        assert not given


def contents(folder):
    return {file: (file.stat().st_mtime_ns, file.is_file() and file.read_bytes()) for file in folder.rglob("*")}


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_stored_state_of_a_coupled_run_has_the_numbers_of_its_history(variant, tmp_path):
    run = bq.open_run(made(tmp_path / "run", VARIANTS[variant]))
    assert run.times == pytest.approx([0, 0.3, 0.6, 0.9])
    assert_agrees_with_history(run, run.times[1:], rel=1e-6, abs=1e-8)
    assert bq.balance(run.state()) == run.summary["balance"]


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"boundary.left.temperature": "0.5 + 0.1*(t >= 0.6)"}, marks=pytest.mark.slow),
        {"method.degree": 4, "mesh.cells": 2},
        {"solver": {"precision": "float32", "kernels": "torch"}},
    ],
    ids=["jump", "explicit", "float32"],
)
def test_under_error_control_the_walls_agree_within_the_error_in_time(settings, tmp_path):
    run = bq.open_run(made(tmp_path / "run", {"time": {"end": 0.9}, "method": {}} | settings))
    for time in run.times[1:3]:
        state = run.state(time)
        row = row_at(run, time)
        assert float(bq.heat_flow(state, "left")) == pytest.approx(row["heat_flow_left"], rel=1e-4)
        assert float(bq.force(state, "left")[1]) == pytest.approx(row["force_left_y"], rel=2e-3)


def test_steps_too_long_for_the_walls_to_agree_give_a_notice(tmp_path):
    run = bq.open_run(
        made(tmp_path / "run", {"time": {"end": 2, "step": 0.5, "scheme": "pressure-correction"}, "output.every": 1})
    )
    with pytest.warns(bq.Notice, match="at t = 1 the stored fields give .* where the history has"):
        run.state(1)
    assert_agrees_with_history(run, [2], rel=1e-12, abs=1e-15)


@pytest.mark.parametrize("variant", ["dg", "solid", "outflow", "adapted"])
def test_a_steady_state_has_the_numbers_of_its_summary(variant, tmp_path):
    settings = VARIANTS[variant] | {"time": None, "output.every": None}
    if variant == "adapted":
        settings["adapt"] = {"variation": 0.05, "min_size": 0.3}
    run = bq.open_run(made(tmp_path / "run", settings))
    assert run.times == [0] and list(run.history)[:4] == ["step", "load", "change", "residual_velocity"]
    state = run.state(0)
    assert len(state.flow.mesh.cells) == run.summary["cells"]
    for name, force in run.summary["force"].items():
        assert bq.force(state, name).tolist() == pytest.approx(force, abs=1e-9)
        assert float(bq.heat_flow(state, name)) == pytest.approx(run.summary["heat_flow"][name], abs=1e-9)
    assert abs(bq.balance(state)["heat"]) < 1e-6


def test_a_heat_flow_that_cancels_by_symmetry_gives_no_notice(tmp_path):
    settings = {"mesh.periodic": ["x"], "boundary": {"bottom": {"temperature": "cos(2*pi*x)"}}, "initial": {}}
    run = bq.open_run(made(tmp_path / "run", settings | {"output.boundaries": ["bottom"], "fluid.buoyancy": None}))
    assert_agrees_with_history(run, [0.6], rel=1e-6, abs=1e-8)


def test_a_simulation_from_a_stored_state_follows_the_run(cavity):
    run = bq.open_run(cavity)
    state = bq.Simulation(run.flow, run.state(0.6), step=0.05, kernels="torch").run(end=0.9)
    assert float(bq.rms_velocity(state)) == pytest.approx(run.summary["rms_velocity"], rel=0.01)
    assert bq.plot(run.state(0.3), off_screen=True).meshes[0].active_scalars_name == "temperature"


def test_a_state_from_before_a_refinement_starts_a_simulation_on_the_last_mesh(tmp_path):
    run = bq.open_run(made(tmp_path / "run", ADAPTED))
    early = run.state(0.3)
    assert early.flow is run.flow and len(early.temperature.values) < len(run.state().temperature.values)
    assert len(bq.velocity_variation(early)) == len(run.flow.mesh.cells) == run.summary["cells"]
    start = bq.Simulation(run.flow, early, kernels="torch").state
    assert float(start.temperature(PROBE[:2])) == pytest.approx(row_at(run, 0.3)["probe_1_temperature"], rel=1e-12)
    assert float(bq.heat_flow(copy.deepcopy(early), "left")) == pytest.approx(row_at(run, 0.3)["heat_flow_left"])


@pytest.mark.parametrize("interval", [0.45, 10])
def test_a_run_opens_while_it_goes_on_and_refines_beyond_its_checkpoint(interval, tmp_path, monkeypatch):
    add_fields = RunFolder.add_fields
    seen = []

    def and_open(folder, time, write):
        add_fields(folder, time, write)
        run = bq.open_run(folder.path)
        assert run.summary == {"status": "unfinished"} and run.times[-1] == time
        assert_agrees_with_history(run, run.times[1:], rel=1e-6, abs=1e-8)
        seen.append(len(run.flow.mesh.cells))

    monkeypatch.setattr(RunFolder, "add_fields", and_open)
    made(tmp_path / "run", ADAPTED | {"output.checkpoint_every": interval})
    assert seen[0] < seen[2] < seen[3]


def test_the_checkpoint_of_a_killed_run_is_a_stored_time(own_cavity):
    (own_cavity / "summary.json").unlink()
    series = own_cavity / "fields.pvd"
    series.write_text("\n".join(line for line in series.read_text().splitlines() if "000003" not in line))
    with (own_cavity / "history.csv").open("a") as history:
        history.write("7,1.05,0.")
    run = bq.open_run(own_cavity)
    assert run.history["step"].tolist() == [1, 2, 3, 4, 5, 6] and run.state().time == 0.9
    assert_agrees_with_history(run, [0.9], rel=1e-12, abs=1e-15)


@pytest.mark.parametrize("case", sorted(DATA.rglob("case.toml")), ids=lambda case: str(case.parent.relative_to(DATA)))
def test_the_folders_of_earlier_releases_open_and_stay_as_they_are(case):
    before = contents(case.parent)
    run = bq.open_run(case.parent)
    assert run.summary == json.loads((case.parent / "summary.json").read_text())
    for time in run.times[1:]:
        state = run.state(time)
        row = row_at(run, time)
        assert float(bq.rms_velocity(state)) == pytest.approx(row["rms_velocity"], rel=1e-12)
        if plates := tomllib.loads(case.read_text())["output"].get("nusselt"):
            assert float(bq.nusselt(state, *plates)) == pytest.approx(row["nusselt"], rel=1e-12)
            assert float(bq.nusselt(state, *plates, at="hot")) == pytest.approx(row["nusselt_hot"], rel=1e-5)
    assert run.to_xarray(3).velocity_x.notnull().all()
    assert contents(case.parent) == before


def test_an_earlier_release_keeps_its_defaults_and_its_plate_gets_a_notice():
    assert bq.open_run(DATA / "release-1/run").flow.method.heat_convection == "skew"
    with pytest.warns(bq.Notice, match="continuous across thin plates"):
        bq.open_run(DATA / "release-2/plate").state()


def test_discontinuous_fields_that_an_earlier_release_has_averaged_get_a_notice(tmp_path):
    folder = made(tmp_path / "run", DISCONTINUOUS)
    file = folder / "fields/000002.vtu"
    content = meshio.read(file)
    meshio.write(file, meshio.Mesh(content.points, content.cells, content.point_data))
    run = bq.open_run(folder)
    with pytest.warns(bq.Notice, match="averaged between cells"):
        state = run.state(0.6)
    row = row_at(run, 0.6)
    assert float(bq.rms_velocity(state)) == pytest.approx(row["rms_velocity"], rel=0.05)
    assert float(bq.heat_flow(state, "left")) == pytest.approx(row["heat_flow_left"], rel=0.05)


def test_states_from_before_a_change_of_the_case_get_a_notice(own_cavity):
    opened = bq.open_run(own_cavity)
    bq.run_case(own_cavity, {"time.end": 1.2, "fluid.diffusivity": 0.06}, resume=True, quiet=True)
    run = bq.open_run(own_cavity)
    with pytest.warns(bq.Notice, match="was changed after t = 0.9"):
        run.state(0.9)
    assert_agrees_with_history(run, [1.2], rel=1e-12, abs=1e-15)
    bq.run_case(own_cavity, {"output.every": 0.15}, overwrite=True, quiet=True)
    with pytest.raises(bq.InputError, match="has changed since the run was opened"):
        opened.state(0.3)


def test_a_moved_folder_needs_only_its_own_copy_of_the_mesh(tmp_path):
    mesh = bq.box(4, cell_type="triangle").mapped(["x", "y*(1 - x/2)"], order=1)
    mesh.to_meshio().write(tmp_path / "wedge.vtu")
    folder = made(tmp_path / "run", {"mesh": {"file": "wedge.vtu"}}).rename(tmp_path / "moved")
    (tmp_path / "wedge.vtu").unlink()
    run = bq.open_run(folder)
    assert_agrees_with_history(run, run.times[1:], rel=1e-6, abs=1e-8)
    whole = run.to_xarray(6)
    assert (whole.temperature.isnull() == (whole.y > 1 - whole.x / 2 + 1e-9)).all()

    shutil.rmtree(folder / "mesh-copy")
    run = bq.open_run(folder)
    assert np.allclose(run.to_xarray(6).to_dataarray(), whole.to_dataarray(), atol=1e-12, equal_nan=True)
    with pytest.raises(bq.InputError, match=r"wedge\.vtu, which is gone"):
        run.state()


def test_a_case_that_was_given_another_mesh_is_refused(own_cavity):
    case = own_cavity / "case.toml"
    case.write_text(case.read_text().replace("cells = 3", "cells = 3\nstretch = 1"))
    for time, cause in ((0.3, "is not on the mesh"), (0.9, "the mesh has changed")):
        with pytest.raises(bq.InputError, match=cause):
            bq.open_run(own_cavity).state(time)


def test_a_script_in_a_folder_is_not_run_unless_allowed(own_cavity):
    (own_cavity / "shape.geo").write_text("Point(1) = {0, 0, 0};")
    case = own_cavity / "case.toml"
    case.write_text(tomli_w.dumps(tomllib.loads(case.read_text()) | {"mesh": {"file": "shape.geo"}}))
    with pytest.raises(bq.InputError, match="allow_scripts=True"):
        bq.open_run(own_cavity)


def test_the_grid_has_an_exact_solution_and_no_second_copy_of_a_periodic_end(tmp_path):
    settings = {
        "mesh": {"shape": "box", "cells": [2, 2], "size": [4, 1], "origin": [1, 0], "periodic": ["x"]},
        "fluid": {"viscosity": 1, "diffusivity": 1, "force": [2, 0], "heat_source": 3},
        "boundary": {"bottom": {"temperature": "3*t"}, "top": {"temperature": "1 + 3*t"}},
        "initial": {"velocity": ["y*(1 - y)", 0], "temperature": "y"},
        "output": {"every": 0.3, "pictures": False},
    }
    run = bq.open_run(made(tmp_path / "run", settings))
    data = run.to_xarray([8, 6])
    assert list(data) == ["velocity_x", "velocity_y", "pressure", "temperature"]
    assert data.temperature.dims == ("time", "x", "y") and data.time.values.tolist() == run.times
    assert data.x.values == pytest.approx(1 + np.arange(8) / 2) and data.y.values == pytest.approx(np.arange(6) / 5)
    assert abs(data.temperature - (data.y + 3 * data.time)).max(skipna=False) < 1e-9
    assert abs(data.velocity_x - data.y * (1 - data.y)).max(skipna=False) < 1e-9
    assert run.to_xarray(np.array([8, 6]), times=[0.6]).equals(data.isel(time=[2]))


@pytest.mark.parametrize("variant", ["solid", "adapted"])
def test_the_grid_has_each_state_s_values_and_is_located_once_for_each_mesh(variant, tmp_path, monkeypatch):
    run = bq.open_run(made(tmp_path / "run", VARIANTS[variant]))
    searched = []
    search = dataset.search
    monkeypatch.setattr(dataset, "search", lambda mesh, x: searched.append(len(x)) or search(mesh, x))
    monkeypatch.setattr(sampling, "_MOST_WEIGHTS", 60)
    data = run.to_xarray([9, 7])
    states = [run.state(time) for time in run.times]
    assert max(searched) < 63 and sum(searched) == 63 * len({len(state.pressure.values) for state in states})
    points = torch.cartesian_prod(torch.tensor(data.x.values), torch.tensor(data.y.values)).view(9, 7, 2)
    for row, state in enumerate(states):
        assert np.allclose(data.velocity_y[row], state.velocity(points)[..., 1], atol=1e-13)
        assert np.allclose(data.pressure[row], state.pressure(points), atol=1e-13, equal_nan=True)
    if variant == "solid":
        assert (data.salt.isnull() == (data.x > 2 / 3)).all() and data.temperature.notnull().all()


def test_a_missing_xarray_is_named_with_its_extra(cavity, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"torchfem-bq\[xarray\]"):
        bq.open_run(cavity).to_xarray(4)


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda run: run.state(0.5), "no state was stored at t = 0.5. The nearest stored time is 0.6"),
        (lambda run: run.state("last"), "finite number"),
        (lambda run: run.state(float("nan")), "finite number"),
        (lambda run: run.to_xarray([4, 4, 4]), "one for each of the 2 axes, not 3"),
        (lambda run: run.to_xarray([4, 0]), "points along y must be a whole number of at least 2"),
        (lambda run: run.to_xarray(2.5), "whole number"),
        (lambda run: run.to_xarray(10**9), "GB of memory"),
        (lambda run: run.to_xarray(4, times=[0.1]), "no state was stored"),
        (lambda run: run.to_xarray(4, times=0.3), "list of stored times"),
        (lambda run: run.to_xarray(4, times=[]), "times is empty"),
    ],
)
def test_a_time_or_a_grid_that_cannot_be_had_is_refused(cavity, misuse, cause):
    with pytest.raises(bq.InputError, match=cause):
        misuse(bq.open_run(cavity))


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("nowhere", "does not exist"),
        ("release-2/box/case.toml", "is a file"),
        ("faults", "has no case.toml"),
        ("release-2/layer-sweep", "holds a sweep: .* such as .*ra=10000"),
    ],
)
def test_what_is_no_run_is_refused(place, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.open_run(DATA / place)


@pytest.mark.parametrize("name", ["summary.json", "checkpoint.npz", "fields/000001.vtu"])
def test_a_damaged_file_is_named(own_cavity, name):
    file = own_cavity / name
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(bq.InputError, match=f"{file.name} is damaged"):
        bq.open_run(own_cavity).state(0.3)
