"""What the last fit says of the chosen decision: the risk around it, and any warnings."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchnest.decisions.feasible import FeasibleSet
from torchnest.decisions.proposal import Proposals

_PROFILE_POINTS = 13  # Cost: the points along each entry.
_ON_A_BOUND = 1e-3  # Chosen: an entry is on a bound if it is within this share of its range.
_WIDE = 1 / 4  # Chosen: a region is wide if it spans more than this share of an entry's range.
_CLEAR_DEVIATIONS = 2  # Chosen: a smaller rise of the risk may be chance.


def summary(proposals: Proposals, feasible: FeasibleSet) -> dict[str, Any]:
    """The ``best`` decision and its ``value``, its ``profiles``, and the ``warnings``."""
    best = proposals.best
    shares = np.linspace(0, 1, _PROFILE_POINTS)[:, None]
    across = feasible.low + shares * (feasible.high - feasible.low)
    lines = [np.where(is_moved, across, best) for is_moved in np.eye(len(best), dtype=bool)]
    points = np.vstack([*map(feasible.nearest, lines), proposals.others])
    rises = proposals.rises(points)
    mean, deviation = rises.mean(0), rises.std(0)

    profiles = []
    for k, value in enumerate(best.tolist()):
        own = slice(k * _PROFILE_POINTS, (k + 1) * _PROFILE_POINTS)
        rows = np.column_stack([points[own, k], mean[own], deviation[own]])
        # Constraints can bring several points to one value. The best, or else the lowest, stays.
        rows = np.vstack([[value, 0, 0], rows[rows[:, 1].argsort()]])
        profiles.append(rows[np.unique(rows[:, 0], return_index=True)[1]].tolist())
    ties = np.vstack([best, proposals.working(points[mean <= _CLEAR_DEVIATIONS * deviation])])
    warnings = [*_on_a_bound(best, feasible), *_in_a_wide_region(ties, feasible)]
    return {
        "best": best.tolist(),
        "value": proposals.value,
        "profiles": profiles,
        "warnings": warnings,
    }


def _on_a_bound(best: np.ndarray, feasible: FeasibleSet) -> list[str]:
    low, high = feasible.bounds.T
    # No whole number lies between a bound and the nearest one inside it.
    reach = np.where(feasible.is_integer, 1, _ON_A_BOUND * feasible.scale)
    is_on = np.minimum(best - low, high - best) < reach
    # An entry that is fixed, or is one of two whole numbers, is always on a bound.
    is_on &= feasible.high - feasible.low > feasible.is_integer
    where = ", ".join(f"decision[{k}] = {best[k]:g}" for k in np.flatnonzero(is_on))
    remedy = "a lower risk may lie beyond it, so widen the bounds if you can"
    return [f"the best decision lies on a bound, at {where}; {remedy}"] if where else []


def _in_a_wide_region(ties: np.ndarray, feasible: FeasibleSet) -> list[str]:
    low, high = ties.min(0), ties.max(0)
    is_wide = high - low > np.maximum(_WIDE * feasible.scale, feasible.is_integer)
    spans = (f"decision[{k}] from {low[k]:.3g} to {high[k]:.3g}" for k in np.flatnonzero(is_wide))
    if not (where := ", ".join(spans)):
        return []
    return [
        f"the best decision cannot be told from a wide region, with {where}; either the risk is "
        "flat there, or it takes a larger budget to tell"
    ]
