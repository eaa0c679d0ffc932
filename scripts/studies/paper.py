"""The experiments of Wang, Wang and Zhang, "Smooth Nested Simulation": a table and a figure each.

convergence   slopes of the error on the Matérn test function, beside the theory's exponents
portfolio     every method's error and time, beside the published values
newsvendor    the probability content, width and time of credible intervals
tuning        known against tuned hyperparameters
smoothness    under- and oversmoothed kernels
objective     T-dependent against plain cross-validation

On the portfolio, "krr" has 100,000 inner samples only with --large. Each worker then needs 8 GiB.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchnest as tn
from studies.harness import figures
from studies.harness.cases import Case, Performance, measure
from studies.harness.runner import (
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.harness.summaries import head_rows, pooled_row, slope
from studies.problems import HEADS, published
from studies.problems.literature import CREDIBLE_LEVELS, newsvendor_profits

AUTO = "auto, no controls"  # The paper uses no control variate, so our default gets none either.
KRR_BUDGET = 10_000  # The time of "krr" is cubic, so a larger budget needs --large.


@dataclass(frozen=True)
class Sizes:
    """The sizes of the experiments. The defaults are the paper's ends, with fewer replications."""

    replications: int = 10
    dims: tuple[int, ...] = (10, 50)
    budgets: tuple[int, ...] = (100, 316, 1000, 3162, 10_000)  # of the test function
    assets: tuple[int, ...] = (10, 100)
    portfolio_budgets: tuple[int, ...] = (10_000, 100_000)
    products: tuple[int, ...] = (10, 100)
    newsvendor_budgets: tuple[int, ...] = (1000, 5000)
    large: bool = False  # whether "krr" goes past KRR_BUDGET


QUICK = Sizes(2, (10,), (100, 300), (10,), (1000,), (10,), (1000,))
PAPER = Sizes(1000, assets=(10, 20, 50, 100), products=(10, 20, 50, 100))


def _test_function_rows(
    runner: Runner, sizes: Sizes, dim: int, nu: float, variant: str, kernel_nu: float | None
) -> list[Row]:
    """The mean absolute errors of "krr" on the test function of smoothness ``nu``, with slopes.

    The paper's theory sets n and m for each head. With a ``kernel_nu``, the kernel has that
    smoothness and the theory also sets λ. With None, the kernel and λ are tuned. ``variant`` is the
    label of this choice in the table.
    """
    problem = "matern_function", dim, nu
    _, heads, truth = Case(problem, "krr").build()
    rows: list[Row] = []
    for budget in sizes.budgets:
        rules = {name: tn.theory.allocation(head, nu, dim, budget) for name, head in heads.items()}
        for rule in dict.fromkeys(rules.values()):  # Heads with the same allocation share a run.
            names = tuple(name for name in heads if rules[name] == rule)
            known = tn.KRR(nu=kernel_nu, lengthscale=10, regularization=rule.regularization)
            case = Case(problem, known if kernel_nu else "krr", budget, rule.m, names)
            for name, accuracy in measure(runner, case, sizes.replications).accuracy.items():
                errors = np.abs([estimate.value - truth[name] for estimate in accuracy.estimates])
                rows.append(
                    {"dim": dim, "nu": nu, "kernel": variant, "head": name, "budget": budget}
                    | {"replications": sizes.replications, "mae": errors.mean()}
                    | {"mae_stderr": stats.sem(errors)}
                    | {"theory": -tn.theory.rate(heads[name], nu, dim).kappa}
                )
    for name in heads:
        line = [row for row in rows if row["head"] == name]
        value, stderr = slope(*([row[k] for row in line] for k in ("budget", "mae", "mae_stderr")))
        for row in line:
            row |= {"slope": value, "slope_stderr": stderr}
    return rows


def convergence(runner: Runner, sizes: Sizes) -> list[Row]:
    rows = []
    for dim in sizes.dims:
        for nu in (2.5, dim / 2, 4 * dim):
            rows += _test_function_rows(runner, sizes, dim, nu, "known", nu)
    return rows


def tuning(runner: Runner, sizes: Sizes) -> list[Row]:
    rows = []
    for dim in sizes.dims:
        rows += _test_function_rows(runner, sizes, dim, 5.5, "known", 5.5)
        rows += _test_function_rows(runner, sizes, dim, 5.5, "tuned", None)
    return rows


def smoothness(runner: Runner, sizes: Sizes) -> list[Row]:
    rows = []
    for dim in sizes.dims:
        rows += _test_function_rows(runner, sizes, dim, math.inf, "known", math.inf)
        rows += _test_function_rows(runner, sizes, dim, math.inf, "undersmoothed", 0.5)
        rows += _test_function_rows(runner, sizes, dim, 0.5, "known", 0.5)
        rows += _test_function_rows(runner, sizes, dim, 0.5, "oversmoothed", math.inf)
    return rows


def _is_large(case: Case) -> bool:
    return case.method in ("krr", "krr, plain score") and case.budget > KRR_BUDGET


def _by_shared_search(runner: Runner, sizes: Sizes, case: Case) -> Performance:
    """Measure "krr" under either score, from runs that serve both.

    A search scores each of its trials both ways, so the costly large runs are made only once.
    """
    _, assets = case.problem
    both = Case(("portfolio_by_both_scores", assets), "krr", case.budget, inner=5)
    performance = measure(runner, both, sizes.replications)
    if case.method == "krr":
        return performance
    plain = {name: performance.accuracy[f"plain {name}"] for name in HEADS[:3]}
    return replace(performance, accuracy=plain)


