#!/usr/bin/env python
"""The accuracy and coverage of the default method, by replication.

everyday    the VaR and the CVaR at 99% of ten simulators that have no control variates
ideas       the same with learnt controls alone, and with focused sampling alone
hard        a rough f, hardly any noise, and draws that cannot be seen
samples     the same 2,000 × 5 samples for "auto" and "krr"
toys        awkward small problems, against the standard estimator at each head's best m

"everyday" and "hard" run with an earlier release on PYTHONPATH too, to make a folder for --against.
"""

import math
from dataclasses import replace

import everyday as simulators
import problems
import torch
from studies import Case, Outcome, Study, head_rows, open_study, parser, ratio

import torchnest as tn

REPLICATIONS = 50


def _against_earlier(study: Study, case: Case, replications: int) -> list[dict]:
    outcome = study.run(case, replications)
    rows = head_rows(outcome, problem=" ".join(case.problem), method=case.method)
    rows = [row | outcome.times() | {"m": outcome.m} for row in rows]
    if earlier := study.earlier(replace(case, method="auto"), REPLICATIONS):
        pairs = zip(rows, earlier.rrmse(), strict=True)
        extra = ratio(outcome, earlier)
        extra["break_even_s"] = _break_even(outcome, earlier, extra["ratio"], case.budget)
        rows = [row | {"earlier": 100 * cell} | extra for row, cell in pairs]
    return rows


def _break_even(outcome: Outcome, earlier: Outcome, error_ratio: float, budget: int) -> float:
    """The seconds of an inner sample below which the earlier method gets as near in less time.

    At the square-root rate, it needs the budget Γ / ρ² to match the ratio of errors ρ.
    """
    longer = sum(outcome.seconds.values()) - sum(earlier.seconds.values())
    return longer / (budget * (error_ratio**-2 - 1)) if error_ratio < 1 else math.inf


def everyday(study: Study) -> list[dict]:
    cases = (Case(("everyday_simulator", name), "auto") for name in simulators.SIMULATORS)
    return [row for case in cases for row in _against_earlier(study, case, REPLICATIONS)]


def ideas(study: Study) -> list[dict]:
    cases = (
        Case(("everyday_simulator", name), method)
        for method in ("learning alone", "focus alone")
        for name in simulators.SIMULATORS
    )
    return [row for case in cases for row in _against_earlier(study, case, 20)]


def hard(study: Study) -> list[dict]:
    seen = [
        ("toy", name) for name in ("too fine", "hardly any noise", "too fine, hardly any noise")
    ]
    unseen = [("unseen_toy", name) for name in ("too fine", "kink")]
    cases = (Case(problem, "auto") for problem in seen + unseen)
    return [row for case in cases for row in _against_earlier(study, case, REPLICATIONS)]


def samples(study: Study) -> list[dict]:
    rows = []
    for assets in (10, 100):
        methods = "auto, samples only", "krr"
        ours = study.run(Case(("portfolio", assets), methods[0], inner=5), 100)
        krr = study.run(Case(("portfolio", assets), methods[1]), 20)
        rows += [r | ratio(ours, krr) for r in head_rows(ours, assets=assets, method=methods[0])]
        rows += head_rows(krr, assets=assets, method=methods[1])
    return rows


def toys(study: Study) -> list[dict]:
    rows = []
    for name, kind in problems.TOYS.items():
        outcome = study.run(Case(("toy", name), "auto", inner=kind.inner), 24)
        standard = _standard_on_toy(name)
        extra = ratio(outcome, standard) | {"target": kind.target, "m": outcome.m}
        heads = head_rows(outcome, problem=name)
        rows += [row | {"standard": s} | extra for row, s in zip(heads, standard, strict=True)]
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


STUDIES = {study.__name__: study for study in (everyday, ideas, hard, samples, toys)}

if __name__ == "__main__":
    arguments = parser(__doc__, list(STUDIES)).parse_args()
    with open_study(arguments) as study:
        for name in STUDIES if arguments.name == "all" else [arguments.name]:
            study.table(f"accuracy-{name}", STUDIES[name](study))
