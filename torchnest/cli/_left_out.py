"""Warn of a text column that was not used as an input, but plainly moves the loss.

If it does not, the fit's residuals r have mean 0 in each of its levels l, and no slope there. For
g = 1, the fitted loss and each input in turn, a score test takes

    t_l = Σ_{i in l} r_i g_i / its standard error,    Σ_l t_l² ~ χ² with one degree for each level.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

_CHANCE = 1e-4  # Chosen: the chance of a warning about a column that does nothing.
_LEAST_ROWS = 2  # Derived: a level with one row cannot be told from a long tail of the noise.
_ROUNDING = 1e-4  # Residuals below this share of the loss's spread are only rounding.


def left_out_warnings(
    texts: Mapping[str, Sequence[str]], x: np.ndarray, averages: np.ndarray, fitted: np.ndarray
) -> Iterator[str]:
    """Test each column in turn.

    Args:
        texts: Maps each column's name to the levels of the n scenarios.
        x: The inputs that were used, ``(n, d)``.
        averages: The inner averages, ``(n,)``.
        fitted: The fitted losses, ``(n,)``.
    """
    residuals = averages - fitted
    if residuals.std() <= _ROUNDING * averages.std():
        return
    features = [np.ones(len(x)), *(g - g.mean() for g in (fitted, *x.T) if np.ptp(g))]
    for name, labels in texts.items():
        _, levels = np.unique(labels, return_inverse=True)
        least = min(_p_value(residuals - residuals.mean(), g, levels) for g in features)
        if levels.any() and least * len(features) < _CHANCE:
            yield (
                f"the text column {name!r} was left out, but it plainly moves the loss, so the "
                "tails are understated; name it in --x, with the other inputs"
            )


def _p_value(residuals: np.ndarray, g: np.ndarray, levels: np.ndarray) -> float:
    from scipy.special import chdtrc

    rows = np.bincount(levels)
    sums = np.bincount(levels, residuals * g)
    own = np.bincount(levels, (residuals * g) ** 2) - sums**2 / rows
    # A level that has had none of a rare loss would seem to have no noise.
    pooled = residuals.var() * np.bincount(levels, g**2)
    variances = np.maximum(own, pooled)
    counted = (rows >= _LEAST_ROWS) & (variances > 0)
    if not counted.any():
        return 1.0
    return chdtrc(counted.sum(), (sums[counted] ** 2 / variances[counted]).sum())
