"""What each subcommand does."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torchnest as tn
from torchnest._data.categories import encode
from torchnest._runtime.display import printable
from torchnest.cli import _outputs
from torchnest.cli._data import (
    Data,
    PreciseValues,
    Scenarios,
    read_precise_values,
    read_samples,
    read_scenarios,
    read_table,
)
from torchnest.cli._left_out import left_out_warnings
from torchnest.cli._psa import read_analysis
from torchnest.cli._simulators import load_simulator, local_workers, located, warn_at_once

_OF_A_PROFIT = "The figures are of the loss, which is minus the profit."


def estimate(options: Namespace) -> None:
    files = [options.file, options.results, options.at]
    files += [path for paths in options.validate for path in paths]
    _outputs.check(options, [options.fitted, options.save], files)
    data = read_samples(options)
    at = read_scenarios(options, data.x) if options.at else None
    if options.weight and data.x.weights is None and (at is None or at.weights is None):
        raise ValueError(f"no file has the column {options.weight!r}; check --weight")
    precise = _precise_values(options, data)

    estimator = _estimator(options).fit(
        data.x, data.y, counts=data.counts, weights=data.x.weights, antithetic=options.antithetic,
        clusters=data.clusters, stderr=data.stderr,
    )  # fmt: skip
    result = estimator.estimate(at, weights=at and at.weights, confidence=options.confidence)
    doubts = [*data.x.warnings, *(at.warnings if at else ())]
    if data.unused_categories and options.method != "standard":
        x = encode(data.x)[0].values
        predicted = estimator.predict(x).numpy()
        doubts += left_out_warnings(data.unused_categories, x, data.averages, predicted)
    validation = {}
    for name, points in precise.items():
        found = estimator.validate(points.x, points.y, points.stderr)
        validation[name] = replace(found, warnings=(*points.warnings, *found.warnings))

    if options.fitted:
        from torchnest._runtime.files import atomic

        scenarios = at or data.x
        fitted = data.averages if options.method == "standard" else estimator.predict(scenarios)
        with atomic(options.fitted) as file:
            file.write(scenarios.to_csv(fitted.tolist()))
    columns = {"inputs": data.x.columns, "outputs": data.outputs, "ignored": data.ignored}
    result = _warned(result, doubts, [_OF_A_PROFIT] if options.profit else [])
    _deliver(estimator, result, options, columns, files, at, validation)


def run(options: Namespace) -> None:
    _outputs.check(options, [options.save], [options.scenarios])
    table = None
    columns = {}
    if options.scenarios:
        table, ignored = read_table(options)
        columns = {"inputs": table.columns, "ignored": ignored}
    elif options.x or options.decimal or options.encoding or options.sheet:
        raise ValueError("--x, --decimal, --encoding and --sheet are for --scenarios; add that")
    estimator = _estimator(options)
    warn_at_once()
    # A simulator's own printing must not end up in the JSON.
    with local_workers(options.workers) as executor, redirect_stdout(sys.stderr):
        try:
            result = estimator.run(
                load_simulator(options.simulator, options.outer, table), options.budget,
                inner=options.inner, confidence=options.confidence, executor=executor,
                checkpoint=options.checkpoint, antithetic=options.antithetic,
                tolerance=options.tolerance, on_failure=options.on_failure,
            )  # fmt: skip
        except Exception as error:
            raise located(error) from None
    result = _warned(result, table.warnings if table else ())
    _deliver(estimator, result, options, columns, [options.scenarios], None, {})


def evppi(options: Namespace) -> None:
    files = [options.parameters, options.net_benefit, options.effects, options.costs]
    _outputs.check(options, [], files)
    psa = read_analysis(options)
    outcomes: dict[str, Any] = psa.outcomes
    table = tn.value_of_information(
        psa.parameters, **outcomes, wtp=options.wtp, groups=psa.groups, seed=options.seed,
        confidence=options.confidence, clusters=psa.clusters,
    )  # fmt: skip
    table = replace(table, warnings=(*psa.warnings, *table.warnings))
    columns = {"decisions": next(iter(psa.outcomes.values())).columns, "ignored": psa.ignored}
    if options.json:
        content = table.to_dict()
        rows = content["rows"]
        content["rows"] = [row for row in rows if row["group"]]
        content["evpi"] = [row for row in rows if not row["group"]]
        _outputs.print_json(content | columns, table.warnings)
    else:
        _outputs.print_columns({"ignored": psa.ignored})  # the table names the decisions
        print(table)
    if options.plot:
        _outputs.save_plot(options.plot, [partial(tn.plots.information, table)])
    if options.report:
        settings = _outputs.settings(options, table.seed, columns, files)
        tn.report(options.report, table, settings=settings)


def demo(options: Namespace) -> None:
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


def _precise_values(options: Namespace, data: Data) -> dict[str, PreciseValues]:
    if not options.validate and (options.validate_y or options.validate_stderr):
        raise ValueError("--validate-y and --validate-stderr are for --validate; add that")
    if options.validate and options.method == "standard":
        raise ValueError("--method standard has no fit to validate; choose another method")
    found = {
        " ".join(map(str, paths)): read_precise_values(options, paths, data.x)
        for paths in options.validate
    }
    if options.validate_stderr and not any(each.has_stderr_column for each in found.values()):
        raise ValueError(
            f"no file of --validate has the column {options.validate_stderr!r}; "
            "check --validate-stderr"
        )
    return found


def _estimator(options: Namespace) -> tn.NestedEstimator:
    from torchnest._checks import probability

    probability("--confidence", options.confidence)
    heads = {spec.text: getattr(tn, spec.kind)(*spec.parameters) for spec in options.head}
    return tn.NestedEstimator(heads, method=options.method, seed=options.seed)


def _warned(result: tn.Result, doubts: Iterable[str], notes: Iterable[str] = ()) -> tn.Result:
    found = result.diagnostics
    found = replace(found, warnings=(*doubts, *found.warnings), notes=(*notes, *found.notes))
    return replace(result, diagnostics=found)


def _deliver(
    estimator: tn.NestedEstimator,
    result: tn.Result,
    options: Namespace,
    columns: dict[str, list[str]],
    files: list[Path | None],
    at: Scenarios | None,
    validation: Mapping[str, tn.Validation],
) -> None:
    """Print the result, and then write the files that were asked for."""
    if options.json:
        checked = [{"files": name} | each.to_dict() for name, each in validation.items()]
        doubts = [*result.diagnostics.warnings, *(w for v in checked for w in v["warnings"])]
        _outputs.print_json(result.to_dict() | columns | {"validation": checked}, doubts)
    else:
        _outputs.print_columns(columns)
        print(result)
        for name, each in validation.items():
            print(f"\nValidation on {printable(name)}\n{each}")
    if options.save:
        estimator.save(options.save)
    scenarios: dict[str, Any] = {"x": at, "weights": at and at.weights}
    if options.plot:
        panels = [partial(tn.plots.distribution, estimator, result, **scenarios)]
        if options.method != "standard":
            panels.append(partial(tn.plots.leave_one_out, estimator))
        panels += [partial(tn.plots.validation, each) for each in validation.values()]
        _outputs.save_plot(options.plot, list(panels))
    if options.report:
        settings = _outputs.settings(options, result.seed, columns, files)
        tn.report(
            options.report, estimator, result, **scenarios, validation=validation, settings=settings
        )
