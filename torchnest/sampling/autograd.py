"""Autograd for a simulator that takes gradients of its own, as a delta hedge or a calibration does.

A method is first called without autograd, because a graph would cost an ordinary network time and
memory. If that gives nothing, it is tried with autograd, on the same seed. The first way that works
is kept for all later calls, so later failures are not tried twice.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from torchnest._runtime.devices import held_tensors

_LOCK = threading.RLock()


@contextmanager
def enabled(simulator: Any) -> Iterator[None]:
    """Turn autograd on, and leave the ``grad`` of each of the simulator's parameters as it was.

    A ``backward`` would otherwise add to the gradients of a training job. Threads share the
    parameters, so they take turns if there are any.
    """
    parameters = [each for each in held_tensors(simulator) if each.requires_grad and each.is_leaf]
    with _LOCK if parameters else nullcontext(), torch.enable_grad():
        grads = [each.grad for each in parameters]
        try:
            for each in parameters:
                each.grad = None
            yield
        finally:
            for each, grad in zip(parameters, grads, strict=True):
                each.grad = grad
