"""Whether new scenarios lie where the fit has samples."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchnest._data.weights import probabilities
from torchnest.inference.fit import Fit
from torchnest.models.linalg import row_chunks

# Derived: of the fitted law, Gamma(2) / n lies beyond an input's range, which passes 12 / n once in
# 12,000 fits. The count among few new scenarios is about Poisson, and gets a like margin.
_CHANCE = 12
_FAR = 0.5  # Chosen: a single scenario is far if it lies this share of the range beyond it.
_ROUNDING = 1e-6  # of float32, which can take the end value of a discrete input past the end
_FEW_ROWS = 10  # Chosen: a level with fewer is shrunk to the others, past what its error allows.
_MOST_ROUNDING = 0.01  # of the range, so that a narrow one far from 0 still has ends


def reach_warnings(fit: Fit, x: Tensor, weights: Tensor | None, *, each: bool) -> Iterator[str]:
    """A message if more of ``x`` lies beyond the fitted range of an input than chance explains.

    With ``each``, as for predictions, one far scenario is enough.
    """
    samples = fit.given  # the plain rows, whose number says how far a range should reach
    low, high = fit.input_range
    rounding = _ROUNDING * low.abs().maximum(high.abs())
    rounding = rounding.where(low == high, rounding.minimum(_MOST_ROUNDING * (high - low)))
    shares = probabilities(x.T, weights).detach()
    outside = torch.zeros_like(low)
    far = torch.zeros_like(low)
    at_ends = low.new_zeros(2, len(low))
    d = len(low)
    for rows, their_shares in zip(row_chunks(x.detach(), d), row_chunks(shares, d), strict=True):
        beyond = (low - rows).maximum(rows - high) - rounding
        outside += their_shares @ (beyond > 0).double()
        far += their_shares @ (beyond > _FAR * (high - low)).double()
        at_ends += their_shares @ torch.stack([rows == low, rows == high]).double()

    chance = _CHANCE + math.log(d)
    expected = chance / len(samples.x) + chance / 2 * shares.square().sum()
    # Of an input that never moved, the fit does not even know a slope.
    suspect = (outside > expected * (low < high)) | (far > (0 if each else chance / len(samples.x)))
    if suspect.any():
        j = int((outside * suspect).argmax())
        yield (
            f"{100 * outside[j]:.3g}% of the scenarios lie beyond the fitted range of input "
            f"{_name(fit, j)}, {low[j]:.3g} to {high[j]:.3g}, where the fit can only extrapolate; "
            "add inner samples there"
        )
    yield from _rare_level_warnings(fit, at_ends, expected)


def moves_constant_input(fit: Fit, x: Tensor) -> Tensor:
    """Which scenarios have another value of an input that is constant in the fitted ones."""
    low, high = fit.input_range
    constant = low == high
    return ((x[:, constant] - low[constant]).abs() > _ROUNDING * low[constant].abs()).any(1)


def _rare_level_warnings(fit: Fit, at_ends: Tensor, expected: Tensor) -> Iterator[str]:
    """For inputs of two values, of which the scenarios have the shares ``at_ends``."""
    ends = torch.stack(fit.input_range)
    n = len(fit.x)
    for end, j in (at_ends > expected + _FEW_ROWS / n).nonzero().tolist():
        rows, others = (int((fit.x[:, j] == ends[k, j]).sum()) for k in (end, 1 - end))
        if rows < _FEW_ROWS and rows + others == n:
            yield (
                f"{100 * at_ends[end, j]:.3g}% of the scenarios have input {_name(fit, j)} at "
                f"{ends[end, j]:.3g}, but only {rows} of those that were fitted, so the fit takes "
                "them to be like the rest and its error is understated; add inner samples there"
            )
            return


def _name(fit: Fit, j: int) -> str:
    return repr(fit.given.names[j]) if fit.given.names else f"{j} (counting from 0)"
