"""Warnings about estimates that the scenarios or the samples do not support."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import fmean

import torch
from torch import Tensor

from torchnest._data import weights as weighting
from torchnest._data.clusters import group_sums
from torchnest._data.quantiles import upper_tail
from torchnest._head import Head
from torchnest._runtime.display import in_stderrs, number, rounded
from torchnest.inference.draws import Draws
from torchnest.inference.influence import InfluenceCurve
from torchnest.result import Estimate

# Chosen: the limits past which each warning is given.
_TAIL_SCENARIOS = 10  # The fewest scenarios in a head's tail.
_ESTIMATED_TAIL_SCENARIOS = 7  # The same, less a standard error, where their number is an estimate.
_STRAY_SHARE = 0.01  # The largest share of the draws outside a head's domain.
_UNEVEN = 0.5  # Few effective scenarios are due to the weights if they are under this share of all.
_EXTRAPOLATED_STDERRS = 2  # How far values beyond all the averages may move an estimate.
_HEAVY_STDERRS = 1.5  # How far a tail's shape may seem to lie past that of an infinite variance.

# Chosen: the test for an atom, which ``_atom`` explains.
_ATOM_REACHES = (0.5, 1.0, 2.0)  # The half-widths of the windows, in errors of a prediction.
_ATOM_WIDER = 3  # Each window is compared with one this many times wider,
_ATOM_SHARE = 0.6  # and must hold this share of that one's scenarios. An even spread gives a third.
_ATOM_SCENARIOS = 20  # It must also hold this many scenarios,
_ATOM_TAIL = 0.2  # and this share of the head's tail,
_ATOM_SPREAD = 0.5  # and reach less than this many standard deviations of Z.

_INFINITE_VARIANCE = 0.5  # Derived: the least shape ξ of a Pareto tail without a variance.
_LEAST_EXTREMES = 10  # Chosen: the fewest values behind Hill's estimate.
_STEP = 0.01  # Chosen: the share of its way to the median that a loss is moved, to find a slope.

_DRAWS = 8  # Cost: the paired draws that are checked.
_FINE_GRID = 2**21  # Cost: the number of quantiles that test a coarser grid.
_NEAREST = 32  # Cost: the scenarios at which the error of a prediction is measured.
_ROUNDING = 1e-9  # This lets 10 scenarios count as 10.


def weight_warnings(weights: Tensor | None) -> Iterator[str]:
    """A message if a few scenarios have most of the weight."""
    if weights is None:
        return
    effective = weighting.effective_number(weights)
    if effective < min(weighting.FEW_EFFECTIVE, _UNEVEN * len(weights)):
        yield (
            f"the weights leave too few effective scenarios (about {number(effective, 2)} of "
            f"{len(weights):,}), so the estimates and their errors are unreliable; use more "
            "scenarios, or draw them nearer to the distribution that the weights stand for"
        )


def head_warnings(
    draws: Draws, head: Head, curve: InfluenceCurve, estimate: Estimate
) -> Iterator[str]:
    """Everything that is wrong with the ``estimate`` of one head, whose influence is ``curve``."""
    z = draws.paired[0, :_DRAWS]
    shares = weighting.probabilities(z, draws.weights)
    if (share := (head.outside_domain(z) * shares).sum().item() / len(z)) > _STRAY_SHARE:
        what = "eta is not finite" if head.is_average else "the head is not defined"
        yield (
            f"{what} at {share:.0%} of the plausible values of E[Y|X], which were "
            "moved to the edge of its domain; check that E[Y|X] stays inside it"
        )

    tails = [head.deciding_tail(draw, draws.weights) for draw in z]
    if known := [float(tail) for tail in tails if tail is not None]:
        n = min(draws.count, len(draws.fit.order))  # fresh scenarios add nothing to the fit's tail
        tail, point = fmean(known), head.marked_loss(estimate.value)
        in_tail = _count_in_tail(draws, curve, tail, n)
        least = _ESTIMATED_TAIL_SCENARIOS if head.is_average else _TAIL_SCENARIOS
        if in_tail < least - _ROUNDING:
            is_plain = draws.weights is None and draws.fit.clusters is None
            what = "scenarios" if is_plain else "effective scenarios"
            yield (
                f"too few {what} in the tail (about {number(in_tail, 2)} of {n:,}), so the "
                "estimate and its error are unreliable; use more scenarios, or a less extreme "
                "level or threshold"
            )
        elif point is not None and (atom := _atom(draws, point, tail, shares)):
            yield (
                f"E[Y|X] may have an atom near {number(point)}: about {number(100 * atom, 2)}% of "
                "the scenarios lie too close to that value for the fit to tell them apart, so the "
                "estimate and its error are unreliable; move the level or threshold clear of it"
            )

    if draws.weights is None:  # the tail of weighted scenarios is not that of Z
        yield from _heavy_tail_warnings(draws, head)
    elif not weighting.takes_weights(head):
        yield from _grid_warnings(draws, head, estimate.stderr)
    if draws.scenarios.first is not None:
        yield from _extrapolation_warnings(draws, head, estimate.stderr)


def _count_in_tail(draws: Draws, curve: InfluenceCurve, tail: float, n: int) -> float:
    """The effective number of the n scenarios that lie in a head's tail."""
    is_new = draws.scenarios.first is not None
    is_tilted = draws.weights is not None or (is_new and draws.fit.given.focused is not None)
    clusters = None if draws.fit.clusters is None else draws.ordered[2]
    if not (is_tilted or clusters is not None) or not 0 < tail < 1:
        return n * tail
    # It is the upper tail if the influence lies, on average, above the median.
    side = 1 if curve.shares * curve.slopes.abs() @ (curve.shares.cumsum(0) - 0.5) >= 0 else -1
    quantile, _ = upper_tail(side * curve.z, 1 - tail, curve.shares)
    shares = curve.shares * (side * curve.z >= quantile)
    if clusters is not None:  # the rows of a cluster count as one
        shares = group_sums(shares, clusters)
    effective = weighting.effective_number(shares)
    if not is_tilted:
        effective = min(effective, n * tail)
    # New scenarios cannot make up for a tail in which few were fitted.
    return min(effective, int((side * draws.at_fitted >= quantile).sum())) if is_new else effective


