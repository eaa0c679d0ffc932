"""Which device does what: a fit needs float64, and a simulator runs where it lives."""

from __future__ import annotations

import torch

CPU = torch.device("cpu")


def has_float64(device: torch.device) -> bool:
    if device == CPU:
        return True
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:  # how Apple's MPS refuses
        return False
    return True
