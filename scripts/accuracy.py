#!/usr/bin/env python
"""The accuracy and coverage of the default method, by replication.

everyday    the VaR and the CVaR at 99% of ten simulators, against the standard estimator
misleading  problems that tempt a fit or a control into a confident wrong answer
baselines   the intervals of the other three methods, on the portfolio
ideas       the same with learnt controls, with focused sampling and with both, against neither
hard        a rough f, hardly any noise, and draws that cannot be seen, against neither
samples     the same 2,000 × 5 samples for "auto" and "krr"
toys        awkward small problems, against the standard estimator at each head's best m
"""

import math
import statistics
import warnings
from dataclasses import replace
from functools import partial

import everyday as simulators
import misleading as tempting
import numpy as np
import pandas as pd
import problems
import torch
from studies import Case, Outcome, Study, head_rows, open_study, parser, pooled_row, ratio

import torchnest as tn

REPLICATIONS = 50
_FEWER_RUNS = "a shared shock", "paths at dates"


def _compared(study: Study, case: Case, baseline: str, replications: int) -> list[dict]:
    """A row for each head, and then one for all, which has the ratio to the ``baseline`` method."""
    outcome = study.run(case, replications)
    theirs = study.run(replace(case, method=baseline), replications)
    labels = {"problem": " ".join(case.problem), "method": case.method, "baseline": baseline}
    heads = zip(head_rows(outcome, **labels), theirs.rrmse(), strict=True)
    pooled = pooled_row(outcome, case.build()[2], **labels) | ratio(outcome, theirs)
    pooled["break_even_s"] = _break_even(outcome, theirs, pooled["ratio"], case.budget)
    pooled |= outcome.times() | {"m": outcome.m}
    return [*(row | {"baseline_rrmse": 100 * error} for row, error in heads), pooled]


def _break_even(outcome: Outcome, baseline: Outcome, error_ratio: float, budget: int) -> float:
    """The seconds of an inner sample below which the baseline gets as near in less time.

    At the square-root rate, it needs the budget Γ / ρ² to match the ratio of errors ρ.
    """
    longer = sum(outcome.seconds.values()) - sum(baseline.seconds.values())
    return longer / (budget * (error_ratio**-2 - 1)) if error_ratio < 1 else math.inf


def _on_everyday(study: Study, method: str, baseline: str, replications: int) -> list[dict]:
    """The rows of each simulator, and a last one for them all."""
    cases = (Case(("everyday_simulator", name), method) for name in simulators.SIMULATORS)
    rows = [row for case in cases for row in _compared(study, case, baseline, replications)]
    each = pd.DataFrame(row for row in rows if row["head"] == "all")
    overall = statistics.geometric_mean(each.ratio)
    relative_stderr = math.hypot(*each.ratio_stderr / each.ratio) / len(each)
    last = {"problem": "all", "method": method, "baseline": baseline, "head": "all"}
    last |= {"ratio": overall, "ratio_stderr": overall * relative_stderr}
    last["coverage"] = each.coverage.mean()
    last["coverage_stderr"] = math.hypot(*each.coverage_stderr) / len(each)
    return [*rows, last]


def everyday(study: Study) -> list[dict]:
    return _on_everyday(study, "auto", "standard", 15)


def _errors(case: str, seed: int) -> dict[str, list[float]]:
    """Each estimate's true value, and its value and the ends of its interval less that."""
    with warnings.catch_warnings(action="ignore"):
        found = tempting.CASES[case](seed)
    return {
        name: [float(truth), *(float(each - truth) for each in (e.value, *e.interval))]
        for name, (e, truth) in found.items()
    }


def misleading(study: Study) -> list[dict]:
    rows = []
    for case in tempting.CASES:
        count = 20 if case in _FEWER_RUNS else 40
        runs = study.kept(case, partial(_errors, case), range(1000, 1000 + count))
        for name in runs[0]:
            truth, error, low, high = np.array([run[name] for run in runs]).T
            row = {"problem": case, "head": name, "replications": len(runs), "truth": truth[0]}
            row |= {"bias": error.mean(), "rmse": np.sqrt(np.mean(error**2))}
            row["half_width"] = np.median(high - low) / 2
            rows.append(row | {"coverage": 100 * np.mean((low <= 0) & (high >= 0))})
    return rows


