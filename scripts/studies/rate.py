"""Error against budget, from 1,000 to 100,000 inner samples, for each method's defaults.

portfolio      the paper's option portfolio with 10 assets, without its hand-written controls
life_fund      a with-profit life fund
barrier_calls  30 barrier calls

Each problem and method gets a table, and "study.py figures rate" draws them.
"""

import argparse
from typing import Any

from studies.harness.cases import Case, measure
from studies.harness.runner import (
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.harness.summaries import head_rows, pooled_row

PROBLEMS: dict[str, tuple[Any, ...]] = {
    "portfolio": ("portfolio", 10),
    "life_fund": ("life_fund",),
    "barrier_calls": ("barrier_calls",),
}

# The replications at each budget. "krr" stops early, since its time is cubic in the budget.
PLAN = {10**3: 30, 10**4: 30, 10**5: 10}
PLANS = {
    "auto": PLAN,
    "regression": PLAN,
    "standard": PLAN,
    "krr": {10**3: 30, 3 * 10**3: 20, 10**4: 20},
}


def errors(runner: Runner, name: str, method: str, plan: dict[int, int]) -> list[Row]:
    """At each budget of the plan, a pooled row and a row for each head."""
    rows = []
    for budget, replications in plan.items():
        case = Case(PROBLEMS[name], "auto, no controls" if method == "auto" else method, budget)
        performance = measure(runner, case, replications)
        labels = {"problem": name, "method": method, "budget": budget}
        at_budget = [pooled_row(performance, **labels), *head_rows(performance, **labels)]
        rows += [row | {"m": performance.m} | performance.times() for row in at_budget]
    return rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, PROBLEMS)
    add_runner_arguments(parser)
    parser.add_argument("--methods", nargs="+", choices=PLANS, default=PLANS)
    parser.add_argument("--budgets", type=float, nargs="+", help="run only these of the budgets")


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        for name in chosen_names(options, PROBLEMS):
            for method in options.methods:
                wanted = options.budgets or PLANS[method]
                plan = {k: count for k, count in PLANS[method].items() if k in wanted}
                runner.write_table(f"rate-{name}-{method}", errors(runner, name, method, plan))
