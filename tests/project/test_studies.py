"""The studies behind the benchmarks."""

import csv
import operator
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
import torch
from studies import ablation, calibration, paper, problems
from studies.harness import command, coverage, figures, peers
from studies.harness.cases import Case, measure
from studies.harness.runner import Runner
from studies.harness.summaries import ratio
from studies.problems.generated import NOISES, TRAPS, RandomProblem
from studies.problems.targeted import TARGETED
from study import MODULES

import torchnest as tn


@pytest.mark.parametrize("module", [*MODULES.values(), "studies.paper"])
def test_every_study_is_a_command(module, capsys):
    with pytest.raises(SystemExit, match="0"):
        command.run(module, ["--help"], "study")
    assert capsys.readouterr().out.startswith("usage: study")


def test_a_study_resumes_and_measures_the_ratio(tmp_path, monkeypatch):
    runner, case = Runner(tmp_path), Case(("portfolio", 10), "standard", 100, 5)
    first = measure(runner, case, 3)
    monkeypatch.setattr("studies.harness.cases._Experiment._run", None)
    assert measure(runner, case, 3).rrmse() == first.rrmse()
    assert ratio(first, [200 * error for error in first.rrmse()])["ratio"] == pytest.approx(0.5)


def test_convergence_writes_slopes_beside_the_theory(tmp_path):
    runner, sizes = Runner(tmp_path), replace(paper.QUICK, budgets=(50, 800))
    runner.write_table("slopes", paper._test_function_rows(runner, sizes, 10, 40.5, "known", 40.5))
    with (tmp_path / "slopes.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["slope"]) < float(row["theory"]) + 3 * float(row["slope_stderr"])
    assert (row["head"], row["theory"]) == ("quadratic", "-0.5")


def test_large_runs_keep_the_errors_of_krr_and_add_those_of_the_plain_score(tmp_path, monkeypatch):
    runner, sizes = Runner(tmp_path), replace(paper.QUICK, portfolio_budgets=(300,))
    alone = pd.DataFrame(paper._portfolio_rows(runner, sizes, ["krr"], heads=3)).set_index("head")

    monkeypatch.setattr(paper, "KRR_BUDGET", 299)
    assert paper.objective(runner, sizes) == []
    both = pd.DataFrame(paper.objective(runner, replace(sizes, large=True))).set_index("head")
    assert len(list(tmp_path.glob("runs/*both_scores*/*.json"))) == sizes.replications
    assert both.rrmse[both.method == "krr"].to_dict() == pytest.approx(alone.rrmse.to_dict())

    plain = both.rrmse[both.method == "krr, plain score"]
    assert list(plain.index) == [*problems.HEADS[:3], "all"]
    assert plain["excess"] != pytest.approx(alone.rrmse["excess"])


def test_a_plain_copy_of_a_head_takes_the_fit_with_the_best_plain_score():
    simulator, heads, _ = problems.portfolio_by_both_scores(10)
    generator = torch.Generator().manual_seed(0)
    x = simulator.outer(60, generator)
    y = simulator.inner(x, 5, generator)
    result = tn.NestedEstimator(heads, method="krr", seed=0).fit(x, y).estimate()

    best = min(result.trace, key=lambda trial: trial.scores["plain"])
    fitted = tn.KernelRidge(x, y, **best.parameters).predict(x)
    for name in problems.HEADS[:3]:
        assert result[f"plain {name}"].value == pytest.approx(heads[name](fitted).item())
    assert result["plain excess"].value != pytest.approx(result["excess"].value)


def test_the_numpy_peer_simulates_the_same_portfolio():
    portfolio, generator = problems.portfolio(10).simulator, torch.Generator().manual_seed(0)
    x = portfolio.outer(1, generator)
    theirs = peers.numpy_portfolio(portfolio, x.numpy(), 8000, np.random.default_rng(0))[0]
    ours = portfolio.inner(x, 8000, generator)[0].numpy()
    for power in (1, 2):
        gaps = ours**power - theirs**power
        assert abs(gaps.mean()) < 4 * gaps.std() / 8000**0.5


def test_random_problems_simulate_their_own_means_and_noise_to_signal():
    generator, seen = torch.Generator().manual_seed(0), set()
    for problem in map(RandomProblem, range(24)):
        x = problem.outer(2000, generator)
        z = problem.conditional_mean(x)
        noise = problem.inner(x, 20, generator) - z[:, None]
        for terms in (noise, noise * (z - z.mean())[:, None]):
            assert terms.sum().abs() <= 4 * terms.norm()
        if problem.kinds["f"] != "flat" and problem.kinds["trap"] == "none":
            assert (noise.std() / z.std()).item() == pytest.approx(problem.noise_to_signal, rel=0.3)
        seen |= {problem.kinds["noise"], problem.kinds["trap"]}
    assert seen == {*NOISES, *TRAPS, "none"}


def test_the_calibration_study_resumes(tmp_path, monkeypatch):
    seed = next(p.seed for p in map(RandomProblem, range(99)) if p.n < 600 and p.d < 5)
    runner, seeds = Runner(tmp_path), range(seed, seed + 1)
    path = tmp_path / "calibration-fit.csv"
    calibration.calibrate(runner, "fit", seeds)
    first = pd.read_csv(path)

    path.unlink()
    monkeypatch.setattr(calibration, "records", None)
    calibration.calibrate(runner, "fit", seeds)
    assert pd.read_csv(path).equals(first)


def test_every_switch_of_the_ablation_replaces_something_and_restores_it():
    for name, switches in ablation.WITHOUT.items():
        before = [resolve_name(f"torchnest.{target}") for target in switches]
        with ablation.without(name):
            assert all(map(operator.ne, before, switches.values()))
        assert before == [resolve_name(f"torchnest.{target}") for target in switches]
    assert {name for each in TARGETED.values() for name in each.heuristics} <= set(ablation.WITHOUT)


def test_a_switch_of_the_posterior_reaches_a_copy_of_the_fit(data):
    heads = {"cvar": tn.CVaR(0.9)}
    results = ablation.results(heads, *data, data[0], 0, ["calibration"])
    with ablation.without("calibration"):
        refitted = tn.NestedEstimator(heads, seed=0).fit(*data).estimate()["cvar"]
    assert results["calibration"]["fitted"]["cvar"] == refitted
    assert results["default"]["fitted"]["cvar"] != refitted


def test_the_calibration_figure_shows_traps_only_if_the_table_has_them():
    row = {"design": "fit", "by": "head", "kind": "var", "coverage": 94, "coverage_stderr": 1}
    trap = row | {"design": "run", "by": "trap", "kind": "hidden region"}
    for rows, titles in [([row], ["head"]), ([row, trap], ["head", "trap"])]:
        assert [ax.get_title() for ax in figures.calibration(pd.DataFrame(rows)).axes] == titles


def test_the_calibration_report_counts():
    right = {"ill": "", "truth": 1.0, "value": 1.1, "stderr": 0.1, "low": 0.9, "high": 1.3}
    right |= dict.fromkeys(coverage.KINDS, "any") | {"m": 2, "warnings": []}
    baseline = [right | {"seed": seed} for seed in range(4)]
    records = [baseline[0] | {"truth": 2.0}, *baseline[1:]]
    row = coverage.rows(records)[0] | coverage.comparison(records, baseline)[0]
    counted = {"coverage": 75, "understated": 25, "far": 25, "warned": 0, "coverage_change": -25}
    assert {name: row[name] for name in counted} == counted
    assert row["error_ratio"] == pytest.approx(9**0.25)
