"""Whether new scenarios lie where the fit has samples."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchnest._data.weights import probabilities
from torchnest._runtime.display import number
from torchnest.inference.fit import Fit
from torchnest.models.linalg import row_chunks

# Derived: the share of the fitted law beyond an input's range is Gamma(2) / n, which passes 12 / n
# once in 12,000 fits. The count among a few new scenarios is about Poisson, and gets a like margin.
_CHANCE = 12
_FAR = 0.5  # Chosen: a single scenario is far if it lies this share of the range beyond it.
_FEW_ROWS = 10  # Chosen: a level with fewer rows is shrunk further than its error allows for.
_ROUNDING = 1e-6  # That of float32, which can take the last value of a discrete input past the end.
_MOST_ROUNDING = 0.01  # A share of the range, so that a narrow range far from 0 still has ends.


def reach_warnings(fit: Fit, x: Tensor, weights: Tensor | None, *, each: bool) -> Iterator[str]:
    """Messages if more of ``x`` lies where the fit has few samples or none than chance explains.

    Args:
        fit: The fit.
        x: New scenarios.
        weights: Theirs, or None.
        each: Whether every scenario matters, as for predictions. One far one is then enough.
    """
    low, high = ends = fit.input_range
    rounding = _ROUNDING * low.abs().maximum(high.abs())
    rounding = rounding.where(low == high, rounding.minimum(_MOST_ROUNDING * (high - low)))
    shares = probabilities(x.T, weights).detach()
    totals = low.new_zeros(4, d := len(low))
    for rows, their_shares in zip(row_chunks(x.detach(), d), row_chunks(shares, d), strict=True):
        beyond = (low - rows).maximum(rows - high) - rounding
        places = beyond > 0, beyond > _FAR * (high - low), rows == low, rows == high
        totals += their_shares @ torch.stack(places).double()
    outside, far, at_ends = totals[0], totals[1], totals[2:]

    chance, n = _CHANCE + math.log(d), len(fit.given.y)  # only plain rows say how far ranges reach
    expected = chance / n + chance / 2 * shares.square().sum()
    names = [*map(repr, fit.given.names or ())] or [f"{j} (counting from 0)" for j in range(d)]
    # Of an input that never moved, the fit does not even know a slope.
    suspect = (outside > expected * (low < high)) | (far > (0 if each else chance / n))
    if suspect.any():
        j = int((outside * suspect).argmax())
        yield (
            f"{number(100 * outside[j].item())}% of the scenarios lie beyond the fitted range of "
            f"input {names[j]}, {number(low[j].item())} to {number(high[j].item())}, where the "
            "fit can only extrapolate; add inner samples there"
        )

    # An input of two values has all its rows at the ends of its range, and one end may have few.
    for end, j in (at_ends > expected + _FEW_ROWS / len(fit.x)).nonzero().tolist():
        counts = (fit.x[:, j] == ends[:, j, None]).sum(1)
        if counts[end] < _FEW_ROWS and counts.sum() == len(fit.x):
            yield (
                f"{number(100 * at_ends[end, j].item())}% of the scenarios have input {names[j]} "
                f"at {number(ends[end, j].item())}, but only {counts[end]} of those that were "
                "fitted, so the fit takes them to be like the rest and its error is understated; "
                "add inner samples there"
            )
            return


def moves_constant_input(fit: Fit, x: Tensor) -> Tensor:
    """Which scenarios have another value of an input that is constant in the fitted ones."""
    low, high = fit.input_range
    (constant,) = (low == high).nonzero(as_tuple=True)
    return ((x[:, constant] - low[constant]).abs() > _ROUNDING * low[constant].abs()).any(1)
