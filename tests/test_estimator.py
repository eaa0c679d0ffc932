import json
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from toys import Linear

import torchnest as tn


def test_seeded_runs_repeat_and_keep_to_the_budget(heads, method):
    simulator = Linear()
    first, again, other = (
        tn.NestedEstimator(heads, method=method, seed=seed).run(s, 1001)
        for seed, s in [(np.int64(1), simulator), (1, Linear()), (2**32 + 1, Linear())]
    )
    assert first == again != other
    assert 1001 - first.m < simulator.drawn <= 1001


def test_an_unseeded_run_reports_a_seed_that_repeats_it(heads):
    first = tn.NestedEstimator(heads, method="standard").run(Linear(), 600, inner=3)
    assert (first.n, first.m, first.probed) == (188, 3, 36)
    assert first == tn.NestedEstimator(heads, method="standard", seed=first.seed).run(
        Linear(), 600, inner=3
    )


def test_standard_is_the_head_on_the_averages(heads, data):
    estimator = tn.NestedEstimator(heads, method="standard", seed=0).fit(*data)
    result, averages = estimator.estimate(confidence=0.9), data[1].mean(1)
    for name, head in heads.items():
        assert result[name].value == pytest.approx(head(averages).item())
    mean = result["mean"]
    assert mean.stderr == pytest.approx(averages.std().item() / 200**0.5, rel=0.2)
    assert mean.interval[1] - mean.interval[0] == pytest.approx(3.29 * mean.stderr, rel=0.01)
    with pytest.raises(ValueError, match="fits no function"):
        estimator.predict(data[0])


def test_forward_gives_the_values_of_estimate(heads, data, method):
    estimator = tn.NestedEstimator(heads, method=method, seed=0).fit(*data)
    for x in [None] if method == "standard" else [None, data[0][:90] + 0.1]:
        values = {name: estimate.value for name, estimate in estimator.estimate(x).items()}
        assert {name: value.item() for name, value in estimator(x).items()} == pytest.approx(values)


def test_frames_are_matched_by_name(heads, data):
    frame = pd.DataFrame(data[0].numpy(), columns=["rate", "a", "b"])
    estimator = tn.NestedEstimator(heads, seed=0).fit(frame, data[1].tolist())
    shuffled = frame[["b", "rate", "a"]].assign(note="text")
    assert torch.equal(estimator.predict(shuffled), estimator.predict(data[0]))
    assert set(estimator.estimate().diagnostics.importance) == {"rate", "a", "b"}
    with pytest.raises(ValueError, match="'rate'"):
        estimator.predict(frame[["a", "b"]])
    model = tn.KernelRidge(frame, data[1], nu=2.5, lengthscale=1, regularization=0.01)
    assert torch.equal(model.predict(shuffled), model.predict(data[0]))


def test_result_converts_and_escapes(data):
    result = tn.NestedEstimator({"<b>var:0.9": tn.VaR(0.9)}, seed=0).fit(*data).estimate()
    (estimate,) = result.values()
    assert result.to_frame().loc["<b>var:0.9"].tolist() == [
        estimate.value,
        estimate.stderr,
        *estimate.interval,
    ]
    plain = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert plain["estimates"]["<b>var:0.9"]["value"] == estimate.value
    assert "&lt;b&gt;var" in result._repr_html_()


def test_counts_ignore_the_padding(heads, data):
    x, y = data
    counts = torch.arange(200) % 4 + 1
    padded = y.masked_fill(torch.arange(4) >= counts[:, None], math.nan)
    result = tn.NestedEstimator(heads, method="standard").fit(x, padded, counts=counts).estimate()
    assert result["mean"].value == pytest.approx(padded.nanmean(1).mean().item())


BAD_FITS = {
    r"x has NaN.*row 7, column 1": lambda x, y: (
        x.index_put((torch.tensor(7), torch.tensor(1)), x.new_tensor(math.nan)),
        y,
    ),
    r"y has NaN or infinity in row 3": lambda x, y: (x, y.index_fill(0, torch.tensor(3), math.inf)),
    r"row 1": lambda x, y: (x[:2], pd.Series([1, None], dtype="Int64")),
    r"row 0": lambda x, y: (x[:2], np.ma.masked_array([1, 2], [True, False])),
    r"200 rows but y has 199": lambda x, y: (x, y[1:]),
    r"no rows": lambda x, y: (x[:0], y[:0]),
    r"at least 5": lambda x, y: (x[:3], y[:3]),
    r"shape \(n,\) or \(n, m\)": lambda x, y: (x, y[..., None]),
    r"real numbers": lambda x, y: ([["a"], ["b"]], [1, 2]),
    r"dates": lambda x, y: (pd.DataFrame({"t": pd.date_range("2020", periods=200), "a": 1}), y),
    r"at most 2,000 inputs": lambda x, y: (np.zeros((9, 2001)), np.zeros(9)),
}


