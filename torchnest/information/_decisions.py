"""What it is worth to learn X before choosing among decisions k with the net benefits NB_k:

    θ = E[max_k E[NB_k | X]] − max_k E[NB_k].

Only the differences between decisions matter. They share most of their noise, so separate fits
would have errors that go together. We fit their principal components instead, whose errors do not:

    NB_k − mean_l NB_l = level_k + Σ_c loading_ck · component_c.

Independent draws of the components are then joint draws of the decisions. A whole grid of
willingness to pay has at most twice the components of one value, and shares their fits.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchnest._data.clusters import cluster_sums
from torchnest._runtime import seeding
from torchnest.heads import Mean
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import Measurement, measure, with_interval
from torchnest.inference.fit import Fit
from torchnest.inference.unexplained import UNSEEN
from torchnest.methods import Auto
from torchnest.result import Estimate
from torchnest.samples import Samples

_ROUNDING = 1e-13  # of the net benefits: a smaller component is none
_TIE_STDERRS = 3  # Chosen: a decision whose mean is so near the best one's may be the best.
_PERTURBED_SCENARIOS = 2**13  # Cost: those behind a fit error.
_FEW_CHANGES = 10  # Chosen: with fewer draws that change the decision, no error bar holds.


class _MeanRegret(Mean):
    value_range = (0.0, math.inf)


class Worth(NamedTuple):
    estimate: Estimate
    is_proven: bool  # whether it can be told from 0


class Decisions:
    """The draws of a decision model.

    Args:
        benefit: The net benefits, ``(cases, n, decisions)``. A case is one willingness to pay.
        seed: Of the fits.
        confidence: Of the intervals.

    Attributes:
        warnings: Those of all fits so far.
    """

    def __init__(self, benefit: Tensor, seed: int, confidence: float) -> None:
        self._benefit = benefit
        self._seed = seed
        self._confidence = confidence
        self.warnings: dict[str, None] = {}

        differences = benefit - benefit.mean(-1, keepdim=True)
        self._levels = differences.mean(1)
        table = (differences - self._levels[:, None]).transpose(0, 1).flatten(1)
        _, sizes, loadings = torch.linalg.svd(table, full_matrices=False)
        loadings = loadings[sizes > _ROUNDING * benefit.norm()]
        # A component's sign is open, and must not be left to the solver.
        ramp = torch.arange(table.shape[1], dtype=table.dtype, device=table.device).sqrt()
        loadings = loadings * torch.where(loadings @ ramp < 0, -1.0, 1.0)[:, None]
        self._components = loadings @ table.T
        self._loadings = loadings.unflatten(1, self._levels.shape)

    def perfect(self, clusters: Tensor | None) -> Iterator[Worth]:
        """θ in each case, if all were known."""
        for benefit in self._benefit:
            regret = _regret(benefit.T)
            estimate = self._with_ties(_mean(regret, clusters), benefit)
            yield Worth(estimate, int(regret.count_nonzero()) >= _FEW_CHANGES)

    def partial(self, samples: Samples) -> Iterator[Worth]:
        """θ in each case, for the X of these ``samples``."""
        if not len(self._components):
            yield from (Worth(Estimate(0.0, 0.0, (0.0, 0.0)), True) for _ in self._benefit)
            return
        x = samples.x
        fits = [self._fit(samples, c) for c in range(len(self._components))]
        surfaces = [fit.surfaces[0] for fit in fits]
        # Shuffled, since equal scenarios borrow their residuals in the order that they come in.
        order = seeding.Stream(self._seed, "scenarios", x.device).permutation(len(x))
        paired = torch.stack([each.paired([x[order]], len(x), None) for each in surfaces], -2)
        drawn = (each.perturbed(x, order[:_PERTURBED_SCENARIOS]) for each in surfaces)
        perturbed = torch.stack([z for z in drawn if z is not None], -2)
        held_out = torch.stack([_held_out(fit, x) for fit in fits])
        for case in range(len(self._benefit)):
            yield self._worth(case, paired, perturbed, held_out, samples.clusters)

    def _fit(self, samples: Samples, component: int) -> Fit:
        y = self._components[component, :, None]
        seed = seeding.derive(self._seed, "component", component)
        # Without names, or a utility weight would be taken for the weight of a draw.
        samples = replace(samples, y=y, names=None, categories=None)
        fit, _ = Auto().fit(samples, {"mean": Mean()}, seed)
        self.warnings |= dict.fromkeys(fit.diagnostics.warnings)
        return fit

    def _worth(
        self,
        case: int,
        paired: Tensor,
        perturbed: Tensor,
        held_out: Tensor,
        clusters: Tensor | None,
    ) -> Worth:
        """The draws and ``held_out`` are of the components, ``(..., components, scenarios)``."""

        def of_decisions(z: Tensor) -> Tensor:
            return self._loadings[:, case].T @ z + self._levels[case, :, None]

        def draws(z: Tensor) -> Draws:
            return Draws(of_decisions(z), weights=None, random=True, combine=_regret)

        found = measure({"θ": _MeanRegret()}, draws(paired), draws(perturbed), self._seed)["θ"]

        # Each draw's gain under the decision that the other draws favour for it. To first order
        # the error is that of their mean.
        benefit = self._benefit[case]
        decided = of_decisions(held_out).argmax(0)[:, None]
        realised = benefit.gather(1, decided)[:, 0] - benefit[:, benefit.mean(0).argmax()]
        regret = _regret(benefit.T)
        evpi = regret.mean().item()
        gained = _mean(realised, clusters)
        stderr = max(found.stderr, gained.stderr)
        found = replace(gained, value=min(found.value, evpi), outer_error=stderr)
        estimate = self._with_ties(found, benefit)

        # The best of several fits gains on noise alone, but decisions made without a draw cannot.
        if with_interval(gained, self._confidence, Mean()).interval[0] > 0:
            return Worth(estimate, True)
        # X could change the decision in a tail that no draw has reached.
        unseen = UNSEEN / max(int(regret.count_nonzero()), UNSEEN) * evpi
        return Worth(replace(estimate, interval=(0.0, max(estimate.interval[1], unseen))), False)

    def _with_ties(self, found: Measurement, benefit: Tensor) -> Estimate:
        """Of t decisions that tie, the best-looking mean is too high, and so θ too low.

        The upper end therefore holds for each of them at once (Bonferroni).
        """
        estimate = with_interval(found, self._confidence, _MeanRegret())
        gains = benefit - benefit[:, benefit.mean(0).argmax(), None]
        is_rival = -gains.mean(0) < _TIE_STDERRS * gains.std(0) / math.sqrt(len(gains))
        tail = (1 - self._confidence) / 2
        quantile = NormalDist().inv_cdf
        extra = (quantile(tail) - quantile(tail / (1 + int(is_rival.sum())))) * found.stderr
        low, high = estimate.interval
        return replace(estimate, interval=(low, high + extra))


def _held_out(fit: Fit, x: Tensor) -> Tensor:
    """Each draw's prediction from the others."""
    model = fit.surfaces[0].fitted()
    if fit.copies is None:
        prediction = x.new_empty(len(x))
    else:  # the rows that were merged have no prediction of their own
        prediction = model.evaluate(x, model.coefficients)
    return prediction.index_copy(0, fit.order, model.loo())


def _regret(z: Tensor) -> Tensor:
    """max_k z_k − z_b: what the best decision in a scenario gains on b, the best one overall."""
    overall = z.mean(-1).argmax(-1)[..., None, None]
    return z.amax(-2) - z.take_along_dim(overall, -2)[..., 0, :]


def _mean(values: Tensor, clusters: Tensor | None) -> Measurement:
    """The mean over the draws, with its standard error."""
    terms = values - values.mean()
    if clusters is not None:
        terms = cluster_sums(terms, clusters)
    stderr = terms.std().item() * math.sqrt(len(terms)) / len(values)
    return Measurement(values.mean().item(), 0.0, stderr, dof=len(terms) - 1)
