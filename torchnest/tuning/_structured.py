"""From samples to a solved structured kernel: its weights, the noise, the Matérn part, the rank."""

from __future__ import annotations

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchnest.heads import CVaR, _eta
from torchnest.models.evidence import Weights, learn_weights
from torchnest.models.lowrank import LowRankGP, Moments, leave_one_out
from torchnest.models.splines import JOINT, LEVEL, Splines
from torchnest.models.structured import Features, Nystrom
from torchnest.result import Trial
from torchnest.samples import Samples
from torchnest.tuning._dependent import choose, dependent_errors
from torchnest.tuning._exact import PLAIN, score_names
from torchnest.tuning._explicit import Design, row_weights
from torchnest.tuning._joint import Candidate, Sweep, lowest, polish, search_joint, worth_polishing

_TUNING_ROWS, _RANKING_ROWS, _POLISHING_ROWS = 2**12, 2**15, 2**14
_EXACT_ROWS = 512
_FIRST_RANK, _MAX_RANK = 256, 2048
_MAX_WORK = 1.4e11  # n · rank², which keeps the time of the largest fits linear in n
_SPLINES = 160  # shared among the inputs


class StructuredTuner:
    """Tunes on the first rows of shuffled samples, and solves on all of them."""

    def __init__(self, samples: Samples, trials: int, seed: int) -> None:
        self._samples, y = samples, samples.mean
        # A constant y keeps its exact value, with a unit small enough to add nothing to it.
        self._level = y[0] + (y - y[0]).mean()
        self._unit = (y - y[0]).std(correction=0).clamp_min(1e-100)
        self._y = (y - self._level) / self._unit
        self._rows = rows = max(_TUNING_ROWS, 4 * samples.x.shape[1])
        self._splines = Splines.of(samples.x, _SPLINES)
        x, y = samples.x[:rows], self._y[:rows]
        even = design = Design(self._splines, x, torch.ones_like(y))
        explicit = even.fit(y)
        self._weight = row_weights(samples, even, explicit.residual, self._unit)
        if self._weight.std() > 0.3 * self._weight.mean():
            design = Design(self._splines, x, self._weight[:rows].sqrt())
            explicit = design.fit(y)
        self._weights = explicit.weights
        sweep = Sweep(design.z, y, design.root_weight, explicit.hat)
        self._candidates = search_joint(sweep, self._weights.relevance[:-1], trials, seed)
        self.best = lowest(self._candidates)
        if self.best.ratio:
            self._weight = row_weights(samples, even, self.best.residual, self._unit)

    @property
    def residual(self) -> Tensor:
        """The leave-one-out residuals of the tuning rows, in the units of y."""
        return self.best.residual * self._unit

    def choose(self, heads: Mapping[str, nn.Module]) -> tuple[dict[str, Candidate], list[Trial]]:
        """Each head's candidate, and every candidate's scores."""
        y, candidates = self._samples.mean[: self._rows], self._candidates
        names = score_names(heads)
        shape = self._weight[: self._rows].rsqrt()
        scores = {PLAIN: [math.exp(c.loss / len(y)) * self._unit.item() ** 2 for c in candidates]}
        chosen = {PLAIN: self.best}
        for name, head in heads.items():
            if names[name] in chosen or (eta := _eta(head)) is None:
                continue
            residuals = torch.stack([c.residual for c in candidates]) * self._unit
            deviations = shape * (residuals / shape).square().mean(1, keepdim=True).sqrt()
            errors = dependent_errors(eta, y, residuals, deviations)
            if errors.isfinite().all():  # noise can carry ȳ outside the domain of η
                scores[names[name]] = errors.mean(1).tolist()
                chosen[names[name]] = choose(candidates, errors)
        trace = [
            Trial(_parameters(c, c.ratio, len(y)), {name: row[k] for name, row in scores.items()})
            for k, c in enumerate(candidates)
        ]
        return {name: chosen.get(names[name], self.best) for name in heads}, trace

    def solve(
        self, candidate: Candidate, rank: int | None = None
    ) -> tuple[LowRankGP, dict[str, float]]:
        """The model on all rows, doubling the rank until that no longer moves θ."""
        x, y, n = self._samples.x, self._y, len(self._y)
        affordable = 2 ** int(math.log2(_MAX_WORK / n) / 2)
        largest = min(n, rank or min(_MAX_RANK, affordable))
        size = largest if rank or n <= _EXACT_ROWS else min(_FIRST_RANK, largest)
        if not candidate.ratio:
            size = largest = 0
        weights = self._first_weights(candidate)
        metric = self._metric(candidate) / candidate.lengthscale
        rows = n if n <= 2 * _RANKING_ROWS else _RANKING_ROWS  # outgrow small ranks cheaply
        while True:
            centres = self._splines.standardize(x[:size])
            features = Features(self._splines, Nystrom.of(centres, metric, candidate.nu))
            rows = n if size == largest else rows
            moments = Moments.of(features, x[:rows], y[:rows], self._weight[:rows])
            layout = self._splines.layout(size)
            weights = learn_weights(moments, layout, weights)
            prior = weights.prior(layout)
            mean, root = moments.solve(prior, weights.noise)
            if size < largest and not self._settled(features, moments, prior, weights.noise, mean):
                size = min(2 * size, largest)
            elif rows < n:
                rows = n
            else:
                break
        noise, unit = weights.noise / self._weight, self._unit
        held_out, variance = leave_one_out(features, x, y, noise, mean, root)
        coefficients = mean * unit
        coefficients[0] += self._level
        model = LowRankGP(
            x, self._samples.mean, noise * unit**2, features, prior * unit**2, root * unit,
            coefficients, held_out * unit + self._level, variance * unit**2,
        )  # fmt: skip
        ratio = (weights.parts[JOINT] / weights.noise).item() if size else 0.0
        return model, _parameters(candidate, ratio, n) | {"rank": size}

    def _metric(self, candidate: Candidate) -> Tensor:
        rows = min(max(len(self._y) // 2, self._rows), _POLISHING_ROWS)
        y, root = self._y[:rows], self._weight[:rows].sqrt()
        if not worth_polishing(candidate, len(y)):
            return candidate.metric
        design = Design(self._splines, self._samples.x[:rows], root)
        return polish(Sweep(design.z, y, root, design.fit(y).hat), candidate)

    def _first_weights(self, candidate: Candidate) -> Weights:
        noise = (candidate.residual.square() * self._weight[: self._rows]).mean().clamp_min(1e-10)
        parts = self._weights.parts * noise / self._weights.noise
        parts[LEVEL], parts[JOINT] = self._weights.parts[LEVEL], candidate.ratio * noise
        return Weights(parts, self._weights.relevance, noise)

    def _settled(
        self, features: Features, moments: Moments, prior: Tensor, noise: Tensor, mean: Tensor
    ) -> bool:
        """Whether half the rank gives nearly the same tail means, beside their standard errors.

        Tail means on both sides stand for any head, so the fit does not depend on which are asked.
        """
        width = features.width - features.rank // 2
        half, _ = moments.leading(width).solve(prior[:width], noise)
        both = torch.stack([mean, nn.functional.pad(half, (0, len(mean) - width))])
        fits = features.combine(self._samples.x[-8192:], both)
        fits = torch.stack([fits, -fits])
        error = ((noise + 0.02) / moments.n).sqrt()  # outer sampling remains where noise does not
        moves = [CVaR(1 - tail)(fits).diff().abs().max() * tail**0.5 for tail in (0.01, 0.1, 0.5)]
        return bool(torch.stack(moves).max() < 0.6 * error)


def _parameters(candidate: Candidate, ratio: float, n: int) -> dict[str, float]:
    regularization = 1 / (n * ratio) if ratio else math.inf
    return {
        "nu": candidate.nu,
        "lengthscale": candidate.lengthscale,
        "regularization": regularization,
    }
