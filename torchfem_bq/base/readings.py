"""Numbers that the host needs from a device. A look waits for all queued work, so one look should bring many."""

from collections.abc import Mapping
from itertools import islice

import torch
from torch import Tensor


def read(tensors: Mapping[str, Tensor]) -> dict[str, list[float]]:
    """The entries of each."""
    vectors = {name: each.detach().reshape(-1) for name, each in tensors.items()}
    away = [each for each in vectors.values() if not each.is_cpu]
    numbers = iter(torch.cat(away).tolist() if away else ())
    return {name: each.tolist() if each.is_cpu else list(islice(numbers, len(each))) for name, each in vectors.items()}
