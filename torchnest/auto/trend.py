"""The end of step 7, where rows have slopes. The values are fitted again beside the slopes' trend.

    f(x) = c g(x) + φ(x)ᵀβ

The values alone choose c, which has a flat prior, and they fit what g misses with the features that
they chose without it. The evidence sets V anew.

A row's slopes share its noise. So its f̂₋ᵢ comes from the same solve with the trend that leaves out
its fold, and holds neither the row's value nor its slopes. The trend is used only if those
predictions are clearly better than the ones without it.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit
from torchnest.auto.metric import penalty
from torchnest.auto.rank import Solved, design_effect_of, in_units_of_y
from torchnest.auto.slopes import fit_trends
from torchnest.auto.sweep import deviance
from torchnest.models.clusters import LEVERAGE_GAP
from torchnest.models.evidence import Moments, maximize_evidence
from torchnest.models.gp import leave_one_out, moments_of
from torchnest.models.splines import Layout
from torchnest.models.trend import Trends, WithTrends

_NO_VARIANCE = 1e-16  # a prior variance that holds a coefficient at 0


def with_slopes(
    additive: AdditiveFit, precision: Tensor, solved: list[Solved]
) -> tuple[Solved, list[Solved]]:
    """The fit that predicts best; and each of the ``solved``, with the trend where that helps.

    The best fit is c g and a level alone, unless the values clearly show what g misses. No head
    rests on that, since an error that is too small to prove can still exceed its standard error.
    """
    data = additive.data
    if data.rows.gradients is None or not len(data.splines.columns):
        return solved[0], solved
    effect = design_effect_of(additive, len(precision))
    folds = _folds(data.rows.x, data.rows.clusters)
    if (trends := fit_trends(data, data.rows.gradients, folds, precision, effect)) is None:
        return solved[0], solved

    def gain(new: Solved, old: Solved) -> float:
        """How much lower the deviance is. Rounding swamps that of a fit that interpolates a row."""
        if (new.model.noise < 2 * LEVERAGE_GAP * new.model.loo_variance).any():
            return -torch.inf
        residuals = torch.stack([data.rows.y - each.model.loo() for each in (new, old)])
        return deviance(residuals / data.scale * precision.sqrt()).diff().item() / effect

    refits = [_Refit(additive, precision, effect, trends, folds, each) for each in solved]
    pairs = [(refit.whole, old) for refit, old in zip(refits, solved, strict=True)]
    fits = [new if gain(new, old) > constants.TREND_PENALTY else old for new, old in pairs]
    alone = refits[0].alone()
    # The other fits were tuned on the rows that now score them, which flatters them.
    own = solved[0].model.features
    of_metric = penalty(own.nystrom.metric) if own.rank else 0.0
    is_better = -gain(alone, solved[0]) < of_metric + constants.TUNING_OPTIMISM * _dof(solved[0])
    is_enough = gain(fits[0], alone) < of_metric + constants.CLEAR_DEVIANCE + _dof(fits[0])
    return alone if is_better and is_enough else fits[0], fits


def _dof(fit: Solved) -> float:
    """The fit's degrees of freedom, Σ h_i."""
    v = fit.model.loo_variance
    return (v / (v + fit.model.noise)).sum().item()


def _folds(x: Tensor, clusters: Tensor | None) -> list[Tensor]:
    """The rows of each fold. A cluster stays together, and takes its turn by its first row."""
    turn = torch.arange(len(x), device=x.device)
    if clusters is not None:
        firsts = turn.new_full((int(clusters.max()) + 1,), len(x))
        turn = firsts.scatter_reduce(0, clusters, turn, "amin")[clusters]
        turn = turn.unique(return_inverse=True)[1]
    fold = turn % constants.TREND_FOLDS
    return [(fold == k).nonzero()[:, 0] for k in range(int(fold.max()) + 1)]


class _Refit:
    """The regression of the values on the features of a ``solved`` model, and on a trend."""

    def __init__(
        self,
        additive: AdditiveFit,
        precision: Tensor,
        design_effect: float,
        trends: Trends,
        folds: list[Tensor],
        solved: Solved,
    ) -> None:
        self._data, self._folds, self._solved = additive.data, folds, solved
        own = solved.model.features
        self._all = WithTrends(own.splines, own.nystrom, trends)
        moments = moments_of(self._all, self._data.rows.x, self._data.y, precision)
        self._moments = replace(moments, n=moments.n / design_effect)

        # The trend shares the part of the level, and with it a flat prior.
        layout = Layout(*(torch.cat([each, each[:1]]) for each in own.splines.layout(own.rank)))
        found = maximize_evidence(self._with(0), layout, solved.variances)
        self._prior, self._noise = found.prior(layout), found.noise
        self._noises = found.noise / precision

        mean, self._root, self._left_out = self._solve(self._prior)
        self.whole = self._model(mean, self._left_out[0])

    def alone(self) -> Solved:
        """The model with β = 0 but for the level. Its variances still allow for any other β."""
        prior = self._prior.clone()
        prior[1:-1] = _NO_VARIANCE
        mean, _, (held_out, _) = self._solve(prior)
        return self._model(mean, held_out)

    def _solve(self, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """μ, the root of S, and a table of f̂₋ᵢ and v_i."""
        x, y, clusters = self._data.rows.x, self._data.y, self._data.rows.clusters
        left_out = y.new_empty(2, len(y))
        for k, fold in enumerate(self._folds, 1):
            rows = x[fold], y[fold], self._noises[fold]
            solution = self._with(k).solve(prior, self._noise)
            labels = None if clusters is None else clusters[fold]
            left_out[:, fold] = torch.stack(
                leave_one_out(self._features(k), *rows, *solution, labels)
            )
        return *self._with(0).solve(prior, self._noise), left_out

    def _model(self, mean: Tensor, held_out: Tensor) -> Solved:
        given = self._features(0), self._noises, self._prior, mean, self._root
        model = in_units_of_y(self._data, *given, (held_out, self._left_out[1]))
        return replace(self._solved, model=model)

    def _features(self, k: int) -> WithTrends:
        """φ, and the k-th trend alone."""
        trends = self._all.trends
        return replace(self._all, trends=Trends(trends.basis, trends.coefficients[k, None].clone()))

    def _with(self, k: int) -> Moments:
        """The moments of those features."""
        moments, width = self._moments, self._all.own.width
        kept = [*range(width), width + k]
        return replace(moments, gram=moments.gram[kept][:, kept], cross=moments.cross[kept])
