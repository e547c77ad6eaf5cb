"""Checkpoints: the mesh, the fields, and all that a simulation needs to go on exactly as it would have.

The file is a NumPy archive without pickles. Its entry "index" is a JSON tree, in which {"array": name} stands for
another entry.
"""

import json
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfem_bq._version import __version__
from torchfem_bq.exceptions import InputError, concerning
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.mesh.mesh import Mesh
from torchfem_bq.output.folder import CHECKPOINT, replacing
from torchfem_bq.solvers.simulation import Simulation

FORMAT = 2
_UNREADABLE = (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile)
_FIELDS = ("velocity", "pressure", "temperature")


def save_checkpoint(simulation: Simulation, path: str | PathLike[str]) -> None:
    """Write a checkpoint. An earlier file at `path` stays whole until the new one is."""
    write(Path(path), simulation.state, simulation.snapshot())


def restore_checkpoint(simulation: Simulation, path: str | PathLike[str]) -> None:
    """Put a simulation where a checkpoint, or a run folder's, left off. It must have the same mesh and spaces."""
    Checkpoint.read(Path(path)).restore(simulation)


def began_with_first_defaults(folder: Path) -> bool:
    """Whether the folder holds a run of the first release, or one that has gone on from such a run."""
    with suppress(*_UNREADABLE), (folder / CHECKPOINT).open("rb") as file, np.load(file, allow_pickle=False) as archive:
        index = json.loads(archive["index"].tobytes())
        return index["format"] == 1 or index["course"]["first_defaults"]
    return False


def write(
    path: Path,
    state: State,
    snapshot: dict[str, Any] | None = None,
    marks: Sequence[torch.Tensor] = (),
    course: dict[str, Any] | None = None,
) -> None:
    """`marks` are the cells of each round of bisection that led from the case's mesh to the state's.

    `course` is what a case's run wants to remember, in JSON's types.
    """
    rest = {"simulation": snapshot, "marks": list(marks), "course": course}
    state.flow.mesh.team.lead(_write, path, state, state.gathered(), rest)


def _write(path: Path, state: State, fields: dict[str, Field], rest: dict[str, Any]) -> None:
    mesh = state.flow.mesh.whole
    arrays: dict[str, Any] = {}

    def stored(tensor: torch.Tensor) -> dict[str, str]:
        arrays[f"a{len(arrays)}"] = tensor.detach().cpu().numpy()
        return {"array": f"a{len(arrays) - 1}"}

    tree = {
        "format": FORMAT,
        "version": __version__,
        "time": state.time,
        "mesh": {"points": mesh.points, "cells": mesh.cells, "cell_type": mesh.cell_type, "periodic": mesh.periodic},
        "method": _method(state.flow),
        "fields": {name: _field(field) for name, field in fields.items()},
        **rest,
    }
    index = np.frombuffer(json.dumps(tree, default=stored).encode(), np.uint8)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, index=index, **arrays)


def _field(field: Field) -> dict[str, Any]:
    element = field.space.element
    space = {"degree": element.degree, "enriched": element.enriched, "broken": field.space.broken}
    return {"space": space, "coefficients": field.coefficients}


def _method(flow: Flow) -> dict[str, Any]:
    element = flow.space.element
    return {
        "scheme": flow.method.scheme,
        "degree": element.degree,
        "enriched": element.enriched,
        "heated": bool(flow.heat),
    }


