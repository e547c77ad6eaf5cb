"""The thesis' studies of grad-div and LPS on meshes that do not resolve the flow."""

from typing import Any

from validation.runs import Run, Runs

_TAU = "h/(2*speed)"
_CAVITY_METHODS: dict[str, dict[str, Any]] = {
    "none": {"gamma": 0},
    "GD": {},
    "SUt": {"method__lps_temperature": "1/speed^2"},
    "SUut": {"method__lps_temperature": "1/speed^2", "method__lps_velocity": _TAU},
}


def _cavity(runs: Runs, n: int, method: str) -> Run:
    settings = dict(_CAVITY_METHODS[method])
    if n < 64 or method == "none":
        settings["time"] = {"scheme": "pressure-correction", "step": 1e-5, "end": 0.1, "average_from": 0.07}
        settings["output__every"] = 0.001
    return runs("heated-cavity", ra=1e8, n=n, **settings)


def _vortex(runs: Runs, n: int, tau: str) -> Run:
    """An eighth of the periodic cube of n^3 cells, between the vortex' planes of symmetry."""
    x, y, z = (f"pi*{axis}*sqrt(3)/4" for axis in "xyz")
    return runs(
        "taylor-green",
        re=1e5,
        mesh={"shape": "box", "size": ["4/sqrt(3)"] * 3, "cells": n // 2},
        boundary={side: {"velocity": "slip"} for side in ("left", "right", "bottom", "top", "front", "back")},
        initial__velocity=[f"-0.1*sin({x})*cos({y})*cos({z})", f"0.1*cos({x})*sin({y})*cos({z})", 0],
        method__lps_velocity=tau,
        time__step=0.4,
        time__end=80,
        solver={"precision": "float32", "tolerance": 1e-5},
        output__every=None,
    )
