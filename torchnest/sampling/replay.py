"""Whether a checkpoint's blocks are of this simulator, which draws a few of them again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchnest.samples import Samples
from torchnest.sampling.blocks import Block, Job, Outcome

# Chosen: what another processor's rounding may change, as a share of the values' spread and size.
_OF_SPREAD = 1e-5
_OF_SIZE = {torch.float32: 1e-6, torch.float64: 1e-12}

_SHARE = 0.04  # Cost: of the stored samples, what is replayed beyond the blocks that always are,
_SHARE_IF_CHANGED = 0.15  # and where the simulator's fingerprint has changed.
_TRIES = 200  # Cost: the samples in which rare noise that ignores the seed may show itself,
_TRIED_SHARE = 0.05  # but no more than this share of those stored.

Stored = list[tuple[Job, Block]]


def is_the_same(stored: Stored, draw: Callable[[Job], Outcome], has_changed: bool) -> bool | None:
    """Whether ``draw`` gives the ``stored`` blocks; or None if it could not be expected to."""
    y = torch.cat([block.samples.y.flatten() for _, block in stored])
    finite = y[y.isfinite()]
    spread = finite.max() - finite.min() if len(finite) else y.new_zeros(())

    def agree(a: Block, b: Block) -> bool:
        return _agree(a.samples, b.samples, spread)

    verdict: bool | None = True
    for job, block in _most_telling(stored, has_changed):
        again = draw(job)
        if again.error and not block.failure:
            raise again.error
        if agree(again.block, block):
            continue
        if again.used_globals and not (again.block.is_sole and block.is_sole):
            return None
        tries = math.ceil(min(_TRIES, _TRIED_SHARE * len(y)) / (job.n * job.m))
        repeats_itself = all(agree(draw(job).block, again.block) for _ in range(tries))
        if not repeats_itself:
            return None
        if again.block.samples.y.any():
            return False
        verdict = None  # a rare loss is mostly 0, seeded or not, so another block must tell
    return verdict


def _most_telling(stored: Stored, has_changed: bool) -> Stored:
    """The blocks at the extremes, where a changed cap, floor or rare branch would show."""
    stored = [(job, block) for job, block in stored if not block.failure] or stored
    samples = [block.samples for _, block in stored]

    def extremes(tables: list[Tensor]) -> list[int]:
        """For each column, the block that has its highest entry, and that with its lowest."""
        signed = (torch.stack([table, -table], -1).flatten(1) for table in tables)
        tops = torch.stack([table.nan_to_num(-math.inf).amax(0) for table in signed])
        return tops.argmax(0).tolist()

    def of_the_last_round() -> Iterator[int]:
        """It was drawn where the heads look."""
        if last := max(job.origin for job, _ in stored):
            places = [k for k, (job, _) in enumerate(stored) if job.origin == last]
            yield from (places[k] for k in extremes([averages[k] for k in places]))

    averages = [each.y.nanmean(1, keepdim=True) for each in samples]
    highest, lowest = extremes([each.y.reshape(-1, 1) for each in samples])
    focused = list(of_the_last_round())
    others = [lowest, *focused, *extremes(averages)]
    chosen = dict.fromkeys([highest, *focused[:1], *(others if has_changed else ())])
    sizes = [each.y.numel() for each in samples]
    allowed = (_SHARE_IF_CHANGED if has_changed else _SHARE) * sum(sizes)
    for k in [*others, *extremes([each.x for each in samples])]:
        if sum(sizes[j] for j in {*chosen, k}) <= allowed:
            chosen[k] = None
    return [stored[k] for k in chosen]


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
