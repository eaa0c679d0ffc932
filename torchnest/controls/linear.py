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
from functools import reduce

import torch
from torch import Tensor, nn

from torchnest._data.clusters import group_sums
from torchnest.controls import constants
from torchnest.controls.batch import Batch
from torchnest.controls.pairs import precisions
from torchnest.models.constants import START_NOISE
from torchnest.models.evidence import Moments, Variances, evidence_step
from torchnest.models.linalg import TINY, gram
from torchnest.models.splines import Layout

_LEAST_NOISE = 1e-7  # as a share of the target's variance; less is lost in float32's rounding
_ROUNDING = 4e-6  # a ridge of this share keeps products in float32 positive definite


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
        coefficients = design.no_coefficients
        has_entered = coefficients.new_zeros(len(coefficients), len(groups), dtype=torch.bool)
        for done in range(1, passes + 1):
            precision, t = design.statistics(coefficients)
            has_entered |= design.is_shown(t)
            is_kept = has_entered[:, design.group] & (t != 0)
            # An earlier pass serves only to screen, and needs no well-tuned prior.
            coefficients = design.fit(
                is_kept, precision, constants.TERM_STEPS if done == passes else 1
            )
        self.coefficients = coefficients * design.scale

    def __call__(self, groups: list[Tensor], batch: Batch) -> Tensor:
        """Each sample's value by the fit of its own fold, ``(k, w)``."""
        coefficients = self.coefficients.split([each.shape[-1] for each in groups], 1)
        values = reduce(Tensor.add_, map(nn.functional.linear, groups, coefficients))
        return values[torch.arange(len(batch.fold), device=batch.fold.device), :, batch.fold]


class _Design:
    """The contrasts of the terms, scaled to unit norm. Its methods fit all folds together."""

    def __init__(self, groups: list[Tensor], batch: Batch) -> None:
        # The rows go in order of their folds, and the target is the last column.
        rows = torch.cat(batch.rows_by_fold)
        columns = [each.transpose(0, 1) for each in (*groups, batch.target[..., None])]
        self._table = table = torch.cat(columns, -1).index_select(1, rows)  # (w, k, terms + 1)
        if len(table) == 2:  # contrasts in place, times √2, since the table is large
            table[0] += table[1]
            table[1].mul_(-2).add_(table[0])
        self._squares = self._table.square()
        self._scale = self._squares.sum((0, 1)).rsqrt().nan_to_num(posinf=0)
        self._scale[-1] = 1
        self._fold_sizes = list(map(len, batch.rows_by_fold))
        folds = torch.arange(constants.LEARNING_FOLDS, device=rows.device)
        self._is_used = (batch.fold[rows] != folds[:, None]).float()  # (folds, k)
        self._sizes = rows.new_tensor([each.shape[-1] for each in groups])
        self.group = torch.repeat_interleave(self._sizes, output_size=table.shape[-1] - 1)
        self.scale = self._scale[:-1]
        self.no_coefficients = table.new_zeros(len(folds), len(self.group))
        sums, squares = self._is_used @ self._table[0], self._is_used @ self._squares[0]
        self._is_centred = sums.abs() <= constants.CLEAR_STDERRS * squares.sqrt()
        self._columns = rows[:0]
        self._products = table.new_empty(0)

    def statistics(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The weights ``(folds, w)`` of sums and differences, and each term's t ``(folds, terms)``.

        t is 0 for a term that is not centred, or that is 0 wherever the residual is not.
        """
        contrast = nn.functional.pad(-coefficients * self.scale, (0, 1), value=1.0)
        residual = (self._table @ contrast.T).permute(2, 0, 1) * self._is_used[:, None]
        precision = torch.stack([precisions(each.T) for each in residual])
        residual = (residual * precision[..., None]).flatten(1)
        variances = residual.square() @ self._squares.flatten(0, 1)
        t = (residual @ self._table.flatten(0, 1) / variances.sqrt()).nan_to_num(0, 0, 0)
        return precision, (t * self._is_centred)[:, :-1]

    def is_shown(self, t: Tensor) -> Tensor:
        """Whether each group's Σ t² is larger than chance would make it, ``(folds, groups)``."""
        chance = self._sizes + constants.CLEAR_STDERRS * (2 * self._sizes).sqrt()
        return chance < group_sums(t.square().T, self.group, len(chance)).T

    def fit(self, is_kept: Tensor, precision: Tensor, steps: int) -> Tensor:
        """The coefficients of the scaled terms that each fold keeps, from the other folds."""
        self._multiply(is_kept.any(0))
        coefficients = self.no_coefficients.clone()
        is_kept = is_kept[:, self._columns[:-1]]
        by_fold = is_kept.nonzero()[:, 1].split(is_kept.sum(1).tolist())
        for fold, (size, kept) in enumerate(zip(self._fold_sizes, by_fold, strict=True)):
            if len(kept):
                weighted = torch.tensordot(precision[fold].double(), self._products[fold], 1)
                n = (sum(self._fold_sizes) - size) * precision.shape[1]
                moments = Moments(weighted[kept][:, kept], weighted[-1, kept], weighted[-1, -1], n)
                terms = self._columns[kept]
                coefficients[fold, terms] = _ridge(
                    moments, self.group[terms], len(self._sizes), steps
                )
        return coefficients

    def _multiply(self, is_needed: Tensor) -> None:
        """Work out the products of the needed terms and the target, over each fold's others."""
        (columns,) = nn.functional.pad(is_needed, (0, 1), value=True).nonzero(as_tuple=True)
        if not columns.equal(self._columns):
            table = self._table.index_select(-1, columns).mul_(self._scale[columns])
            parts = table.split(self._fold_sizes, 1)
            own = torch.stack([torch.stack(list(map(gram, part))) for part in parts]).double()
            own.diagonal(0, -2, -1).mul_(1 + _ROUNDING)
            self._columns, self._products = columns, own.sum(0) - own


def _ridge(moments: Moments, group: Tensor, groups: int, steps: int) -> Tensor:
    """The posterior mean of the coefficients. ``group`` numbers the group of each term."""
    layout = Layout(group, torch.arange(len(group), device=group.device))
    # Each group's variance starts from the slopes that its terms have when they are fitted alone.
    slopes = moments.cross / moments.gram.diagonal().clamp_min(TINY)
    ones = torch.ones_like(slopes)
    start = group_sums(slopes.square(), group, groups) / group_sums(ones, group, groups) + TINY
    variance = moments.total / moments.n
    variances = Variances(start, ones, START_NOISE * variance)
    for _ in range(steps):
        variances, _ = evidence_step(moments, layout, variances)
        variances = replace(variances, noise=variances.noise.maximum(_LEAST_NOISE * variance))
    mean, _ = moments.solve(variances.prior(layout), variances.noise, retries=False)
    return mean.float().nan_to_num_(0.0, 0.0, 0.0)
