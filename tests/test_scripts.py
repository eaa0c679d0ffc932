"""The studies behind the benchmarks."""

import csv
from dataclasses import replace

import numpy as np
import peers
import problems
import pytest
import reproduce
import torch
from studies import Case, Study, ratio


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


def test_the_numpy_peer_simulates_the_same_portfolio():
    portfolio, generator = problems.portfolio(10)[0], torch.Generator().manual_seed(0)
    x = portfolio.outer(1, generator)
    theirs = peers.numpy_portfolio(portfolio, x.numpy(), 8000, np.random.default_rng(0))[0]
    ours = portfolio.inner(x, 8000, generator)[0].numpy()
    for power in (1, 2):
        gaps = ours**power - theirs**power
        assert abs(gaps.mean()) < 4 * gaps.std() / 8000**0.5
