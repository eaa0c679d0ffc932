"""The errors of a head that no draw of the fit shows.

Each is a share w of the scenarios whose loss is b where the fit expects a, and so moves the head by

    t = w (ψ(b) − ψ(a)),    for the ψ of ``influence.py``.

    a confirmed surprise   It is in the estimate already. The number of rows that fell in its region
                           is a matter of chance, which adds Σ t² to the variance.
    a doubtful surprise    It is not in the estimate, and so the interval reaches Σ t further.
    an unseen input        A scenario may have any loss if it moves an input that never moved in
                           the fit. The interval reaches as far as the range of the averages allows.
    a control's mean       It counts draws beyond any that were seen, which the simulator may treat
                           otherwise, as under a cap. They are taken to reach as far beyond the
                           largest that was seen as that does beyond the next few.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from torchnest._data.clusters import cluster_sums
from torchnest._data.weights import probabilities
from torchnest.inference.checks.reach import moves_constant_input
from torchnest.inference.estimates import Measurement
from torchnest.inference.fit import Fit
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.scenarios import Scenarios
from torchnest.inference.surface import Surface, Surprises
from torchnest.models.linalg import TINY

UNSEEN = 3  # Derived: n draws miss an event of chance 3 / n one time in twenty.
_LARGEST_ROWS = 10  # Chosen: those whose spread shows how far a control's tail goes on.


class Unexplained:
    """What one surface of a fit leaves unexplained over some scenarios."""

    def __init__(self, fit: Fit, surface: Surface, scenarios: Scenarios) -> None:
        self._fit = fit
        self._surface = surface
        self._is_over_fitted = scenarios.first is None
        self._surprises = fit.surprises(surface, scenarios)
        self._unseen = None  # the predictions and probabilities of scenarios with an unseen input
        if (x := scenarios.first) is not None and (moves := moves_constant_input(fit, x)).any():
            prediction = surface.evaluate([x[moves]], surface.coefficients(None))
            self._unseen = prediction, probabilities(x.T, scenarios.weights)[moves]

    def added_to(self, found: Measurement, curve: InfluenceCurve) -> Measurement:
        """The measurement of a head, with these errors."""
        errors = [found.fit_error, self._of_controls(curve)]
        doubts = [found.doubt]
        confirmed = curve.z.new_zeros(())
        if (surprises := self._surprises) is not None:
            t = effects(surprises, curve)
            doubts.append(_doubt(self._independent(t * surprises.is_doubtful)))
            if not self._is_over_fitted:  # where the outer error has counted them
                noise = surprises.share * curve.slope(surprises.found) * surprises.stderr
                confirmed = self._independent(t * surprises.is_confirmed)
                errors += [*confirmed.tolist(), *noise[surprises.is_confirmed].tolist()]
        if self._unseen is not None:
            prediction, shares = self._unseen
            span = self._surface.y.max() - self._surface.y.min()
            moved = [shares @ curve.change(prediction, prediction + each) for each in (-span, span)]
            doubts.append((max(-min(moved).item(), 0.0), max(max(moved).item(), 0.0)))
        below, above = (math.hypot(*side) for side in zip(*doubts, strict=True))
        found = replace(found, fit_error=math.hypot(*errors), doubt=(below, above))
        skewness = (confirmed / max(found.stderr, TINY)).pow(3).sum().item()
        return replace(found, skewness=found.skewness + skewness)

    def _independent(self, t: Tensor) -> Tensor:
        """The surprises' terms, with those of each cluster added up."""
        assert self._surprises is not None
        clusters = self._fit.clusters
        return t if clusters is None else cluster_sums(t, clusters[self._surprises.rows])

    def _of_controls(self, curve: InfluenceCurve) -> float:
        """κ E[|I| |c̄|], where κ is that reach as a share of all that the controls subtracted."""
        fit, surface = self._fit, self._surface
        samples = fit.pooled
        if samples.controls is None:
            return 0.0
        sizes = (samples.mean[fit.order] - surface.y).abs()
        sums = sizes * samples.counts[fit.order]
        losses = surface.y if surface.model is None else surface.model.loo()
        relevance = curve.slope(losses).abs() + TINY
        if samples.likelihood_ratios is not None:
            relevance *= samples.likelihood_ratios[fit.order]
        size = probabilities(sizes, relevance) @ sizes * (curve.shares @ curve.slopes.abs())
        largest = sums.topk(min(_LARGEST_ROWS, len(sums))).values
        return (size * (largest[0] - largest[-1]) / sums.sum().clamp_min(TINY)).item()


def effects(surprises: Surprises, curve: InfluenceCurve) -> Tensor:
    """t of each surprise."""
    return surprises.share * curve.change(surprises.expected, surprises.found)


def _doubt(t: Tensor) -> tuple[float, float]:
    """How far below and above the estimate these terms could take it, with their own chance."""
    below, above = ((side.sum() + side.norm()).item() for side in ((-t).relu(), t.relu()))
    return below, above


def rarest_seen(fit: Fit) -> tuple[float, float | None]:
    """The chances below which a kind of scenario, and an inner event, could have gone unseen.

    Where a run drew most thinly, its rows are worth Σ w / max w plain ones.
    """
    samples = fit.pooled
    rows = float(len(fit.order))
    if (ratios := samples.likelihood_ratios) is not None:
        rows = (ratios.sum() / ratios.max()).item()
    elif samples.clusters is not None:
        rows = len(samples.clusters.unique())
    event = min(UNSEEN / (rows * samples.counts.mean().item()), 1.0)
    return min(UNSEEN / rows, 1.0), event if samples.stderr is None else None
