#!/usr/bin/env python
"""The experiments of Wang, Wang and Zhang, "Smooth Nested Simulation": a table and a figure each.

convergence   slopes of the error on the Matérn test function, beside the theory's exponents
portfolio     every method's error and time, beside the published values
newsvendor    the probability content, width and time of credible intervals
tuning        known against tuned hyperparameters
smoothness    under- and oversmoothed kernels
objective     T-dependent against plain cross-validation

One more is ours:

search        the search of "krr" against a grid, for the same score

On the portfolio, "krr" has 100,000 inner samples only with --large. Each worker then needs 18 GiB.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import figures
import numpy as np
import pandas as pd
import problems
import published
import torch
from scipy import stats
from studies import (
    Case,
    Outcome,
    Study,
    head_rows,
    open_study,
    parser,
    pooled_row,
    probability_content,
    slope,
)

import torchnest as tn

AUTO = "auto, no controls"  # as the paper's simulators have none
KRR_BUDGET = 10_000  # the most on the portfolio without --large, since its time is cubic


@dataclass(frozen=True)
class Sizes:
    """By default the paper's, but for its 1,000 replications."""

    replications: int = 30
    tuned_replications: int = 20  # of "krr" where it searches
    dims: tuple[int, ...] = (10, 50)
    budgets: tuple[int, ...] = (100, 316, 1000, 3162, 10_000)  # of the test function
    assets: tuple[int, ...] = (10, 20, 50, 100)
    portfolio_budgets: tuple[int, ...] = (10_000, 100_000)
    products: tuple[int, ...] = (10, 20, 50, 100)
    newsvendor_budgets: tuple[int, ...] = (1000, 5000)
    large: bool = False  # whether "krr" goes past KRR_BUDGET


QUICK = Sizes(3, 2, (10,), (100, 300), (10,), (1000,), (10,), (1000,))
PAPER = Sizes(1000, 1000)


def _errors(
    study: Study, sizes: Sizes, dim: int, nu: float, variant: str, kernel_nu: float | None
) -> list[dict]:
    """Mean absolute errors under the theory's allocation; without ``kernel_nu`` all is tuned."""
    problem, rows = ("matern_function", dim, nu), []
    _, heads, truth = Case(problem, "krr").build()
    replications = sizes.replications if kernel_nu else sizes.tuned_replications
    for budget in sizes.budgets:
        rules = {name: tn.theory.allocation(head, nu, dim, budget) for name, head in heads.items()}
        for rule in dict.fromkeys(rules.values()):
            names = tuple(name for name in heads if rules[name] == rule)
            known = tn.KRR(nu=kernel_nu, lengthscale=10, regularization=rule.regularization)
            case = Case(problem, known if kernel_nu else "krr", budget, rule.m, names)
            for name, accuracy in study.run(case, replications).accuracy.items():
                errors = np.abs([estimate.value - truth[name] for estimate in accuracy.estimates])
                rows.append(
                    {"dim": dim, "nu": nu, "kernel": variant, "head": name, "budget": budget}
                    | {"replications": replications, "mae": errors.mean()}
                    | {"mae_stderr": errors.std(ddof=1) / math.sqrt(replications)}
                    | {"theory": -tn.theory.rate(heads[name], nu, dim).kappa}
                )
    for name in heads:
        line = [row for row in rows if row["head"] == name]
        value, stderr = slope(*([row[k] for row in line] for k in ("budget", "mae", "mae_stderr")))
        for row in line:
            row |= {"slope": value, "slope_stderr": stderr}
    return rows


def _test_function(study: Study, sizes: Sizes, plan) -> list[dict]:
    return [
        row
        for dim in sizes.dims
        for setting in plan(dim)
        for row in _errors(study, sizes, dim, *setting)
    ]


def convergence(study: Study, sizes: Sizes):
    return _test_function(study, sizes, lambda d: [(nu, "known", nu) for nu in (2.5, d / 2, 4 * d)])


