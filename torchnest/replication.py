"""Repeat an experiment whose true answer is known, to measure its error and its coverage."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnest._checks import integer, real
from torchnest._runtime import seeding
from torchnest._runtime.progress import bar
from torchnest.result import Estimate
from torchnest.sampling.executors import Workers

__all__ = ["Accuracy", "replicate"]


@dataclass(frozen=True)
class Accuracy:
    """How accurate the estimates of one head were, over the replications of an experiment.

    Attributes:
        bias: The mean of the estimates, less the true value.
        bias_stderr: The standard error of ``bias``.
        rrmse: The root mean squared error, divided by the absolute true value.
        rrmse_stderr: The standard error of ``rrmse``.
        coverage: The share of the intervals that held the true value.
        coverage_stderr: The standard error of ``coverage``.
        estimates: The estimate of each replication, in order.

    Examples:
        >>> import torchnest as tn
        >>> def too_high(seed):
        ...     return {"var": tn.Estimate(value=11.0, stderr=1.0, interval=(9.0, 13.0))}
        >>> accuracy = tn.replicate(too_high, {"var": 10.0}, replications=3)["var"]
        >>> accuracy.bias, accuracy.rrmse, accuracy.coverage
        (1.0, 0.1, 1.0)
    """

    bias: float
    bias_stderr: float
    rrmse: float
    rrmse_stderr: float
    coverage: float
    coverage_stderr: float
    estimates: tuple[Estimate, ...]

    def __repr__(self) -> str:
        return (
            f"bias {self.bias:.3g} ± {self.bias_stderr:.2g}, "
            f"relative RMSE {self.rrmse:.2%} ± {self.rrmse_stderr:.2%}, "
            f"coverage {self.coverage:.0%} ± {self.coverage_stderr:.0%}"
        )


def replicate(
    experiment: Callable[[int], Mapping[str, Estimate]],
    truth: Mapping[str, float],
    replications: int,
    *,
    seed: int = 0,
    executor: Any = None,
) -> dict[str, Accuracy]:
    """Repeat an experiment with independent seeds, and compare its estimates with the truth.

    Args:
        experiment: A function that takes a seed, and returns a ``Result`` or any other mapping of
            names to estimates.
        truth: The true value of each head that is to be compared, by name. It cannot be 0.
        replications: The number of times to run the experiment, which must be at least two.
        seed: The seed from which those of the replications are derived.
        executor: An executor that runs the replications in parallel, as in ``NestedEstimator.run``.
            It does not change the results.

    Returns:
        The ``Accuracy`` of each head in ``truth``.

    Examples:
        >>> import torchnest as tn
        >>> def experiment(seed):
        ...     estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=seed)
        ...     return estimator.run(tn.simulators.Newsvendor(1), budget=1000)
        >>> replicate(experiment, {"mean": 179.0}, 5)["mean"].rrmse < 0.1
        True
    """
    truth = {name: real(f"truth[{name!r}]", value) for name, value in truth.items()}
    if zero := [name for name, value in truth.items() if value == 0]:
        raise ValueError(
            f"a relative error needs a true value other than 0; shift the heads {zero}"
        )
    count = integer("replications", replications, 2)
    seed = integer("seed", seed, 0)
    tasks = [(seeding.derive(seed, "replication", k), tuple(truth)) for k in range(count)]
    runs = {}
    with Workers(executor, experiment) as workers, bar("replicating", count) as shown:

        def keep(k: int, estimates: dict[str, Estimate]) -> None:
            runs[k] = estimates
            shown.advance(1)

        workers.run(_replication, tasks, keep)
    return {name: _accuracy([runs[k][name] for k in range(count)], truth[name]) for name in truth}


def _replication(
    experiment: Callable[[int], Mapping[str, Estimate]], seed: int, names: tuple[str, ...]
) -> dict[str, Estimate]:
    result = experiment(seed)
    if missing := [name for name in names if name not in result]:
        raise ValueError(f"truth has {missing}, but the experiment gave only {list(result)}")
    return {name: result[name] for name in names}


def _accuracy(estimates: Sequence[Estimate], truth: float) -> Accuracy:
    errors = np.array([estimate.value - truth for estimate in estimates])
    held = np.array([low <= truth <= high for low, high in (e.interval for e in estimates)])

    def stderr(values: np.ndarray) -> float:
        return float(values.std(ddof=1)) / math.sqrt(len(values))

    rmse = math.sqrt(np.mean(errors**2))
    # By the delta method, from the standard error of the mean square.
    rmse_stderr = stderr(errors**2) / (2 * rmse) if rmse else 0.0
    return Accuracy(
        bias=float(errors.mean()),
        bias_stderr=stderr(errors),
        rrmse=rmse / abs(truth),
        rrmse_stderr=rmse_stderr / abs(truth),
        coverage=float(held.mean()),
        coverage_stderr=stderr(held),
        estimates=tuple(estimates),
    )
