"""A user's kernel, whose tuned parameters are stored and whose code is passed again."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchnest.models.any_kernel import matrix, own_copy

# A few values of the kernel are stored, since two kernels can have the same names for their state.
_CHECKED_ROWS = 16
_ROUNDING = 1e-6  # of the largest value; a rough kernel magnifies the rounding of a distance


@torch.no_grad()
def pack_kernel(kernel: Kernel, x: Tensor) -> dict[str, Any]:
    """The record of a kernel that was tuned on the scenarios x."""
    x = x[:_CHECKED_ROWS].clone()
    state = dict(kernel.state_dict())
    return {"kind": "tuned kernel", "state": state, "x": x, "values": matrix(kernel, x, x)}


def given_kernel(code: Any) -> Kernel:
    """The kernel that the user has passed again."""
    if not isinstance(code, Kernel):
        raise ValueError(
            "this fit used your own kernel, which is not stored with it; pass it again, as "
            "load(path, kernel=...), or as the estimator's method=KRR(kernel=...)"
        )
    return code


@torch.no_grad()
def unpack_kernel(record: dict[str, Any], code: Any, device: torch.device | None) -> Kernel:
    """A copy of the user's kernel, with the stored parameters."""
    x, values = (record[name].to(device or record[name].device) for name in ("x", "values"))
    kernel = own_copy(given_kernel(code), x)
    message = "this is not the kernel that was fitted; build it just as it was built for the fit"
    try:
        kernel.load_state_dict(dict(record["state"]))
    except RuntimeError as error:
        raise ValueError(f"{message}. {error}") from None
    if (matrix(kernel, x, x) - values).abs().max() > _ROUNDING * values.abs().max():
        raise ValueError(message)
    return kernel
