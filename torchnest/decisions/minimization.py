"""Search for the decision with the least risk, and then estimate that risk on new samples.

The search's own value for its choice is too low on average, since it picks the decision whose
errors flatter it most. So a share of the budget is kept for an ordinary run at that decision.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from math import isclose
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchnest._checks import DataWarning
from torchnest._head import as_heads
from torchnest._runtime import seeding
from torchnest._runtime.display import rounded
from torchnest._runtime.files import StrPath
from torchnest.decisions.feasible import FeasibleSet
from torchnest.decisions.minimum import RISK, Minimum
from torchnest.decisions.simulation import Make, made
from torchnest.estimator import NestedEstimator
from torchnest.plans.constants import PILOT_LEAST_BUDGET
from torchnest.result import Estimate, Progress
from torchnest.running import Options

_ESTIMATE_SHARE = 0.2  # Chosen: the share of the budget that is kept for the estimate.
_ESTIMATE_SAMPLES = 600  # Chosen: or this many samples, up to the next share of a small budget.
_ESTIMATE_MOST_SHARE = 0.4
_CLEAR_STDERRS = 3  # Calibrated (the decision studies): an ordinary gap is under one.
_LEAST_ROWS = (100, 50)  # Chosen: a budget must pay for the first, and the second for each entry.


def minimize(
    make: Make,
    bounds: Any,
    head: nn.Module,
    budget: int,
    *,
    constraints: tuple[Any, Any] | None = None,
    integers: Iterable[int] | None = None,
    scenarios: Any = None,
    seed: int | None = None,
    inner: int | None = None,
    confidence: float = 0.95,
    executor: Any = None,
    checkpoint: StrPath | None = None,
    block: int | None = None,
    antithetic: bool = False,
    on_failure: str = "raise",
    callback: Callable[[Progress], object] | None = None,
) -> Minimum:
    """The decision with the least risk, and an estimate of that risk from other samples.

    Args:
        make: Takes a decision, ``(d,)`` in float64 on the CPU, and returns its simulator. It is
            called a few hundred times, and only with decisions that are allowed.
        bounds: A pair (low, high) for each entry of the decision. Equal ones fix that entry.
        head: The risk measure to minimise, such as ``CVaR(0.95)``.
        budget: The most inner samples to draw, in all. About a fifth go to the estimate.
        constraints: The pair (A, b), ``(k, d)`` and ``(k,)``, for A · decision ≤ b.
        integers: The positions of the entries that are whole numbers, counted from 0.
        scenarios: A fixed table for all decisions, as in ``run``. The simulators then need no
            ``outer``, and the risk is that over the table's rows.
        seed: Fixes the result. Without one, a seed is drawn and reported.
        inner: As in ``NestedEstimator.run``.
        confidence: Of the estimate's interval.
        executor: As in ``run``. Its workers call ``make`` too.
        checkpoint: A folder from which the same call resumes. A larger budget goes on with the
            search, and pays for the difference and for a new estimate.
        block: As in ``run``.
        antithetic: As in ``run``.
        on_failure: As in ``run``. With ``"skip"``, a decision whose samples all fail is avoided.
        callback: It gets a ``Progress`` after each round of the search and of the estimate, with
            the least risk so far under the name ``"risk"``.

    Returns:
        The ``decision``, the ``estimate`` of its risk, and the ``history`` of the search.

    Examples:
        >>> import torch
        >>> import torchnest as tn
        >>> class Hedged:
        ...     def __init__(self, decision):
        ...         self.exposure = 2 - decision[0]
        ...
        ...     def outer(self, n, generator):
        ...         return torch.randn(n, 1, generator=generator)
        ...
        ...     def inner(self, x, m, generator):
        ...         return self.exposure * x + 0.1 * torch.randn(len(x), m, generator=generator)
        >>> best = tn.minimize(Hedged, [(0, 5)], tn.Quadratic(), budget=300, seed=0)
        >>> round(best.decision.item(), 1)
        2.0
    """
    if not callable(make) or (hasattr(make, "inner") and not isinstance(make, type)):
        raise TypeError(f"make must be a function from a decision to its simulator, got {make!r}")
    if not isinstance(head, nn.Module):
        raise TypeError(f"head must be one risk measure, such as CVaR(0.95); got {head!r}")
    feasible = FeasibleSet(bounds, constraints, integers)
    given = Options(
        budget=budget,
        inner=inner,
        confidence=confidence,
        tolerance=None,
        executor=executor,
        checkpoint=None if checkpoint is None else Path(checkpoint, "search"),
        block=block,
        antithetic=antithetic,
        on_failure=on_failure,
        callback=callback,
        scenarios=scenarios,
    )
    options = given.checked()
    budget = int(budget)
    options = replace(
        options,
        budget=_for_the_search(options, len(feasible.anchor)),
        callback=None if callback is None else partial(_report, callback, 0, budget),
    )

    from torchnest.decisions.search import Search  # which imports BoTorch

    with torch.inference_mode(False), ExitStack() as stack:
        search = Search(make, feasible, as_heads({RISK: head}), seed, options, stack)
        try:
            found = search.choose()
        except BaseException as error:
            with suppress(AttributeError):  # a user's exception may be frozen
                error.samples = search.samples()  # type: ignore[attr-defined]
            raise
    for text in found["warnings"]:
        warnings.warn(DataWarning(text), stacklevel=2)

    # The seed differs with the budget, so that a search which goes on never meets an old estimate.
    estimator = NestedEstimator({RISK: head}, seed=seeding.derive(search.seed, "estimate", budget))
    left = budget - search.spent
    # A run that is too small for a pilot may miss one of a few scenarios, unless its m is 1.
    if left < options.draws_per_sample * PILOT_LEAST_BUDGET and search.has_few_scenarios:
        inner = inner or options.draws_per_sample
    try:
        result = estimator.run(
            made(make, found["best"]),
            left,
            scenarios=scenarios,
            inner=inner,
            confidence=confidence,
            executor=executor,
            checkpoint=None if checkpoint is None else Path(checkpoint, f"estimate-{budget}"),
            block=block,
            antithetic=antithetic,
            on_failure=on_failure,
            callback=None if callback is None else partial(_report, callback, search.spent, budget),
        )
    except BaseException as error:
        error.add_note(f"the search had ended, and had chosen the decision {found['best']}")
        raise
    doubts = _low_estimate_warnings(result[RISK], found["value"], found["stderr"])
    for text in doubts:
        warnings.warn(DataWarning(text), stacklevel=2)
    return Minimum(
        decision=search.history[-1].decision,
        estimate=result[RISK],
        history=tuple(search.history),
        profiles=found["profiles"],
        warnings=(*found["warnings"], *doubts, *result.diagnostics.warnings),
        result=result,
        head=" ".join(repr(head).split()),
        spent=search.spent + result.spent,
        seed=search.seed,
        settings=given.recorded(make) | feasible.settings | {"seed": search.seed},  # type: ignore[arg-type]
    )


def _for_the_search(options: Options, d: int) -> int:
    """The search's part of the budget, for a decision of d entries. A pair counts as one sample."""
    budget, m, each = options.budget, options.inner or 1, options.draws_per_sample
    if budget < (least := m * (_LEAST_ROWS[0] + _LEAST_ROWS[1] * d)):
        raise ValueError(
            f"a budget of {each * budget} is too small to choose a decision of length {d} and "
            f"estimate its risk; raise budget to at least {each * least}"
        )
    small = min(m * _ESTIMATE_SAMPLES, _ESTIMATE_MOST_SHARE * budget)
    return budget - int(max(_ESTIMATE_SHARE * budget, small))


def _low_estimate_warnings(estimate: Estimate, value: float, stderr: float) -> list[str]:
    """Warn if the search's own ``value``, which is usually too low, is far above the estimate.

    The search has more samples, and may have met a rare loss at decisions that make it common.
    """
    if value - _CLEAR_STDERRS * stderr <= estimate.interval[1] or isclose(value, estimate.value):
        return []
    return [
        f"the search put the risk at {rounded(value, stderr)}, far above the estimate's interval, "
        "so the estimate may have missed a rare loss; estimate it again by a run with a larger "
        "budget"
    ]


def _report(
    callback: Callable[[Progress], object], before: int, budget: int, now: Progress
) -> None:
    """Pass on the progress of one part of the work, as that of the whole."""
    callback(Progress(before + now.spent, budget, now.values))
