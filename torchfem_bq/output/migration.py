"""Bringing the tree of an older checkpoint to the present format."""

from typing import Any

_FIRST_REACTIONS = {"momentum_reaction": "velocity", "heat_reaction": "temperature"}


def migrated(tree: dict[str, Any]) -> dict[str, Any]:
    if tree["format"] == 1:
        snapshot = tree["simulation"]
        tree = tree | {"course": None, "simulation": snapshot and _from_format_1(snapshot)}
    return {"scalars": [], "fluid_cells": None} | tree


def _from_format_1(snapshot: dict[str, Any]) -> dict[str, Any]:
    """It has one unnamed scalar at most, and nothing of coupled steps, error control or the audit."""
    heated = snapshot["levels"][0]["scalar"] is not None
    levels = [
        {key: value for key, value in level.items() if key != "scalar"}
        | {"scalars": {"temperature": level["scalar"]} if heated else {}}
        for level in snapshot["levels"]
    ]
    record: dict[str, Any] = {"peaks": {}, "errors": {}, "changes": {}}
    return snapshot | {
        "levels": levels,
        "offsets": {"temperature": snapshot["datum"]} if heated else {},
        "exterior": {},
        "reactions": {_FIRST_REACTIONS[key]: value for key, value in snapshot["reactions"].items()},
        "solvers": dict(zip(("velocity", "temperature"), snapshot["solvers"])),
        "control": {"age": snapshot["steps"], "older": None, "divergent": [], "rates": None, "record": record},
        "coupled": None,
        "coupled_steps_left": 0,
        "audit": None,
        "timetable": None,
        "change": 0.0,
    }
