"""Terminals that close, file systems that lack something, and input as people type it."""

import errno
import json
import os
import sys

import pytest
from processes import PATIENCE, available_output, started, wait_until
from support import SMALL, flags

import torchfem_bq as bq
from torchfem_bq.case.schema import load
from torchfem_bq.case.settings import parse_setting
from torchfem_bq.runs.describe import describe_case

CASE = "rayleigh-benard-2d"
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX")


@pytest.mark.slow
@posix
def test_a_run_whose_terminal_closes_saves_itself(tmp_path):
    import pty

    master, slave = pty.openpty()
    login = "import os, sys; os.login_tty(0); os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
    arguments = ["-m", "torchfem_bq", "run", CASE, *flags(SMALL | {"time.end": 1e4}), "--out", tmp_path]

    def has_stepped():
        available_output(master)  # A terminal that nobody reads would block the run.
        return (tmp_path / "history.csv").exists()

    with started([sys.executable, "-c", login, *arguments], stdin=slave) as process:
        os.close(slave)
        wait_until(has_stepped, process)
        os.close(master)
        assert process.wait(PATIENCE) == 130
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "interrupted"


@posix
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_gets_a_notice(number, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    summary = bq.run_case(CASE, SMALL, out=tmp_path, quiet=True)
    assert summary["status"] == "finished" and "has no locks" in " ".join(summary["notices"])


def test_settings_are_taken_as_a_shell_leaves_them():
    typed = [
        "output.nusselt=[top,bottom]",
        "fluid.buoyancy=[0, max(1,ra)]",
        'boundary."a.b"={where=x<0.1,velocity=slip}',
    ]
    tables = load(CASE, dict(map(parse_setting, typed)))[1]
    assert tables["output"]["nusselt"] == ["top", "bottom"] and tables["fluid"]["buoyancy"] == [0, "max(1,ra)"]
    assert tables["boundary"]["a.b"] == {"where": "x<0.1", "velocity": "slip"}


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("parameters.Ra=1e7", "beside 'ra'"),
        (r"mesh={file='~\x.msh'}", "cannot read the mesh file"),
        (f"mesh={{file='{'a' * 5000}'}}", "cannot read the mesh file"),
        (f"n={'9' * 400}", "300 digits"),
        (f"n={'9' * 5000}", "cannot read the formula"),
        (f"{'a.' * 5000}b=1", "levels"),
        (f"n={'[' * 5000}{']' * 5000}", "too deeply"),
        ("time.step=1e-12", "6e\\+13 steps"),
        ("output.every=1e-12", "6e\\+13 steps"),
    ],
    ids=lambda text: text[:20],
)
def test_absurd_settings_are_refused(typed, cause):
    with pytest.raises(bq.InputError, match=cause):
        describe_case(CASE, dict([parse_setting(typed)]))


@pytest.mark.parametrize(
    "line", [f"{'a.' * 5000}b = 1", f"[{'a.' * 5000}b]", f"a = {'9' * 5000}", f"a = 0x{'f' * 5000}"], ids=range(4)
)
def test_absurd_lines_of_a_case_file_are_refused(line, tmp_path):
    (tmp_path / "a.toml").write_text(line)
    with pytest.raises(bq.InputError, match=r"too deeply|digits"):
        load(tmp_path / "a.toml", None)


@pytest.mark.parametrize(("in_time", "cause"), [(False, "GB of memory"), (True, "steps to the end")])
def test_too_many_levels_are_refused_before_the_first_is_solved(in_time, cause):
    with pytest.raises(bq.InputError, match=f"--levels 30: .*{cause}"):
        bq.converge("couzy", levels=30, time=in_time)
