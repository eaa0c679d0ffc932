"""Rows of errors, coverage, ratios and slopes, with their standard errors.

Relative RMSEs and coverages are in per cent.
"""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import torchnest as tn
from studies.harness.cases import Performance
from studies.harness.runner import Row

_RESAMPLES = 500  # of the bootstrap


def covers(estimate: tn.Estimate | tn.Information, truth: float) -> bool:
    """Whether the estimate's interval holds the true value."""
    return bool(estimate.interval[0] <= truth <= estimate.interval[1])


def head_rows(performance: Performance, **labels: Any) -> list[Row]:
    """A row for each head, which starts with the ``labels``."""
    return [
        labels
        | {"head": name, "replications": len(head.estimates)}
        | {"rrmse": 100 * head.rrmse, "rrmse_stderr": 100 * head.rrmse_stderr}
        | {"coverage": 100 * head.coverage, "coverage_stderr": 100 * head.coverage_stderr}
        for name, head in performance.accuracy.items()
    ]


def pooled_row(performance: Performance, **labels: Any) -> Row:
    """One row for all heads, with the geometric mean of their errors and their mean coverage."""
    covered = [
        [100 * covers(estimate, performance.truth[name]) for estimate in head.estimates]
        for name, head in performance.accuracy.items()
    ]
    # The heads of a replication share its samples, so the replications are the independent units.
    by_replication = np.mean(covered, 0)
    rrmse = 100 * statistics.geometric_mean(performance.rrmse())
    return (
        labels
        | {"head": "all", "replications": len(by_replication)}
        | {"rrmse": rrmse, "rrmse_stderr": rrmse * _bootstrap_log_rmse(performance).std()}
        | {"coverage": by_replication.mean(), "coverage_stderr": stats.sem(by_replication)}
    )


def ratio(ours: Performance, theirs: Performance | Sequence[float]) -> dict[str, float]:
    """The geometric mean over the heads of our relative RMSE over theirs, and its standard error.

    ``theirs`` is another case, whose replications are paired with ours, or each head's relative
    RMSE in per cent, which is taken as exact.
    """
    resampled = _bootstrap_log_rmse(ours)
    if isinstance(theirs, Performance):
        reference = theirs.rrmse()
        resampled -= _bootstrap_log_rmse(theirs)
    else:
        reference = [value / 100 for value in theirs]
    value = statistics.geometric_mean(a / b for a, b in zip(ours.rrmse(), reference, strict=True))
    return {"ratio": value, "ratio_stderr": value * float(resampled.std())}


def _bootstrap_log_rmse(performance: Performance) -> np.ndarray:
    """The mean over the heads of log RMSE, for each resample of the replications.

    The seed is fixed, so two cases with equally many replications are resampled in pairs.
    """
    errors = np.array(
        [
            [estimate.value - performance.truth[name] for estimate in head.estimates]
            for name, head in performance.accuracy.items()
        ]
    )
    count = errors.shape[1]
    picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    return np.log((errors[:, picks] ** 2).mean(2)).mean(0) / 2


def slope(budgets: ArrayLike, errors: ArrayLike, stderrs: ArrayLike) -> tuple[float, float]:
    """The least-squares slope of log error on log budget, and its standard error."""
    x = np.log(budgets) - np.log(budgets).mean()
    weights = x / (x @ x)
    stderr = np.linalg.norm(weights * np.divide(stderrs, errors))
    return float(weights @ np.log(errors)), float(stderr)
