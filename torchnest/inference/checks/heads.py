"""Warnings of estimates that the scenarios or the samples do not support."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean

import torch
from torch import Tensor

from torchnest._data.quantiles import upper_tail
from torchnest._data.weights import (
    FEW_EFFECTIVE,
    effective_number,
    equally_weighted,
    probabilities,
    takes_weights,
)
from torchnest._head import Head
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import Measurement, point_estimate

# Chosen: when each warning is given.
_TAIL_SCENARIOS = 10  # a tail holds fewer scenarios than this,
_ESTIMATED_TAIL_SCENARIOS = 7  # or a standard error fewer, where their number is an estimate
_STRAY_SHARE = 0.01  # more of the draws than this lie outside a head's domain
_UNEVEN = 0.5  # few scenarios are effective, and they are under this share of all
_EXTRAPOLATED_STDERRS = 2  # values beyond all the averages move the estimate by this much
_HEAVY_STDERRS = 1.5  # Hill's estimate of a tail's shape passes that of infinite variance by this
# Chosen too: Z piles up if, for a reach of any of these many blurs,
_PILE_REACHES = (0.5, 1.0, 2.0)
_PILE_WIDER = 3  # a window this many times wider
_PILE_SHARE = 0.6  # has this share of its scenarios within that reach. Spread evenly it is a third.
_PILE_SCENARIOS = 20  # They must be this many,
_PILE_TAIL = 0.2  # and this share of the head's tail,
_PILE_SPREAD = 0.5  # and the reach under this share of the deviation of Z, or all is a pile.

_INFINITE_VARIANCE = 0.5  # Derived: the least shape ξ of a Pareto tail without a variance.
_LEAST_EXTREMES = 10  # Chosen: of the values behind Hill's estimate.
_STEP = 0.01  # Chosen: the share of its way to the median that a loss is moved, to find a slope.

_DRAWS = 8  # Cost: how many are looked at.
_FINE_GRID = 2**21  # Cost: the quantiles that test a coarser grid.
_NEAREST = 32  # Cost: the scenarios whose blur is measured.
_ROUNDING = 1e-9  # so that 10 scenarios count as 10


def weight_warnings(weights: Tensor | None) -> Iterator[str]:
    if weights is None:
        return
    effective = effective_number(weights)
    if effective < min(FEW_EFFECTIVE, _UNEVEN * len(weights)):
        yield (
            f"the weights leave too few effective scenarios (about {effective:.2g} of "
            f"{len(weights):,}), so the estimates and their errors are unreliable; use more "
            "scenarios, or draw them nearer to the distribution that the weights stand for"
        )


def head_warnings(
    head: Head,
    found: Measurement,
    paired: Draws,
    perturbed: Draws | None,
    n: int,
    fitted: Tensor | None,
) -> Iterator[str]:
    """What is wrong with a head's estimate.

    ``n`` is the most scenarios that can count for it. ``fitted`` is a draw of Z at the fitted ones,
    where the head is applied to others of a different law.
    """
    z = paired.loss[0, :_DRAWS]
    shares = probabilities(z, paired.weights)
    if (share := (head.outside_domain(z) * shares).sum().item() / len(z)) > _STRAY_SHARE:
        what = "eta is not finite" if head.is_average else "the head is not defined"
        yield (
            f"{what} at {share:.0%} of the plausible values of E[Y|X], which were "
            "moved to the edge of its domain; check that E[Y|X] stays inside it"
        )

    tails = [head.deciding_tail(draw, paired.weights) for draw in z]
    if not (known := [float(tail) for tail in tails if tail is not None]):
        return
    tail = fmean(known)
    point = head.marked_loss(found.value)
    in_tail = n * tail
    if (paired.weights is not None or fitted is not None) and 0 < tail < 1:
        in_tail = _effective_in_tail(head, point, paired, tail, fitted)
    if in_tail < (_ESTIMATED_TAIL_SCENARIOS if head.is_average else _TAIL_SCENARIOS) - _ROUNDING:
        what = "scenarios" if paired.weights is None else "effective scenarios"
        yield (
            f"too few {what} in the tail (about {in_tail:.2g} of {n:,}), so the estimate and its "
            "error are unreliable; use more scenarios, or a less extreme level or threshold"
        )
    elif point is not None and perturbed and _piles_up(point, tail, z, shares, perturbed.loss):
        yield (
            f"E[Y|X] may have an atom near {point:.3g}: many scenarios lie too close to that value "
            "for the fit to tell them apart, so the estimate and its error are unreliable; move "
            "the level or threshold clear of it"
        )


def _effective_in_tail(
    head: Head, point: float | None, paired: Draws, tail: float, fitted: Tensor | None
) -> float:
    """The effective scenarios in the head's tail, but no more than were ``fitted`` there."""
    z = paired.loss[0, 0]
    shares = probabilities(z, paired.weights)
    if point is None:
        lower, upper = paired.responses(head)
        is_upper = abs(upper) >= abs(lower)
    else:
        is_upper = bool(shares[z >= point].sum() <= max(0.5, tail * (1 + _ROUNDING)))
    side = 1 if is_upper else -1
    quantile, _ = upper_tail(side * z, 1 - tail, shares)
    effective = effective_number(shares[side * z >= quantile])
    return effective if fitted is None else min(effective, int((side * fitted >= quantile).sum()))


