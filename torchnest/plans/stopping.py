"""When a run looks at its estimates, and when they are tight enough to stop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from statistics import NormalDist

from torchnest.result import Estimate, Result

_FIRST_LOOK = 1000  # Chosen: the samples before an error bar may stop a run,
_FIRST_ROWS = 200  # and the scenarios, where m is fixed.
_GROWTH = 1.5  # Chosen: of the samples from one look to the next.
_EXPECTED = 1.25  # Chosen: the tolerances within which the look before must have pointed.
# Derived: in tolerances. Samples grow by at most 1.5 √1.5 to the next look, and 1.25 times the root
# of that is 1.7.
_FAR = 2
_UNSEEN_TAIL = 0.25  # Chosen: the share of a head's tail that a missed kind of scenario may be,
_WIDEST_TAIL = 0.05  # and the tail that a head such as the mean is taken to have.


def first_look(m: int | None) -> int:
    """The inner samples at the first look, where m is fixed or None."""
    return max(_FIRST_LOOK, _FIRST_ROWS * (m or 1))


def looks(budget: int, m: int | None, spent: int) -> Iterator[int]:
    """What is spent in all at each look after ``spent``. None leaves too little for the next."""
    least_growth = math.sqrt(_GROWTH)
    look: float = first_look(m)
    while look * least_growth < budget:
        if look > spent * least_growth:
            yield int(look)
        look *= _GROWTH
    if budget > spent:
        yield budget


def _relative_width(estimate: Estimate) -> float:
    """The interval's longer arm, as a share of the value."""
    low, high = estimate.interval
    arm = max(high - estimate.value, estimate.value - low)
    return arm / abs(estimate.value) if estimate.value else math.inf


def is_tight(result: Result, tolerance: float) -> bool:
    return all(0 < _relative_width(estimate) <= tolerance for estimate in result.values())


def may_stop(result: Result, before: Result | None, tolerance: float) -> bool:
    """Whether every interval is tight, as the look before led one to expect.

    A run that stopped at its first tight interval would stop most often when the samples happen to
    lack their large values, and so are both low and sure of it.
    """
    if before is None:
        return False
    expected = _EXPECTED * tolerance * math.sqrt(result.spent / before.spent)
    return is_tight(result, tolerance) and is_tight(before, expected)


def has_explored(result: Result, tail: float) -> bool:
    """Whether a kind of scenario that the run could have missed is rare beside the ``tail``.

    An interval knows nothing of such scenarios, so it may be tight long before this holds.
    """
    return (result.diagnostics.unseen_scenario or 0) <= _UNSEEN_TAIL * min(tail, _WIDEST_TAIL)


def useless_error(tolerance: float, confidence: float) -> float:
    """A look with a larger relative error can neither stop a run, nor let the next one stop it."""
    return _FAR * tolerance / NormalDist().inv_cdf((1 + confidence) / 2)


def stop_note(result: Result, tolerance: float) -> str:
    return f"The tolerance of {100 * tolerance:g}% was met after {result.spent:,} inner samples."


def cap_warning(result: Result, tolerance: float) -> str:
    widths = {name: _relative_width(estimate) for name, estimate in result.items()}
    name = max(widths, key=lambda name: widths[name])
    if widths[name] <= tolerance:
        reason = "the intervals are that tight, but a width of 0 shows only what has not occurred"
    elif result[name].value:
        reason = f"the interval of {name} still reaches {100 * widths[name]:.3g}% from its value"
    else:
        reason = f"the value of {name} is 0, of which no share can be taken"
    return (
        f"the budget ran out, at {result.spent:,} inner samples, before the tolerance of "
        f"{100 * tolerance:g}% was met: {reason}; raise the budget or the tolerance"
    )
