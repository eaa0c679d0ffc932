"""Independent random streams from one seed, leaving the global generators alone."""

import secrets
import zlib

import numpy as np
import torch
from torch import Tensor

from torchnest._checks import integer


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


class Stream:
    """Random tensors for one purpose, the same on every device."""

    def __init__(self, seed: int, purpose: str, device: torch.device) -> None:
        self._rng = np.random.default_rng(derive(seed, purpose))
        self._device = device

    def normal(self, *shape: int) -> Tensor:
        return torch.as_tensor(self._rng.standard_normal(shape), device=self._device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.as_tensor(self._rng.integers(high, size=shape), device=self._device)

    def levels(self, n: int) -> Tensor:
        """Return the midpoints of n equal parts of (0, 1), in random order."""
        return (self.permutation(n).double() + 0.5) / n

    def choices(self, probabilities: Tensor, n: int) -> Tensor:
        """Draw n indices in random order. Each comes n times its probability, to within one."""
        indices = torch.searchsorted(probabilities.cumsum(0), self.levels(n))
        return indices.clamp_max(len(probabilities) - 1)

    def permutation(self, n: int) -> Tensor:
        return torch.as_tensor(self._rng.permutation(n), device=self._device)
