"""Which devices have kernels, and which of those have proved equal to their twins in torch."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import notice
from torchfem_bq.codegen.cuda.runtime import Runtime
from torchfem_bq.codegen.cuda.source import Program
from torchfem_bq.codegen.launch import RECORDER

RUNTIMES: dict[str, Callable[[torch.device], Runtime]] = {"cuda": Runtime}  # by the type of device
_ROUNDING = {torch.float32: 1e-4, torch.float64: 1e-10}  # of a result's largest entry
_FALLBACK = "The run goes on with torch operations, which are slower. See `torchfem-bq doctor --device cuda`"

Trial = Callable[[], tuple[Sequence[Tensor], Sequence[Tensor]]]  # It gives a kernel's results, and its twin's.


@dataclass(eq=False)
class Examination:
    """While there is one, all kernels are tried anew, on the CPU too.

    Attributes:
        faults: By kernel, what is wrong with it, or None.
        programs: By kernel, what writes it for CUDA.
    """

    faults: dict[str, str | None] = field(default_factory=dict)
    programs: dict[str, Callable[[], Program]] = field(default_factory=dict)
    verdicts: dict[Hashable, bool] = field(default_factory=dict)


EXAMINATION: ContextVar[Examination | None] = ContextVar("examination", default=None)
FUSING = ContextVar("fusing", default=False)  # whether a GPU takes pointwise kernels. The CPU always does.
REVERSING = ContextVar("reversing", default=False)  # whether kernels serve autograd too, in its reverse mode alone
_verdicts: dict[Hashable, bool] = {}


@cache
def runtime_of(device: torch.device) -> Runtime | None:
    """That of a GPU, if it can have kernels."""
    if device.type not in RUNTIMES:
        return None
    try:
        return RUNTIMES[device.type](device)
    except Exception as error:  # Bindings, drivers and their loaders each fail in their own way.
        text = f"{device} has no fused kernels, which need the package cuda-bindings and NVIDIA's driver ({error})"
        notice(f"{text}. {_FALLBACK}")
        return None


def trusted(
    device: torch.device,
    key: Hashable,
    name: Callable[[], str],
    trial: Trial,
    program: Callable[[], Program] | None = None,
    tolerance: float | None = None,
) -> bool:
    """Whether the kernel or the graph with this `key` has passed its `trial`, which is made once.

    Ranks may come to it at different times, so it must send no messages.
    """
    examination = EXAMINATION.get()
    if examination is None and device.type == "cpu":
        return True
    verdicts = examination.verdicts if examination else _verdicts
    if (device, key) not in verdicts:
        recorder = RECORDER.get()
        with recorder.suspended() if recorder else nullcontext():
            fault = _fault(trial, tolerance)
        verdicts[device, key] = fault is None
        if examination:
            label = name()
            label = label.replace("torch.", "")
            if variants := sum(each.startswith(label) for each in examination.faults):
                label += f", variant {variants + 1}"
            examination.faults[label] = fault
            examination.programs |= {label: program} if program else {}
        elif fault:
            notice(f"on {device}, {name()} {fault}. {_FALLBACK}")
    return verdicts[device, key]


def noise_like(tensor: Tensor, seed: int) -> Tensor:
    """Numbers between 0.5 and 1.5, since a run's first data are often zero and would hide a fault."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return (torch.rand(tensor.shape, dtype=tensor.dtype, generator=generator, device="cpu") + 0.5).to(tensor.device)


@torch.no_grad()
def _fault(trial: Trial, tolerance: float | None) -> str | None:
    try:
        for found, expected in zip(*trial(), strict=True):
            limit = (tolerance or _ROUNDING[found.dtype]) * expected.nan_to_num(0, 0, 0).abs().max()
            same = (found == expected) | (found.isnan() & expected.isnan())
            if not (same | ((found - expected).abs() <= limit)).all():
                return "differs from its twin in torch"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return f"has failed ({error})"
    return None