def tuning(study: Study, sizes: Sizes):
    return _test_function(study, sizes, lambda d: [(5.5, "known", 5.5), (5.5, "tuned", None)])


def smoothness(study: Study, sizes: Sizes):
    under = [(math.inf, "known", math.inf), (math.inf, "undersmoothed", 0.5)]
    over = [(0.5, "known", 0.5), (0.5, "oversmoothed", math.inf)]
    return _test_function(study, sizes, lambda d: under + over)


def _is_large(case: Case) -> bool:
    return case.method.startswith("krr") and case.budget > KRR_BUDGET


def _shared_search(study: Study, sizes: Sizes, case: Case) -> Outcome:
    """Every trial is scored both ways, so one run of "krr" serves both scores."""
    _, assets = case.problem
    both = Case(("portfolio_by_both_scores", assets), "krr", case.budget, inner=5)
    outcome = study.run(both, sizes.tuned_replications)
    if case.method == "krr":
        return outcome
    twins = {name: outcome.accuracy[f"plain {name}"] for name in problems.HEADS[:3]}
    return replace(outcome, accuracy=twins)


def _portfolio_outcome(study: Study, sizes: Sizes, case: Case) -> Outcome:
    if case.method == "standard":
        inners = (25, 50, 100, 200) if case.budget <= 10_000 else (50, 100, 200, 400)
        return study.best_standard(case, sizes.replications, inners)
    if case.method == "exact f":
        return study.run(replace(case, inner=5), sizes.replications)
    if _is_large(case):
        return _shared_search(study, sizes, case)
    if case.method.startswith("krr"):
        return study.run(case, sizes.tuned_replications)
    return study.run(case, sizes.replications)


def _portfolio_rows(outcome: Outcome, case: Case, heads: int) -> list[dict]:
    """A row for each of the first ``heads`` and one for them all, beside the published errors."""
    accuracy = {name: outcome.accuracy[name] for name in problems.HEADS[:heads]}
    outcome = replace(outcome, accuracy=accuracy)
    _, assets = case.problem
    labels = {"assets": assets, "budget": case.budget, "method": case.method}
    found = [*head_rows(outcome, **labels), pooled_row(outcome, case.build()[2], **labels)]
    by_assets = published.PORTFOLIO.get((case.method, case.budget), {})
    theirs = by_assets.get(assets, [math.nan] * 5)[:heads]
    theirs = [*theirs, np.exp(np.log(theirs).mean())]
    return [r | {"published": p} | outcome.times() for r, p in zip(found, theirs, strict=True)]


def _portfolio(study: Study, sizes: Sizes, methods: list[str], heads: int = 5):
    rows = []
    for assets, budget, method in product(sizes.assets, sizes.portfolio_budgets, methods):
        case = Case(("portfolio", assets), method, budget)
        if sizes.large or not _is_large(case):
            rows += _portfolio_rows(_portfolio_outcome(study, sizes, case), case, heads)
    return rows


def portfolio(study: Study, sizes: Sizes):
    return _portfolio(study, sizes, [AUTO, "krr", "regression", "standard", "exact f"])


def objective(study: Study, sizes: Sizes):
    """VaR and CVaR are left out: both scores are the same for them."""
    return _portfolio(study, sizes, ["krr", "krr, plain score"], heads=3)