def _best_standard(runner: Runner, sizes: Sizes, case: Case) -> Performance:
    """The standard estimator at each head's best m, which only a known truth can choose."""
    inners = (25, 50, 100, 200) if case.budget <= 10_000 else (50, 100, 200, 400)
    by_inner = [measure(runner, replace(case, inner=m), sizes.replications) for m in inners]
    best = {
        name: min((each.accuracy[name] for each in by_inner), key=lambda head: head.rrmse)
        for name in HEADS
    }
    return replace(by_inner[-1], accuracy=best)


def _on_portfolio(runner: Runner, sizes: Sizes, case: Case) -> Performance:
    if case.method == "standard":
        return _best_standard(runner, sizes, case)
    if case.method == "exact f":
        return measure(runner, replace(case, inner=5), sizes.replications)
    if _is_large(case):
        return _by_shared_search(runner, sizes, case)
    return measure(runner, case, sizes.replications)


def _portfolio_rows(runner: Runner, sizes: Sizes, methods: list[str], heads: int) -> list[Row]:
    """For each size, budget and method: rows of the first ``heads``, and then a pooled one."""
    rows = []
    for assets, budget, method in product(sizes.assets, sizes.portfolio_budgets, methods):
        case = Case(("portfolio", assets), method, budget)
        if _is_large(case) and not sizes.large:
            continue
        ours = _on_portfolio(runner, sizes, case)
        ours = replace(ours, accuracy={name: ours.accuracy[name] for name in HEADS[:heads]})
        labels = {"assets": assets, "budget": budget, "method": method}
        by_assets = published.PORTFOLIO.get((method, budget), {})
        theirs = by_assets.get(assets, [math.nan] * heads)[:heads]
        for row, error in zip(head_rows(ours, **labels), theirs, strict=True):
            rows.append(row | {"published": error} | ours.times())
        pooled_error = np.exp(np.log(theirs).mean())
        rows.append(pooled_row(ours, **labels) | {"published": pooled_error} | ours.times())
    return rows


def portfolio(runner: Runner, sizes: Sizes) -> list[Row]:
    methods = [AUTO, "krr", "regression", "standard", "exact f"]
    return _portfolio_rows(runner, sizes, methods, heads=5)


def objective(runner: Runner, sizes: Sizes) -> list[Row]:
    """The VaR and the CVaR are left out, because the two scores are the same for them."""
    return _portfolio_rows(runner, sizes, ["krr", "krr, plain score"], heads=3)


def _probability_content(performance: Performance, products: int, level: float) -> Row:
    """The share of the distribution of the newsvendor's profit that a credible interval holds."""
    z = newsvendor_profits(products)
    lower, upper = (
        z.new_tensor([each.value for each in performance.accuracy[f"{end} {level}"].estimates])
        for end in ("lower", "upper")
    )
    content = 100 * (torch.searchsorted(z, upper) - torch.searchsorted(z, lower)).double() / len(z)
    return {
        "replications": len(content),
        "content": content.mean().item(),
        "content_stderr": content.std().item() / math.sqrt(len(content)),
        "content_deviation": content.std().item(),
        "width": (upper - lower).mean().item(),
    }


def newsvendor(runner: Runner, sizes: Sizes) -> list[Row]:
    """A row for each credible interval. The columns "ends_..." are of our own error bars."""
    rows = []
    for budget, products in product(sizes.newsvendor_budgets, sizes.products):
        fitted_m, standard_m = (5, 5) if budget <= 1000 else (10, 50)  # the paper's choices
        inners = {AUTO: None, "krr": fitted_m, "regression": fitted_m, "standard": standard_m}
        for method, m in inners.items():
            case = Case(("newsvendor", products), method, budget, m)
            ours = measure(runner, case, sizes.replications)
            pooled = pooled_row(ours)
            ends = {f"ends_{k}": pooled[k] for k in ("coverage", "coverage_stderr")}
            for level in CREDIBLE_LEVELS:
                row = {"budget": budget, "products": products, "method": method, "level": level}
                row |= _probability_content(ours, products, level) | ends | ours.times()
                theirs = published.NEWSVENDOR.get((budget, products, level), {})
                rows.append(row | {"published": theirs.get(method, math.nan)})
    return rows


EXPERIMENTS: dict[str, Callable[[Runner, Sizes], list[Row]]] = {
    each.__name__: each
    for each in (convergence, portfolio, newsvendor, tuning, smoothness, objective)
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, EXPERIMENTS)
    add_runner_arguments(parser)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="a smoke test, in a few minutes")
    size.add_argument("--paper", action="store_true", help="every size, 1,000 times, in weeks")
    parser.add_argument("--assets", type=int, nargs="+", help="only these sizes of the portfolio")
    parser.add_argument("--large", action="store_true", help="add 20 runs of 5 to 10 minutes each")


def main(options: argparse.Namespace) -> None:
    sizes = QUICK if options.quick else PAPER if options.paper else Sizes()
    sizes = replace(sizes, assets=tuple(options.assets or sizes.assets), large=options.large)
    with open_runner(options) as runner:
        for name in chosen_names(options, EXPERIMENTS):
            rows = EXPERIMENTS[name](runner, sizes)
            runner.write_table(name, rows)
            figures.save(name, pd.DataFrame(rows), runner.out)