def baselines(study: Study) -> list[dict]:
    """The default's row is for comparison. A width is half the mean interval, over the RMSE."""
    cases = [("auto, no controls", 10**4, 30), ("krr", 10**4, 30)]
    cases += [(each, n, 40) for n in (10**4, 10**5) for each in ("regression", "standard")]
    rows = []
    for method, budget, replications in cases:
        case = Case(("portfolio", 10), method, budget)
        outcome, truth = study.run(case, replications), case.build()[2]
        own = head_rows(outcome, method=method, budget=budget)
        for row, (name, head) in zip(own, outcome.accuracy.items(), strict=True):
            half_width = np.mean([np.diff(each.interval) / 2 for each in head.estimates])
            row["width"] = half_width / (head.rrmse * abs(truth[name]))
        pooled = pooled_row(outcome, truth, method=method, budget=budget)
        rows += [*own, pooled | {"width": max(row["width"] for row in own)}]
    return rows


def ideas(study: Study) -> list[dict]:
    methods = "learning alone", "focus alone", "auto"
    return [row for method in methods for row in _on_everyday(study, method, "neither", 20)]


def hard(study: Study) -> list[dict]:
    seen = [
        ("toy", name) for name in ("too fine", "hardly any noise", "too fine, hardly any noise")
    ]
    unseen = [("unseen_toy", name) for name in ("too fine", "kink")]
    cases = (Case(problem, "auto") for problem in seen + unseen)
    return [row for case in cases for row in _compared(study, case, "neither", REPLICATIONS)]


def samples(study: Study) -> list[dict]:
    rows = []
    for assets in (10, 100):
        problem = ("portfolio", assets)
        krr = study.run(Case(problem, "krr"), 20)
        ours = study.run(Case(problem, "auto, samples only", inner=5), 100)
        for method, outcome in {"auto, samples only": ours, "krr": krr}.items():
            labels = {"assets": assets, "method": method}
            pooled = pooled_row(outcome, problems.portfolio(assets)[2], **labels)
            rows += [*head_rows(outcome, **labels), pooled | ratio(outcome, krr)]
    return rows


def toys(study: Study) -> list[dict]:
    rows = []
    for name, kind in problems.TOYS.items():
        case = Case(("toy", name), "auto", inner=kind.inner)
        outcome = study.run(case, 30)
        standard = _standard_on_toy(name)
        heads = zip(head_rows(outcome, problem=name), standard, strict=True)
        pooled = pooled_row(outcome, case.build()[2], problem=name) | ratio(outcome, standard)
        rows += [row | {"baseline_rrmse": error} for row, error in heads]
        rows.append(pooled | {"target": kind.target, "m": outcome.m})
    return rows


def _standard_on_toy(name: str, replications: int = 200) -> list[float]:
    """Relative RMSEs in per cent at each head's best m, even where "auto" is held to m = 1."""
    simulator, heads, truth = problems.toy(name)
    generator, best = torch.Generator().manual_seed(0), dict.fromkeys(heads, float("inf"))
    for m in (1, 2, 5, 10, 20, 50, 100, 200, 500):
        draws = (simulator.outer(10_000 // m, generator) for _ in range(replications))
        averages = torch.stack([simulator.inner(x, m, generator).mean(1) for x in draws])
        for key, head in heads.items():
            # It fails where an average leaves the domain of η. Those runs do not count against it.
            z = averages[(averages > 0).all(1)] if isinstance(head, tn.Expectation) else averages
            if len(z) >= replications / 2:
                error = (head(z) / truth[key] - 1).square().mean().sqrt().item()
                best[key] = min(best[key], 100 * error)
    return list(best.values())


STUDIES = {
    study.__name__: study for study in (everyday, misleading, baselines, ideas, hard, samples, toys)
}

if __name__ == "__main__":
    arguments = parser(__doc__, list(STUDIES)).parse_args()
    with open_study(arguments) as study:
        for name in STUDIES if arguments.name == "all" else [arguments.name]:
            study.table(f"accuracy-{name}", STUDIES[name](study))
