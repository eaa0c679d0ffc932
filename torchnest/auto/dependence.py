"""Whether the rows of one call of a simulator are independent, as the fit takes them to be.

Both tests look at the sums R_g of the residuals over groups g of rows, which are what the heads
use. The variation within a row cannot show either fault.
"""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from torchnest._clusters import cluster_sums
from torchnest.auto import constants
from torchnest.models.linalg import TINY


def adds_noise(residual: Tensor, control: Tensor, groups: Tensor) -> bool:
    """Whether a control takes more off the groups' sums than the noise put in.

    Moment matching removes from a row, or from a call, the noise that the control then subtracts
    again. What is left falls as the control's own sum C_g rises, with the slope

        Σ R_g C_g / Σ C_g²,    whose numerator has the variance Σ C_g² Σ_(i in g) r_i².
    """
    left, subtracted, squares = (
        cluster_sums(each, groups) for each in (residual, control, residual.square())
    )
    product = left @ subtracted
    is_plain = -product > constants.MATCHED_STDERRS * (subtracted.square() @ squares).sqrt()
    return bool(is_plain and -product > constants.MATCHED_SLOPE * subtracted.square().sum())


def share_noise(residual: Tensor, calls: Tensor, rounds: Tensor) -> bool:
    """Whether the residuals of one call have the same sign more often than chance would give.

    The signs are taken about the median of their round, since the fit may be off where a round
    looked. Then Σ_g R_g² / n_g is χ², with a degree of freedom for each call, less one a round.
    """
    signs = torch.zeros_like(residual)
    for each in rounds.unique():
        own = residual[rounds == each]
        signs[rounds == each] = (own - own.median()).sign()
    counts = cluster_sums(signs.abs(), calls)
    chi_square = (cluster_sums(signs, calls).square() / counts.clamp_min(TINY)).sum().item()
    dof = int(counts.count_nonzero()) - len(rounds.unique())
    return dof > 0 and special.chdtrc(dof, chi_square) < constants.SHARED_CHANCE
