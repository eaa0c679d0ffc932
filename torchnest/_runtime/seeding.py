"""Independent random streams from one seed, leaving the global generators alone."""

import math
import secrets
import zlib

import numpy as np
import torch
from torch import Tensor

from torchnest._checks import integer

_LARGE = 2**17  # Cost: NumPy takes about a millisecond for so many numbers.


def resolve(seed: int | None) -> int:
    """Check a user's seed or, if there is none, draw one that a result can report."""
    return secrets.randbits(32) if seed is None else integer("seed", seed, 0)


def derive(seed: int, purpose: str, *index: int) -> int:
    """Derive an independent 63-bit seed for one purpose.

    Its low bits are well mixed too, since torch's CPU generator keeps only 32 of them.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), *index))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def generator(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def running_sums(values: Tensor) -> Tensor:
    """``values.cumsum(-1)``, with the same rounding in every call, for sums that decide something.

    CUDA adds up a single long row in an order that varies. Each of several rows has a fixed order.
    """
    if values.device.type == "cpu" or values.numel() > values.shape[-1]:
        return values.cumsum(-1)
    return torch.stack([values, values]).cumsum(-1)[0]


class Stream:
    """Random tensors for one purpose.

    Permutations and small tensors are the same on every device, so a seed orders rows in one way.
    A large tensor for a GPU is drawn there, since the CPU would take far longer than its use does.
    """

    def __init__(self, seed: int, purpose: str, device: torch.device) -> None:
        self._rng = np.random.default_rng(derive(seed, purpose))
        self._device = device

    def normal(self, *shape: int) -> Tensor:
        if there := self._on_device(shape):
            return torch.randn(shape, generator=there, dtype=torch.float64, device=self._device)
        return torch.as_tensor(self._rng.standard_normal(shape), device=self._device)

    def integers(self, high: int, *shape: int) -> Tensor:
        if there := self._on_device(shape):
            return torch.randint(high, shape, generator=there, device=self._device)
        return torch.as_tensor(self._rng.integers(high, size=shape), device=self._device)

    def levels(self, n: int) -> Tensor:
        """Return the midpoints of n equal parts of (0, 1), in random order."""
        return (self.permutation(n).double() + 0.5) / n

    def choices(self, probabilities: Tensor, n: int) -> Tensor:
        """Draw n indices in random order. Each comes n times its probability, to within one."""
        indices = torch.searchsorted(running_sums(probabilities), self.levels(n))
        return indices.clamp_max(len(probabilities) - 1)

    def permutation(self, n: int) -> Tensor:
        return torch.as_tensor(self._rng.permutation(n), device=self._device)

    def _on_device(self, shape: tuple[int, ...]) -> torch.Generator | None:
        """A generator on the device, if a tensor of this shape is to be drawn there."""
        if self._device.type == "cpu" or math.prod(shape) < _LARGE:
            return None
        return generator(int(self._rng.integers(2**63)), self._device)
