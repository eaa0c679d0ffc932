"""Whether a checkpoint's blocks are of this simulator, which draws one or two of them again."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnest.samples import Samples
from torchnest.sampling.blocks import Block, Job, Outcome

# Chosen: what another processor's rounding may change, as a share of the values' spread and size.
_OF_SPREAD = 1e-5
_OF_SIZE = {torch.float32: 1e-6, torch.float64: 1e-12}

_MANY_BLOCKS = 64  # Cost: of so many, a second is replayed.
_TRIES = 200  # Cost: the samples in which rare noise that ignores the seed may show itself,
_TRIED_SHARE = 0.05  # but no more than this share of those stored.

Stored = list[tuple[Job, Block]]


def is_the_same(stored: Stored, draw: Callable[[Job], Outcome]) -> bool | None:
    """Whether ``draw`` gives the ``stored`` blocks; or None if it could not be expected to."""
    y = torch.cat([block.samples.y.flatten() for _, block in stored])
    finite = y[y.isfinite()]
    spread = finite.max() - finite.min() if len(finite) else y.new_zeros(())

    def agree(a: Block, b: Block) -> bool:
        return _agree(a.samples, b.samples, spread)

    for job, block in _most_telling(stored):
        again = draw(job)
        if again.error and not block.failure:
            raise again.error
        if agree(again.block, block):
            continue
        if again.used_globals and not (again.block.is_sole and block.is_sole):
            return None
        tries = math.ceil(min(_TRIES, _TRIED_SHARE * len(y)) / (job.n * job.m))
        repeats_itself = all(agree(draw(job).block, again.block) for _ in range(tries))
        # A rare loss is mostly 0, seeded or not.
        return False if repeats_itself and again.block.samples.y.any() else None
    return True


def _most_telling(stored: Stored) -> Stored:
    """The blocks with the highest sample and the lowest, as a changed cap or floor shows there."""
    whole = [(job, block) for job, block in stored if not block.failure] or stored
    plain = [(job, block) for job, block in whole if job.is_plain_start] or whole

    def furthest(side: int) -> tuple[Job, Block]:
        reach = [(side * block.samples.y).nan_to_num(-math.inf).max() for _, block in plain]
        return plain[int(torch.stack(reach).argmax())]

    return [furthest(1), furthest(-1)] if len(stored) >= _MANY_BLOCKS else [furthest(1)]


def _agree(a: Samples, b: Samples, spread: Tensor) -> bool:
    """In all samples that failed in neither. ``spread`` is that of y."""
    if not _are_close(a.x, b.x):
        return False
    both = ~(a.y.isnan().cpu() | b.y.isnan().cpu())
    if not both.any():
        return True
    if a.controls is None or b.controls is None:
        has_same_controls = a.controls is b.controls
    else:
        has_same_controls = _are_close(a.controls.cpu()[both], b.controls.cpu()[both])
    ours = a.parts or {}
    theirs = b.parts or {}
    if not has_same_controls or ours.keys() != theirs.keys():
        return False
    pairs = [(a.y, b.y), *((ours[name], theirs[name]) for name in ours)]
    return all(_are_close(y.cpu()[both], other.cpu()[both], spread.cpu()) for y, other in pairs)


def _are_close(a: Tensor, b: Tensor, spread: Tensor | None = None) -> bool:
    if a.shape != b.shape:
        return False
    if spread is None:  # each input and each control has units of its own
        spread = b.amax(0) - b.amin(0)
    dtype = torch.float32 if b.float().double().equal(b) else torch.float64
    gap = (a.to(b.device) - b).abs()
    return bool((gap <= _OF_SPREAD * spread + _OF_SIZE[dtype] * b.abs()).all())
