"""The stages of a run with a tolerance, and the rule by which it stops after one of them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import NormalDist

from torchnest.result import Estimate, Result, warned

_FIRST_SAMPLES = 1000  # Chosen: the fewest inner samples in the first stage.
_FIRST_ROWS = 200  # Chosen: the fewest scenarios in it, where m is fixed.
_GROWTH = 1.5  # Chosen: the factor by which the samples grow from one stage to the next.
_EXPECTED = 1.25  # Chosen: the stage before must have predicted a width within so many tolerances.
# Derived: no interval that is wider than this many tolerances can help a run to stop. The samples
# grow by at most 1.5 √1.5 in a stage, and 1.25 times the root of that is 1.7.
_FAR = 2
_UNSEEN_TAIL = 0.25  # Chosen: the most of a head's tail that a missed kind of scenario may be.
_WIDEST_TAIL = 0.05  # Chosen: the tail that a head such as the mean is taken to have.


def first_stage(m: int | None) -> int:
    """The inner samples of the first stage. m is None if the plan chooses it."""
    return max(_FIRST_SAMPLES, _FIRST_ROWS * (m or 1))


def stages(budget: int, m: int | None, spent: int) -> Iterator[int]:
    """The total spending at the end of each stage after ``spent``.

    A stage that would add very little, or leave very little for the last one, is left out.
    """
    least_growth = math.sqrt(_GROWTH)
    stage: float = first_stage(m)
    while stage * least_growth < budget:
        if stage > spent * least_growth:
            yield int(stage)
        stage *= _GROWTH
    if budget > spent:
        yield budget


def may_stop(result: Result, before: Result | None, tolerance: float) -> bool:
    """Whether every interval is within the tolerance, and the stage ``before`` predicted that.

    A small sample often holds none of the rare large losses. Its estimate is then too low, and its
    interval too narrow. A run that stopped at its first tight interval would favour such samples.
    """
    if before is None:
        return False
    expected = _EXPECTED * tolerance * math.sqrt(result.spent / before.spent)
    return _is_tight(result, tolerance) and _is_tight(before, expected)


def has_explored(result: Result, tail: float) -> bool:
    """Whether any kind of scenario that the run could have missed is much rarer than the ``tail``.

    An interval knows nothing of such scenarios, so it may be tight long before this holds.
    """
    return (result.diagnostics.unseen_scenario or 0) <= _UNSEEN_TAIL * min(tail, _WIDEST_TAIL)


def useless_error(tolerance: float, confidence: float) -> float:
    """The relative error above which a stage can neither stop a run, nor let the next stop it."""
    return _FAR * tolerance / NormalDist().inv_cdf((1 + confidence) / 2)


def stop_note(result: Result, tolerance: float) -> str:
    return f"The tolerance of {100 * tolerance:g}% was met after {result.spent:,} inner samples."


def at_the_cap(result: Result, tolerance: float) -> Result:
    """The result of a run that spent its whole budget, with a warning if it is not tight enough."""
    if _is_tight(result, tolerance):
        return result
    widths = {name: _relative_width(estimate) for name, estimate in result.items()}
    name = max(widths, key=lambda name: widths[name])
    if widths[name] <= tolerance:
        reason = "the intervals are that tight, but a width of 0 shows only what has not occurred"
    elif result[name].value:
        reason = f"the interval of {name} still reaches {100 * widths[name]:.3g}% from its value"
    else:
        reason = f"the value of {name} is 0, of which no share can be taken"
    warning = (
        f"the budget ran out, at {result.spent:,} inner samples, before the tolerance of "
        f"{100 * tolerance:g}% was met: {reason}; raise the budget or the tolerance"
    )
    return warned(result, warning)


def _is_tight(result: Result, tolerance: float) -> bool:
    return all(0 < _relative_width(estimate) <= tolerance for estimate in result.values())


def _relative_width(estimate: Estimate) -> float:
    """The longer arm of the interval, as a share of the value."""
    low, high = estimate.interval
    arm = max(high - estimate.value, estimate.value - low)
    return arm / abs(estimate.value) if estimate.value else math.inf
