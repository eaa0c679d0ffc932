"""Which device does what: a fit needs float64, and a simulator runs where it lives."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from torchnest._runtime import seeding
from torchnest._runtime.calls import call
from torchnest._runtime.global_rng import seeded_globals

CPU = torch.device("cpu")


def default_device() -> torch.device:
    """Where this thread makes a tensor whose device is not given."""
    return torch.empty(0).device


def has_float64(device: torch.device) -> bool:
    if device == CPU:
        return True
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:  # how Apple's MPS refuses
        return False
    return True


def simulator_device(
    simulator: Any, estimator_device: torch.device | None, table: Any = None
) -> torch.device:
    """Check a simulator, and choose the device of the generator and the scenarios that it gets.

    A ``table`` of scenarios takes the place of its ``outer``.
    """
    needed = ("outer", "inner") if table is None else ("inner",)
    methods = [getattr(simulator, name, None) for name in needed]
    if isinstance(simulator, type) or not all(map(callable, methods)):
        remedy = "wrap a function of one scenario in tn.simulators.from_function"
        if isinstance(simulator, type):
            remedy = f"that is a class, so pass {simulator.__name__}()"
        elif callable(methods[-1]):
            remedy = "add outer, or pass a table as scenarios= (--scenarios)"
        raise TypeError(
            "simulator must be an object with the methods outer(n, generator) and "
            f"inner(x, m, generator), got {simulator!r}; {remedy}"
        )
    if tensors := _tensors(simulator):
        device = tensors[0].device
        if not has_float64(device):
            raise TypeError(
                f"the simulator is on {device}, which has no float64, and its scenarios need it; "
                "pass simulator.cpu()"
            )
        return device
    if isinstance(table, Tensor) and table.is_cuda:
        return table.device
    for device in dict.fromkeys([estimator_device or CPU, default_device()]):
        if device == CPU or device.type == "meta" or not has_float64(device):
            continue
        # ``inner`` may need an attribute that is on the device, even if ``outer`` does not.
        holds_tensors = any(tensor.device == device for tensor in held_tensors(simulator))
        if holds_tensors or _draws_on(simulator, device):
            return device
    return CPU


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, nn.Module):
        return [*value.buffers(), *value.parameters()]
    return [value] if isinstance(value, Tensor) else []


def held_tensors(simulator: Any) -> list[Tensor]:
    """The tensors of a simulator, and those of the modules among its attributes."""
    attributes = getattr(simulator, "__dict__", {}).values()
    return [tensor for value in (simulator, *attributes) for tensor in _tensors(value)]


@torch.no_grad()
def _draws_on(simulator: Any, device: torch.device) -> bool:
    """Whether ``outer`` returns scenarios on the device, when given a generator there."""
    generator = seeding.generator(0, device)
    try:
        with seeded_globals(0, takes_turns=True):
            x = call(simulator.outer, 2, generator=generator)
    except Exception:  # a fault that is not the device's will show again on the CPU
        return False
    return isinstance(x, Tensor) and x.device == device
