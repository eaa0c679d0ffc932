"""A ridge regression on groups of terms, for each fold from the others.

A group enters if the residuals show it: with t_k = Σ r c_k / √Σ r² c_k² for each of its p terms,
Σ t_k² must pass what χ² with p degrees of freedom would give. The variances are then those of the
most evidence, as in ``model/evidence.py``: one for each group, times a relevance for each term.

A term is left out if its mean is plainly not 0. It then owes its mean to an event that has not
occurred, such as a rare default, and is so far a function of the scenario, which would fit f.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.controls import constants
from torchnest.controls.batch import Batch, pooling, whitened
from torchnest.models.constants import START_NOISE
from torchnest.models.evidence import Moments, group_sums
from torchnest.models.linalg import TINY, gram, row_chunks, summed

_LEAST_NOISE = 1e-7  # as a share of the target's variance: the rounding of float32
_LEAST_SIZE = 1e-30  # a floor in float32
_LEAST_GAMMA = 1e-9  # of γ, the share of a coefficient that the samples determine


@dataclass(frozen=True, eq=False)
class Linear:
    coefficients: Tensor  # (folds, terms)

    @classmethod
    def of(cls, groups: list[Tensor], batch: Batch, passes: int = 1) -> Linear:
        """Each of the ``passes`` sees groups that the noise of the one before hid."""
        terms = torch.cat(groups, -1)
        chunks = row_chunks(terms.flatten(0, 1), terms.shape[-1])
        size = summed(chunk.double().square_().sum(0) for chunk in chunks).sqrt()
        inverse_size = size.reciprocal().where(size > _LEAST_SIZE, 0.0).float()
        terms *= inverse_size
        group = torch.repeat_interleave(batch.fold.new_tensor([g.shape[-1] for g in groups]))
        rows = (batch.fold == k for k in range(constants.LEARNING_FOLDS))
        folds = [_Fold(terms[each], batch.target[each]) for each in rows]
        fits = [_fit([f for f in folds if f is not own], group, passes) for own in folds]
        return cls(torch.stack(fits) * inverse_size)

    def __call__(self, groups: list[Tensor], batch: Batch) -> Tensor:
        """Each sample's value by its own fold's fit, ``(k, w)``."""
        return of_own_fold((torch.cat(groups, -1) @ self.coefficients.T).movedim(-1, 0), batch)


def of_own_fold(values: Tensor, batch: Batch) -> Tensor:
    """From ``(folds, k, w)`` to ``(k, w)``."""
    return values[batch.fold, torch.arange(len(batch.fold), device=values.device)]


class _Fold:
    """Its samples, and the products of [terms, target]: of single samples and of pairs' means."""

    def __init__(self, terms: Tensor, target: Tensor) -> None:
        self.terms = terms
        self.target = target
        self.sums = terms.sum((0, 1))
        self.squares = terms.flatten(0, 1).square()
        both = torch.cat([terms, target[..., None]], -1)
        means = both.mean(1)
        w = both.shape[1]
        # The two of a pair are as far from their mean, so Σ ab = w Σ ā b̄ + w Σ (a₁ − ā)(b₁ − b̄).
        self.mean_products = w * gram(means)
        self.products = self.mean_products
        if w > 1:
            self.products = self.mean_products + w * gram(both[:, 0] - means)


def _fit(folds: list[_Fold], group: Tensor, passes: int) -> Tensor:
    """The coefficients from these ``folds``. ``group`` is that of each term."""
    sizes = group.bincount()
    chance = sizes + constants.GROUP_STDERRS * (2 * sizes).sqrt()
    has_entered = torch.zeros_like(sizes, dtype=torch.bool)
    coefficients = folds[0].terms.new_zeros(len(group))
    sums = torch.stack([fold.sums for fold in folds]).sum(0)
    norms = torch.stack([fold.products.diagonal()[:-1] for fold in folds]).sum(0).sqrt()
    is_centred = sums.abs() <= constants.TERM_MEAN_STDERRS * norms
    for _ in range(passes):
        residuals = [fold.target - fold.terms @ coefficients for fold in folds]
        share = pooling(torch.cat(residuals))
        t = _statistics(folds, [whitened(whitened(r, share), share) for r in residuals])
        t *= is_centred
        has_entered |= group_sums(t.square(), group, len(sizes)) > chance
        kept = has_entered[group] & (t != 0)
        if not kept.any():
            break
        moments = _moments(folds, share, kept)
        coefficients = torch.zeros_like(coefficients)
        coefficients[kept] = _ridge(moments, group[kept].unique(return_inverse=True)[1]).float()
    return coefficients


def _statistics(folds: list[_Fold], residuals: list[Tensor]) -> Tensor:
    """t of each term, or 0 where it has none."""
    pairs = [(fold, r.flatten()) for fold, r in zip(folds, residuals, strict=True)]
    sums = torch.stack([r @ fold.terms.flatten(0, 1) for fold, r in pairs]).sum(0)
    variances = torch.stack([r.square() @ fold.squares for fold, r in pairs]).sum(0)
    return (sums / variances.sqrt()).nan_to_num(0, 0, 0)


def _moments(folds: list[_Fold], share: Tensor, kept: Tensor) -> Moments:
    """Those of the ``kept`` terms, whitened: Σ (a − ρ ā)(b − ρ b̄) = Σ ab − ρ (2 − ρ) Σ ā b̄."""
    each = (fold.products - share * (2 - share) * fold.mean_products for fold in folds)
    products = torch.stack(list(each)).sum(0).double()
    count = sum(fold.target.numel() - share.item() * len(fold.target) for fold in folds)
    square = products[:-1, :-1][kept][:, kept]
    return Moments(square, products[-1, :-1][kept], products[-1, -1], round(count))


def _ridge(moments: Moments, group: Tensor) -> Tensor:
    """The posterior mean, after a few fixed-point steps on the evidence."""
    sizes = group.bincount()
    alone = moments.cross / moments.gram.diagonal().clamp_min(TINY)
    variance = group_sums(alone.square(), group, len(sizes)) / sizes
    relevance = torch.ones_like(alone)
    least_noise = _LEAST_NOISE * moments.total / moments.n
    noise = START_NOISE * moments.total / moments.n
    dof = constants.TERM_DOF
    for _ in range(constants.TERM_STEPS):
        prior = variance[group] * relevance + _LEAST_SIZE
        mean, root = moments.solve(prior, noise)
        gamma = (1 - root.square().sum(1) / prior).clamp_min(_LEAST_GAMMA)
        variance = group_sums(mean.square() / relevance, group, len(sizes))
        variance = variance / group_sums(gamma, group, len(sizes)) + _LEAST_SIZE
        relevance = (dof + mean.square() / variance[group]) / (dof + gamma)
        squares = moments.total - mean @ (2 * moments.cross - moments.gram @ mean)
        noise = (squares / (moments.n - gamma.sum()).clamp_min(1)).maximum(least_noise)
    return mean
