"""From draws to a value, its two errors and its interval. Every estimate comes this way.

    value        = the median, over pairs of opposite draws, of the pair's mean head
    fit error    = the standard deviation of the head over the perturbed draws
    outer error  = its standard deviation over bootstrap resamples of the scenarios, or of clusters
    stderr       = √(fit error² + outer error²)
    interval     = value ± Φ⁻¹((1 + confidence) / 2) · stderr

The interval reaches further towards a long tail of the error, away from an end of the head's range,
and over what the estimate may have left out: see ``with_interval``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import mean

import torch
from scipy import special
from torch import Tensor

from torchnest._data.weights import effective_number
from torchnest._head import Head, Heads
from torchnest._runtime.seeding import Stream
from torchnest.inference.draws import Draws
from torchnest.result import Estimate

_RESAMPLES = 160  # Derived: the outer error is then good to 1 / √(2 · 160), under 6%.
_RESAMPLE_SIZE = 2**13  # Cost: a larger set of scenarios gets resamples of this size.
_RESAMPLED_TAIL = 20  # Chosen: the scenarios that a smaller resample must still have in a tail.
_RESAMPLED_CLUSTERS = 30  # Chosen: and the clusters that it must still have.
_BATCH = 2**18  # Cost: values resampled at once.


@dataclass(frozen=True)
class Measurement:
    """A head's value, and its errors from the inner samples and from the outer ones.

    Attributes:
        doubt: How far below the value, and how far above, what it leaves out could take it.
        skewness: That of its error.
        dof: The degrees of freedom of its standard error.
    """

    value: float
    fit_error: float
    outer_error: float
    doubt: tuple[float, float] = (0.0, 0.0)
    skewness: float = 0.0
    dof: float = math.inf

    @property
    def stderr(self) -> float:
        return math.hypot(self.fit_error, self.outer_error)


def measure(
    heads: Heads, paired: Draws, perturbed: Draws | None, seed: int
) -> dict[str, Measurement]:
    """Each head's value and errors.

    Args:
        heads: The heads, by name.
        paired: Draws ``(sides, pairs, outputs, scenarios)`` that spread over the scenarios as Z
            does. They give the value.
        perturbed: Draws ``(draws, outputs, scenarios)`` that differ from each other as fits to
            other inner samples would. Without them the fit error is 0.
        seed: Of the bootstrap.
    """
    values = {name: point_estimate(head, paired).item() for name, head in heads.items()}
    # One draw serves for the outer error. It is sorted, so that the scenarios' order is moot.
    outer_errors = _outer_errors(heads, paired.sorted_draw, seed)
    return {
        name: Measurement(
            values[name],
            fit_error=0.0 if perturbed is None else _deviation(perturbed.apply(head)),
            outer_error=outer_errors[name],
        )
        for name, head in heads.items()
    }


def averaged(batches: Sequence[Measurement]) -> Measurement:
    """That over equal and independent batches of scenarios, which share one fit and its error."""
    outer_error = math.hypot(*(each.outer_error for each in batches)) / len(batches)
    return Measurement(mean(each.value for each in batches), batches[0].fit_error, outer_error)


def point_estimate(head: Head, paired: Draws) -> Tensor:
    """The value, with its gradient. A mean over the pairs would overshoot where data are few."""
    sides = paired.apply(head)
    return (sides / len(sides)).sum(0).quantile(0.5)  # divided first, so that it cannot overflow


def _outer_errors(heads: Heads, draw: Draws, seed: int) -> dict[str, float]:
    """The bootstrap: the deviation over resamples of k of the n scenarios, times √(k / n)."""
    z = draw.z
    n = z.shape[-1]
    size = n if n <= _RESAMPLE_SIZE else min(n, _resample_size(heads, draw))

    values: dict[str, list[Tensor]] = {name: [] for name in heads}
    for scenarios in _resamples(draw, size, Stream(seed, "bootstrap", z.device)):
        weights = None if draw.weights is None else draw.weights[scenarios[0]]
        resamples = replace(draw, z=z[:, scenarios].movedim(0, -2), weights=weights)
        for name, head in heads.items():
            values[name].append(resamples.apply(head))
    return {name: _deviation(torch.cat(values[name])) * (size / n) ** 0.5 for name in heads}


def _resamples(draw: Draws, size: int, stream: Stream) -> Iterator[Tensor]:
    """Batches ``(resamples, scenarios)`` of about ``size`` scenarios, in whole clusters."""
    n = draw.z.shape[-1]
    if draw.clusters is None:
        # A head takes only one set of weights at a time.
        batch = max(1, _BATCH // size) if draw.weights is None else 1
        for done in range(0, _RESAMPLES, batch):
            yield stream.integers(n, min(batch, _RESAMPLES - done), size)
        return
    order = draw.clusters.argsort(stable=True)
    sizes = draw.clusters.unique(return_counts=True)[1]
    ends = sizes.cumsum(0)
    for drawn in stream.integers(len(sizes), _RESAMPLES, math.ceil(len(sizes) * size / n)):
        shifts = (ends[drawn] - sizes[drawn].cumsum(0)).repeat_interleave(sizes[drawn])
        yield order[shifts + torch.arange(len(shifts), device=order.device)][None]


def _resample_size(heads: Heads, draw: Draws) -> int:
    """Enough to reach well into each head's tail, in effective scenarios.

    Averages are left out: their error scales exactly as 1 / √k, however small k is.
    """
    others = [head for head in heads.values() if not head.is_average]
    tails = [head.deciding_tail(draw.loss, draw.weights) for head in others]
    size = max([_RESAMPLE_SIZE, *(_RESAMPLED_TAIL / tail for tail in tails if tail)])
    if draw.clusters is not None:
        size = max(size, _RESAMPLED_CLUSTERS * int(draw.clusters.bincount().max()))
    if draw.weights is not None:
        size *= len(draw.weights) / effective_number(draw.weights)
    return math.ceil(size)


def _deviation(values: Tensor) -> float:
    """The standard deviation, which is exactly 0 for equal values, and does not overflow."""
    offsets = values - values[0]
    scale = offsets.abs().max()
    return ((offsets / scale).std() * scale).item() if scale else 0.0


def with_interval(found: Measurement, confidence: float, head: Head) -> Estimate:
    """An interval of the half-width h = q · stderr, which reaches further for three reasons.

    q is Student's quantile, since a standard error that rests on few rows is itself in doubt.

    Samples that lack their share of a long tail give both a low value and a small stderr. So the
    end on that side moves by |γ| (2z² + 1) / 6 stderrs, for the skewness γ and the normal quantile
    z (Hall, 1983).

    The error of a head whose range has an end grows with its distance r from that end. So the far
    side is taken on the square-root scale: (√r + h / (2√r))² = r + h + h² / (4r).

    Each end also moves out by its doubt, and half of the larger doubt counts as a standard error.
    """
    value, stderr = found.value, found.stderr
    low, high = head.value_range
    if not low <= value <= high:  # a subclass may have inherited a range that is not its own
        low, high = Head.value_range
    q = float(special.stdtrit(found.dof, (1 + confidence) / 2))
    half_width = q * stderr
    distance = min(value - low, high - value)
    # The cap is reached where √r = h / (2√r), past which the root's own interval would cross 0.
    extra = half_width / 2 * min(half_width / 2 / distance, 1) if distance > 0 else 0.0
    below, above = (0.0, extra) if value - low <= high - value else (extra, 0.0)
    lean = found.skewness * (2 * float(special.ndtri((1 + confidence) / 2)) ** 2 + 1) / 6 * stderr
    below += max(-lean, 0) + found.doubt[0]
    above += max(lean, 0) + found.doubt[1]
    interval = max(value - half_width - below, low), min(value + half_width + above, high)
    return Estimate(value, math.hypot(stderr, max(found.doubt) / 2), interval)
