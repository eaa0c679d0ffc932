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
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from torchnest._checks import probability
from torchnest._data.clusters import group_sums
from torchnest._runtime import seeding
from torchnest._runtime.threads import one_thread
from torchnest.heads import Mean
from torchnest.inference import estimates
from torchnest.inference.checks.samples import UNSEEN
from torchnest.inference.fit import Fit
from torchnest.methods import Auto
from torchnest.result import Estimate
from torchnest.samples import Samples

_ROUNDING = 1e-13  # A component smaller than this share of the net benefits is dropped.
_TIE_STDERRS = 3  # Chosen: a decision whose mean is so near the best one's may be the best.
_PERTURBED_SCENARIOS = 2**13  # Cost: the draws behind a fit error.
_FEW_CHANGES = 10  # Chosen: with fewer draws that change the decision, no error bar holds.


class Decisions:
    """The draws of a decision model, and what it is worth to learn more before deciding.

    Each answer has an estimate for each case, with whether that can be told from 0.

    Args:
        benefit: The net benefits, ``(cases, n, decisions)``. A case is one willingness to pay.
        seed: That of the fits, or None for a new one.
        confidence: That of the intervals.

    Attributes:
        warnings: Those of all fits so far, once each.
    """

    @one_thread()
    def __init__(self, benefit: Tensor, seed: int | None, confidence: float) -> None:
        self._benefit = benefit
        self.seed = seeding.resolve(seed)
        self.confidence = probability("confidence", confidence)
        self.warnings: dict[str, None] = {}

        differences = benefit - benefit.mean(-1, keepdim=True)
        self._levels = differences.mean(1)
        table = (differences - self._levels[:, None]).transpose(0, 1).flatten(1)
        _, sizes, loadings = torch.linalg.svd(table, full_matrices=False)
        loadings = loadings[sizes > _ROUNDING * benefit.norm()]
        # A component's sign is arbitrary, so it is fixed here and not left to the solver.
        ramp = torch.arange(table.shape[1], dtype=table.dtype, device=table.device).sqrt()
        loadings = loadings * torch.where(loadings @ ramp < 0, -1.0, 1.0)[:, None]
        self._components = loadings @ table.T
        self._loadings = loadings.unflatten(1, self._levels.shape)

    def perfect(self, clusters: Tensor | None) -> list[tuple[Estimate, bool]]:
        """θ in each case, if everything were known."""
        answers = []
        for benefit in self._benefit:
            regret = _regret(benefit.T)
            estimate = self._with_ties(*_mean(regret, clusters), benefit)
            answers.append((estimate, int(regret.count_nonzero()) >= _FEW_CHANGES))
        return answers

    @one_thread()
    @torch.inference_mode(False)  # tuning takes gradients
    @torch.no_grad()
    def partial(self, samples: Samples) -> list[tuple[Estimate, bool]]:
        """θ in each case, if the x of these ``samples`` were known."""
        if not len(self._components):
            return [(Estimate(0.0, 0.0, (0.0, 0.0)), True)] * len(self._benefit)
        x = samples.x
        fits = [self._fit(samples, c) for c in range(len(self._components))]
        # Equal scenarios borrow their residuals in the order they come in, so they are shuffled.
        order = seeding.Stream(self.seed, "scenarios", x.device).permutation(len(x))
        paired = torch.stack([fit.surfaces[0].paired([x[order]], len(x), None) for fit in fits], -2)
        drawn = (fit.surfaces[0].perturbed(x, order[:_PERTURBED_SCENARIOS]) for fit in fits)
        perturbed = torch.stack([z for z in drawn if z is not None], -2)
        held_out = torch.stack([_held_out(fit, x) for fit in fits])
        answers = []
        for case, benefit in enumerate(self._benefit):
            loadings, levels = self._loadings[:, case].T, self._levels[case, :, None]
            value, stderr = self._measure(loadings @ paired + levels, loadings @ perturbed + levels)
            decided = (loadings @ held_out + levels).argmax(0)
            answers.append(self._checked(value, stderr, benefit, decided, samples.clusters))
        return answers

    def _fit(self, samples: Samples, component: int) -> Fit:
        """The default method's fit of one component."""
        y = self._components[component, :, None]
        seed = seeding.derive(self.seed, "component", component)
        # The names are dropped, or a utility weight would be taken for the weight of a draw.
        samples = replace(samples, y=y, names=None, categories=None)
        fit, _ = Auto().fit(samples, {"mean": Mean()}, seed)
        self.warnings |= dict.fromkeys(fit.diagnostics.warnings)
        return fit

    def _measure(self, paired: Tensor, perturbed: Tensor) -> tuple[float, float]:
        """θ and its standard error, from draws of the net benefits, ``(..., decisions, n)``."""
        z = paired[0, 0][:, _regret(paired[0, 0]).argsort()]
        (outer_error,) = estimates.bootstrap(
            lambda rows: [_regret(z[:, rows].movedim(0, -2)).mean(-1)],
            z.shape[-1],
            estimates.RESAMPLE_SIZE,
            seeding.Stream(self.seed, "bootstrap", z.device),
        )
        value = estimates.median_of_pairs(_regret(paired).mean(-1)).item()
        return value, math.hypot(estimates.deviation(_regret(perturbed).mean(-1)), outer_error)

    def _checked(
        self, value: float, stderr: float, benefit: Tensor, decided: Tensor, clusters: Tensor | None
    ) -> tuple[Estimate, bool]:
        """The estimate, checked against what each draw gains under a decision made without it.

        The best of several fits gains on noise alone, but decisions ``decided`` from the other
        draws cannot. To first order, the error of θ is also that of their mean gain.
        """
        gains = benefit.gather(1, decided[:, None])[:, 0] - benefit[:, benefit.mean(0).argmax()]
        gain, its_stderr, dof = _mean(gains, clusters)
        regret = _regret(benefit.T)
        evpi = regret.mean().item()
        estimate = self._with_ties(min(value, evpi), max(stderr, its_stderr), dof, benefit)
        if estimates.with_interval(gain, its_stderr, self.confidence, dof=dof).interval[0] > 0:
            return estimate, True
        # X could still change the decision in a tail that no draw has reached.
        unseen = UNSEEN / max(int(regret.count_nonzero()), UNSEEN) * evpi
        return replace(estimate, interval=(0.0, max(estimate.interval[1], unseen))), False

    def _with_ties(self, value: float, stderr: float, dof: int, benefit: Tensor) -> Estimate:
        """The estimate with an interval that allows for decisions that tie.

        Among those, the best-looking mean is too high, and so θ is too low. The upper end is
        therefore made to hold for each of them at once (Bonferroni).
        """
        estimate = estimates.with_interval(value, stderr, self.confidence, (0.0, math.inf), dof=dof)
        gains = benefit - benefit[:, benefit.mean(0).argmax(), None]
        is_rival = -gains.mean(0) < _TIE_STDERRS * gains.std(0) / math.sqrt(len(gains))
        tail, quantile = (1 - self.confidence) / 2, NormalDist().inv_cdf
        extra = (quantile(tail) - quantile(tail / (1 + int(is_rival.sum())))) * stderr
        return replace(estimate, interval=(estimate.interval[0], estimate.interval[1] + extra))


def _held_out(fit: Fit, x: Tensor) -> Tensor:
    """Each draw's prediction from the others. A merged copy gets the plain prediction."""
    surface = fit.surfaces[0]
    prediction = x.new_empty(len(x)) if fit.copies is None else surface.predict(x)
    return prediction.index_copy(0, fit.order, surface.fitted().loo())


def _regret(z: Tensor) -> Tensor:
    """max_k z_k − z_b: what the best decision in a scenario gains on b, the best one overall."""
    overall = z.mean(-1).argmax(-1)[..., None, None]
    return z.amax(-2) - z.take_along_dim(overall, -2)[..., 0, :]


def _mean(values: Tensor, clusters: Tensor | None) -> tuple[float, float, int]:
    """The mean over the draws, its standard error, and the degrees of freedom of that."""
    terms = values - values.mean()
    if clusters is not None:
        terms = group_sums(terms, clusters)
    stderr = terms.std().item() * math.sqrt(len(terms)) / len(values)
    return values.mean().item(), stderr, len(terms) - 1
