"""What each subcommand does."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from typing import Any

import torchnest as tn
from torchnest._checks import probability
from torchnest._data.categories import Frame, encode
from torchnest._runtime.display import printable
from torchnest._runtime.optional import optional
from torchnest.cli import _data, _outputs
from torchnest.cli._left_out import left_out_warnings
from torchnest.cli._minimize import minimize  # noqa: F401 (main finds a subcommand by its name)
from torchnest.cli._psa import read_analysis
from torchnest.cli._simulators import imported, load_simulator, simulating

_OF_A_PROFIT = "The figures are of the loss, which is minus the profit."


def estimate(options: Namespace) -> None:
    """Fit the samples in files, and estimate over their scenarios or over those of ``--at``."""
    _outputs.check(options)
    data = _data.read_samples(options)
    own = data.scenarios
    at = _data.read_other_scenarios(options, own.x) if options.at else None
    over: dict[str, Any] = {"x": at.x, "weights": at.weights} if at else {}
    if options.weight and own.weights is None and over.get("weights") is None:
        raise ValueError(f"no file has the column {options.weight!r}; check --weight")
    precise = _precise_values(options, own.x)

    estimator = _estimator(options).fit(
        own.x, data.y, counts=data.counts, weights=own.weights, antithetic=options.antithetic,
        clusters=data.clusters, stderr=data.stderr,
    )  # fmt: skip
    result = estimator.estimate(**over, confidence=options.confidence)
    messages = [*own.warnings, *(at.warnings if at else ())]
    if data.unused_categories and options.method != "standard":
        x = encode(own.x)[0].values
        predicted = estimator.predict(x).numpy()
        messages += left_out_warnings(data.unused_categories, x, data.averages, predicted)
    validation = {
        name: _warned(estimator.validate(points.x, points.y, points.stderr), points.warnings)
        for name, points in precise.items()
    }

    if options.fitted:
        fitted = data.averages if options.method == "standard" else estimator.predict((at or own).x)
        _outputs.save_fitted(options, at or own, fitted.tolist())
    notes = (_OF_A_PROFIT,) if options.profit else ()
    diagnostics = replace(result.diagnostics, notes=notes + result.diagnostics.notes)
    result = replace(result, diagnostics=_warned(diagnostics, messages))
    _deliver(options, estimator, result, data.columns, over, validation)


def run(options: Namespace) -> None:
    """Run a user's simulator, and estimate."""
    _outputs.check(options)
    table, columns, messages = _data.read_table(options)
    estimator = _estimator(options)
    with simulating(options, columns.get("ignored", [])) as shared:
        simulator = load_simulator(options.simulator, options.outer, table is not None)
        wrt = options.wrt and ",".join(options.wrt).split(",")
        result = estimator.run(
            simulator, scenarios=table, tolerance=options.tolerance, wrt=wrt, **shared
        )
    result = replace(result, diagnostics=_warned(result.diagnostics, messages))
    # The default method estimates over the whole table, so the pictures show all its rows too.
    over = {"x": table} if table and options.method == "auto" else {}
    _deliver(options, estimator, result, columns, over, {})


def evppi(options: Namespace) -> None:
    """Value information on the parameters of a PSA, on groups of them, or from a study."""
    _outputs.check(options)
    arguments, columns, messages = read_analysis(options)
    if options.study and (draws := arguments.get("parameters")):
        # The study gets a pandas frame, so that one function serves here and in Python.
        frame = optional("pandas", "pandas").DataFrame(draws.values, columns=draws.columns)
        arguments["parameters"] = frame.infer_objects()
    same = ("wtp", "sizes", "population", "horizon", "discount", "study_cost", "seed", "confidence")
    arguments |= {name: getattr(options, name) for name in same}
    with redirect_stdout(sys.stderr):  # a study's own printing must not end up in the JSON
        table = tn.value_of_information(
            **arguments, study=options.study and imported(options.study)
        )
    table = _warned(table, messages)
    if options.json:
        content = table.to_dict()
        rows = content["rows"]
        content["rows"] = [row for row in rows if row["measure"] != "EVPI"]
        content["evpi"] = [row for row in rows if row["measure"] == "EVPI"]
        _outputs.print_json(content | columns, table.warnings)
    else:
        _outputs.print_columns({"ignored": columns["ignored"]})  # the table names the decisions
        print(table)
    if options.plot:
        _outputs.save_plot(options.plot, [partial(tn.plots.information, table)], options.unit)
    if options.report:
        settings = _outputs.report_settings(options, table.seed, columns)
        tn.report(options.report, table, unit=options.unit, settings=settings)


