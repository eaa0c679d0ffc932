"""The errors of a head that no draw of the fit shows.

Each is a share w of the scenarios whose loss is b where the fit expects a. It moves the head by

    t = w (ψ(b) − ψ(a)),    for the ψ of ``influence.py``.

    a confirmed surprise   It is in the estimate already. The number of rows that fell in its region
                           is a matter of chance, which adds Σ t² to the variance.
    a doubtful surprise    It is not in the estimate, so the interval reaches Σ t further.
    an unseen input        A scenario may have any loss if it moves an input that never moved in
                           the fit. The interval reaches as far as the range of the averages allows.
    a control's mean       It is zero only if draws more extreme than any seen so far act as the
                           control expects. The simulator may differ there, as a cap would.
"""

from __future__ import annotations

import math

from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest._data.weights import probabilities
from torchnest.inference.checks.reach import moves_constant_input
from torchnest.inference.checks.samples import UNSEEN
from torchnest.inference.draws import Draws
from torchnest.inference.fit import Fit
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.surface import Surprises
from torchnest.models.linalg import TINY

_LARGEST_ROWS = 10  # Chosen: the rows whose spread shows how far a control's tail goes on.


def unexplained_errors(
    draws: Draws, curve: InfluenceCurve
) -> tuple[float, Tensor, tuple[float, float]]:
    """What the draws leave out, for the head whose influence is the ``curve``.

    Returns:
        A standard error to add in squares to the fit's; the terms t of the confirmed surprises,
        which it includes; and how far down and how far up the rest could move the estimate.
    """
    fit, surface, scenarios = draws.fit, draws.surface, draws.scenarios
    errors = [_control_error(draws, curve)]
    confirmed = curve.z.new_zeros(0)
    below = above = 0.0
    if (surprises := draws.surprises) is not None:
        t = effects(surprises, curve)
        doubtful, counted = t * surprises.is_doubtful, t * surprises.is_confirmed
        if (clusters := fit.clusters) is not None:  # the surprises of a cluster count as one
            doubtful = group_sums(doubtful, clusters[surprises.rows])
            counted = group_sums(counted, clusters[surprises.rows])
        # Their number is a matter of chance too, so one standard error is added to their sum.
        below, above = ((s.sum() + s.norm()).item() for s in ((-doubtful).relu(), doubtful.relu()))
        if scenarios.first is not None:  # over the fitted ones, the outer error has counted them
            confirmed = counted
            noise = surprises.share * curve.slope(surprises.observed) * surprises.stderr
            errors += [*confirmed.tolist(), *noise[surprises.is_confirmed].tolist()]
    if (x := scenarios.first) is not None and (is_unseen := moves_constant_input(fit, x)).any():
        expected = surface.predict(x[is_unseen])
        shares = probabilities(x.T, scenarios.weights)[is_unseen]
        span = surface.y.max() - surface.y.min()
        moved = [(shares @ curve.change(expected, expected + by)).item() for by in (-span, span)]
        below, above = math.hypot(below, min(0, *moved)), math.hypot(above, max(0, *moved))
    return math.hypot(*errors), confirmed, (below, above)


def effects(surprises: Surprises, curve: InfluenceCurve) -> Tensor:
    """How far each surprise moves the head: its t."""
    return surprises.share * curve.change(surprises.expected, surprises.observed)


def _control_error(draws: Draws, curve: InfluenceCurve) -> float:
    """κ E[|I| |c̄|], for the influence I and what the controls subtracted from an average, c̄.

    The unseen draws are taken to reach as far beyond the largest one seen as that does beyond the
    next few. κ is that reach as a share of all that the controls subtracted.
    """
    fit, surface, samples = draws.fit, draws.surface, draws.fit.pooled
    if samples.controls is None:
        return 0.0
    sizes = (samples.mean[fit.order] - surface.y).abs()
    sums = sizes * samples.counts[fit.order]
    if draws.scenarios.fitted_rows is not None:
        # A row of a table may hold hundreds of samples, whose sum reaches far beyond any one draw.
        # So κ comes from the controls of single samples, and c̄ is scaled to the size of one.
        sizes, sums = sizes * samples.counts[fit.order].sqrt(), samples.controls.abs().flatten(0, 1)
    losses = surface.y if surface.model is None else surface.model.loo()
    relevance = curve.slope(losses).abs() + TINY
    if samples.likelihood_ratios is not None:
        relevance *= samples.likelihood_ratios[fit.order]
    size = probabilities(sizes, relevance) @ sizes * (curve.shares @ curve.slopes.abs())
    largest = sums.topk(min(_LARGEST_ROWS, len(sums)), 0).values
    return (size * (largest[0] - largest[-1]) / sums.sum(0).clamp_min(TINY)).max().item()


def rarest_seen(fit: Fit) -> tuple[float, float | None]:
    """The chances below which a kind of scenario, and an inner event, could have gone unseen."""
    samples = fit.pooled
    rows = float(len(fit.order))
    if (ratios := samples.likelihood_ratios) is not None:
        # Where a focused run drew most thinly, its rows are worth only so many plain ones.
        rows = (ratios.sum() / ratios.max()).item()
    elif samples.clusters is not None:
        rows = len(samples.clusters.unique())
    event = min(UNSEEN / (rows * samples.counts.mean().item()), 1.0)
    return min(UNSEEN / rows, 1.0), event if samples.stderr is None else None
