"""Gather what a report says, and write it."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

import torch

from torchnest import __version__, plots
from torchnest._head import as_heads
from torchnest._runtime.display import in_stderrs, rounded
from torchnest._runtime.files import StrPath, atomic
from torchnest.decisions import Minimum
from torchnest.estimator import NestedEstimator
from torchnest.inference.draws import draws_for
from torchnest.inference.scenarios import Scenarios
from torchnest.information._table import InformationTable
from torchnest.reporting._page import render
from torchnest.result import Diagnostics, Result
from torchnest.validation import Validation

_INPUTS_SHOWN = 12
_LIBRARIES = ("torch", "gpytorch", "botorch", "numpy", "scipy")


def report(
    path: StrPath,
    analysis: NestedEstimator | InformationTable | Minimum,
    result: Result | None = None,
    *,
    x: Any = None,
    weights: Any = None,
    validation: Validation | Mapping[str, Validation] | None = None,
    title: str | None = None,
    unit: str = "",
    names: Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Write one HTML page, which needs no other file and no network.

    Args:
        path: The file, in a folder that exists.
        analysis: A fitted estimator, or what ``value_of_information`` or ``minimize`` returned.
        result: The estimates to show. By default they are those of the estimator's run, or its
            ``estimate`` if it has none or ``x`` or ``weights`` is given.
        x: The scenarios of that result, as in ``estimate``.
        weights: The weights of those scenarios, as in ``estimate``.
        validation: What ``validate`` returned, or a mapping from names to several.
        title: The page's title.
        unit: The unit of the losses, or of net benefit, such as ``"EUR"``. It is only a label.
        names: A name for each input, in order, where the scenarios had no column names.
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
    if not isinstance(unit := unit or "", str):
        raise TypeError(f'unit must be text, such as "EUR"; got {unit!r}')
    has_extras = any(each is not None for each in (result, x, weights, validation, names))
    if has_extras and isinstance(analysis, InformationTable | Minimum):
        raise TypeError("result, x, weights, validation and names are for an estimator only")
    if isinstance(analysis, Minimum):
        title = title or "The decision with the least risk"
        page = partial(render, "minimum.html", best=analysis)
        own = {"measure": analysis.head, "confidence": analysis.result.confidence}
        own |= analysis.settings
    elif isinstance(analysis, InformationTable):
        title = title or "Value of information"
        page = partial(render, "information.html", information=analysis)
        own = {"draws": f"{analysis.n:,}", "seed": analysis.seed}
        own["decisions"] = ", ".join(analysis.decisions)
    elif isinstance(analysis, NestedEstimator):
        title = title or "Nested simulation"
        result = plots.default_result(analysis, x, weights) if result is None else result
        _check_pair(analysis, result, x)
        checked = {"": validation} if isinstance(validation, Validation) else validation or {}
        labels = _input_labels(analysis, names)
        over = Scenarios.of(analysis.internal_fit().given, x, weights)
        effects = {k: _effect(analysis, result, over, v.bias, unit) for k, v in checked.items()}
        heads = as_heads(analysis.heads).items()
        page = partial(
            render,
            "estimator.html",
            estimator=analysis,
            result=result,
            x=x,
            weights=weights,
            validation=checked,
            effects=effects,
            warnings=_warnings(result, checked, effects, labels if names is not None else {}),
            units={name: plots.unit_of(head, result[name].value, unit) for name, head in heads},
            labels=labels,
            importance=_importance(result, labels),
            has_model=analysis.internal_fit().surfaces[0].model is not None,
        )
        own = _settings(analysis, result)
    else:
        raise TypeError(
            "report takes a path, and then a NestedEstimator, an InformationTable or a Minimum; "
            f"got {type(path).__name__} and then {type(analysis).__name__}"
        )
    versions = {"torchnest": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    software = ", ".join(f"{name} {number}" for name, number in versions.items())
    text = page(title=title, unit=unit, settings={**(settings or {}), **own, "versions": software})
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


def _input_labels(estimator: NestedEstimator, names: Sequence[str] | None) -> dict[str, str]:
    """Map the number of each input that has no name to what the page calls it."""
    given = estimator.internal_fit().given
    numbers = [str(j) for j in range(given.x.shape[1])]
    if given.names and list(given.names) != numbers:  # a frame's default names are its numbers
        if names is not None:
            raise ValueError(
                f"the inputs already have names, such as {given.names[0]!r}; drop names"
            )
        return {}
    if names is None:
        return {number: f"input {number}" for number in numbers}
    if isinstance(names, str) or not len(names) == len(set(names)) == len(numbers):
        raise ValueError(f"names must list {len(numbers)} different names, one for each input")
    return dict(zip(numbers, map(str, names), strict=True))


@torch.no_grad()
def _effect(
    estimator: NestedEstimator, result: Result, scenarios: Scenarios, bias: float, unit: str
) -> str:
    """Say what each head would be without a validation's mean error: θ + T(Z − bias) − T(Z)."""
    clauses = []
    for draws in draws_for(estimator.internal_fit(), as_heads(estimator.heads), scenarios):
        for name, head in draws.heads.items():
            with suppress(ValueError):  # the corrected losses may lie outside a head's domain
                change = draws.value(head, draws.paired - bias).item() - draws.values[name]
                value, stderr = result[name].value, result[name].stderr
                amount = f"{rounded(value + change, stderr)} {plots.unit_of(head, value, unit)}"
                clauses.append(f"{name} would be {amount.rstrip()} ({in_stderrs(change, stderr)})")
    opening = "If every loss were corrected by the mean error at these points, "
    return opening + "; ".join(clauses) if clauses else ""


def _warnings(
    result: Result,
    validation: Mapping[str, Validation],
    effects: Mapping[str, str],
    names: Mapping[str, str],
) -> list[str]:
    """Every warning. That of a biased fit gets its effect, and a numbered input gets its name."""
    warnings = list(result.diagnostics.warnings)
    for label, checked in validation.items():
        for each in checked.warnings:
            effect = f". {effects[label]}" if effects[label] and each.startswith("the fit ") else ""
            warnings.append(f"in the validation {label}".strip() + f", {each}{effect}")
    for j, name in names.items():
        warnings = [w.replace(f"input {j} (counting from 0)", f"input {name!r}") for w in warnings]
    return warnings


def _importance(result: Result, labels: Mapping[str, str]) -> dict[str, float]:
    """Return the shares of the inputs that matter most, and one share for all the others."""
    ranked = [(labels.get(k, k), share) for k, share in result.diagnostics.importance.items()]
    shares = dict(ranked[:_INPUTS_SHOWN])
    if rest := ranked[_INPUTS_SHOWN:]:
        shares[f"({len(rest):,} more)"] = sum(share for _, share in rest)
    return shares


def _settings(estimator: NestedEstimator, result: Result) -> dict[str, Any]:
    heads = "; ".join(f"{name}: {head!r}" for name, head in estimator.heads.items())
    own = {"measures": heads, "method": repr(estimator.method), "seed": result.seed}
    of_the_run = {k: f"{v:,}" if type(v) is int else v for k, v in result.settings.items()}
    return own | {"confidence": result.confidence} | of_the_run
