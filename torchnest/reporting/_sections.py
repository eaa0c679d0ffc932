"""What a report says."""

from __future__ import annotations

import math
import platform
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from importlib.metadata import version
from typing import Any

from torchnest import __version__, plots
from torchnest._runtime.display import estimate_cells, estimate_titles, rounded
from torchnest._runtime.files import StrPath, atomic
from torchnest.estimator import NestedEstimator
from torchnest.information._table import InformationTable, information_cells
from torchnest.reporting import _page
from torchnest.reporting._page import Html, element
from torchnest.result import Diagnostics, Result
from torchnest.validation import Validation, validation_cells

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
        result: The estimator's, such as that of a ``run``. By default, that of ``estimate``.
        x: The scenarios of that result, as in ``estimate``.
        weights: Those of the scenarios, as in ``estimate``.
        validation: What ``validate`` returned, or a mapping from names to several.
        title: Of the page.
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
        pieces = [*_information(analysis)]
        own = {"draws": f"{analysis.n:,}", "seed": analysis.seed}
        own["decisions"] = ", ".join(analysis.decisions)
    elif isinstance(analysis, NestedEstimator):
        title = title or "Nested simulation"
        result = analysis.estimate(x, weights=weights) if result is None else result
        _check_pair(analysis, result, x)
        checked = {"": validation} if isinstance(validation, Validation) else validation or {}
        pieces = [
            *_estimates(result, checked),
            *_contributions(result),
            *_distribution(analysis, result, x, weights),
            *_fit(analysis, result),
            *_inputs(analysis, result),
            *_validation(checked),
        ]
        own = _settings(analysis, result)
    else:
        raise TypeError(
            "report takes a path, and then a NestedEstimator or an InformationTable; "
            f"got {type(path).__name__} and then {type(analysis).__name__}"
        )
    versions = {"torchnest": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    software = ", ".join(f"{name} {number}" for name, number in versions.items())
    pieces.append(element("h2", "To repeat this"))
    pieces.append(_page.facts({**(settings or {}), **own, "versions": software}))
    with atomic(path) as file:
        file.write(_page.page(title, pieces).encode(errors="backslashreplace"))


def _check_pair(estimator: NestedEstimator, result: Result, x: Any) -> None:
    """The page must not show one fit, or one set of scenarios, under the estimates of another."""
    fit = estimator.internal_fit()

    def marks(found: Diagnostics) -> tuple[float | None, ...]:
        return found.signal_variance, found.noise_variance, found.loo_r2

    is_result = isinstance(result, Result) and set(result) == set(estimator.heads)
    if (
        not is_result
        or result.seed != fit.seed
        or marks(result.diagnostics) != marks(fit.diagnostics)
    ):
        raise ValueError("result is not of this estimator's latest fit; pass that, or leave it out")
    if x is None and not result.settings and result.scenarios != len(fit.pooled.y):
        raise ValueError("result is over other scenarios than the fitted ones; pass them as x")


def _warnings(doubts: Iterable[str]) -> Iterator[Html]:
    yield element("h2", "Warnings")
    if sentences := [f"{doubt[0].upper()}{doubt[1:]}." for doubt in doubts]:
        yield _page.warning_list(sentences)
    else:
        yield element("p", "No check raised a warning.")


def _estimates(result: Result, validation: Mapping[str, Validation]) -> Iterator[Html]:
    yield element("h2", "Estimates")
    rows = [[name, *estimate_cells(e.value, e.stderr, e.interval)] for name, e in result.items()]
    yield _page.table([["measure", *estimate_titles(result.confidence)], *rows])
    yield element(
        "p",
        "Each is a measure of the loss that is expected in a scenario, over "
        f"{result.scenarios:,} scenarios, from {result.spent:,} inner samples. The standard error "
        "(stderr) and the interval allow for the error of simulating and fitting, and not for any "
        "error in the model that was simulated.",
    )
    doubts = list(result.diagnostics.warnings)
    for name, checked in validation.items():
        doubts += [f"in the validation {name}".strip() + f", {each}" for each in checked.warnings]
    yield from _warnings(doubts)


def _contributions(result: Result) -> Iterator[Html]:
    if not (shared := {name: total for name, total in result.items() if total.parts}):
        return
    yield element("h2", "Contributions")
    yield element(
        "p",
        "Each part's Euler contribution. They add up to the estimate, and a part that hedges the "
        "others has a negative one.",
    )
    for name, total in shared.items():
        ranked = sorted(total.parts.items(), key=lambda pair: -pair[1].value)
        rows = [
            [part, *estimate_cells(e.value, e.stderr, e.interval)]
            for part, e in [*ranked, ("All parts", total)]
        ]
        yield element("h3", name)
        yield _page.table([["part", *estimate_titles(result.confidence)], *rows])


def _distribution(
    estimator: NestedEstimator, result: Result, x: Any, weights: Any
) -> Iterator[Html]:
    yield element("h2", "The distribution of the loss")
    draw = partial(plots.distribution, estimator, result, x=x, weights=weights)
    yield _page.figure(draw, "A histogram of the loss, with the estimates marked")
    caption = "E[Y | X] is the loss that is expected in a scenario."
    if x is None:
        caption += " The inner averages, in grey, still hold the noise of the inner samples."
    yield element("p", caption)


def _fit(estimator: NestedEstimator, result: Result) -> Iterator[Html]:
    found = result.diagnostics
    checks = {
        "scenarios fitted": f"{result.n:,}",
        "of those, focused on the tails": result.focused and f"{result.focused:,}",
        "inner samples in each": f"{result.m:,}",
        "scenarios with a failed sample": found.failed and f"{found.failed:,}",
    }
    for what, variance in {"loss": found.signal_variance, "noise": found.noise_variance}.items():
        if variance is not None:
            checks[f"standard deviation of the {what}"] = f"{math.sqrt(max(variance, 0)):.4g}"
    if found.loo_r2 is not None:
        checks["leave-one-out R²"] = f"{found.loo_r2:.3f}"
    yield element("h2", "Checks of the fit")
    yield _page.facts({name: value for name, value in checks.items() if value})
    yield from (element("p", note) for note in result.to_dict()["notes"])
    if estimator.internal_fit().surfaces[0].model is not None:
        draw = partial(plots.leave_one_out, estimator)
        yield _page.figure(draw, "Inner averages against their leave-one-out predictions")
        yield element(
            "p",
            "Each scenario is predicted by a fit that left it out. In a good fit the binned means "
            "follow the line, above all at the ends. Noisy inner samples keep R² low even then.",
        )


def _inputs(estimator: NestedEstimator, result: Result) -> Iterator[Html]:
    prefix = "" if estimator.internal_fit().given.names else "column "
    ranked = [(prefix + name, share) for name, share in result.diagnostics.importance.items()]
    if not any(share for _, share in ranked):
        return
    shares = dict(ranked[:_INPUTS_SHOWN])
    if rest := ranked[_INPUTS_SHOWN:]:
        shares[f"({len(rest):,} more)"] = sum(share for _, share in rest)
    yield element("h2", "The inputs that matter")
    yield _page.bars(shares)
    yield element("p", "Each input's share of the fit's squared slope, per standard deviation.")


def _validation(validation: Mapping[str, Validation]) -> Iterator[Html]:
    if not validation:
        return
    yield element("h2", "Validation")
    yield element("p", "The fit against precise values. A negative error understates the loss.")
    for name, checked in validation.items():
        if name:
            yield element("h3", str(name))
        yield _page.table(validation_cells(checked))
        yield _page.figure(partial(plots.validation, checked), "The error at each point")
        rows = [
            [str(k), *(rounded(value, checked.mae) for value in point.values())]
            for k, point in enumerate(checked.points, 1)
        ]
        yield _page.folded("Each point", _page.table([["point", *checked.points[0]], *rows]))


def _information(table: InformationTable) -> Iterator[Html]:
    yield element(
        "p",
        "What it is worth, for each person and in the units of net benefit, to learn everything "
        "before the decision (EVPI), some parameters (EVPPI), or the result of a study (EVSI). The "
        "standard error (stderr) and the interval allow for the number of draws and for the fit.",
    )
    yield _page.figure(partial(plots.information, table), "The value of each piece of information")
    yield _page.table(information_cells(table))
    yield from _warnings(table.warnings)


def _settings(estimator: NestedEstimator, result: Result) -> dict[str, Any]:
    heads = "; ".join(f"{name}: {head!r}" for name, head in estimator.heads.items())
    own = {"measures": heads, "method": repr(estimator.method), "seed": result.seed}
    return own | {"confidence": result.confidence} | result.settings
