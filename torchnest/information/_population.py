"""From the value for one person to that for a population, and to a study's net benefit.

With P people a year for T years and the discount rate r, a decision affects

    N = Σ_{t=0}^{T−1} P / (1 + r)^t

discounted people. The expected net benefit of sampling (ENBS) of a study of the size n is then

    ENBS(n) = N · EVSI(n) − cost(n).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchnest._checks import integer, positive, real
from torchnest.information._table import Information
from torchnest.result import Estimate


def discounted_population(population: Any, horizon: Any, discount: Any) -> float | None:
    """N, from a user's arguments, or None without a population."""
    years = integer("horizon", horizon)
    rate = real("discount", discount)
    if not 0 <= rate < 1:
        raise ValueError(f"discount must be at least 0 and below 1, got {rate:g}; 0.035 means 3.5%")
    if rate and years == 1:
        raise ValueError("the first year is not discounted, so discount needs a horizon; add that")
    if population is None:
        if years > 1:
            raise TypeError("horizon needs a population, the people affected each year; add that")
        return None
    return positive("population", population) * sum((1 + rate) ** -t for t in range(years))


def study_costs(study_cost: Any, sizes: Sequence[int], people: float | None) -> dict[int, float]:
    """The cost of each size, from a function of the size or from (fixed, for each participant)."""
    if study_cost is None:
        return {}
    if people is None or not sizes:
        raise TypeError("a study's cost needs a study, its sizes and a population; add those")
    if callable(study_cost):
        costs = [study_cost(size) for size in sizes]
    elif np.shape(study_cost) == (2,):
        fixed, each = (real("study_cost", part) for part in study_cost)
        costs = [fixed + each * size for size in sizes]
    else:
        raise TypeError(
            "study_cost must be a pair, of the fixed cost and the cost for each participant, or a "
            f"function of the size; got {study_cost!r}"
        )
    checked = [real("a study's cost", cost) for cost in costs]
    if min(checked) < 0:
        raise ValueError(f"a study's cost cannot be negative, got {min(checked):g}")
    return dict(zip(sizes, checked, strict=True))


def for_population(row: Information, people: float, costs: dict[int, float]) -> Information:
    """The row with its value for all the ``people``, and with its ENBS if its size has a cost."""

    def less(cost: float) -> Estimate:
        low, high = (people * end - cost for end in row.interval)
        return Estimate(people * row.value - cost, people * row.stderr, (low, high))

    if row.size is None or not costs:
        return replace(row, population_value=less(0))
    cost = costs[row.size]
    return replace(row, population_value=less(0), study_cost=cost, enbs=less(cost))
