"""A ridge regression on groups of terms. Each fold gets the fit to the other folds.

Most groups do nothing for a given simulator, and the cost of a solve is cubic in the number of
terms. So a group enters only if the residuals r show it. With t_k = Σ r c_k / √Σ r² c_k² for each
of its p terms c_k, Σ t_k² must be larger than χ² with p degrees of freedom would be by chance. The
evidence then sets the prior variances: one for each group, times a relevance for each term.

A term is left out if its mean in the sample is clearly not 0. It then owes its true mean of 0 to an
event that has not occurred, such as a rare default. So far it is only a function of the scenario,
and it would fit f instead of the noise.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.controls import constants
from torchnest.controls.batch import Batch
from torchnest.controls.pairs import contrasts, precisions
from torchnest.models.constants import START_NOISE
from torchnest.models.evidence import Moments, Variances, evidence_step
from torchnest.models.linalg import TINY
from torchnest.models.splines import Layout

_LEAST_NOISE = 1e-7  # as a share of the target's variance; less is lost in float32's rounding


class Linear:
    """The regression of a batch's targets on some groups of terms.

    Args:
        groups: The terms of the samples, each group ``(k, w, terms)``.
        batch: The samples.
        passes: How often to screen the groups and fit. A later pass works on the residuals of the
            one before, so it finds groups that the noise hid, and better weights for the pairs.

    Attributes:
        coefficients: Those of each fold, ``(folds, terms)``.
    """

    def __init__(self, groups: list[Tensor], batch: Batch, passes: int = 1) -> None:
        design = _Design(groups, batch)
        folds = range(constants.LEARNING_FOLDS)
        self.coefficients = torch.stack([design.fit(fold, passes) for fold in folds])

    def __call__(self, groups: list[Tensor], batch: Batch) -> Tensor:
        """Each sample's value by the fit of its own fold, ``(k, w)``."""
        return batch.of_own_fold((torch.cat(groups, -1) @ self.coefficients.T).movedim(-1, 0))


class _Design:
    """The contrasts of the terms, scaled to unit norm, and what the fits of all folds share."""

    def __init__(self, groups: list[Tensor], batch: Batch) -> None:
        terms = contrasts(torch.cat(groups, -1), 1)
        self._scale = terms.square().sum((0, 1)).rsqrt().nan_to_num(posinf=0)
        self._terms = terms.mul_(self._scale)
        self._squares = terms.square()
        self._target = contrasts(batch.target)
        self._fold = batch.fold
        self._sizes = batch.fold.new_tensor([each.shape[-1] for each in groups])
        self._group = torch.repeat_interleave(self._sizes)
        # Each fold's products of [terms, target], of sums and of differences: (w, p + 1, p + 1).
        self._products = []
        for fold in range(constants.LEARNING_FOLDS):
            rows = batch.fold == fold
            table = torch.cat([terms[rows], self._target[rows, :, None]], -1).transpose(0, 1)
            self._products.append(table.mT @ table)

    def fit(self, fold: int, passes: int) -> Tensor:
        """The coefficients of the unscaled terms, from all samples but those of the ``fold``."""
        is_used = (self._fold != fold).float()
        products = torch.stack(self._products[:fold] + self._products[fold + 1 :]).sum(0)
        norms = products[0].diagonal()[:-1].sqrt()
        is_centred = (is_used @ self._terms[:, 0]).abs() <= constants.CLEAR_STDERRS * norms
        chance = self._sizes + constants.CLEAR_STDERRS * (2 * self._sizes).sqrt()
        has_entered = torch.zeros_like(chance, dtype=torch.bool)
        coefficients = torch.zeros_like(norms)
        for _ in range(passes):
            residual = (self._target - self._terms @ coefficients) * is_used[:, None]
            precision = precisions(residual)
            t = self._statistics((residual * precision).flatten()) * is_centred
            has_entered |= group_sums(t.square(), self._group, len(chance)) > chance
            (kept,) = (has_entered[self._group] & (t != 0)).nonzero(as_tuple=True)
            if len(kept):
                weighted = (precision[:, None, None] * products).sum(0).double()
                n = is_used.sum().item() * len(precision)
                moments = Moments(weighted[kept][:, kept], weighted[-1, kept], weighted[-1, -1], n)
                mean = _ridge(moments, self._group[kept]).float()
                coefficients = torch.zeros_like(norms).index_copy(0, kept, mean)
        return coefficients * self._scale

    def _statistics(self, residual: Tensor) -> Tensor:
        """t of each term, or 0 for a term that is 0 wherever the residual is not."""
        variances = residual.square() @ self._squares.flatten(0, 1)
        return (residual @ self._terms.flatten(0, 1) / variances.sqrt()).nan_to_num(0, 0, 0)


def _ridge(moments: Moments, group: Tensor) -> Tensor:
    """The posterior mean of the coefficients. ``group`` numbers the group of each term."""
    _, group, sizes = group.unique(return_inverse=True, return_counts=True)
    layout = Layout(group, torch.arange(len(group), device=group.device))
    # Each group's variance starts from the slopes that its terms have when they are fitted alone.
    slopes = moments.cross / moments.gram.diagonal().clamp_min(TINY)
    start = group_sums(slopes.square(), group, len(sizes)) / sizes + TINY
    variance = moments.total / moments.n
    variances = Variances(start, torch.ones_like(slopes), START_NOISE * variance)
    for _ in range(constants.TERM_STEPS):
        variances = evidence_step(moments, layout, variances)
        variances = replace(variances, noise=variances.noise.maximum(_LEAST_NOISE * variance))
    return moments.solve(variances.prior(layout), variances.noise)[0]
