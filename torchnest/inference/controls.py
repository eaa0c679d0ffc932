"""Control variates: regress y on them within scenarios, and subtract."""

from dataclasses import replace

import torch
from torch import Tensor

from torchnest.models.linalg import gram, inverse_root
from torchnest.samples import Samples

_FOLDS = 8
_RIDGES = (1e-9, 1e-4, 1e-2, 1e-1, 1.0, 10.0)


def subtract_controls(samples: Samples, centre: Tensor | None = None) -> Samples:
    """The samples less b · controls, with b from other scenarios so that no bias enters.

    ``centre`` estimates E[Y | x] for each row. Without it, y and the controls are taken about
    their row averages, which needs replicates. Held-out error chooses the shrinkage of b.
    """
    assert samples.controls is not None
    mask, (n, _, p) = samples._mask, samples.controls.shape
    scale = samples.controls.abs().amax((0, 1))
    scale = scale.where(scale > 0, 1.0)
    folds = [slice(k, None, _FOLDS) for k in range(min(_FOLDS, n))]
    moments = []
    for fold in folds:
        controls, y = samples.controls[fold] / scale, samples.y.detach()[fold]
        if centre is None:
            controls -= controls.sum(1, keepdim=True) / samples.counts[fold, None, None]
        y = y - (samples.mean if centre is None else centre)[fold, None]
        moments.append(gram(torch.cat([controls, y[..., None]], -1)[mask[fold]]))
    total = torch.stack(moments).sum(0)
    slopes, error = total.new_zeros(len(folds), p), total[p, p]
    for ridge in _RIDGES:
        trial = torch.stack([_slope(total - own, ridge) for own in moments])
        residual = torch.cat([-trial, trial.new_ones(len(folds), 1)], 1)
        held_out = torch.stack(
            [r @ own @ r for r, own in zip(residual, moments, strict=True)]
        ).sum()
        slopes, error = trial.where(held_out < error, slopes), held_out.minimum(error)
    fold_of_row = torch.arange(n, device=slopes.device) % _FOLDS
    explained = samples.controls @ (slopes / scale)[fold_of_row, :, None]
    return replace(samples, y=samples.y - explained[..., 0], controls=None)


def _slope(moments: Tensor, ridge: float) -> Tensor:
    product = moments[:-1, :-1].clone()
    product.diagonal().mul_(1 + ridge).add_(1e-12)  # the constant is for a control that never moves
    root = inverse_root(product)
    return root @ (moments[-1, :-1] @ root)


def control_warnings(samples: Samples) -> list[str]:
    """A message if the mean of any control is plainly not zero."""
    if samples.controls is None or samples.counts.sum() < 30:
        return []
    total = samples.counts.sum()
    mean = samples.controls.sum((0, 1)) / total
    variance = (
        torch.linalg.vector_norm(samples.controls, dim=(0, 1)).square() / total - mean.square()
    )
    off = (mean.abs() > 5 * (variance.clamp_min(0) / total).sqrt()).nonzero()[:, 0].tolist()
    if not off:
        return []
    return [
        f"the mean of control {', '.join(map(str, off[:5]))} (counting from 0) is not zero: it is "
        f"{mean[off[0]]:.3g}, over 5 standard errors away, which biases the estimates; subtract "
        "its exact mean given x, or leave it out"
    ]
