"""Checkpoints: the mesh, the fields, and all that a simulation needs to go on exactly as it would have.

The file is a NumPy archive without pickles. Its entry "index" is a JSON tree, in which {"array": name} stands for
another entry.
"""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfem_bq._version import __version__
from torchfem_bq.base.exceptions import InputError
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.mesh.topology import at_nodes
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.output.folder import CHECKPOINT
from torchfem_bq.output.migration import DEFAULTS, migrated, starting_defaults
from torchfem_bq.output.writing import replacing
from torchfem_bq.solvers.transient.integrator import Integrator
from torchfem_bq.solvers.transient.snapshots import renumbered

FORMAT = 3
_UNREADABLE = (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile)


def defaults_of(folder: Path) -> int:
    """The number of the release whose defaults the folder's run began with, or today's if it holds none."""
    with suppress(*_UNREADABLE), (folder / CHECKPOINT).open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return starting_defaults(json.loads(archive["index"].tobytes()))
    return DEFAULTS


def write(
    path: Path,
    state: Solution,
    snapshot: dict[str, Any] | None = None,
    marks: Sequence[torch.Tensor] = (),
    course: dict[str, Any] | None = None,
    output: dict[str, Any] | None = None,
) -> None:
    """`marks` are the cells of each round of bisection that led from the case's mesh to the state's.

    `course` is what a case's run wants to remember of its data, and `output` of what it has written and gathered.
    """
    rest = {"simulation": snapshot, "marks": list(marks), "course": course, "output": output}
    state.model.mesh.communicator.on_root(_write, path, state, state.gathered(), rest)


def _write(path: Path, state: Solution, fields: dict[str, Function], rest: dict[str, Any]) -> None:
    mesh = state.model.mesh.global_mesh
    arrays: dict[str, Any] = {}

    def stored(tensor: torch.Tensor) -> dict[str, str]:
        arrays[f"a{len(arrays)}"] = tensor.detach().cpu().numpy()
        return {"array": f"a{len(arrays) - 1}"}

    tree = {
        "format": FORMAT,
        "version": __version__,
        "time": state.time,
        "mesh": {key: getattr(mesh, key) for key in ("points", "cells", "cell_type", "periodic", "axisymmetric")},
        "method": _method(state.model),
        "scalars": list(state.model.reader.scalars),
        "fluid_cells": state.model.materials.global_fluid if state.model.materials.solids else None,
        "fields": {name: _field(field) for name, field in fields.items()},
        **rest,
    }
    index = np.frombuffer(json.dumps(tree, default=stored).encode(), np.uint8)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, index=index, **arrays)


def _field(field: Function) -> dict[str, Any]:
    element = field.space.element
    space: dict[str, Any] = {"degree": element.degree, "enriched": element.enriched, "broken": field.space.broken}
    if field.space.copies is not None:
        space["copies"] = field.space.copies.to(torch.int8)
    return {"space": space, "coefficients": field.coefficients, "in_fluid": field.support is not None}


