"""Step 2. Subtract control variates c, whose mean given the scenario is zero.

    y_ij ← y_ij − bᵀc_ij,    b = (CᵀC + λ diag CᵀC)⁻¹ Cᵀ(y − f)

Each fold of scenarios gets the b of the other folds, so that no bias enters, and held-out error
chooses λ. Every method takes this step, if it is given controls.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchnest.auto import constants
from torchnest.auto.interim import interim_predictions
from torchnest.auto.posterior.surprises import Repeats
from torchnest.samples import Averages, Samples, filled_cells, is_repeat, select

_DIAGONAL_FLOOR = 1e-12  # for a control that never moves


def controlled_averages(samples: Samples, seed: int) -> Averages:
    """The averages of the samples, less any controls."""
    if samples.controls is None:
        return Averages.of(samples)
    if samples.counts.mean() >= constants.REPLICATED:
        return _subtract(samples, samples.controls, f=None)
    # Without replicates, f itself is noise to the regression until a first fit takes it out.
    n = len(samples.x)
    first = _subtract(samples, samples.controls, f=samples.mean.mean().expand(n))
    if n < constants.LEAST_ROWS:
        return first
    return _subtract(samples, samples.controls, f=interim_predictions(first, seed))


def averages_and_repeats(
    samples: Samples, order: Tensor, seed: int
) -> tuple[Averages, Repeats | None]:
    """The averages of the rows in ``order``, and separately those of any repeated surprises."""
    (repeated,) = is_repeat(samples).nonzero(as_tuple=True)
    rows = controlled_averages(select(samples, torch.cat([order, repeated])), seed)
    return rows.select(slice(len(order))), Repeats.of(rows.select(slice(len(order), None)))


def _subtract(samples: Samples, controls: Tensor, f: Tensor | None) -> Averages:
    """The averages less the controls, where ``f`` estimates E[Y | x].

    Without ``f``, the slopes come from the deviations of y and c from their row averages.
    """
    n, m, _ = controls.shape
    scale = controls.abs().amax((0, 1))
    scale = scale.where(scale > 0, 1.0)
    filled = filled_cells(samples.counts, m)

    moments = []  # [C y]ᵀ[C y] for each fold
    for k in range(min(constants.CONTROL_FOLDS, n)):
        fold = slice(k, None, constants.CONTROL_FOLDS)
        c = controls[fold] / scale
        if f is None:
            c -= c.sum(1, keepdim=True) / samples.counts[fold, None, None]
        y = samples.y.detach()[fold] - (samples.mean if f is None else f)[fold, None]
        table = torch.cat([c, y[..., None]], -1).mul_(filled[fold, :, None]).flatten(0, 1)
        moments.append(table.T @ table)

    slopes = _cross_fitted_slopes(torch.stack(moments)) / scale
    fold_of_row = torch.arange(n, device=slopes.device) % constants.CONTROL_FOLDS
    explained = (controls @ slopes[fold_of_row, :, None])[..., 0]
    return Averages.of(replace(samples, y=samples.y - explained, controls=None))


def _cross_fitted_slopes(moments: Tensor) -> Tensor:
    """A row of b for each fold, at the λ with the least held-out error; 0 if none helps."""
    others = moments.sum(0) - moments
    ridges = moments.new_tensor(constants.CONTROL_RIDGES)[:, None, None]
    # From here, the first two axes are λ and the fold.
    products = others[:, :-1, :-1].repeat(len(ridges), 1, 1, 1)
    products.diagonal(0, -2, -1).mul_(1 + ridges).add_(_DIAGONAL_FLOOR)
    slopes = torch.linalg.solve_ex(products, others[None, :, :-1, -1:]).result[..., 0]
    slopes = torch.cat([torch.zeros_like(slopes[:1]), slopes])
    # ‖y − Cb‖² = aᵀ [C y]ᵀ[C y] a, with a = (−b, 1)
    a = nn.functional.pad(-slopes, (0, 1), value=1.0)
    errors = torch.einsum("rfi,fij,rfj->r", a, moments, a)
    return slopes[errors.nan_to_num(torch.inf).argmin()]
