import itertools
import math

import numpy as np
import pytest
import torch
import toys

import torchnest as tn
from torchnest._runtime.threads import one_thread
from torchnest.auto.choice import clear_winner, emphasis
from torchnest.auto.sweep import Candidate
from torchnest.tuning import CrossValidation, SearchSpace, search

POINT = {"nu": 1.5, "lengthscale": 2.0, "regularization": 1e-3}


def refit(x, y, held, regularization):
    rest = torch.ones(len(x), dtype=bool).index_fill(0, held, False)
    return tn.KernelRidge(x[rest], y[rest], **POINT | {"regularization": regularization}).predict(
        x[held]
    )


def test_scores_match_refits(data):
    x, y = data[0][:24], data[1][:24].mean(1)
    loo = torch.cat([refit(x, y, i, 1e-3 * 24 / 23) for i in torch.arange(24)[:, None]])
    for head, eta in [
        (tn.Quadratic(), torch.square),
        (tn.VaR(0.9), torch.clone),
        (None, torch.clone),
    ]:
        expected = (eta(loo) - eta(y)).square().mean().item()
        assert CrossValidation(x, y, head)(**POINT) == pytest.approx(expected)
    head = tn.CVaR(0.5)
    score = CrossValidation(x, y, head, folds=3)
    gaps = [(head(refit(x, y, fold, 1e-3)) - head(y[fold])).item() for fold in score._folds]
    assert score(**POINT) == pytest.approx(np.mean(np.square(gaps)))


def test_search_is_exact_and_as_good_as_a_grid(data):
    heads = {"var": tn.VaR(0.9), "cvar": tn.CVaR(0.9), "a": tn.Quadratic(), "b": tn.Quadratic()}
    estimator = tn.NestedEstimator(heads, method="krr", seed=0).fit(*data)
    result = estimator.estimate()
    assert list(result.trace[0].scores) == ["plain", "head a"]
    grid = list(itertools.product([0.5, 2.5, math.inf], [1, 2, 4, 8], np.logspace(-8, -1, 8)))
    for name, key in [("var", "plain"), ("b", "head a")]:
        score, found = CrossValidation(*data, heads[name]), result.hyperparameters[name]
        assert score(**found) == pytest.approx(min(t.scores[key] for t in result.trace), rel=1e-3)
        assert score(**found) < 1.1 * min(score(*point) for point in grid)
        with one_thread():  # as the estimator is: at so small a λ, the order of a sum shows
            fitted = tn.KernelRidge(*data, **found).predict(data[0])
        torch.testing.assert_close(estimator.predict(data[0], head=name), fitted)
        assert result[name].value == pytest.approx(heads[name](fitted).item())
    torch.testing.assert_close(estimator.predict(data[0]), estimator.predict(data[0], head="var"))


@pytest.mark.parametrize(("n", "frequency"), [(800, 1), (800, 3), (650, 5)])
def test_a_low_rank_search_reports_exact_scores_and_finds_rough_functions(n, frequency, normal):
    x = normal(n, 2)
    y = (frequency * x).sin().prod(1) + 0.1 * normal(n)
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.KRR(nu=4.5), seed=0).fit(x, y)
    trace, score = estimator.internal_fit().trace, CrossValidation(x, y)
    least = min(trial.scores["plain"] for trial in trace)
    for trial in trace:
        share = 2e-3 if trial.scores["plain"] < 1.1 * least else 2e-2
        assert trial.scores["plain"] == pytest.approx(score(**trial.parameters), rel=share)
    grid = itertools.product(np.array([1.5, 2.5, 4]) / frequency, np.logspace(-7, -4, 4))
    assert least < 1.01 * min(score(4.5, *point) for point in grid)


def test_on_many_rows_one_factorisation_serves_the_whole_fit(normal, monkeypatch):
    def counted(matrix, **options):
        sizes.append(len(matrix))
        return cholesky(matrix, **options)

    sizes, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", counted)
    x = normal(5001, 1)
    y = x[:, 0].sin() + normal(5001)
    method = tn.KRR(nu=math.inf, lengthscale=1.0)
    result = tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=0).fit(x, y).estimate()
    assert sizes.count(5001) == 1
    assert result.diagnostics.noise_variance == pytest.approx(1, abs=0.06)


def tuned(data, **settings):
    estimator = tn.NestedEstimator({"q": tn.Quadratic()}, method=tn.KRR(**settings), seed=0)
    return estimator.fit(*data).estimate()


def test_fixed_hyperparameters_and_other_objectives(data):
    assert tuned(data, **POINT).hyperparameters["q"] == POINT
    result = tuned(data, nu=1.5, regularization=0.01, objective="plain", trials=4)
    assert {
        (t.parameters["nu"], t.parameters["regularization"], *t.scores) for t in result.trace
    } == {(1.5, 0.01, "plain")}
    result = tuned(data, folds=4, trials=5)
    score = CrossValidation(*data, tn.Quadratic(), folds=4, seed=0)(**result.hyperparameters["q"])
    assert score == pytest.approx(min(t.scores["head q"] for t in result.trace), rel=2e-3)