def _piles_up(point: float, tail: float, z: Tensor, shares: Tensor, perturbed: Tensor) -> bool:
    """Whether Z has a spike at ``point`` that is no wider than the fit's own blur would make it."""
    nearest = (perturbed[0] - point).abs().argsort()[:_NEAREST]
    blur = perturbed[:, nearest].std(0).median()
    distance = (z - point).abs()
    is_within = distance < max(_PILE_REACHES) * _PILE_WIDER * blur
    distance = distance[is_within]
    masses = shares.expand_as(z)[is_within] / len(z)
    least = max(_PILE_TAIL * tail, _PILE_SCENARIOS / len(shares))
    narrow = _PILE_SPREAD * z.std()
    for blurs in _PILE_REACHES:
        near, wider = (masses[distance < blurs * k * blur].sum() for k in (1, _PILE_WIDER))
        if blurs * blur < narrow and near > least and near > _PILE_SHARE * wider:
            return True
    return False


def coarse_weight_warnings(head: Head, found: Measurement, paired: Draws) -> Iterator[str]:
    """A message if a head that takes no weights would move on a finer grid of quantiles."""
    if paired.weights is None or takes_weights(head):
        return
    kept = paired.weights > 0
    z = paired.loss[0, 0, kept]
    grids = (equally_weighted(z, paired.weights[kept], *size) for size in ([], [_FINE_GRID]))
    coarse, fine = (
        Draws(grid[None, None], None, paired.random).apply(head).item() for grid in grids
    )
    if abs(fine - coarse) > found.stderr and not math.isclose(fine, coarse):
        yield (
            "the head takes no weights, so it is given evenly spaced quantiles, and these do not "
            "reach the light scenarios that it depends on; give its forward a weights argument"
        )


def heavy_tail_warnings(head: Head, paired: Draws) -> Iterator[str]:
    """A message if the head moves with the furthest loss of a tail that seems to lack a variance.

    The tail's shape is Hill's estimate, from the sizes t of the k = √n values furthest past the
    median:

        ξ = mean log(t_j / t_(k+1)),    stderr = ξ / √k

    Their top third must roughly agree, since a floor just below the rest makes any tail look heavy.
    Weighted scenarios are left alone, since their tail is not that of Z.
    """
    z = paired.loss[0, 0]
    k = math.isqrt(len(z))
    if paired.weights is not None or k < _LEAST_EXTREMES:
        return
    median = z.median()
    for side in (1, -1):
        distances, scenarios = (side * (z - median)).topk(k + 1)
        if not distances[k] > 0:
            continue
        sizes = _sizes(head, z[scenarios], median)
        shape, top = ((sizes[:j] / sizes[j]).log().mean().item() for j in (k, k // 3))
        is_heavy = shape > _INFINITE_VARIANCE * (1 + _HEAVY_STDERRS / k**0.5)
        if not (is_heavy and top > max(_INFINITE_VARIANCE, shape / 2)):
            continue
        tamed = z.index_copy(0, scenarios[:1], z[scenarios[:1]].lerp(median, _STEP))
        both = Draws(torch.stack([z, tamed])[:, None], None, paired.random)
        if not math.isclose(*both.apply(head).tolist()):
            yield (
                "the losses that the head averages may have no finite variance: their tail index "
                f"is about {1 / shape:.2g}, so scenarios that were not drawn could move the "
                "estimate far more than its error says; use a VaR or an exceedance, or cap the loss"
            )
            return


def _sizes(head: Head, z: Tensor, median: Tensor) -> Tensor:
    """In proportion to |z − median| |η′(z)|, so that a square's tail is twice as heavy as Z's."""
    if head.is_average and (eta := head.score_transform):
        sizes = (eta(z) - eta(z.lerp(median, _STEP))).abs()
        if sizes.all() and sizes.isfinite().all():
            return sizes
    return (z - median).abs()


def extrapolation_warnings(
    head: Head, found: Measurement, paired: Draws, averages: Tensor
) -> Iterator[str]:
    """A message if the estimate rests on values of Z beyond every inner average."""
    low, high = averages.aminmax()
    if low <= paired.z.min() and paired.z.max() <= high:
        return
    held = point_estimate(head, replace(paired, z=torch.clamp(paired.z, low, high))).item()
    moved = abs(held - found.value)
    if moved > _EXTRAPOLATED_STDERRS * found.stderr and not math.isclose(held, found.value):
        yield (
            "the estimate rests on extrapolation, to scenarios whose fitted loss lies beyond "
            f"every inner average; without that it would be {held:.3g}; check that the trend "
            "goes on, or add inner samples of more extreme scenarios"
        )
