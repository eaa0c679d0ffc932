"""From samples to a solved structured kernel: its weights, the noise, the Matérn part, the rank."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchnest.heads import CVaR, _eta
from torchnest.models.evidence import Weights, learn_weights
from torchnest.models.linalg import gram, row_chunks, times_upper
from torchnest.models.lowrank import LowRankGP, Moments, leave_one_out
from torchnest.models.structured import JOINT, LEVEL, Features, Nystrom, Splines
from torchnest.result import Trial
from torchnest.samples import Samples
from torchnest.tuning._dependent import choose, dependent_errors
from torchnest.tuning._exact import PLAIN, score_names
from torchnest.tuning._joint import Candidate, Sweep, lowest, polish, search_joint, worth_polishing

_TUNING_ROWS, _RANKING_ROWS, _POLISHING_ROWS = 2**12, 2**15, 2**14
_EXACT_ROWS = 512
_FIRST_RANK, _MAX_RANK = 256, 2048
_SPLINES = 160  # shared among the inputs


@dataclass(frozen=True, eq=False)
class _Explicit:
    """A fit of the explicit features alone, with QQᵀ its hat matrix."""

    weights: Weights
    coefficients: Tensor
    hat: Tensor
    residual: Tensor  # leave-one-out

    @classmethod
    def of(cls, splines: Splines, design: Tensor, product: Tensor, y: Tensor) -> _Explicit:
        moments, layout = Moments(product, y @ design, y @ y, len(y)), splines.layout()
        weights = learn_weights(moments, layout, Weights.initial(splines))
        mean, root = moments.solve(weights.prior(layout), weights.noise)
        hat = times_upper(design, root / weights.noise.sqrt())
        free = 1 - torch.linalg.vector_norm(hat, dim=1).square()
        return cls(weights, mean, hat, (y - design @ mean) / free.clamp_min(1e-8))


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
        z, y = self._splines.standardize(samples.x[:rows]), self._y[:rows]
        self._design = self._splines(z)
        self._gram = gram(self._design)
        explicit = _Explicit.of(self._splines, self._design, self._gram, y)
        self._weight, root = self._row_weights(explicit.residual), torch.ones_like(y)
        if self._weight.std() > 0.3 * self._weight.mean():
            root = self._weight[:rows].sqrt()
            design = self._design * root[:, None]
            explicit = _Explicit.of(self._splines, design, gram(design), y * root)
        self._weights = explicit.weights
        sweep = Sweep(z, y, root, explicit.hat)
        self._candidates = search_joint(sweep, self._weights.relevance[:-1], trials, seed)
        self.best = lowest(self._candidates)
        if self.best.ratio:
            self._weight = self._row_weights(self.best.residual)

    @property
    def residual(self) -> Tensor:
        """The leave-one-out residuals of the tuning rows, in the units of y."""
        return self.best.residual * self._unit

    def choose(self, heads: Mapping[str, nn.Module]) -> tuple[dict[str, Candidate], list[Trial]]:
        """Each head's candidate, and every candidate's scores."""
        y, candidates, names = (
            self._samples.mean[: self._rows],
            self._candidates,
            score_names(heads),
        )
        shape = self._weight[: self._rows].rsqrt()
        scores = {PLAIN: [math.exp(c.loss / len(y)) * self._unit.item() ** 2 for c in candidates]}
        chosen = {PLAIN: self.best}
        for name, head in heads.items():
            if names[name] in chosen or (eta := _eta(head)) is None:
                continue
            residuals = (c.residual * self._unit for c in candidates)
            errors = torch.stack(
                [
                    dependent_errors(eta, y, r, shape * (r / shape).square().mean().sqrt())
                    for r in residuals
                ]
            )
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
        largest = min(n, rank or min(_MAX_RANK, 2 ** int(math.log2(2**38.5 / n) / 2)))
        size = largest if rank or n <= _EXACT_ROWS else min(_FIRST_RANK, largest)
        if not candidate.ratio:
            size = largest = 0
        weights, metric = (
            self._first_weights(candidate),
            self._metric(candidate) / candidate.lengthscale,
        )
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
        z = self._splines.standardize(self._samples.x[: len(y)])
        design = self._splines(z).mul_(root[:, None])
        explicit = _Explicit.of(self._splines, design, gram(design), y * root)
        return polish(Sweep(z, y, root, explicit.hat), candidate)

    def _first_weights(self, candidate: Candidate) -> Weights:
        noise = (candidate.residual.square() * self._weight[: self._rows]).mean().clamp_min(1e-10)
        parts = self._weights.parts * noise / self._weights.noise
        parts[LEVEL], parts[JOINT] = self._weights.parts[LEVEL], candidate.ratio * noise
        return Weights(parts, self._weights.relevance, noise)

    def _row_weights(self, residual: Tensor) -> Tensor:
        """1 / the variance of each row about the fit, up to a factor.

        The noise's deviation is itself regressed on the explicit features. A row's own sample is
        left out, since with skewed noise it would tie the row's weight to its average.
        """
        samples, rows = self._samples, self._rows
        squares = residual.square() * samples.counts[:rows]
        if samples._variance is not None:
            squares = samples._variance[:rows] / self._unit**2
        deviation, shape = squares.sqrt(), torch.ones_like(self._y)
        if len(squares) >= 50 and deviation.std() > 1e-6 * deviation.mean():
            response = (deviation - deviation.mean()) / deviation.std()
            fit = _Explicit.of(self._splines, self._design, self._gram, response)
            others = [
                self._splines(self._splines.standardize(chunk)) @ fit.coefficients
                for chunk in row_chunks(samples.x[rows:], len(self._gram))
            ]
            fitted = torch.cat([response - fit.residual, *others])
            shape = (1 + fitted * deviation.std() / deviation.mean()).clamp_min(0.3).square()
        variance = shape / shape.mean() * squares.mean() / samples.counts + 1e-20
        # What the noise leaves unexplained is common to all rows, and plainest in the quiet ones.
        excess = residual.square() - squares / samples.counts[:rows]
        quiet = 1 / (variance[:rows] + excess.mean().clamp_min(0))
        variance = variance + (quiet @ excess / quiet.sum()).clamp_min(0)
        return variance.mean() / variance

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