def _atom(draws: Draws, point: float, tail: float, shares: Tensor) -> float:
    """The probability of a spike of Z at ``point`` that is as narrow as the fit's error, or 0.

    A spike shows as a narrow window that holds most of the probability of a wider one.
    """
    if draws.perturbed is None:
        return 0.0
    z, perturbed = draws.paired[0, :_DRAWS], draws.perturbed[0]
    nearest = (-(perturbed[0] - point).abs()).topk(min(_NEAREST, perturbed.shape[1])).indices
    error = perturbed[:, nearest].std(0).median()
    distance = (z - point).abs()
    is_within = distance < max(_ATOM_REACHES) * _ATOM_WIDER * error
    draw, scenario = is_within.nonzero(as_tuple=True)
    reaches = error.new_tensor(_ATOM_REACHES) * error
    windows = torch.stack([reaches, _ATOM_WIDER * reaches])
    near, wider = (
        (distance[draw, scenario] < windows[..., None]).double() @ shares[scenario] / len(z)
    )
    least = max(_ATOM_TAIL * tail, _ATOM_SCENARIOS / len(shares))
    is_narrow = reaches < _ATOM_SPREAD * z.std()
    return (near * (is_narrow & (near > least) & (near > _ATOM_SHARE * wider))).max().item()


def _grid_warnings(draws: Draws, head: Head, stderr: float) -> Iterator[str]:
    """A message if a head that gets quantiles in place of weights would move with more of them."""
    z, weights, _ = draws.ordered
    assert weights is not None
    coarse = draws.apply(head, z[None, None], weights)
    fine = draws.apply(head, weighting.equally_weighted(z[None, None], weights, _FINE_GRID), None)
    if not math.isclose(fine.item(), coarse.item(), abs_tol=stderr):
        yield (
            "the head takes no weights, so it is given evenly spaced quantiles, and these do not "
            "reach the light scenarios that it depends on; with more of them it would be "
            f"{in_stderrs((fine - coarse).item(), stderr)}; give its forward a weights argument"
        )


def _heavy_tail_warnings(draws: Draws, head: Head) -> Iterator[str]:
    """A message if the head moves with the furthest loss of a tail that seems to lack a variance.

    The tail's shape is Hill's estimate, from the sizes t of the k = √n values furthest past the
    median:

        ξ = mean log(t_j / t_(k+1)),    stderr = ξ / √k

    Their top third must roughly agree, since a floor just below the rest makes any tail look heavy.
    """
    z = draws.paired[0, 0]
    if (k := math.isqrt(len(z))) < _LEAST_EXTREMES:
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
        if not math.isclose(*draws.apply(head, torch.stack([z, tamed]), None).tolist()):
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


def _extrapolation_warnings(draws: Draws, head: Head, stderr: float) -> Iterator[str]:
    """A message if the estimate rests on values of Z beyond every inner average."""
    low, high = draws.surface.y.aminmax()
    z = draws.paired[:, :_DRAWS]
    if low <= z.min() and z.max() <= high:
        return
    value, without = (draws.value(head, each).item() for each in (z, z.clamp(low, high)))
    if not math.isclose(without, value, abs_tol=_EXTRAPOLATED_STDERRS * stderr):
        yield (
            "the estimate rests on extrapolation, to scenarios whose fitted loss lies beyond "
            f"every inner average; without that it would be {rounded(without, stderr)}, which is "
            f"{in_stderrs(without - value, stderr)}; check that the trend goes on, or add inner "
            "samples of more extreme scenarios"
        )
