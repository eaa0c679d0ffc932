"""A fit against precise values of E[Y | X], as a proxy model is validated."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from statistics import NormalDist
from typing import Any

from torch import Tensor

from torchnest._data.categories import indicator_name
from torchnest._runtime.display import as_html, as_json, as_text, number, rounded
from torchnest._runtime.optional import optional
from torchnest.samples import Samples, standard_errors

__all__ = ["Validation"]

_MEAN_ABSOLUTE_NORMAL = math.sqrt(2 / math.pi)  # Derived: E|ε| for a standard normal ε.
_CHANCE = 0.05  # Chosen: that noise alone takes any point past what ``net_worst`` forgives.
_BIAS_STDERRS = 3  # Chosen: a bias of fewer standard errors could be chance.
_BIAS_POINTS = 10  # Chosen: fewer points cannot measure the standard error of a bias.
_ROUNDING = 1e-6  # A bias below this share of the largest precise value is only rounding.


@dataclass(frozen=True, repr=False)
class Validation:
    """The errors e = fitted − precise, so that a negative one understates the loss.

    A precise value has a standard error s of its own, which would show as an error of a perfect
    fit too. The net figures take it out, and equal the others where no s is known.

    Attributes:
        mae: The mean of |e|.
        net_mae: √(mae² − (2 / π) mean(s)²), or 0 if s explains it all.
        rmse: The root of the mean of e².
        bias: The mean of e.
        bias_stderr: Its standard error, from the spread of e and from s; infinite for one point.
        worst: The largest |e|.
        net_worst: The largest |e| − q s, where noise passes q s at any point one time in twenty;
            or ``net_mae``, if that is larger.
        points: For each point, its ``fitted`` and ``precise`` values, ``error`` and ``stderr``.
        warnings: Any warnings about the points, and one if the fit is plainly biased.
        inputs: Maps each input, by name or number, to its value at each point.

    Examples:
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}).fit(range(9), range(9))
        >>> checked = estimator.validate([2, 4], [2.5, 4.1])
        >>> round(checked.mae, 2), round(checked.bias, 2), round(checked.worst, 2)
        (0.3, -0.3, 0.5)
    """

    mae: float
    net_mae: float
    rmse: float
    bias: float
    bias_stderr: float
    worst: float
    net_worst: float
    points: tuple[dict[str, float], ...]
    warnings: tuple[str, ...]
    inputs: dict[str, tuple[float | str, ...]] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON can hold it."""
        return as_json(asdict(self))

    def to_frame(self) -> Any:
        """A pandas frame with a row for each point: fitted, precise, error and stderr."""
        return optional("pandas", "pandas").DataFrame(list(self.points))

    def __repr__(self) -> str:
        return as_text(validation_cells(self), self._footer())

    def _repr_html_(self) -> str:
        return as_html(validation_cells(self), self._footer())

    def _footer(self) -> list[str]:
        return [f"Warning: {each}" for each in self.warnings]


def validation_cells(checked: Validation) -> list[list[str]]:
    """The table that is printed, row by row."""
    rows = [
        [f"error at {len(checked.points):,} points", "fitted − precise", "net of their stderr"],
        ["mean absolute", number(checked.mae), number(checked.net_mae)],
        ["mean signed", _with_error(checked.bias, checked.bias_stderr), ""],
        ["worst", number(checked.worst), number(checked.net_worst)],
    ]
    has_stderr = any(point["stderr"] for point in checked.points)
    return rows if has_stderr else [row[:-1] for row in rows]


def _with_error(value: float, stderr: float) -> str:
    return f"{rounded(value, stderr)} ± {rounded(stderr, stderr)}"


def compare(
    fitted: Tensor, precise: Samples, stderr: Any, warnings: list[str], given: Samples
) -> Validation:
    """Compare a fit with precise values at the same k points.

    Args:
        fitted: The fit's predictions, ``(k,)``.
        precise: The precise values, or many inner samples of each point.
        stderr: The standard errors of the precise values, as the user gave them.
        warnings: Any warnings about the points.
        given: The samples of the fit, which name the inputs.
    """
    k = len(fitted)
    s = _standard_errors(precise, stderr)
    error = fitted - precise.mean
    mae = error.abs().mean().item()
    noise_mae = _MEAN_ABSOLUTE_NORMAL * s.mean().item()
    net_mae = math.sqrt(max(mae - noise_mae, 0) * (mae + noise_mae))
    q = NormalDist().inv_cdf(1 - _CHANCE / (2 * k))

    bias = error.mean().item()
    spread = error.std().item() if k > 1 else math.inf
    bias_stderr = max(spread / math.sqrt(k), s.norm().item() / k)
    least = _BIAS_STDERRS * bias_stderr + _ROUNDING * precise.mean.abs().max().item()
    if k >= _BIAS_POINTS and abs(bias) > least:
        share = abs(bias) / precise.mean.abs().maximum(fitted.abs()).mean().item()
        warnings = [
            *warnings,
            f"the fit {'understates' if bias < 0 else 'overstates'} the loss at these points, by "
            f"{_with_error(abs(bias), bias_stderr)} on average, or {number(100 * share, 2)}% of "
            "its usual size there; allow for that in an estimate that rests on such scenarios, or "
            "add inner samples there",
        ]

    columns = {"fitted": fitted, "precise": precise.mean, "error": error, "stderr": s}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return Validation(
        mae=mae,
        net_mae=net_mae,
        rmse=error.norm().item() / math.sqrt(k),
        bias=bias,
        bias_stderr=bias_stderr,
        worst=error.abs().max().item(),
        net_worst=max((error.abs() - q * s).max().item(), net_mae),
        points=tuple(dict(zip(columns, row, strict=True)) for row in rows),
        warnings=tuple(warnings),
        inputs=_inputs(precise.x, given),
    )


def _inputs(x: Tensor, given: Samples) -> dict[str, tuple[float | str, ...]]:
    """The columns of ``x`` by name. A category's indicators are turned back into its levels."""
    names = given.names or map(str, range(x.shape[1]))
    columns = dict(zip(names, map(tuple, x.T.tolist()), strict=True))
    for name, levels in (given.categories or {}).items():
        indicators = zip(*(columns.pop(indicator_name(name, k)) for k in levels), strict=True)
        columns[name] = tuple(levels[row.index(max(row))] for row in indicators)
    return columns


def _standard_errors(precise: Samples, stderr: Any) -> Tensor:
    k, m = precise.y.shape
    if stderr is None:
        return precise.y.std(1) / math.sqrt(m) if m > 1 else precise.y.new_zeros(k)
    return standard_errors(stderr, k, precise.y.device)
