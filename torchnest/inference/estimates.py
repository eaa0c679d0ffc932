"""The statistics behind every estimate: a head's value on draws, the bootstrap, and the interval.

These functions take plain tensors and numbers. Risk measures reach them through ``Draws``, and the
value of information calls them directly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from scipy import linalg, special
from torch import Tensor

from torchnest._data.weights import weighted
from torchnest._head import Head
from torchnest._runtime.seeding import Stream
from torchnest.result import Estimate

RESAMPLE_SIZE = 2**13  # Cost: a larger set of scenarios gets resamples of at least this size.
_RESAMPLES = 160  # Derived: the outer error is then good to 1 / √(2 · 160), under 6%.
_BATCH = 2**18  # Cost: the values that are resampled at once.
_MOST_STRAYS = 0.5  # Derived: past half, too few values lie inside a domain to replace the rest.


def apply_head(head: Head, z: Tensor, weights: Tensor | None, *, random: bool = True) -> Tensor:
    """The head of each draw, with its result checked.

    Args:
        head: Any head.
        z: Values of Z, ``(..., scenarios)``.
        weights: Those of the scenarios, or None for equal ones.
        random: Whether ``z`` was drawn from a posterior. Such a draw can stray from the head's
            domain, as below 0 for a logarithm, though E[Y | X] does not. It is then moved back.

    Returns:
        ``(...)``.
    """
    if weights is not None and not weights.all():  # these may lie outside the head's domain
        z, weights = z[..., weights > 0], weights[weights > 0]
    value = weighted(head, _within_domain(head, z) if random else z, weights)
    if not isinstance(value, Tensor) or value.shape != z.shape[:-1]:
        raise ValueError(f"the head {head} must reduce the last axis: (..., n) to (...)")
    if not value.isfinite().all():
        raise ValueError(
            f"the head {head} gave NaN or infinity; define it for every value of Z, "
            "or make it a Head whose outside_domain says where it is not defined"
        )
    return value.to(z.dtype)


def _within_domain(head: Head, z: Tensor) -> Tensor:
    """``z``, with the k values past each end of the domain replaced by the k nearest inside it."""
    outside = head.outside_domain(z)
    if not outside.ndim or not outside.any() or outside.double().mean() >= _MOST_STRAYS:
        return z  # if there are too many, the head will refuse them
    inside = z[~outside]
    below = outside & (z.detach() < inside.mean())
    above = outside & ~below
    z = z.masked_scatter(below, inside.topk(int(below.sum()), largest=False).values)
    return z.masked_scatter(above, inside.topk(int(above.sum())).values)


def median_of_pairs(values: Tensor) -> Tensor:
    """The point estimate from a head's ``values`` on paired draws, ``(sides, pairs)``.

    It is the median of each pair's mean. A mean over the pairs would overshoot where data are few.
    """
    return (values / len(values)).sum(0).quantile(0.5)  # divided first, so that it cannot overflow


def deviation(values: Tensor) -> float:
    """The standard deviation, computed so that it is 0 for equal values and cannot overflow."""
    offsets = values - values[0]
    scale = offsets.abs().max()
    return ((offsets / scale).std() * scale).item() if scale else 0.0


def bootstrap(
    statistics: Callable[[Tensor], list[Tensor]],
    n: int,
    size: int,
    stream: Stream,
    clusters: Tensor | None = None,
    one_by_one: bool = False,
) -> list[float]:
    """The standard errors that the sampling of n scenarios gives to some statistics.

    Each is the standard deviation over resamples of k scenarios, times √(k / n).

    Args:
        statistics: Maps the numbers of resampled scenarios, ``(resamples, k)``, to a list with the
            values of each statistic, ``(resamples,)``.
        n: The number of scenarios.
        size: k, if it is less than n.
        stream: The source of the resamples.
        clusters: The cluster of each scenario, or None. Clusters are resampled whole.
        one_by_one: Whether ``statistics`` can take only one resample at a time.
    """
    size = min(size, n)
    if clusters is None:
        batch = 1 if one_by_one else max(1, _BATCH // size)
        counts = [min(batch, _RESAMPLES - done) for done in range(0, _RESAMPLES, batch)]
        values = [statistics(stream.integers(n, count, size)) for count in counts]
    else:
        values = list(map(statistics, _cluster_resamples(clusters, size, stream)))
    return [deviation(torch.cat(each)) * (size / n) ** 0.5 for each in zip(*values, strict=True)]


def by_halves(statistics: Callable[[Tensor], list[Tensor]], groups: Tensor) -> list[float]:
    """The standard errors of some statistics of G independent ``groups``, ``(G, ...)``.

    Each row of a Hadamard matrix but the first splits the groups into two halves, A and B. Then

        stderr² = the mean over those splits of (θ_A − θ_B)² / 4,

    with G − 1 degrees of freedom (McCarthy, 1969). For a mean, that is the variance of the groups
    over G. But a half reaches into a tail that a single group may miss, and unlike a jackknife it
    shows when a quantile lies near a jump.

    Args:
        statistics: Maps values ``(halves, k)`` to a list of each statistic's, ``(halves,)``.
        groups: The values. G is a power of 2.
    """
    splits = linalg.hadamard(len(groups))[1:].argsort(kind="stable")
    batch = max(_BATCH // groups.numel(), 1)
    values = [
        statistics(groups[orders].reshape(2 * len(orders), -1))
        for orders in torch.as_tensor(splits, device=groups.device).split(batch)
    ]
    halves = torch.stack([torch.cat(each) for each in zip(*values, strict=True)]) / 2
    gaps = halves[:, ::2] - halves[:, 1::2]
    return [math.hypot(*each) / len(splits) ** 0.5 for each in gaps.tolist()]


def _cluster_resamples(clusters: Tensor, size: int, stream: Stream) -> Iterator[Tensor]:
    """Resamples of about ``size`` scenarios. They differ in length, so they come one at a time."""
    order = clusters.argsort(stable=True)
    sizes = clusters.unique(return_counts=True)[1]
    ends = sizes.cumsum(0)
    for drawn in stream.integers(len(sizes), _RESAMPLES, math.ceil(len(sizes) * size / len(order))):
        shifts = (ends[drawn] - sizes[drawn].cumsum(0)).repeat_interleave(sizes[drawn])
        yield order[shifts + torch.arange(len(shifts), device=order.device)][None]


def with_interval(
    value: float,
    stderr: float,
    confidence: float,
    value_range: tuple[float, float] = Head.value_range,
    *,
    dof: float = math.inf,
    skewness: float = 0.0,
    omitted: tuple[float, float] = (0.0, 0.0),
) -> Estimate:
    """An estimate with its interval, which is value ± h for h = q · stderr, or reaches further.

    q is Student's quantile, because a standard error that rests on few rows is itself uncertain.

    A small sample often lacks its share of a long tail. Its value is then too low, and its standard
    error too small. So the end on that side moves out by |γ| (2z² + 1) / 6 standard errors, for the
    skewness γ and the normal quantile z (Hall, 1983).

    The error of a head whose range has an end grows with the distance r from that end. So the far
    side is taken on the square-root scale: (√r + h / (2√r))² = r + h + h² / (4r).

    Args:
        value: The point estimate.
        stderr: Its standard error.
        confidence: That of the interval.
        value_range: The least and the greatest value that the head can take.
        dof: The degrees of freedom of the standard error.
        skewness: That of the estimate's error.
        omitted: How far down, and how far up, the value could be moved by what it leaves out. Each
            end moves out so far, and half of the larger is added in squares to the standard error.
    """
    # A subclass may have inherited a range that is not its own.
    low, high = value_range if value_range[0] <= value <= value_range[1] else Head.value_range
    half_width = float(special.stdtrit(dof, (1 + confidence) / 2)) * stderr
    distance = min(value - low, high - value)
    # The cap is reached where √r = h / (2√r), past which the root's own interval would cross 0.
    extra = half_width / 2 * min(half_width / 2 / distance, 1) if distance > 0 else 0.0
    below, above = (0.0, extra) if value - low <= high - value else (extra, 0.0)
    lean = skewness * (2 * float(special.ndtri((1 + confidence) / 2)) ** 2 + 1) / 6 * stderr
    below += max(-lean, 0) + omitted[0]
    above += max(lean, 0) + omitted[1]
    interval = max(value - half_width - below, low), min(value + half_width + above, high)
    return Estimate(value, math.hypot(stderr, max(omitted) / 2), interval)
