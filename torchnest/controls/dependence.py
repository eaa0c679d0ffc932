"""Whether the rows of one call of a simulator are independent, as the fit takes them to be.

The tests look at sums over rows and over calls, which are what the heads use. Moment matching takes
out of such a sum the noise that a control then subtracts again, so the control adds noise there.
"""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.controls import constants
from torchnest.models.linalg import TINY


def adds_noise_to_rows(residual: Tensor, control: Tensor) -> bool:
    """Whether a sample's residual falls as the controls of the others in its row rise.

    Both are ``(n, m)``. For independent samples, Σ_(j≠k) r_j c_k has the mean 0 in every row,
    however poor the control or the fit.
    """
    products = residual.sum(1) * control.sum(1) - (residual * control).sum(1)
    return bool(-products.sum() > constants.CLEAR_STDERRS * products.norm())


def adds_noise_to_calls(residual: Tensor, control: Tensor, calls: Tensor) -> bool:
    """Whether the sum R_g of the residuals in a call falls as the sum C_g of its controls rises.

    Both are ``(n,)``. The slope Σ R_g C_g / Σ C_g² must be both steep and clear. Its numerator has
    the variance Σ C_g² Σ_(i in g) r_i², which can be had from a few large calls. But that
    variance is too small if the rows of a call share noise, so the sums must also correlate.
    """
    left, subtracted, squares = group_sums(
        torch.stack([residual, control, residual.square()], 1), calls
    ).T
    product = left @ subtracted
    is_clear = -product > constants.CLEAR_STDERRS * (subtracted.square() @ squares).sqrt()
    is_steep = -product > constants.MATCHED_SLOPE * subtracted.square().sum()
    # t² = (G − 1) ρ² / (1 − ρ²), for the correlation ρ of G sums.
    squared = (product / (left.norm() * subtracted.norm())).square()
    is_correlated = (len(left) - 1) * squared >= constants.MATCHED_STDERRS**2 * (1 - squared)
    return bool(is_clear & is_steep & is_correlated)


def share_noise(residual: Tensor, calls: Tensor, rounds: Tensor, counts: Tensor) -> bool:
    """Whether the residuals of one call have the same sign more often than chance would give.

    The signs are taken about the median of the rows with the same round and count of samples. The
    fit may be off where a round focused, and the median of a skewed average depends on its count.
    Then Σ_g R_g² / n_g is χ², with a degree of freedom for each call, less at least one a round.
    """
    kinds = (rounds * (counts.max().long() + 1) + counts.long()).unique(return_inverse=True)[1]
    order = residual.argsort()
    order = order[kinds[order].argsort(stable=True)]
    sizes = kinds.bincount()
    medians = residual[order[sizes.cumsum(0) - 1 - sizes // 2]]
    signs = (residual - medians[kinds]).sign()
    sums, rows = group_sums(torch.stack([signs, signs.abs()], 1), calls).T
    chi_square = (sums.square() / rows.clamp_min(TINY)).sum().item()
    dof = int(rows.count_nonzero()) - len(rounds.unique())
    return dof > 0 and special.chdtrc(dof, chi_square) < constants.SHARED_CHANCE
