"""Whether a checkpoint's blocks are of this simulator, which draws one of them again."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchnest.samples import Samples
from torchnest.sampling.blocks import Block, Job, Outcome

# Chosen: what another processor's rounding may change, as a share of the values' spread and size.
_OF_SPREAD = 1e-5
_OF_SIZE = {torch.float32: 1e-6, torch.float64: 1e-12}


def most_telling(stored: list[tuple[Job, Block]]) -> tuple[Job, Block] | None:
    """The block of new scenarios with the most extreme sample, as a changed limit shows there."""
    whole = [(job, block) for job, block in stored if not block.failure]
    if not (whole := [pair for pair in whole if pair[0].is_plain_start] or whole):
        return None
    median = torch.cat([block.samples.y.flatten() for _, block in whole]).median()
    return max(whole, key=lambda pair: (pair[1].samples.y - median).abs().max().item())


def is_the_same(stored: Block, draw: Callable[[], Outcome]) -> bool | None:
    """Whether ``draw`` gives the ``stored`` block; or None if it could not be expected to."""
    first = draw()
    if _agree(first.block.samples, stored.samples):
        return True
    if first.used_globals and not (first.block.is_sole and stored.is_sole):
        return None
    return False if _agree(draw().block.samples, first.block.samples) else None


def _agree(a: Samples, b: Samples) -> bool:
    return all(map(_are_close, (a.x, a.y, a.controls), (b.x, b.y, b.controls)))


def _are_close(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    if a.shape != b.shape:
        return False
    a = a.to(b.device)
    # Each input and each control has units of its own.
    low, high = b.flatten(0, -2).aminmax(dim=0)
    dtype = torch.float32 if b.float().double().equal(b) else torch.float64
    return bool(((a - b).abs() <= _OF_SPREAD * (high - low) + _OF_SIZE[dtype] * b.abs()).all())