def demo(options: Namespace) -> None:
    """Run the option portfolio, beside plain nested Monte Carlo and the true values."""
    import torch

    portfolio = tn.simulators.OptionPortfolio.random(assets=10, seed=0)
    budget = 10_000
    threshold = 0.02 * portfolio.initial_value
    heads = {
        "quadratic": tn.Quadratic(),
        "excess": tn.ExpectedExcess(threshold),
        "exceedance": tn.Exceedance(threshold),
        "VaR 99%": tn.VaR(0.99),
        "CVaR 99%": tn.CVaR(0.99),
    }
    print(f"The loss of 60 options on 10 assets, from {budget:,} inner samples.\n", flush=True)
    as_written = tn.Auto(controls=False)  # a user's simulator has no hand-written controls
    ours = tn.NestedEstimator(heads, method=as_written, seed=options.seed).run(portfolio, budget)
    plain = tn.NestedEstimator(heads, method="standard", seed=options.seed).run(
        portfolio, budget, inner=50
    )
    z = portfolio.conditional_mean(portfolio.outer(2**19, torch.Generator().manual_seed(0)))
    print("                true  torchnest   stderr   error     nested   error")
    for name, head in heads.items():
        true = head(z).item()
        a = ours[name]
        b = plain[name]
        print(
            f"{name:10} {true:9.4g} {a.value:10.4g} {a.stderr:8.2g} {a.value / true - 1:+7.1%} "
            f"{b.value:10.4g} {b.value / true - 1:+7.1%}"
        )
    print(
        '\nThe column "nested" is plain nested Monte Carlo with the same budget.\n'
        f"Of the loss Z, the first three rows are E[Z^2], E[max(Z - {threshold:.2f}, 0)] and "
        f"P(Z >= {threshold:.2f}).\n"
        f"True values are from closed-form prices on {len(z):,} scenarios, good to about 0.3%."
    )


def _precise_values(options: Namespace, fitted: Frame) -> dict[str, _data.PreciseValues]:
    if not options.validate and (options.validate_y or options.validate_stderr):
        raise ValueError("--validate-y and --validate-stderr are for --validate; add that")
    if options.validate and options.method == "standard":
        raise ValueError("--method standard has no fit to validate; choose another method")
    sets = {
        " ".join(map(str, paths)): _data.read_precise_values(options, paths, fitted)
        for paths in options.validate
    }
    if options.validate_stderr and not any(each.has_stderr_column for each in sets.values()):
        raise ValueError(
            f"no file of --validate has the column {options.validate_stderr!r}; "
            "check --validate-stderr"
        )
    return sets


def _estimator(options: Namespace) -> tn.NestedEstimator:
    probability("--confidence", options.confidence)
    heads = {spec.text: getattr(tn, spec.kind)(*spec.parameters) for spec in options.head}
    return tn.NestedEstimator(heads, method=options.method, seed=options.seed)


def _warned(record: Any, messages: Iterable[str]) -> Any:
    """Put warnings about the files ahead of those that a frozen ``record`` already has."""
    return replace(record, warnings=(*messages, *record.warnings))


def _deliver(
    options: Namespace,
    estimator: tn.NestedEstimator,
    result: tn.Result,
    columns: _outputs.Columns,
    over: Mapping[str, Any],
    validation: Mapping[str, tn.Validation],
) -> None:
    """Print the result, and write the files. ``over`` has the scenarios, if not those fitted."""
    if options.json:
        checked = [{"files": name} | each.to_dict() for name, each in validation.items()]
        messages = [*result.diagnostics.warnings, *(w for v in checked for w in v["warnings"])]
        _outputs.print_json(result.to_dict() | columns | {"validation": checked}, messages)
    else:
        _outputs.print_columns(columns)
        print(result)
        for name, each in validation.items():
            print(f"\nValidation on {printable(name)}\n{each}")
    if options.save:
        _outputs.save_estimator(options.save, estimator, result)
    if options.plot:
        panels: list[Callable[..., Any]] = [
            partial(tn.plots.distribution, estimator, result, **over)
        ]
        if options.method != "standard":
            panels.append(partial(tn.plots.leave_one_out, estimator))
        panels += [partial(tn.plots.validation, each) for each in validation.values()]
        _outputs.save_plot(options.plot, panels, options.unit)
    if options.report:
        settings = _outputs.report_settings(options, result.seed, columns)
        tn.report(
            options.report, estimator, result, **over, validation=validation, unit=options.unit,
            settings=settings,
        )  # fmt: skip