def test_ranges_follow_the_scale_and_a_bound_is_reported(data, normal):
    small, large = (tuned((data[0] * unit, data[1]), trials=6) for unit in (1e-9, 1e9))
    assert small["q"].value == pytest.approx(large["q"].value, rel=1e-5)
    with pytest.warns(tn.TuningWarning, match="bound.*regularization"):
        tuned((data[0], data[0][:, 0]), nu=math.inf, lengthscale=5.0)


def test_search_survives_failures_and_flat_scores_and_uses_the_acquisition():
    from botorch.acquisition import UpperConfidenceBound

    space, calls = SearchSpace(a=(0.01, 100)), []

    def acquisition(model, best):
        calls.append(best)
        return UpperConfidenceBound(model, beta=1.0)

    def objective(a):
        return math.nan if a > 10 else math.log(a) ** 2

    with torch.inference_mode():
        trials = search(objective, space, trials=12, acquisition=acquisition, seed=0)
    assert len(calls) == 8
    assert min(trial.scores["score"] for trial in trials) < 0.02
    assert len({t.parameters["a"] for t in search(lambda a: 1.0, space, trials=7, seed=0)}) == 7


@pytest.mark.parametrize(
    ("acquisition", "message"),
    [(lambda model: model, "model, best_f"), (lambda *_: torch.sum, "one value for each point")],
)
def test_a_bad_acquisition_is_refused_before_anything_is_simulated(acquisition, message):
    simulator = toys.Linear()
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.KRR(acquisition=acquisition))
    with pytest.raises((TypeError, ValueError), match=message):
        estimator.run(simulator, 200)
    assert simulator.drawn == 0


def test_an_acquisition_that_takes_just_the_search_s_two_axes_is_not_refused():
    def central(model, best_f):
        return lambda points: -(points.view(len(points), 2) - 0.5).norm(dim=1)

    method = tn.KRR(trials=3, regularization=0.01, acquisition=central)
    assert tn.NestedEstimator({"mean": tn.Mean()}, method=method).run(toys.Linear(), 200).trace


def test_a_head_s_score_counts_the_rows_that_move_it(normal):
    z = normal(4000)
    heads = {"mean": tn.Mean(), "square": tn.Quadratic(), "cvar": tn.CVaR(0.9)}
    found = emphasis(heads, z)
    assert list(found) == ["square", "cvar"]
    away = (z.abs() > 0.5) & (z.abs() < 2.5)
    expected = 0.1 + 0.9 * z.abs() / z.abs().mean()
    torch.testing.assert_close(found["square"][away], expected[away], rtol=0.1, atol=0)
    assert found["cvar"][z < 0].max() < 0.11 < 7 < found["cvar"][z > 2].min()


def test_a_head_leaves_the_plain_best_only_for_a_clear_winner(normal):
    noise = normal(4, 500)
    all_four = [Candidate(2.5, 1, noise, 1, noise, noise, loss) for loss in (20, 0, 10, 50)]
    _, best, near, _ = all_four
    assert clear_winner(all_four, best, noise) is best
    assert clear_winner(all_four, best, noise - noise.new_tensor([[0], [0], [1], [2]])) is near


def test_botorch_goes_on_to_minimise_the_heads_score(data, monkeypatch):
    def trace(head):
        return tn.NestedEstimator({"own": head}, seed=0).fit(*data).estimate().trace

    def spy(points, scores, *others):
        steered.append(scores)
        return propose(points, scores, *others)

    steered, propose = [], tn.tuning._search._propose
    monkeypatch.setattr(tn.tuning._search, "_propose", spy)
    plain, tail = trace(tn.Mean()), trace(tn.CVaR(0.9))
    assert [t.parameters for t in tail[:-2]] == [t.parameters for t in plain]
    assert steered[-1] == pytest.approx([t.scores["head own"] for t in tail[1:-1]])


def test_likelihood_ratios_undo_the_crowding_of_focused_rows(normal):
    # The rows are N(1.5, 1) and Z is N(0, 1), whose upper tenth begins at 1.28.
    z = normal(4000) + 1.5
    ratios = (-1.5 * z).exp()
    heads = {"mean": tn.Mean(), "cvar": tn.CVaR(0.9)}
    (found,) = emphasis(heads, z, ratios).values()
    assert found.mean() == pytest.approx(1)
    relative = found / (ratios / ratios.mean())
    assert relative[z < 0].max() < 0.11 < 6 < relative[z > 1.8].min() < 10


def test_the_heads_steer_the_last_trials_of_a_focused_run(monkeypatch):
    def spy(points, scores, *others):
        steered.append(scores)
        return propose(points, scores, *others)

    steered, propose = [], tn.tuning._search._propose
    monkeypatch.setattr(tn.tuning._search, "_propose", spy)
    simulator = tn.simulators.MaternFunction(2, nu=2.5)
    method = tn.Auto(learn_controls=False)
    estimator = tn.NestedEstimator({"own": tn.CVaR(0.95)}, method=method, seed=0)
    trace = estimator.run(simulator, 10_000).trace
    assert estimator.samples.focused is not None
    assert len(steered) == 4
    assert steered[-1] == pytest.approx([t.scores["head own"] for t in trace[1:-1]])
