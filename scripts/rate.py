#!/usr/bin/env python
"""Error against budget, from a thousand to a million inner samples, for each method's defaults.

portfolio      the paper's option portfolio with 10 assets, without its hand-written controls
life_fund      a with-profit life fund
barrier_calls  30 barrier calls

Each writes a table, from which figures.py draws.
"""

from studies import Case, Study, head_rows, open_study, parser, pooled_row

PROBLEMS = {
    "portfolio": ("portfolio", 10),
    "life_fund": ("life_fund",),
    "barrier_calls": ("barrier_calls",),
}

# The replications at each budget. The time of "krr" is cubic in the budget.
PLAN = {10**3: 100, 10**4: 100, 10**5: 50, 10**6: 30}
PLANS = {
    "auto": PLAN,
    "regression": PLAN,
    "standard": PLAN,
    "krr": {10**3: 100, 3 * 10**3: 50, 10**4: 30, 3 * 10**4: 20},
}


def errors(study: Study, name: str, method: str, plan: dict[int, int]) -> list[dict]:
    rows = []
    for budget, replications in plan.items():
        case = Case(PROBLEMS[name], "auto, no controls" if method == "auto" else method, budget)
        outcome = study.run(case, replications)
        labels = {"problem": name, "method": method, "budget": budget}
        found = [pooled_row(outcome, case.build()[2], **labels), *head_rows(outcome, **labels)]
        rows += [row | {"m": outcome.m} | outcome.times() for row in found]
    return rows


if __name__ == "__main__":
    options = parser(__doc__, list(PROBLEMS))
    options.add_argument("--methods", nargs="+", choices=PLANS, default=PLANS)
    options.add_argument("--budgets", type=float, nargs="+", help="these alone, of the plan's")
    arguments = options.parse_args()
    with open_study(arguments) as study:
        for name in PROBLEMS if arguments.name == "all" else [arguments.name]:
            for method in arguments.methods:
                wanted = arguments.budgets or PLANS[method]
                plan = {k: count for k, count in PLANS[method].items() if k in wanted}
                study.table(f"rate-{name}-{method}", errors(study, name, method, plan))
