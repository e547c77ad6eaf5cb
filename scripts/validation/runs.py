"""Runs of shipped cases, each made once."""

import hashlib
import json
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyvista

import torchfem_bq as bq


@dataclass(frozen=True)
class Run:
    """`run[key]` is an entry of its summary."""

    folder: Path
    summary: dict[str, Any]

    @classmethod
    def of(cls, flow: bq.Flow, began: float) -> "Run":
        """For work in Python that `began` at that reading of `time.perf_counter`, and has just ended."""
        seconds = {"setup": time.perf_counter() - began, "step": 0}
        return cls(Path(), {"cells": len(flow.mesh.cells), "unknowns": flow.unknowns, "steps": 0, "seconds": seconds})

    def __getitem__(self, key: str) -> Any:
        return self.summary[key]

    @property
    def seconds(self) -> float:
        return self["seconds"]["setup"] + self["steps"] * self["seconds"]["step"]

    def table(self, name: str) -> np.ndarray:
        return np.genfromtxt(self.folder / f"{name}.csv", delimiter=",", names=True)

    def grid(self) -> Any:
        """The last field file."""
        return self.grids(last=1)[0]

    def grids(self, last: int) -> list[Any]:
        """So many of the `last` field files."""
        return [pyvista.read(path) for path in sorted((self.folder / "fields").glob("*.vtu"))[-last:]]


@dataclass(frozen=True)
class Runs:
    folder: Path
    device: str

    def __call__(self, case: str, **settings: Any) -> Run:
        """`time__end=4` stands for the setting `time.end`."""
        settings = {key.replace("__", "."): value for key, value in settings.items()}
        out = self.folder / f"{case}-{hashlib.sha256(repr(sorted(settings.items())).encode()).hexdigest()[:8]}"
        summary = json.loads((out / "summary.json").read_text()) if (out / "summary.json").exists() else {}
        if summary.get("status") != "finished":
            print(case, *(f"{key}={value}" for key, value in settings.items()), file=sys.stderr, flush=True)
            settings["output.pictures"] = False
            summary = bq.run_case(case, settings, out=out, device=self.device, resume=True, quiet=True)
        return Run(out, summary)
