"""Gather what a report says, and write it."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from typing import Any

from torchnest import __version__
from torchnest._runtime.files import StrPath, atomic
from torchnest.estimator import NestedEstimator
from torchnest.information._table import InformationTable
from torchnest.reporting._page import render
from torchnest.result import Diagnostics, Result
from torchnest.validation import Validation

_INPUTS_SHOWN = 12
_LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")


def report(
    path: StrPath,
    analysis: NestedEstimator | InformationTable,
    result: Result | None = None,
    *,
    x: Any = None,
    weights: Any = None,
    validation: Validation | Mapping[str, Validation] | None = None,
    title: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page, which needs no other file and no network.

    Args:
        path: The file, in a folder that exists.
        analysis: A fitted estimator, or what ``value_of_information`` returned.
        result: The estimator's result, such as a ``run`` returns. By default, its ``estimate``.
        x: The scenarios of that result, as in ``estimate``.
        weights: The weights of those scenarios, as in ``estimate``.
        validation: What ``validate`` returned, or a mapping from names to several.
        title: The page's title.
        settings: Anything else that a reader needs to repeat the work, by name.

    Examples:
        >>> import pathlib, tempfile
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}).fit(range(9), range(9))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tn.report(f"{folder}/capital.html", estimator, title="Capital")
        ...     "<h1>Capital</h1>" in pathlib.Path(folder, "capital.html").read_text("utf-8")
        True
    """
    if isinstance(analysis, InformationTable):
        if any(each is not None for each in (result, x, weights, validation)):
            raise TypeError("result, x, weights and validation are for an estimator; drop them")
        title = title or "Value of information"
        page = partial(render, "information.html", information=analysis)
        own = {"draws": f"{analysis.n:,}", "seed": analysis.seed}
        own["decisions"] = ", ".join(analysis.decisions)
    elif isinstance(analysis, NestedEstimator):
        title = title or "Nested simulation"
        result = analysis.estimate(x, weights=weights) if result is None else result
        _check_pair(analysis, result, x)
        checked = {"": validation} if isinstance(validation, Validation) else validation or {}
        page = partial(
            render,
            "estimator.html",
            estimator=analysis,
            result=result,
            x=x,
            weights=weights,
            validation=checked,
            warnings=_warnings(result, checked),
            importance=_importance(analysis, result),
            has_model=analysis.internal_fit().surfaces[0].model is not None,
        )
        own = _settings(analysis, result)
    else:
        raise TypeError(
            "report takes a path, and then a NestedEstimator or an InformationTable; "
            f"got {type(path).__name__} and then {type(analysis).__name__}"
        )
    versions = {"torchnest": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    software = ", ".join(f"{name} {number}" for name, number in versions.items())
    text = page(title=title, settings={**(settings or {}), **own, "versions": software})
    with atomic(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def _check_pair(estimator: NestedEstimator, result: Result, x: Any) -> None:
    """The page must not show one fit, or one set of scenarios, under the estimates of another."""
    fit = estimator.internal_fit()

    def marks(diagnostics: Diagnostics) -> tuple[float | None, ...]:
        return diagnostics.signal_variance, diagnostics.noise_variance, diagnostics.loo_r2

    is_result = isinstance(result, Result) and set(result) == set(estimator.heads)
    if (
        not is_result
        or result.seed != fit.seed
        or marks(result.diagnostics) != marks(fit.diagnostics)
    ):
        raise ValueError("result is not of this estimator's latest fit; pass that, or leave it out")
    if x is None and not result.settings and result.scenarios != len(fit.pooled.y):
        raise ValueError("result is over other scenarios than the fitted ones; pass them as x")


def _warnings(result: Result, validation: Mapping[str, Validation]) -> list[str]:
    warnings = list(result.diagnostics.warnings)
    for name, checked in validation.items():
        warnings += [f"in the validation {name}".strip() + f", {each}" for each in checked.warnings]
    return warnings


def _importance(estimator: NestedEstimator, result: Result) -> dict[str, float]:
    """Return the shares of the inputs that matter most, and one share for all the others."""
    prefix = "" if estimator.internal_fit().given.names else "column "
    ranked = [(prefix + name, share) for name, share in result.diagnostics.importance.items()]
    shares = dict(ranked[:_INPUTS_SHOWN])
    if rest := ranked[_INPUTS_SHOWN:]:
        shares[f"({len(rest):,} more)"] = sum(share for _, share in rest)
    return shares


def _settings(estimator: NestedEstimator, result: Result) -> dict[str, Any]:
    heads = "; ".join(f"{name}: {head!r}" for name, head in estimator.heads.items())
    own = {"measures": heads, "method": repr(estimator.method), "seed": result.seed}
    return own | {"confidence": result.confidence} | result.settings
