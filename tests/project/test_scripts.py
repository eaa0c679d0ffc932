"""The studies behind the benchmarks."""

import csv
from dataclasses import replace
from types import SimpleNamespace

import calibration
import calibration_report
import numpy as np
import pandas as pd
import peers
import problems
import pytest
import reproduce
import torch
from random_problems import NOISES, TRAPS, Problem
from studies import Case, Study, ratio

import torchnest as tn
from torchnest.auto import constants


def test_a_study_resumes_and_measures_the_ratio(tmp_path, monkeypatch):
    study, case = Study(tmp_path), Case(("portfolio", 10), "standard", 100, 5)
    first = study.run(case, 3)
    monkeypatch.setattr("studies._Experiment._run", None)
    assert study.run(case, 3).rrmse() == first.rrmse()
    assert ratio(first, [200 * error for error in first.rrmse()])["ratio"] == pytest.approx(0.5)


def test_convergence_writes_slopes_beside_the_theory(tmp_path):
    study, sizes = Study(tmp_path), replace(reproduce.QUICK, budgets=(50, 800))
    study.table("slopes", reproduce._errors(study, sizes, 10, 40.5, "known", 40.5))
    with (tmp_path / "slopes.csv").open() as file:
        row = next(csv.DictReader(file))
    assert float(row["slope"]) < float(row["theory"]) + 3 * float(row["slope_stderr"])
    assert (row["head"], row["theory"]) == ("quadratic", "-0.5")


def test_large_runs_keep_the_errors_of_krr_and_add_those_of_the_plain_score(tmp_path, monkeypatch):
    study, sizes = Study(tmp_path), replace(reproduce.QUICK, portfolio_budgets=(300,))
    alone = pd.DataFrame(reproduce._portfolio(study, sizes, ["krr"], heads=3)).set_index("head")

    monkeypatch.setattr(reproduce, "KRR_BUDGET", 299)
    assert reproduce.objective(study, sizes) == []
    both = pd.DataFrame(reproduce.objective(study, replace(sizes, large=True))).set_index("head")
    assert len(list(tmp_path.glob("runs/*both_scores*/*.json"))) == sizes.tuned_replications
    assert both.rrmse[both.method == "krr"].to_dict() == pytest.approx(alone.rrmse.to_dict())

    plain = both.rrmse[both.method == "krr, plain score"]
    assert list(plain.index) == [*problems.HEADS[:3], "all"]
    assert plain["excess"] != pytest.approx(alone.rrmse["excess"])


def test_a_twin_head_takes_the_fit_with_the_best_plain_score():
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
    portfolio, generator = problems.portfolio(10)[0], torch.Generator().manual_seed(0)
    x = portfolio.outer(1, generator)
    theirs = peers.numpy_portfolio(portfolio, x.numpy(), 8000, np.random.default_rng(0))[0]
    ours = portfolio.inner(x, 8000, generator)[0].numpy()
    for power in (1, 2):
        gaps = ours**power - theirs**power
        assert abs(gaps.mean()) < 4 * gaps.std() / 8000**0.5


def test_random_problems_simulate_their_own_means_and_loudness():
    generator, seen = torch.Generator().manual_seed(0), set()
    for problem in map(Problem, range(24)):
        x = problem.outer(2000, generator)
        z = problem.conditional_mean(x)
        noise = problem.inner(x, 20, generator) - z[:, None]
        for terms in (noise, noise * (z - z.mean())[:, None]):
            assert terms.sum().abs() <= 4 * terms.norm()
        if problem.kinds["f"] != "flat" and problem.kinds["trap"] == "none":
            assert (noise.std() / z.std()).item() == pytest.approx(problem.loudness, rel=0.3)
        seen |= {problem.kinds["noise"], problem.kinds["trap"]}
    assert seen == {*NOISES, *TRAPS, "none"}


def test_the_calibration_study_resumes_and_compares(tmp_path, monkeypatch):
    seed = next(p.seed for p in map(Problem, range(99)) if p.n < 600 and p.d < 5)
    study, seeds = Study(tmp_path, SimpleNamespace(map=map)), range(seed, seed + 1)
    path, floor = tmp_path / "calibration-fit-without-link.csv", constants.CALIBRATION_FLOOR
    calibration.calibrate(study, "fit", seeds, "link")
    first = pd.read_csv(path)
    assert first.width_ratio[0] != 1
    assert floor == constants.CALIBRATION_FLOOR

    path.unlink()
    monkeypatch.setattr(calibration, "records", None)
    calibration.calibrate(study, "fit", seeds, "link")
    assert pd.read_csv(path).equals(first)
    for switches in calibration.WITHOUT.values():
        assert all(
            getattr(calibration.home_of(name), name) != off for name, off in switches.items()
        )


def test_the_calibration_report_counts():
    right = {"ill": "", "truth": 1.0, "value": 1.1, "stderr": 0.1, "low": 0.9, "high": 1.3}
    right |= dict.fromkeys(calibration_report.KINDS, "any") | {"m": 2, "warnings": []}
    baseline = [right | {"seed": seed} for seed in range(4)]
    row = calibration_report.rows([baseline[0] | {"truth": 2.0}, *baseline[1:]], baseline)[0]
    counted = {"coverage": 75, "understated": 25, "far": 25, "warned": 0, "coverage_change": -25}
    assert {name: row[name] for name in counted} == counted
    assert row["error_ratio"] == pytest.approx(9**0.25)
