#!/usr/bin/env python
"""The experiments of Wang, Wang and Zhang, "Smooth Nested Simulation": a table and a figure each.

convergence   slopes of the error on the Matérn test function, beside the theory's exponents
portfolio     every method's error and time, beside the published values
newsvendor    the probability content, width and time of credible intervals
tuning        known against tuned hyperparameters
smoothness    under- and oversmoothed kernels
objective     T-dependent against plain cross-validation
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import problems
import published
from matplotlib.figure import Figure
from studies import Case, Study, head_rows, open_study, parser, probability_content

import torchnest as tn


@dataclass(frozen=True)
class Sizes:
    shared: int  # replications of the portfolio runs that accuracy.py makes too
    replications: int
    tuned_replications: int  # of the slower cases, which search
    dims: tuple[int, ...]
    budgets: tuple[int, ...]  # of the test function
    assets: tuple[int, ...]
    portfolio_budgets: tuple[int, ...]
    products: tuple[int, ...]
    newsvendor_budgets: tuple[int, ...]


QUICK = Sizes(2, 3, 2, (10,), (100, 300), (10,), (1000,), (10,), (1000,))
DEFAULT = Sizes(
    100, 20, 6, (10, 50), (100, 250, 600), (10, 100), (10_000,), (10, 100), (1000, 5000)
)
PAPER = Sizes(
    1000, 1000, 1000, (10, 50), (100, 316, 1000, 3162, 10_000), (10, 20, 50, 100),
    (10_000, 100_000), (10, 20, 50, 100), (1000, 5000),
)  # fmt: skip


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
        x, y = np.log([[row["budget"], row["mae"]] for row in line]).T
        weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
        stderr = np.linalg.norm(weights * [row["mae_stderr"] / row["mae"] for row in line])
        for row in line:
            row |= {"slope": weights @ y, "slope_stderr": stderr}
    return rows


def _error_figure(rows: list[dict]) -> Figure:
    dims = list(dict.fromkeys(row["dim"] for row in rows))
    figure = Figure((16, 3.4 * len(dims)), layout="constrained")
    for dim, axes in zip(dims, figure.subplots(len(dims), 5, squeeze=False), strict=True):
        for head, ax in zip(problems.HEADS, axes, strict=True):
            panel = [row for row in rows if (row["dim"], row["head"]) == (dim, head)]
            for nu, kernel in dict.fromkeys((row["nu"], row["kernel"]) for row in panel):
                line = [row for row in panel if (row["nu"], row["kernel"]) == (nu, kernel)]
                label = f"ν = {nu:g}, {kernel}: {line[0]['slope']:.2f} ({line[0]['theory']:.2f})"
                columns = ([row[k] for row in line] for k in ("budget", "mae", "mae_stderr"))
                ax.errorbar(*columns, marker="o", label=label)
            ax.set(xscale="log", yscale="log", title=f"{head}, d = {dim}", xlabel="budget")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
            ax.legend(fontsize="x-small", title="slope (theory)", title_fontsize="x-small")
        axes[0].set_ylabel("mean absolute error")
    return figure


def _test_function(study: Study, sizes: Sizes, plan) -> tuple[list[dict], Figure]:
    rows = [
        row
        for dim in sizes.dims
        for setting in plan(dim)
        for row in _errors(study, sizes, dim, *setting)
    ]
    return rows, _error_figure(rows)


def convergence(study: Study, sizes: Sizes):
    return _test_function(study, sizes, lambda d: [(nu, "known", nu) for nu in (2.5, d / 2, 4 * d)])


def tuning(study: Study, sizes: Sizes):
    return _test_function(study, sizes, lambda d: [(5.5, "known", 5.5), (5.5, "tuned", None)])


def smoothness(study: Study, sizes: Sizes):
    under = [(math.inf, "known", math.inf), (math.inf, "undersmoothed", 0.5)]
    over = [(0.5, "known", 0.5), (0.5, "oversmoothed", math.inf)]
    return _test_function(study, sizes, lambda d: under + over)


def _bars(rows: list[dict], panel: tuple[str, ...], group: str, value: str, label: str) -> Figure:
    """A bar for each method in each group, with any published value as a dash."""
    panels, groups, methods = (
        list(dict.fromkeys(tuple(row[k] for k in keys) for row in rows))
        for keys in (panel, (group,), ("method",))
    )
    columns = min(len(panels), 2)
    figure = Figure((6.5 * columns, 4 * math.ceil(len(panels) / columns)), layout="constrained")
    for number, key in enumerate(panels, 1):
        ax = figure.add_subplot(math.ceil(len(panels) / columns), columns, number)
        for k, (method,) in enumerate(methods):
            bars = [
                r for r in rows if tuple(r[name] for name in panel) == key and r["method"] == method
            ]
            at = (
                np.array([groups.index((r[group],)) for r in bars])
                + 0.8 * (k + 0.5) / len(methods)
                - 0.4
            )
            heights, errors = ([r[name] for r in bars] for name in (value, f"{value}_stderr"))
            ax.bar(at, heights, 0.8 / len(methods), yerr=errors, label=method, ecolor="0.4")
            theirs = [r.get("published", math.nan) for r in bars]
            ax.plot(
                at,
                theirs,
                "k_",
                markersize=12,
                markeredgewidth=2,
                label="_" * bool(k) + "published",
            )
        ax.set_xticks(range(len(groups)), [str(name) for (name,) in groups])
        ax.set(
            title=", ".join(f"{k} {v:,}" for k, v in zip(panel, key, strict=True)),
            xlabel=group,
            ylabel=label,
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _portfolio(study: Study, sizes: Sizes, plan: dict[str, int], heads: int = 5):
    rows = []
    for budget in sizes.portfolio_budgets:
        for assets in sizes.assets:
            for method, replications in plan.items():
                case = Case(("portfolio", assets), method, budget, None if "auto" in method else 5)
                if method == "standard":
                    outcome = study.best_standard(case, replications, (25, 50, 100, 200))
                else:
                    outcome = study.run(case, replications)
                found = head_rows(outcome, budget=budget, assets=assets, method=method)[:heads]
                theirs = published.PORTFOLIO.get((method, budget), {}).get(assets, [math.nan] * 5)
                rows += [
                    r | {"published": p} | outcome.times()
                    for r, p in zip(found, theirs, strict=False)
                ]
    return rows, _bars(rows, ("assets", "budget"), "head", "rrmse", "relative RMSE (%)")


def portfolio(study: Study, sizes: Sizes):
    many, fewer = sizes.shared, sizes.replications
    plan = {"auto": many, "auto, no controls": fewer, "krr": fewer, "regression": fewer}
    return _portfolio(study, sizes, plan | {"standard": fewer, "exact f": fewer})


def objective(study: Study, sizes: Sizes):
    """VaR and CVaR are left out: both scores are the same for them."""
    plan = {"krr": sizes.replications, "krr, plain score": sizes.tuned_replications}
    return _portfolio(study, sizes, plan, heads=3)


def newsvendor(study: Study, sizes: Sizes):
    rows = []
    for budget in sizes.newsvendor_budgets:
        pooled, standard = (5, 5) if budget <= 1000 else (10, 50)  # the paper's choices of m
        inners = {"auto": None, "auto, no controls": None, "krr": pooled, "regression": pooled}
        for products in sizes.products:
            case = Case(("newsvendor", products), "auto", budget)
            for method, m in (inners | {"standard": standard}).items():
                quick = method in ("regression", "standard")
                replications = sizes.replications if quick else sizes.tuned_replications
                outcome = study.run(replace(case, method=method, inner=m), replications)
                for level in (0.9, 0.95, 0.99):
                    row = {"budget": budget, "products": products, "method": method, "level": level}
                    row |= probability_content(outcome, products, level) | outcome.times()
                    if (budget, products, level) == (5000, 100, 0.95):
                        row["published"] = published.NEWSVENDOR.get(method, math.nan)
                    rows.append(row)
    gaps = [
        row | {key: row.get(key, math.nan) - 100 * row["level"] for key in ("content", "published")}
        for row in rows
    ]
    return rows, _bars(gaps, ("products", "budget"), "level", "content", "content − level (points)")


STUDIES = {
    f.__name__: f for f in (convergence, portfolio, newsvendor, tuning, smoothness, objective)
}

if __name__ == "__main__":
    options = parser(__doc__, list(STUDIES))
    size = options.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="a smoke test, in a few minutes")
    size.add_argument(
        "--paper", action="store_true", help="the paper's sizes, which take weeks on one machine"
    )
    arguments = options.parse_args()
    sizes = QUICK if arguments.quick else PAPER if arguments.paper else DEFAULT
    with open_study(arguments) as study:
        for name in STUDIES if arguments.name == "all" else [arguments.name]:
            rows, figure = STUDIES[name](study, sizes)
            study.table(name, rows)
            figure.savefig(study.out / f"{name}.png", dpi=110)
