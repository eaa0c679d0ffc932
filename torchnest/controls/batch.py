"""Samples with their shocks, as a control is fitted to them and applied to them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.controls import constants
from torchnest.models.linalg import TINY, standardizer
from torchnest.sampling.recorded import Recorded

_CHUNK = 2**13  # samples
_LEAST_SQUARE = 1e-30  # a floor in float32


@dataclass(frozen=True, eq=False)
class Batch:
    """k groups of w samples that share a scenario: pairs to fit, or single samples."""

    u: Tensor  # (k, d) the inputs, standardised and with their tails pulled in
    prediction: Tensor  # (k,) a first f̂, standardised
    fold: Tensor  # (k,)
    target: Tensor  # (k, w) y − f̂, scaled
    own: Tensor  # (k, w, p) the simulator's own controls
    tables: dict[str, Tensor]  # each (k, w, rows, channels)


def calls(blocks: Sequence[Recorded], rows: Tensor) -> Tensor:
    """A number for each of the ``rows``, which those that were simulated together share."""
    firsts = sorted({int(block.rows[0]) for block in blocks})
    return torch.bucketize(rows, rows.new_tensor(firsts), right=True)


def folds(blocks: Sequence[Recorded], x: Tensor) -> Tensor:
    """That of each row. Blocks stay whole, as a draw may be matched to another of their samples."""
    rows = torch.arange(len(x), device=x.device)
    together = calls(blocks, rows)
    has_enough = together[-1] >= constants.STRIPS_PER_FOLD * constants.LEARNING_FOLDS
    return (together if has_enough else rows) % constants.LEARNING_FOLDS


class Batches:
    """Cuts recorded blocks into batches.

    Args:
        blocks: The blocks.
        x: The scenarios of all rows.
        f: A prediction for each, which the samples of its own fold did not move.
        fold: That of each.

    Attributes:
        scale: What the targets were divided by.
    """

    def __init__(self, blocks: Sequence[Recorded], x: Tensor, f: Tensor, fold: Tensor) -> None:
        self._blocks = blocks
        self._x = x
        self._centre, self._inverse_scale = standardizer(x)
        self._f = f
        errors = torch.cat([(block.y - f[block.rows, None]).flatten() for block in blocks])
        self.scale = errors.abs().max()
        # The folds' fits differ by chance, and a control must not learn to tell them apart.
        chance = constants.PREDICTION_STDERRS * errors.norm() / len(errors)
        self._standardized = (f - f.mean()) / f.std().hypot(chance).clamp_min(TINY)
        self._own_scale = torch.stack([block.own.abs().amax((0, 1)) for block in blocks]).amax(0)
        self._fold = fold

    def training(self) -> Batch:
        """Pairs if most samples have a partner, from as many scenarios as there is room for."""
        total = sum(block.y.numel() for block in self._blocks)
        paired = [block for block in self._blocks if block.y.shape[1] > 1]
        w = 2 if 2 * sum(block.y.numel() for block in paired) > total else 1
        share = min(constants.LEARNING_SAMPLES / total, 1)
        parts = []
        for block in paired if w == 2 else self._blocks:
            n, m = block.y.shape
            groups = min(math.ceil(share * m / w), m // w)
            rows = min(math.ceil(share * n * m / (groups * w)), n)
            parts.append(block.part(slice(rows), groups * w))
        return self._batch(parts, w)

    def __iter__(self) -> Iterator[Batch]:
        """All samples, singly, in the order of the blocks."""
        waiting: list[Recorded] = []
        size = 0
        for block in self._blocks:
            waiting.append(block)
            size += block.y.numel()
            if size >= _CHUNK or block is self._blocks[-1]:
                yield self._batch(waiting, 1)
                waiting = []
                size = 0

    def _batch(self, blocks: list[Recorded], w: int) -> Batch:
        def joined(tables: list[Tensor]) -> Tensor:
            return torch.cat([table.flatten(0, 1).unflatten(0, (-1, w)) for table in tables])

        rows = torch.cat([each.rows.repeat_interleave(each.y.shape[1] // w) for each in blocks])
        u = (self._x[rows] - self._centre) * self._inverse_scale
        own = joined([block.own for block in blocks]) / self._own_scale
        return Batch(
            u=_tamed(u),
            prediction=_tamed(self._standardized[rows]),
            fold=self._fold[rows],
            target=((joined([b.y for b in blocks]) - self._f[rows, None]) / self.scale).float(),
            own=own.nan_to_num().float(),
            tables={name: joined([b.tables[name] for b in blocks]) for name in blocks[0].tables},
        )


def _tamed(u: Tensor) -> Tensor:
    return (constants.TAMED_DEVIATIONS * (u / constants.TAMED_DEVIATIONS).asinh()).float()


def pooling(residual: Tensor) -> Tensor:
    """The share ρ of a pair's mean to take off both its residuals ``(..., w)``.

    Both hold the error of f̂. With a variance e² for that and σ² for the noise, least squares on
    r − ρ r̄ is generalised least squares if (1 − ρ)² = σ² / (σ² + 2e²).
    """
    if residual.shape[-1] == 1:
        return residual.new_zeros(())
    first, second = residual.unbind(-1)
    within = (first - second).square_().mean()  # 2σ²
    between = (first + second).square_().mean()  # 2σ² + 4e²
    return 1 - (within / between.clamp_min(_LEAST_SQUARE)).clamp_max(1).sqrt()


def whitened(values: Tensor, share: Tensor, axis: int = 1) -> Tensor:
    """r − ρ r̄, along the ``axis`` of a pair."""
    return values - share * values.mean(axis, keepdim=True)