def _method(model: Model) -> dict[str, Any]:
    element = model.momentum.space.element
    return {
        "scheme": model.method.scheme,
        "degree": element.degree,
        "enriched": element.enriched,
        "heated": bool(model.heat),
    }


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
        return cls(path, migrated(tree))

    @property
    def time(self) -> float:
        return self.tree["time"]

    @property
    def course(self) -> dict[str, Any] | None:
        return self.tree["course"]

    @property
    def output(self) -> dict[str, Any]:
        return self.tree.get("output") or {}

    @property
    def transient(self) -> bool:
        return self.tree["simulation"] is not None

    @property
    def marks(self) -> list[torch.Tensor]:
        return self.tree.get("marks", [])

    def fields(self, device: torch.device) -> dict[str, Function]:
        """The fields on the checkpoint's own mesh."""
        saved = self.tree["mesh"]
        periodic = tuple(map(tuple, saved["periodic"]))
        mesh = Triangulation(**saved | {"periodic": periodic}).to(device)
        fields = {}
        for name, field in self.tree["fields"].items():
            support = self.tree["fluid_cells"].to(device) if field.get("in_fluid") else None
            fields[name] = Function(Space(mesh, **field["space"]), field["coefficients"].to(device), support)
        return fields

    def state(self, model: Model) -> Solution:
        """The fields in `model`, whose mesh and spaces must be the checkpoint's."""
        if change := next(self._changes(model), None):
            raise InputError(f"cannot go on from {self.path}: {change}. To carry the fields over, use [initial] from")
        fields = {}
        sources = self.sources(model)
        for name, equation in model.fields.items():
            values = self.tree["fields"].get(name, {}).get("coefficients")
            values = values[:, sources[name]] if name in sources else values
            index_map = equation.space.index_map
            # The pressure of dg is stored in a finer space than the solver's.
            if values is not None and index_map.total == values.shape[1]:
                fields[name] = equation.function(values[:, index_map.ids.cpu()].to(model.mesh.points))
        return Solution(model, self.tree["time"], fields)

    def restore(self, integrator: Integrator, *, audit: bool = True, settled: bool = False) -> None:
        """Without the `audit`, the budgets count from here. If `settled`, a steady run takes no more steps."""
        self.state(integrator.model)
        if not self.transient:
            raise InputError(f"{self.path} holds a steady state, not a run in time: start from it with [initial] from")
        dropped = [key for key, kept in (("audit", audit), ("settled", settled)) if not kept]
        snapshot = renumbered(self.tree["simulation"], self.sources(integrator.model))
        integrator.restore(snapshot | dict.fromkeys(dropped))

    def sources(self, model: Model) -> dict[str, torch.Tensor]:
        """For each field that plates cut otherwise than they did, the stored coefficient that each one comes from."""
        sources = {}
        for name, field in self.tree["fields"].items():
            if name not in model.fields:
                continue
            space = model.fields[name].space
            if space.copies is None and "copies" not in field["space"]:
                continue
            whole = space.global_space
            stored = Space(whole.mesh, **field["space"])
            if stored.dofs.shape == whole.dofs.shape and not stored.dofs.equal(whole.dofs):
                sources[name] = at_nodes(whole.dofs, stored.dofs).cpu()
        return sources

    def _changes(self, model: Model) -> Iterator[str]:
        """How the model differs from the checkpoint's. Each comparison relies on those before it."""
        for key, now in _method(model).items():
            if (before := self.tree["method"][key]) != now:
                name = "the presence of fluid.diffusivity" if key == "heated" else f"method.{key}"
                yield f"{name} has changed from {before} to {now}"
        if sorted(self.tree["scalars"]) != sorted(model.reader.scalars):
            yield f"the scalars have changed from {self.tree['scalars']} to {list(model.reader.scalars)}"
        for name, scalar in model.scalars.items():
            if self.tree["fields"][name]["space"]["enriched"] != scalar.space.element.enriched:
                yield f"method.enriched has changed for the field {name!r}"
        saved = self.tree["mesh"]
        mesh = model.mesh.global_mesh.to("cpu")
        if saved["cells"].shape != mesh.cells.shape:
            sizes = (f"{len(cells):,} cells of {cells.shape[1]} nodes" for cells in (saved["cells"], mesh.cells))
            yield f"the mesh has changed from {' to '.join(sizes)}"
        sides = [[side.tolist() for pair in pairs for side in pair] for pairs in (saved["periodic"], mesh.periodic)]
        if not torch.equal(saved["cells"], mesh.cells) or sides[0] != sides[1]:
            yield "the mesh has changed: its cells are connected differently"
        if saved.get("axisymmetric", False) != mesh.axisymmetric:
            yield "the mesh has changed: only one of the two is axisymmetric"
        single = torch.float32 in (saved["points"].dtype, mesh.points.dtype)
        if (saved["points"] - mesh.points).abs().max() > (1e-6 if single else 1e-12) * mesh.points.abs().max():
            yield "the mesh has changed: its points have moved"
        fluid = self.tree["fluid_cells"]
        if not (model.materials.global_fluid.cpu() == (True if fluid is None else fluid)).all():
            yield "other cells are solid now"
