"""Samples with their shocks, in the form that a control is fitted to and applied to."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.controls import constants
from torchnest.models.linalg import TINY, standardizer
from torchnest.sampling.recorded import Recorded

_BATCH_SAMPLES = 2**12  # Cost: a CPU applies a control to about this many samples at once.
_GPU_BATCH_SAMPLES = 2**16  # Cost: the same for a GPU.


@dataclass(frozen=True, eq=False)
class Batch:
    """k rows of w samples each. The samples of a row share a scenario. In training, w is 1 or 2."""

    u: Tensor  # (k, d) the inputs, standardised and with their tails pulled in
    prediction: Tensor  # (k,) the first fit f̂, treated in the same way
    fold: Tensor  # (k,)
    target: Tensor  # (k, w) y − f̂, scaled so that the largest in the run is 1
    own: Tensor  # (k, w, p) the simulator's own controls
    tables: dict[str, Tensor]  # the shocks, each table (k, w, steps, channels)

    @cached_property
    def rows_by_fold(self) -> tuple[Tensor, ...]:
        sizes = group_sums(torch.ones_like(self.fold), self.fold, constants.LEARNING_FOLDS)
        return self.fold.argsort(stable=True).split(sizes.tolist())


def calls(blocks: Sequence[Recorded], rows: Tensor) -> Tensor:
    """A number for each of the ``rows``, which rows that were simulated together share."""
    firsts = torch.stack([block.rows[0] for block in blocks]).unique()
    return torch.bucketize(rows, firsts, right=True)


def folds(blocks: Sequence[Recorded], x: Tensor) -> Tensor:
    """The fold of each row of x.

    The rows of one call stay together where there are enough calls, because a draw may have been
    matched to the wrong sample of its call.
    """
    rows = torch.arange(len(x), device=x.device)
    together = calls(blocks, rows)
    has_enough = together[-1] >= constants.CALLS_PER_FOLD * constants.LEARNING_FOLDS
    return (together if has_enough else rows) % constants.LEARNING_FOLDS


class Batches:
    """Cuts recorded blocks into batches.

    Args:
        blocks: The blocks of a run.
        x: The scenarios of all its rows.
        f: A prediction for each row, to which the samples of the row's own fold did not contribute.
        fold: The fold of each row.

    Attributes:
        scale: The number that the targets were divided by.
    """

    def __init__(self, blocks: Sequence[Recorded], x: Tensor, f: Tensor, fold: Tensor) -> None:
        self.blocks = blocks
        self._x = x
        self._f = f
        self._fold = fold
        self._centre, self._inverse_scale = standardizer(x)
        self._own_scale = torch.stack([block.own.abs().amax((0, 1)) for block in blocks]).amax(0)
        errors = torch.cat([(block.y - f[block.rows, None]).flatten() for block in blocks])
        self.scale = errors.abs().max()
        # The folds' fits differ by chance. If f is flat, standardising f̂ would blow those
        # differences up, and a control could then tell the folds apart by their noise.
        chance = constants.PREDICTION_STDERRS * errors.norm() / len(errors)
        self._f_centre, self._f_scale = f.mean(), f.std().hypot(chance).clamp_min(TINY)

    def of_others(self, blocks: Sequence[Recorded], x: Tensor, f: Tensor, fold: Tensor) -> Batches:
        """The batches of other blocks, in the units of these. The arguments are the class's."""
        others = copy.copy(self)
        vars(others).update(blocks=blocks, _x=x, _f=f, _fold=fold)
        return others

    def training(self, most: int) -> Batch:
        """Up to ``most`` samples to fit, from the most scenarios. They are pairs if most can be."""
        total = sum(block.y.numel() for block in self.blocks)
        paired = [block for block in self.blocks if block.y.shape[1] > 1]
        w = 2 if 2 * sum(block.y.numel() for block in paired) > total else 1
        share = min(most / total, 1)
        parts = []
        for block in paired if w == 2 else self.blocks:
            n, m = block.y.shape
            columns = w * min(math.ceil(share * m / w), m // w)
            parts.append(block.part(slice(math.ceil(share * n * m / columns)), columns))
        return self._batch(parts, w)

    def __iter__(self) -> Iterator[Batch]:
        """All samples, in the order of the blocks. A row has all the samples of its block."""
        for m, alike in groupby(self.blocks, lambda block: block.y.shape[1]):
            step = max((_BATCH_SAMPLES if self._x.is_cpu else _GPU_BATCH_SAMPLES) // m, 1)
            waiting: list[Recorded] = []
            for block in alike:
                for start in range(0, len(block.rows), step):
                    waiting.append(block.part(slice(start, start + step)))
                    if 2 * sum(len(each.rows) for each in waiting) >= step:
                        yield self._batch(waiting, m)
                        waiting.clear()
            if waiting:
                yield self._batch(waiting, m)

    def _batch(self, blocks: list[Recorded], w: int) -> Batch:
        def joined(tables: list[Tensor]) -> Tensor:
            return torch.cat([table.flatten(0, 1).unflatten(0, (-1, w)) for table in tables])

        rows = torch.cat([each.rows.repeat_interleave(each.y.shape[1] // w) for each in blocks])
        return Batch(
            u=_tamed((self._x[rows] - self._centre) * self._inverse_scale),
            prediction=_tamed((self._f[rows] - self._f_centre) / self._f_scale),
            fold=self._fold[rows],
            target=((joined([b.y for b in blocks]) - self._f[rows, None]) / self.scale).float(),
            own=(joined([b.own for b in blocks]) / self._own_scale).nan_to_num().float(),
            tables={name: joined([b.tables[name] for b in blocks]) for name in blocks[0].tables},
        )


def _tamed(u: Tensor) -> Tensor:
    """u near 0 and a logarithm far from it, so that no far scenario gets a wild control."""
    return (constants.TAMED_DEVIATIONS * (u / constants.TAMED_DEVIATIONS).asinh()).float()