def test_bad_input_leaves_the_earlier_fit(heads, data):
    estimator = tn.NestedEstimator(heads, seed=0)
    for call in (estimator.estimate, estimator, lambda: estimator.predict(data[0])):
        with pytest.raises(tn.NotFittedError, match="call fit"):
            call()
    before = estimator.fit(*data).estimate()
    for message, spoil in BAD_FITS.items():
        with pytest.raises((ValueError, TypeError), match=message):
            estimator.fit(*spoil(*data))
    with pytest.raises(ValueError, match="budget of 3 is too small"):
        estimator.run(Linear(), 3)
    with pytest.raises(ValueError, match=r"budget of 6 is too small.* with \d*[02468] inner"):
        estimator.run(Linear(), 6, antithetic=True)
    with pytest.raises(TypeError, match="outer"):
        estimator.run(Linear, 1000)
    wrong = Linear()
    wrong.inner = lambda x, m, generator: np.zeros((m + 1, len(x)))
    with pytest.raises(ValueError, match=r"inner must return shape \(n, m\)"):
        estimator.run(wrong, 1000)
    with pytest.raises(ValueError, match="2 columns"):
        estimator.predict(data[0][:, :2])
    data[0].zero_()
    assert estimator.estimate() == before


def test_bad_settings():
    with pytest.raises(ValueError, match="one of"):
        tn.NestedEstimator({"mean": tn.Mean()}, method="gp")
    with pytest.raises(TypeError, match="Expectation"):
        tn.NestedEstimator({"log": torch.log})
    with pytest.raises(ValueError, match="objective"):
        tn.KRR(objective="loo")


def test_global_state_is_left_alone_in_a_fresh_process():
    code = """
import random, warnings, gpytorch, numpy as np, torch, torchnest as tn
estimator = tn.NestedEstimator({"q": tn.Quadratic()}, seed=0)
simulator = tn.simulators.Newsvendor(2)
def state():
    return (
        torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(),
        torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters),
        gpytorch.settings.max_cholesky_size.value(),
        gpytorch.settings.fast_computations.solves.on(),
    )
before = state()
estimator.run(simulator, 600)
assert state() == before, [(a, b) for a, b in zip(state(), before) if a != b]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_progress_shows_only_on_a_terminal(heads, capsys, monkeypatch):
    monkeypatch.setattr("torchnest._runtime.progress._DELAY", 0)
    estimator = tn.NestedEstimator(heads, method="standard")
    estimator.run(Linear(), 1000)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    estimator.run(Linear(), 1000)
    assert "simulating" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [torch.clone, np.array], ids=["tensor", "array"])
@pytest.mark.parametrize("copies", [0, 5])
def test_a_fit_keeps_its_rows_when_the_caller_changes_theirs(heads, data, kind, copies):
    rows = [torch.cat([each, each[:copies]]) for each in data]
    given = [kind(each if kind is torch.clone else each.numpy()) for each in rows]
    for method in (tn.Auto(trials=1), "regression"):
        estimator = tn.NestedEstimator(heads, method=method, seed=0).fit(*given)
        before = estimator.estimate(), estimator.predict(rows[0])
        for each in given:
            each *= -1
        assert estimator.estimate() == before[0]
        assert torch.equal(estimator.predict(rows[0]), before[1])
        assert torch.equal(estimator.samples.x, rows[0])
        assert torch.equal(estimator.samples.y, rows[1])
        for each in given:
            each *= -1


def test_a_default_fit_holds_x_once(heads, data):
    estimator = tn.NestedEstimator(heads, method=tn.Auto(trials=1), seed=0).fit(*data)
    estimator.estimate(data[0], weights=data[1][:, 0].exp())
    estimator.predict(data[0])
    fit = estimator.internal_fit()
    assert fit.x is fit.surfaces[0].model.x
    assert fit.given.x.is_meta
    assert "samples" not in vars(fit)


def test_arrays_that_torch_cannot_share_are_fitted_too(heads, data):
    x, y = (each.numpy() for each in data)
    frozen = x.copy()
    frozen.flags.writeable = False
    for given in (frozen, x[::-1], x[:, :1].copy()[:, ::-1]):
        estimator = tn.NestedEstimator(heads, method=tn.Auto(trials=1), seed=0)
        np.testing.assert_array_equal(estimator.fit(given, y + given[:, :1]).samples.x, given)
