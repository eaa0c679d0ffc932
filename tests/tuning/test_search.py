"""The search that tuning scripts call, and that both methods share."""

import itertools
import math

import pytest
import torch
from matplotlib.figure import Figure

import torchnest as tn
from torchnest.tuning import Integer, Linear, SearchSpace, Trial, search

SPACE = SearchSpace(a=(0.01, 100), b=Linear(-2, 2), k=Integer(-3, 6))


def bowl(a, b, k):
    return math.log(a) ** 2 + (b + 0.5) ** 2 + (k - 2) ** 2


def best(trials):
    return min(trials, key=lambda trial: trial.scores["score"])


@pytest.mark.parametrize("start", [[], [{"a": a, "b": 0, "k": 1} for a in (0.1, 1000)]])
@pytest.mark.parametrize("stop", [0, 1, 3, 6])
def test_an_interrupted_search_resumes_to_the_same_trials(start, stop):
    def two_scores(**point):
        return {"bowl": bowl(**point), "failing": math.nan if point["b"] > 0 else point["a"]}

    def interrupted(**point):
        if len(heard) == stop:
            raise KeyboardInterrupt
        return two_scores(**point)

    def counted(**point):
        evaluated.append(point)
        return two_scores(**point)

    heard, evaluated = [], []
    whole = search(two_scores, SPACE, trials=8, start=start, seed=3)
    with pytest.raises(KeyboardInterrupt, match=r"error\.trials.*seed=3") as caught:
        search(interrupted, SPACE, trials=8, start=start, callback=heard.append, seed=3)
    assert caught.value.trials == heard == whole[:stop]
    again = [*caught.value.trials, *start]
    assert search(counted, SPACE, trials=8, start=again, callback=heard.append, seed=3) == whole
    assert heard == whole
    assert evaluated == [trial.parameters for trial in whole[stop:]]
    assert [trial.parameters for trial in whole[: len(start)]] == start


def test_a_callback_that_raises_keeps_its_trial_and_the_note_has_the_drawn_seed():
    def stop(trial):
        raise StopIteration

    with pytest.raises(StopIteration) as caught:
        search(bowl, SPACE, callback=stop)
    seed = int(caught.value.__notes__[0].rpartition("seed=")[2])
    assert caught.value.trials == search(bowl, SPACE, trials=1, seed=seed)


def test_finished_trials_are_never_dropped():
    trials = search(bowl, SPACE, trials=4, seed=0)
    assert search(lambda **_: 1 / 0, SPACE, trials=2, start=trials) == trials


def test_linear_and_integer_ranges_find_the_minimum():
    trials = search(bowl, SPACE, trials=40, seed=0)
    assert {type(trial.parameters["k"]) for trial in trials} == {int}
    assert best(trials).parameters == pytest.approx({"a": 1, "b": -0.5, "k": 2}, abs=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_grid_is_used_up_before_any_point_is_repeated(seed):
    space = SearchSpace(i=Integer(0, 1), j=Integer(-1, 1), k=Integer(5, 6))
    trials = search(lambda i, j, k: i + j + k, space, trials=14, seed=seed)
    points = [tuple(trial.parameters.values()) for trial in trials]
    assert len(points) == 14
    assert set(points[:12]) == set(points) == set(itertools.product((0, 1), (-1, 0, 1), (5, 6)))


def test_the_last_untried_number_of_a_long_range_is_found():
    done = [Trial({"k": k}, {"score": k}) for k in range(600) if k != 477]
    trials = search(lambda k: k, SearchSpace(k=Integer(0, 599)), trials=600, start=done, seed=0)
    assert trials[-1].parameters == {"k": 477}


@pytest.mark.parametrize("kind", ["Monte Carlo", "knowledge gradient"])
def test_botorch_s_other_acquisitions_steer_and_resume(kind):
    def acquisition(model, best_f):
        from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement

        if kind == "Monte Carlo":
            return qLogExpectedImprovement(model, best_f)
        return qKnowledgeGradient(model, num_fantasies=8)

    def searched(start):
        space = SearchSpace(k=Integer(0, 100))
        return search(
            lambda k: (k - 37) ** 2, space, trials=8, acquisition=acquisition, start=start, seed=0
        )

    with torch.inference_mode():
        trials = searched([{"k": k} for k in (0, 20, 60, 80, 100)])
    assert len({trial.parameters["k"] for trial in trials}) == 8
    assert abs(best(trials).parameters["k"] - 37) < 8
    assert searched(trials[:7]) == trials


def test_an_acquisition_is_maximised_in_a_dozen_dimensions():
    peak = torch.linspace(0.1, 0.9, 12, dtype=torch.float64)
    space = SearchSpace(**{f"x{k}": Linear(0, 1) for k in range(12)})

    def acquisition(model, best_f):
        return lambda points: -(points - peak).norm(dim=-1)

    _, proposed = search(lambda **_: 0, space, trials=2, acquisition=acquisition, seed=0)
    # The nearest of 512 random points is about 0.6 away.
    assert math.dist(proposed.parameters.values(), peak.tolist()) < 0.2


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ((-1, 1), "tuning.Linear"),
        (range(1, 3), "tuning.Integer"),
        (3.0, "needs a range"),
        (Integer(0, 2.5), "whole number"),
        (Linear(1, 1), "low < high"),
        (Linear(0, math.inf), "finite"),
    ],
)
def test_a_bad_range_is_refused(ends, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SearchSpace(a=ends)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"space": {"a": (1, 2)}}, r"SearchSpace\(\*\*ranges\)"),
        ({"start": {"a": 1}}, "in a list"),
        ({"start": Trial({"a": 1}, {"score": 1})}, "in a list"),
        ({"start": [{"b": 1}]}, r"lacks \['a'\]"),
        ({"start": [Trial({"a": 1}, {"loss": 1})]}, "the same names"),
        ({"callback": []}, "callback must be a function"),
        ({"objective": lambda a: None}, "must return a number"),
        ({"acquisition": lambda model: model}, r"acquisition\(model, best_f\)"),
        ({"acquisition": lambda *_: torch.sum}, "one value for each point"),
    ],
)
def test_bad_input_to_a_search_names_its_remedy(given, message):
    arguments = {"objective": lambda a: a, "space": SearchSpace(a=(1, 2)), "trials": 3} | given
    with pytest.raises((TypeError, ValueError), match=message):
        search(**arguments)


def test_a_list_of_trials_is_plotted_with_failed_and_negative_scores():
    trials = [Trial({}, {"score": score}) for score in (math.inf, -1, -4, -2)]
    dots, best_so_far = tn.plots.tuning(trials, ax=Figure().subplots()).lines
    assert dots.get_ydata().tolist() == [math.inf, 75, 0, 50]
    assert best_so_far.get_ydata().tolist() == [math.inf, 75, 0, 0]
    with pytest.raises(TypeError, match="list of trials"):
        tn.plots.tuning([1.0])
