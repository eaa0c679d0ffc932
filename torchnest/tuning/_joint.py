"""The search for the full Matérn part of the structured kernel: its metric, ν and ℓ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest.models.linalg import gram, inverse_root
from torchnest.models.structured import Nystrom, correlation, project, whiten
from torchnest.tuning._bfgs import minimize
from torchnest.tuning._search import SearchSpace, search

_SPACE = SearchSpace(nu=(0.5, 12.0), lengthscale=(0.015, 6.0))
START = ((2.5, 1.5), (1.5, 0.3), (12.0, 0.7), (2.5, 0.06))
_RANK = 128
_FEW_INPUTS = 16
_DIRECTIONS, _STEPS = 16, 24


@dataclass(frozen=True, eq=False)
class Candidate:
    """A Matérn part, and the leave-one-out fit that it gives at its best weight."""

    nu: float
    lengthscale: float
    metric: Tensor  # scaled so that typical distances are 1
    ratio: float  # its weight over the noise; 0 for no Matérn part
    coefficients: Tensor
    residual: Tensor
    loss: float  # n log(mean weighted squared residual), on the scale of a deviance


class Sweep:
    """Leave-one-out fits of the explicit features plus a Matérn part, for all its weights at once.

    ``hat`` is Q, with QQᵀ the hat matrix of the explicit features alone, whose prior stays fixed.
    Its rows are scaled by ``root_weight``.
    """

    def __init__(self, z: Tensor, y: Tensor, root_weight: Tensor, hat: Tensor) -> None:
        self.z, self._centres = z, z[:_RANK]
        self._root_weight, self._hat = root_weight, hat
        self._y = y = y * root_weight
        self._alpha = y - hat @ (y @ hat)
        self._free = (1 - hat.square().sum(1)).clamp_min(1e-8)
        self._ratios = torch.logspace(-1, 11, 25, dtype=y.dtype, device=y.device) / len(y)
        residual = self._alpha / self._free
        # The best of many trials gains about this much on noise alone.
        self.credit = 8 + z.shape[1] / 30
        loss = _loss(residual).item() - self.credit
        unit = self.normalized(z.new_ones(z.shape[1]))
        self.without = Candidate(*START[0], unit, 0.0, y[:0], residual / root_weight, loss)

    def __call__(self, metric: Tensor, nu: float, lengthscale: float) -> Candidate:
        nystrom = Nystrom.of(self._centres, metric / lengthscale, nu)
        design = nystrom(self.z).mul_(self._root_weight[:, None])
        shared = self._hat.T @ design
        values, vectors = torch.linalg.eigh(gram(design) - gram(shared))
        cross = self._alpha @ design @ vectors
        left = design.addmm_(self._hat, shared, alpha=-1) @ vectors
        gain = 1 / (values.clamp_min(0) + 1 / self._ratios[:, None])
        alpha = self._alpha - (gain * cross) @ left.T
        free = self._free - gain @ left.square_().T
        residuals = alpha / free
        # Where a row is all but interpolated, rounding swamps its leave-one-out residual.
        loss, k = _loss(residuals).where(free.amin(1) > 1e-6 * self._free.min(), math.inf).min(0)
        coefficients = nystrom.whitener @ (vectors @ (gain[k] * cross))
        ratio, residual = self._ratios[k].item(), residuals[k] / self._root_weight
        return Candidate(nu, lengthscale, metric, ratio, coefficients, residual, loss.item())

    def normalized(self, metric: Tensor) -> Tensor:
        spread = 2 * project(self.z, metric).square().sum(1).mean()
        return metric / spread.sqrt().clamp_min(1e-150)

    @torch.enable_grad()
    def slopes(self, candidate: Candidate) -> Tensor:
        """The gradient of the candidate's Matérn part at some of the rows."""
        z, metric = (
            self.z[-1024:].clone().requires_grad_(),
            candidate.metric / candidate.lengthscale,
        )
        kernel = correlation(project(z, metric), project(self._centres, metric), candidate.nu)
        return torch.autograd.grad((kernel @ candidate.coefficients).sum(), z)[0]

    def misfit(self, metric: Tensor, candidate: Candidate) -> Tensor:
        """The log of the penalised squared error at another metric, differentiable in it.

        The coefficients are optimal, so the gradient need not pass through their solve.
        """
        mapped = self.z @ (self.normalized(metric) / candidate.lengthscale)
        kernel = correlation(mapped, mapped[:_RANK], candidate.nu)
        with torch.no_grad():
            whitener = whiten(kernel[:_RANK])
            design = (kernel @ whitener).mul_(self._root_weight[:, None])
            product = gram(design) - gram(self._hat.T @ design)
            product.diagonal().add_(1 / candidate.ratio)
            root = inverse_root(product)
            coefficients = whitener @ (root @ (self._alpha @ design @ root))
        fitted = kernel @ coefficients
        left = self._y - fitted * self._root_weight
        penalty = coefficients @ fitted[:_RANK] / candidate.ratio
        return (left @ left - (left @ self._hat).square().sum() + penalty).clamp_min(1e-30).log()