def _search_and_grid(assets: int, budget: int, seed: int) -> dict[str, dict[str, list[float]]]:
    """For each way to minimise a head's score: its relative error, and the score that it found."""
    simulator, heads, truth = problems.portfolio(assets)
    generator = torch.Generator().manual_seed(seed)
    x = simulator.outer(budget // 5, generator)
    y = simulator.inner(x, 5, generator)
    with warnings.catch_warnings(action="ignore"):
        searched = tn.NestedEstimator(heads, method="krr", seed=seed).fit(x, y).estimate()

    validation = tn.tuning.CrossValidation(x, y)
    distance = torch.pdist(x[:500]).median().item()
    kernels = list(product([2.5, math.inf], [k * distance for k in (1, 2, 4, 10, 30, 100)]))
    ridges = torch.logspace(-11, 0, 89, dtype=x.dtype)
    held_out = torch.stack([validation.sweep(*kernel, ridges) for kernel in kernels])

    found = {"search": {}, "grid": {}}
    for name in problems.HEADS[:4]:
        kernel, ridge = divmod(validation.score(held_out, heads[name]).argmin().item(), len(ridges))
        nu, lengthscale = kernels[kernel]
        best = {"nu": nu, "lengthscale": lengthscale, "regularization": ridges[ridge].item()}
        for way, point in {"search": searched.hyperparameters[name], "grid": best}.items():
            value = heads[name](tn.KernelRidge(x, y, **point).predict(x)).item()
            score = validation.score(validation.held_out(**point), heads[name]).item()
            found[way][name] = [value / truth[name] - 1, score]
    return found


def search(study: Study, sizes: Sizes):
    assets, budget = max(sizes.assets), min(sizes.portfolio_budgets)
    seeds = range(1000, 1000 + sizes.replications)  # the search was developed on lower ones
    runs = study.kept(f"search {assets} {budget}", partial(_search_and_grid, assets, budget), seeds)
    rows = []
    for name, way in product(runs[0]["grid"], runs[0]):
        errors, scores = np.transpose([run[way][name] for run in runs])
        excess = 100 * (scores / [run["grid"][name][1] for run in runs] - 1)
        rrmse = 100 * np.mean(errors**2) ** 0.5
        stderr = rrmse * stats.sem(errors**2) / np.mean(errors**2) / 2
        rows.append(
            {"assets": assets, "method": way, "head": name, "replications": len(runs)}
            | {"rrmse": rrmse, "rrmse_stderr": stderr, "worst": 100 * np.abs(errors).max()}
            | {"score_above_grid": excess.mean(), "score_above_grid_stderr": stats.sem(excess)}
        )
    return rows


def newsvendor(study: Study, sizes: Sizes):
    rows = []
    for budget in sizes.newsvendor_budgets:
        pooled, standard = (5, 5) if budget <= 1000 else (10, 50)  # the paper's choices of m
        inners = {AUTO: None, "krr": pooled, "regression": pooled}
        for products in sizes.products:
            case = Case(("newsvendor", products), "auto", budget)
            for method, m in (inners | {"standard": standard}).items():
                outcome = study.run(replace(case, method=method, inner=m), sizes.replications)
                ends = pooled_row(outcome, case.build()[2])
                ends = {f"ends_{k}": ends[k] for k in ("coverage", "coverage_stderr")}
                for level in (0.9, 0.95, 0.99):
                    row = {"budget": budget, "products": products, "method": method, "level": level}
                    row |= probability_content(outcome, products, level) | ends | outcome.times()
                    theirs = published.NEWSVENDOR.get((budget, products, level), {})
                    rows.append(row | {"published": theirs.get(method, math.nan)})
    return rows


STUDIES = {
    study.__name__: study
    for study in (convergence, portfolio, newsvendor, tuning, smoothness, objective, search)
}

if __name__ == "__main__":
    options = parser(__doc__, list(STUDIES))
    size = options.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="a smoke test, in a few minutes")
    size.add_argument("--paper", action="store_true", help="1,000 replications, which take weeks")
    options.add_argument("--assets", type=int, nargs="+", help="these sizes of the portfolio alone")
    options.add_argument("--large", action="store_true", help="add 80 runs, of 40 hours in all")
    arguments = options.parse_args()
    sizes = QUICK if arguments.quick else PAPER if arguments.paper else Sizes()
    sizes = replace(sizes, assets=tuple(arguments.assets or sizes.assets), large=arguments.large)
    with open_study(arguments) as study:
        for name in STUDIES if arguments.name == "all" else [arguments.name]:
            rows = STUDIES[name](study, sizes)
            study.table(name, rows)
            figures.save(name, pd.DataFrame(rows), study.out)
