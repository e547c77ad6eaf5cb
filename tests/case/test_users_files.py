"""Case files as people save and type them, and the commands that describe them."""

import json

import pytest
from support import command

import torchfem_bq as bq
from torchfem_bq.output.folder import read_history
from torchfem_bq.runs.describe import describe_case

CLEAN = """title = "Café"
[parameters]
ra = 1000
[mesh]
shape = "box"
cells = [3, 3]
[fluid]
viscosity = 0.5
diffusivity = 1
buoyancy = [0, "ra"]
[boundary.left]
temperature = 1
velocity = "no-slip"
[boundary.right]
temperature = 0
[output]
pictures = false
"""


def solve(folder, data, **settings):
    (folder / "my café.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return bq.run_case(folder / "my café.toml", settings, out=folder / "résultat 1", overwrite=True, quiet=True)


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.replace("\n", "\r\n").encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("1000", '"10^3"')
        .replace("0.5", '" 0.5 "')
        .replace("[3, 3]", '["3", 3.0]')
        .replace("false", '"false"'),
        CLEAN.replace("no-slip", "No-Slip").replace("box", "Box"),
        CLEAN.replace("no-slip", "noslip").replace("ra =", "µ =").replace('"ra"', '"µ"'),
        CLEAN.replace("[boundary.right]", '[boundary.côté froid]\nwhere = "x > 0.99"'),
    ],
    ids=range(9),
)
def test_variants_give_the_clean_file_s_result(data, tmp_path):
    clean, variant = solve(tmp_path, CLEAN), solve(tmp_path, data)
    assert variant["rms_velocity"] == pytest.approx(clean["rms_velocity"], rel=1e-12) and variant["title"] == "Café"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", "0,5", "line 8.*decimal comma"),
        ("0.5", '"0,5"', "fluid.viscosity.*decimal comma"),
        ("0.5", "1/2", "in quotes"),
        ("0.5", '"9**9**9**9"', "no finite value"),
        ('"no-slip"', "[1, 0]", "boundary.left.velocity: the net flow into the closed domain is 1"),
        ("temperature = 1", 'temperature = "1 - T"', "temperature: .* cannot depend on the temperature T, only on x"),
        ("diffusivity", "thermal_conductivity", "Did you mean 'conductivity'"),
        ("temperature = 0", 'where = "x = 1"', "written with =="),
        ("pictures = false", "probes = [0.5, 0.5]", "output.probes: expected a list of points"),
        ("pictures = false", "lines = [[0, 0], [1, 1]]", "output.lines: expected a list of pairs of points"),
        ("[3, 3]", "[100000, 100000]", "GB of memory"),
        ('shape = "box"\ncells = [3, 3]', 'file = "gone.msh"', "gone.msh: cannot read"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_named(old, new, cause, tmp_path):
    with pytest.raises(bq.InputError, match=f"café.toml: .*{cause}"):
        solve(tmp_path, CLEAN.replace(old, new))


def test_a_missing_suffix_or_table_is_suggested(tmp_path):
    with pytest.raises(bq.InputError, match=r"as in fluid\.viscosity"):
        solve(tmp_path, CLEAN, viscosity=1)
    with pytest.raises(bq.InputError, match=r"Did you mean .*café\.toml"):
        bq.run_case(tmp_path / "my café")


def test_names_stay_text_in_the_terminal_and_in_the_history(tmp_path, capfd):
    name = "=1+1,[red]<a>"
    text = CLEAN.replace("[boundary.right]", f'[boundary."{name}"]\nwhere = "x > 0.99"').replace(
        "Café", "[bold]\\u001b[2J"
    )
    (tmp_path / "case.toml").write_text(f'{text}boundaries = ["{name}"]\n[time]\nstep = 1e-3\nend = 1e-3')
    bq.run_case(tmp_path / "case.toml", {"solver.kernels": "torch"}, out=tmp_path / "run")
    assert "[bold]\\x1b[2J" in capfd.readouterr().err
    assert f"heat_flow_{name}" in read_history(tmp_path / "run")


@pytest.mark.slow
def test_the_room_is_copied_with_its_mesh_described_and_heated(tmp_path):
    assert command("new", "mine", "--from", "room", cwd=tmp_path).returncode == 0
    assert "Kept room.msh" in command("new", "other", "--from", "room", cwd=tmp_path).stdout
    facts = json.loads(command("mesh", "room.msh", "--json", cwd=tmp_path).stdout)
    assert (facts["dimension"], facts["cell_type"]) == (2, "triangle")
    assert facts["volume"] == pytest.approx(4000 * 2600 - 120 * 600) and set(facts["boundaries"]) == {
        "walls",
        "window",
        "radiator",
    }
    assert "temperature 323.15" in describe_case(tmp_path / "mine.toml", {})["boundaries"]["radiator"]
    settings = {"time.end": 0.2, "solver.kernels": "torch", "output.pictures": False}
    flows = bq.run_case(tmp_path / "mine.toml", settings, out=tmp_path / "run", quiet=True)["heat_flow"]
    assert flows["radiator"] > 0 > flows["window"]


def test_schaefer_turek_2d1(tmp_path):
    summary = bq.run_case("schaefer-turek-2d1", {"output.pictures": False}, out=tmp_path, quiet=True)
    (drag, lift), (front, back) = summary["force"]["disc"], summary["probes"]
    assert 500 * drag == pytest.approx(5.579535, rel=1e-3) and 500 * lift == pytest.approx(0.010619, rel=0.02)
    assert front["pressure"] - back["pressure"] == pytest.approx(0.117520, rel=2e-3)
