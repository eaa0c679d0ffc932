"""Checks of scalar arguments, and the package's warnings."""

import math
import operator
from typing import Any


class TuningWarning(UserWarning):
    """The search for hyperparameters may have missed the best ones.

    Its text stays in ``result.diagnostics.warnings``, even where the warning is silenced.

    Examples:
        >>> import warnings
        >>> import torchnest as tn
        >>> with warnings.catch_warnings(action="ignore", category=tn.TuningWarning):
        ...     method = tn.KRR(nu=2.5, lengthscale=1.0)
        ...     estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method, seed=0)
        ...     estimator = estimator.fit([0, 1, 2, 3], [0, 1, 4, 9])
    """


class DataWarning(UserWarning):
    """The samples may not support the estimate.

    Its text stays in ``result.diagnostics.warnings``, even where the warning is silenced.

    Examples:
        Three scenarios say little about a 99% quantile.

        >>> import warnings
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"var": tn.VaR(0.99)}, method="standard")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     result = estimator.fit([0, 1, 2], [[1, 3], [4, 6], [7, 9]]).estimate()
        >>> caught[-1].category is tn.DataWarning
        True
        >>> str(caught[-1].message) in result.diagnostics.warnings
        True
    """


class SimulatorWarning(DataWarning):
    """A simulator may be at fault. This is raised at once, while the run can still be stopped."""


class NotFittedError(ValueError, RuntimeError):
    """The estimator was used before ``fit`` or ``run``.

    Examples:
        >>> import torchnest as tn
        >>> try:
        ...     tn.NestedEstimator({"mean": tn.Mean()}).estimate()
        ... except tn.NotFittedError as error:
        ...     print(error)
        the estimator is not fitted yet; call fit or run first
    """


def real(name: str, value: Any, *, finite: bool = True) -> float:
    """Return a user's argument as a float. ``name`` is what an error calls it."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, got {value!r}") from None
    if math.isnan(number) or (finite and math.isinf(number)):
        raise ValueError(f"{name} must be a finite number, got {number}")
    return number


def positive(name: str, value: Any, *, finite: bool = True) -> float:
    number = real(name, value, finite=finite)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def probability(name: str, value: Any) -> float:
    number = real(name, value)
    if not 0 < number < 1:
        hint = f"did you mean {number / 100:g}?" if 1 < number < 100 else "0.95 means 95%"
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {number:g}; {hint}")
    return number


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number, which may be written as a float such as 1e4."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return operator.index(value)
