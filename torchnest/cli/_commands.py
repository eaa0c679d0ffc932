"""What each subcommand does."""

from __future__ import annotations

import json
import os
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path

import torchnest as tn
from torchnest._optional import optional
from torchnest.cli._data import Scenarios, read_samples, read_scenarios, read_table
from torchnest.cli._simulators import load_simulator, local_workers, located, warn_at_once


def estimate(options: Namespace) -> None:
    _check_outputs(
        [options.fitted, options.save, options.plot], [options.file, options.results, options.at]
    )
    data = read_samples(options)
    at = read_scenarios(options, data.x.columns) if options.at else None
    if options.weight and data.x.weights is None and (at is None or at.weights is None):
        raise ValueError(f"no file has the column {options.weight!r}; check --weight")
    estimator = _estimator(options).fit(
        data.x, data.y, counts=data.counts, weights=data.x.weights, antithetic=options.antithetic
    )
    result = estimator.estimate(at, weights=at and at.weights, confidence=options.confidence)
    if options.fitted:
        from torchnest._files import atomic

        scenarios = at or data.x
        averages = options.method == "standard"
        fitted = data.y.sum(1) / data.counts if averages else estimator.predict(scenarios)
        with atomic(options.fitted) as file:
            file.write(scenarios.to_csv(fitted.tolist()))
    columns = {"inputs": data.x.columns, "outputs": data.outputs, "ignored": data.ignored}
    _report(estimator, result, options, columns, at)


def run(options: Namespace) -> None:
    _check_outputs([options.save, options.plot], [options.scenarios])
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
    _report(estimator, result, options, columns)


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
    print("                true  torchnest   stderr   error   standard   error")
    for name, head in heads.items():
        true = head(z).item()
        a = ours[name]
        b = plain[name]
        print(
            f"{name:10} {true:9.4g} {a.value:10.4g} {a.stderr:8.2g} {a.value / true - 1:+7.1%} "
            f"{b.value:10.4g} {b.value / true - 1:+7.1%}"
        )
    print(f"\nTrue values are from closed-form prices on {len(z):,} scenarios, good to about 0.3%.")


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Before the work, so that none of it is lost to a mistyped path."""
    used = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if path.resolve() in used:
            raise ValueError(f"{path} is already an input or an output; choose another name")
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"cannot write {path}; name a file in a folder that exists and is writable"
            )
        used.append(path.resolve())


def _estimator(options: Namespace) -> tn.NestedEstimator:
    from torchnest._checks import probability

    probability("--confidence", options.confidence)
    if options.plot:
        known = optional(
            "matplotlib.backend_bases", "plot"
        ).FigureCanvasBase.get_supported_filetypes()
        if options.plot.suffix[1:].lower() not in known:
            raise ValueError(f"--plot {options.plot} must end in .png, .svg, .pdf or the like")
    heads = {spec.text: getattr(tn, spec.kind)(*spec.parameters) for spec in options.head}
    return tn.NestedEstimator(heads, method=options.method, seed=options.seed)


def _report(
    estimator: tn.NestedEstimator,
    result: tn.Result,
    options: Namespace,
    columns: dict[str, list[str]],
    at: Scenarios | None = None,
) -> None:
    if options.json:
        print(json.dumps(result.to_dict() | columns, allow_nan=False))
        for message in result.diagnostics.warnings:
            print("torchnest: warning:", message, file=sys.stderr)
    else:
        titles = {
            "inputs": "inputs",
            "outputs": "inner samples",
            "ignored": "not used (row numbers or text)",
        }
        for key, names in columns.items():
            if names:
                shown = (name if name.isprintable() else repr(name) for name in names)
                print(f"{titles[key]}: {', '.join(shown)}")
        print(result)
    if options.save:
        estimator.save(options.save)
    if options.plot:
        panels = 1 if options.method == "standard" else 2
        figure = optional("matplotlib.figure", "plot").Figure(
            (5.5 * panels, 4), layout="constrained"
        )
        axes = figure.subplots(1, panels, squeeze=False)[0]
        tn.plots.distribution(estimator, result, x=at, weights=at and at.weights, ax=axes[0])
        if panels == 2:
            tn.plots.leave_one_out(estimator, ax=axes[1])
        figure.savefig(options.plot, dpi=150)
