"""Whether a run's blocks repeat each other's draws, which is looked at as they come in.

Inner draws that repeat put the same noise at the same place of each block. The sign s of the
difference between two samples of one scenario is otherwise a fair coin, whatever the scenario. So
with S the sum of s over the blocks, at each of k places,

    Q = Σ S² / Σ |s|    has    P(Q ≥ k t) ≤ (t e^(1 − t))^(k / 2),

which is Chernoff's bound for χ² and holds for coins too. Scenarios that share their draws put the
same noise in each row of a block, and there S is the sum over the rows.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from torchnest.sampling.blocks import Block, Job
from torchnest.sampling.streams import Stream

_LOG_CHANCE = math.log(1e-9)  # Chosen: of a false alarm, at each look.
_FIRST_LOOK = 8  # Chosen: blocks. The next looks are at twice as many, and after each request.
_ROWS = 256  # Cost: of a block, that are looked at,
_BLOCKS = 1024  # and the blocks.
_QUIET_SAMPLES = 60  # Chosen: of scenarios whose losses differ, and of which none has any noise.

_REMEDY = (
    "take all randomness from the generator or the seed that is passed in, as "
    "numpy_rng(generator) or default_rng(seed) do"
)


class Repeats:
    """Raises if inner draws repeat, and has a doubt where that may be meant, or is less sure.

    Args:
        one_by_one: Whether each sample has a call and a seed of its own.
        on_doubt: Is told of each doubt, at each look.

    Attributes:
        doubts: Those of the latest look.
    """

    def __init__(self, one_by_one: bool, on_doubt: Callable[[str], None]) -> None:
        self._on_doubt = on_doubt
        self._one_by_one = one_by_one
        self._owners: dict[bytes, tuple[str, int]] = {}
        self._x: list[np.ndarray] = []
        self._y: list[np.ndarray] = []
        self._singles: list[np.ndarray] = []
        self._count = 0
        self.doubts: list[str] = []

    def add(self, job: Job, block: Block, streams: Iterable[Stream] = ()) -> None:
        for start, owner in streams:
            if self._owners.setdefault(start, owner) != owner:
                raise ValueError(
                    "the workers repeat each other's draws: each has a copy of a random generator "
                    f"that the simulator or its module holds; {_REMEDY}"
                )
        self._count += 1
        if self._count > _BLOCKS:
            return
        samples = block.samples
        y = samples.y[:_ROWS].cpu().numpy()
        if job.draws_scenarios:
            self._x.append(samples.x[:_ROWS].cpu().numpy())
        if job.m > 1:
            self._y.append(y)
        elif job.draws_scenarios:  # neighbouring scenarios must stand in for replicates
            self._singles.append(y[: len(y) // 2 * 2].reshape(-1, 2))
        if self._count >= _FIRST_LOOK and self._count.bit_count() == 1:
            self.look(is_whole=False)

    def look(self, is_whole: bool) -> None:
        """``is_whole`` says that a request has been filled."""
        if _share_their_noise(self._y, is_centred=not self._one_by_one):
            raise ValueError(
                "the simulator repeats its inner draws from block to block, as a fixed seed would, "
                f"so its samples are not independent; {_REMEDY}"
            )
        self.doubts = list(self._doubts(is_whole))
        for doubt in self.doubts:
            self._on_doubt(doubt)

    def _doubts(self, is_whole: bool) -> Iterator[str]:
        unreliable = f"so the estimates and their errors are unreliable; {_REMEDY}"
        if self._x and (column := _repeated_column(self._x)) is not None:
            yield (
                f"the simulator repeats its scenarios from block to block, in input {column} "
                f"(counting from 0), {unreliable}"
            )
        if _share_their_noise(self._singles, is_centred=not self._one_by_one):
            yield f"the simulator seems to repeat its draws from block to block, {unreliable}"
        if not self._one_by_one and _share_their_noise(self._y, is_centred=True, across_rows=True):
            yield (
                "the scenarios of one call seem to share their inner draws, so the errors are "
                "understated; draw them for each scenario, with the size (len(x), m)"
            )
        if self._one_by_one and is_whole and _lack_noise(self._y):
            yield (
                "inner repeats its sample whatever the seed; unless its randomness is nil or rare, "
                f"all scenarios share one inner draw, {unreliable}"
            )


def _share_their_noise(
    blocks: list[np.ndarray], is_centred: bool, across_rows: bool = False
) -> bool:
    """``is_centred`` allows for columns that differ in all rows alike, as strata do."""
    by_shape = defaultdict(list)
    for y in blocks:
        by_shape[y.shape].append(np.nan_to_num(np.sign(y[:, :-1:2] - y[:, 1::2])))
    total = 0.0
    places = 0
    for signs in map(np.stack, by_shape.values()):
        signs = signs.swapaxes(0, 1) if across_rows else signs  # (blocks, rows, pairs) at first
        tosses = np.abs(signs).sum(0)
        sums = signs.sum(0)
        if is_centred:
            sums -= tosses * sums.sum(0) / tosses.sum(0).clip(1)
        counted = tosses > 1
        total += (sums[counted] ** 2 / tosses[counted]).sum()
        places += int(counted.sum())
    t = total / max(places, 1)
    return t > 1 and places / 2 * (1 + math.log(t) - t) < _LOG_CHANCE


def _repeated_column(blocks: list[np.ndarray]) -> int | None:
    """An input in which more blocks equal an earlier one than its commonest value could explain.

    If that has the chance p, then r of b blocks of n rows do so with a chance under (b² pⁿ)ʳ / r!.
    """
    n = Counter(map(len, blocks)).most_common(1)[0][0]
    table = np.stack([x[:n] for x in blocks if len(x) >= n])
    b, _, d = table.shape
    suspects = (np.diff(np.sort(table[:, 0], 0), axis=0) == 0).any(0)
    for j in np.flatnonzero(suspects).tolist():
        repeats = b - len(np.unique(table[..., j], axis=0))
        p = np.unique(table[..., j], return_counts=True)[1].max() / (b * n)
        log_chance = repeats * (2 * math.log(b) + n * math.log(p)) - math.lgamma(repeats + 1)
        if log_chance + math.log(d) < _LOG_CHANCE:
            return j
    return None


def _lack_noise(blocks: list[np.ndarray]) -> bool:
    rows = [row for y in blocks for row in y if not np.isnan(row).any()]
    if sum(map(len, rows)) < _QUIET_SAMPLES or any(np.ptp(row) for row in rows):
        return False
    return len({row[0] for row in rows}) > 1
