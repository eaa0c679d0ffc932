"""What a run tells its callback."""

import pytest
from scipy.stats import norm
from toys import Linear, Mirrored

import torchnest as tn
from torchnest.samples import count_samples


def estimator(method):
    return tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=0)


def test_a_callback_follows_the_run_and_changes_nothing(method):
    seen = []
    result = estimator(method).run(Linear(), 1500, callback=seen.append)
    assert result == estimator(method).run(Linear(), 1500)
    spent = [progress.spent for progress in seen]
    assert spent == sorted(set(spent))
    assert len(seen) > 3 if method == "auto" else len(seen) == 1
    assert (seen[-1].spent, seen[-1].budget) == (result.spent, 1500)
    assert seen[-1].values == {"var": pytest.approx(2**0.5 * norm.ppf(0.9), abs=0.3)}


def test_it_sees_every_stage_and_counts_both_samples_of_a_pair(tmp_path):
    settings = {"inner": 2, "antithetic": True, "tolerance": 0.1, "checkpoint": tmp_path}
    first, resumed = [], []
    for seen in (first, resumed):
        result = estimator("standard").run(Mirrored(), 10**5, **settings, callback=seen.append)
    assert first == resumed
    assert len(first) > 1
    assert (first[-1].spent, first[-1].budget) == (result.spent, 10**5)


def test_an_exception_in_it_loses_no_samples(tmp_path):
    def stop(progress):
        if progress.spent > 700:
            raise StopIteration

    made, simulator = estimator(tn.Auto(trials=1)), Linear()
    with pytest.raises(StopIteration) as caught:
        made.run(simulator, 1500, checkpoint=tmp_path, callback=stop)
    assert 700 < simulator.drawn < 1400
    assert (
        count_samples(made.samples) == count_samples(caught.value.samples) == simulator.drawn - 36
    )
    assert made.run(Linear(), 1500, checkpoint=tmp_path) == made.run(Linear(), 1500)


def test_what_cannot_be_called_is_refused():
    with pytest.raises(TypeError, match="callback must be a function"):
        estimator("auto").run(Linear(), 1000, callback="log.txt")