def _migrated(tree: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no course, and nothing of coupled steps, error control or the audit."""
    if tree["format"] > 1:
        return tree
    if snapshot := tree["simulation"]:
        record: dict[str, Any] = {"peaks": {}, "errors": {}, "changes": {}}
        control: dict[str, Any] = {"older": None, "divergent": [], "rates": None}
        control |= {"age": snapshot["steps"], "record": record}
        snapshot |= {"control": control, "coupled": None, "staying": 0, "audit": None, "timetable": None, "change": 0.0}
    return tree | {"course": None}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    path: Path
    tree: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        path = path / CHECKPOINT if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"there is no checkpoint {path}")
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                index = archive["index"].tobytes()
                if (number := json.loads(index)["format"]) > FORMAT:
                    raise InputError(
                        f"{path} has format {number}, and this version reads up to {FORMAT}: upgrade torchfem-bq"
                    )
                tree = json.loads(index, object_hook=lambda d: torch.tensor(archive[d["array"]]) if "array" in d else d)
        except InputError:
            raise
        except _UNREADABLE:
            raise InputError(f"{path} is damaged, or is not a checkpoint") from None
        return cls(path, _migrated(tree))

    @property
    def time(self) -> float:
        return self.tree["time"]

    @property
    def course(self) -> dict[str, Any] | None:
        return self.tree["course"]

    @property
    def transient(self) -> bool:
        return self.tree["simulation"] is not None

    @property
    def marks(self) -> list[torch.Tensor]:
        return self.tree.get("marks", [])

    def fields(self, device: torch.device) -> dict[str, Field]:
        """The fields on the checkpoint's own mesh."""
        saved = self.tree["mesh"]
        mesh = Mesh(saved["points"], saved["cells"], saved["cell_type"], periodic=tuple(map(tuple, saved["periodic"])))
        mesh = mesh.to(device)
        return {
            name: Field(Space(mesh, **field["space"]), field["coefficients"].to(device))
            for name, field in self.tree["fields"].items()
        }

    def state(self, flow: Flow) -> State:
        """The fields in `flow`, whose mesh and spaces must be the checkpoint's."""
        with concerning(f"cannot go on from {self.path}"):
            self._check(flow)
        spaces = (flow.space, flow.pressure_basis.space, flow.heat.basis.space if flow.heat else None)
        saved = [self.tree["fields"].get(name, {}).get("coefficients") for name in _FIELDS]
        u, p, theta = (
            Field(space, values[:, space.sharing.ids.cpu()].to(flow.mesh.points))
            if space and values is not None and space.sharing.total == values.shape[1]
            else None
            for space, values in zip(spaces, saved)
        )
        assert u is not None
        return State(flow, self.tree["time"], u, p, theta)

    def restore(self, simulation: Simulation, *, audit: bool = True) -> None:
        """Without the `audit`, the budgets count from here."""
        self.state(simulation.flow)
        if not self.transient:
            raise InputError(f"{self.path} holds a steady state, not a run in time: start from it with [initial] from")
        simulation.restore(self.tree["simulation"] | ({} if audit else {"audit": None}))

    def _check(self, flow: Flow) -> None:
        advice = "To carry the fields over, use [initial] from"
        for key, now in _method(flow).items():
            if (before := self.tree["method"][key]) != now:
                name = "the presence of fluid.diffusivity" if key == "heated" else f"method.{key}"
                raise InputError(f"{name} has changed from {before} to {now}. {advice}")
        saved, mesh = self.tree["mesh"], flow.mesh.whole.to("cpu")
        if saved["cells"].shape != mesh.cells.shape:
            sizes = (f"{len(cells):,} cells of {cells.shape[1]} nodes" for cells in (saved["cells"], mesh.cells))
            raise InputError(f"the mesh has changed from {' to '.join(sizes)}. {advice}")
        pairs = [(a.tolist(), b.tolist()) for a, b in mesh.periodic]
        if (
            not torch.equal(saved["cells"], mesh.cells)
            or [(a.tolist(), b.tolist()) for a, b in saved["periodic"]] != pairs
        ):
            raise InputError(f"the mesh has changed: its cells are connected differently. {advice}")
        single = torch.float32 in (saved["points"].dtype, mesh.points.dtype)
        if (saved["points"] - mesh.points).abs().max() > (1e-6 if single else 1e-12) * mesh.points.abs().max():
            raise InputError(f"the mesh has changed: its points have moved. {advice}")