def search_joint(sweep: Sweep, relevance: Tensor, trials: int, seed: int) -> list[Candidate]:
    """Candidates for the Matérn part, given each input's ``relevance`` to the explicit fit."""
    if not len(relevance):
        return [sweep.without]
    default, first = sweep.without, sweep(sweep.without.metric, *START[0])
    if 1 < len(relevance) <= _FEW_INPUTS:
        # An interaction too weak to prove can still move a tail, so an untuned part stays in.
        default = replace(first, loss=first.loss - sweep.credit)
    if len(relevance) > 1:
        pairs = _interactions(sweep)
        guess = relevance / relevance.sum() + pairs / pairs.sum().clamp_min(1e-150)
        guided = sweep(sweep.normalized(guess.sqrt()), *START[0])
        first = _refine(sweep, lowest([first, guided]))
    candidates = [default]

    def objective(nu: float, lengthscale: float) -> float:
        nu = math.inf if nu > 6 else min((0.5, 1.5, 2.5), key=lambda h: abs(math.log(nu / h)))
        # A wide Gaussian kernel is a low polynomial in float64, which more rows cannot improve.
        lengthscale = min(lengthscale, 1.5) if nu == math.inf else lengthscale
        new = len(candidates) > 1
        candidates.append(sweep(first.metric, nu, lengthscale) if new else first)
        return candidates[-1].loss

    start = [{"nu": nu, "lengthscale": lengthscale} for nu, lengthscale in START]
    search(objective, _SPACE, trials=trials, start=start, seed=seed)
    best = lowest(candidates)
    refined = best if best in (default, first) else _refine(sweep, best)
    return candidates if refined is best else [*candidates, refined]


def lowest(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.loss)


def _loss(residual: Tensor) -> Tensor:
    return residual.shape[-1] * residual.square().mean(-1).clamp_min(1e-12).log()


def _interactions(sweep: Sweep) -> Tensor:
    """How much residual variance the products of each input with the others plainly explain."""
    scores = sweep.z * sweep.without.residual[:, None]
    effect, variance = scores.T @ sweep.z, scores.square().T @ sweep.z.square()
    return (effect.square() - (4 * math.log(len(effect)) + 4) * variance).relu().sum(1)


def _refine(sweep: Sweep, best: Candidate) -> Candidate:
    """A scale for each input, and then for any direction, if the Matérn part matters at all."""
    if len(best.metric) < 2 or best.loss >= sweep.without.loss:
        return best
    if best.metric.ndim == 1:
        best = _stretch(sweep, best, rotate=False)
    return _stretch(sweep, best, rotate=True)


def _stretch(sweep: Sweep, best: Candidate, rotate: bool) -> Candidate:
    """Stretch the directions in which the fit is steep, while the leave-one-out error falls.

    This is the recursive feature machine of Radhakrishnan and others, damped so that weak
    directions survive. The rows that score a metric also chose it, so it must gain more than it
    has parameters.
    """
    current = best
    for _ in range(4):
        slopes = sweep.slopes(current)
        if rotate:
            values, vectors = torch.linalg.eigh(slopes.T @ slopes)
            metric = vectors * values.clamp_min(0).pow(0.375)
        else:
            metric = slopes.square().mean(0).sqrt()
        proposal = sweep(sweep.normalized(metric), current.nu, current.lengthscale)
        gain = current.loss - proposal.loss
        current = lowest([current, proposal])
        if gain < max(2.0, 0.002 * len(sweep.z)):
            break
    parameters: Tensor | int = len(best.metric)
    if rotate:
        shares = current.metric.square().sum(0)
        parameters = 3 * parameters * shares.sum().square() / shares.square().sum()
    return current if best.loss - current.loss > parameters else best


def worth_polishing(candidate: Candidate, n: int) -> bool:
    d = len(candidate.metric)
    return candidate.metric.ndim == 2 and n >= 30 * d * min(d, _DIRECTIONS)


def polish(sweep: Sweep, candidate: Candidate) -> Tensor:
    """The metric after quasi-Newton steps, which find directions that stretching has lost."""
    start = sweep(candidate.metric, candidate.nu, candidate.lengthscale)
    directions, sizes, _ = torch.linalg.svd(start.metric)
    first = (directions * sizes.clamp_min(0.02 * sizes[0]))[:, :_DIRECTIONS]
    metric = minimize(lambda metric: sweep.misfit(metric, start), first, _STEPS, 0.1 / len(sweep.z))
    polished = sweep(sweep.normalized(metric), start.nu, start.lengthscale)
    return (polished if start.loss - polished.loss > first.numel() / 2 else start).metric
