"""Whether a checkpoint's blocks came from this simulator, which draws a few of them again."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate
from operator import methodcaller

import torch
from torch import Tensor

from torchnest.sampling.blocks import Block
from torchnest.sampling.executors import Workers

# Chosen: what another processor's rounding may change, as a share of the values' spread and size.
_OF_SPREAD = 1e-5
_OF_SIZE = {torch.float32: 1e-6, torch.float64: 1e-12}

_SHARE = 0.04  # Cost: the share of the stored samples that is drawn again.
_SHARE_IF_CHANGED = 0.15  # Cost: that share, if an attribute of the simulator has changed.
# Cost: where blocks are large, so many of them are drawn again whatever their share.
_BLOCKS = 2
_BLOCKS_IF_CHANGED = 6  # which is enough for all the extremes of the loss
_TRIES = 200  # Cost: the samples in which rare noise that ignores the seed may show itself.
_TRIED_SHARE = 0.05  # Cost: the most that those may be, as a share of the stored samples.


def gives_the_same(stored: list[Block], workers: Workers, has_changed: bool) -> bool | None:
    """Whether the simulator draws the ``stored`` blocks again, or None if it cannot repeat itself.

    Args:
        stored: The blocks of the checkpoint.
        workers: Their shared argument is the ``Simulation``.
        has_changed: Whether an attribute of the simulator has changed, which calls for more blocks.
    """
    y = torch.cat([block.y.flatten() for block in stored])
    finite = y[y.isfinite()]
    spread = float(finite.max() - finite.min()) if len(finite) else 0.0

    def draw(block: Block) -> Block:
        return workers.map(methodcaller("draw", block.job, True), [()])[0].to(y.device)

    verdict: bool | None = True
    for block in _most_telling(stored, has_changed):
        again = draw(block)
        if again.error and not block.failure:
            raise again.error
        if _agree(again, block, spread):
            continue
        if again.splits != block.splits:  # other draws, because memory ran out only once
            verdict = None
            continue
        # Threads share the global generators, so no seed repeats what they draw from those.
        if again.used_globals and not (again.is_sole and block.is_sole):
            return None
        tries = math.ceil(min(_TRIES, _TRIED_SHARE * len(y)) / block.job.size)
        if not all(_agree(draw(block), again, spread) for _ in range(tries)):
            return None
        if again.y.any():
            return False
        verdict = None  # a rare loss is mostly 0, seeded or not, so another block must tell
    return verdict


def _most_telling(stored: list[Block], has_changed: bool) -> list[Block]:
    """The blocks at the extremes, where a changed cap, floor or rare branch would show.

    The first is the block with the highest sample, and the second the one with the highest average
    in the last focused round. The other extremes of the loss follow, and then those of the inputs.
    """

    def extremes(blocks: list[Block], table: Callable[[Block], Tensor]) -> list[Block]:
        """For each column of a table, the block with its highest entry and that with its lowest."""
        signed = (torch.stack([table(block), -table(block)], -1).flatten(1) for block in blocks)
        tops = [each.nan_to_num(-math.inf).amax(0) for each in signed]
        return [blocks[k] for k in torch.stack(tops).argmax(0).tolist()] if blocks else []

    def averages(block: Block) -> Tensor:
        return block.y.nanmean(1, keepdim=True)

    stored = [block for block in stored if not (block.failure or block.splits)] or stored
    last = max(block.job.origin for block in stored)
    focused = extremes([block for block in stored if last and block.job.origin == last], averages)
    highest, lowest = extremes(stored, lambda block: block.y.reshape(-1, 1))
    ranked = [highest, *focused[:1], lowest, *focused, *extremes(stored, averages)]
    ranked = list(dict.fromkeys([*ranked, *extremes(stored, lambda block: block.x)]))
    share, least = (_SHARE_IF_CHANGED, _BLOCKS_IF_CHANGED) if has_changed else (_SHARE, _BLOCKS)
    allowed = share * sum(block.job.size for block in stored)
    totals = accumulate(block.job.size for block in ranked)
    return ranked[: max(sum(total <= allowed for total in totals), least)]


def _agree(a: Block, b: Block, spread: float) -> bool:
    """Whether two blocks agree wherever neither failed. ``spread`` is that of all the losses."""
    both = ~(a.y.isnan() | b.y.isnan())
    if not _are_close(a.x, b.x, None):
        return False
    if not both.any():
        return True
    return a.outputs.keys() == b.outputs.keys() and all(
        _are_close(table[both], b.outputs[name][both], None if name == "controls" else spread)
        for name, table in a.outputs.items()
    )


def _are_close(a: Tensor, b: Tensor, spread: float | None) -> bool:
    """Without a ``spread``, each column is measured against its own, as its units are its own."""
    scale = b.amax(0) - b.amin(0) if spread is None else spread
    dtype = torch.float32 if b.float().double().equal(b) else torch.float64
    allowed = _OF_SPREAD * scale + _OF_SIZE[dtype] * b.abs()
    return a.shape == b.shape and bool(((a - b).abs() <= allowed).all())
