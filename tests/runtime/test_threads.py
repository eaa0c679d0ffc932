"""Our own work takes one thread or whole chunks, and leaves the caller's thread count alone."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from toys import Linear

import torchnest as tn

pytestmark = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="needs OpenMP")


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def count_in_a_new_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.get_num_threads).result()


def test_a_slow_simulator_and_other_threads_keep_the_callers_count(monkeypatch):
    class Watched(Linear):
        def inner(self, x, m, generator):
            seen["simulator"].add(torch.get_num_threads())
            return super().inner(x, m, generator)

    def eta(z):
        seen["head"].add(torch.get_num_threads())
        seen["new thread"].add(count_in_a_new_thread())
        return z

    monkeypatch.setattr("torchnest.sampling.executors._SLOW_SECONDS", 0)
    seen = {"simulator": set(), "head": set(), "new thread": set()}
    tn.NestedEstimator({"mean": tn.Expectation(eta)}, method="standard").run(Watched(), 200)
    assert seen == {"simulator": {1, 3}, "head": {1}, "new thread": {3}}
    assert torch.get_num_threads() == 3


def test_the_count_comes_back_after_an_error(data):
    failing = tn.Regression(features=lambda x: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tn.NestedEstimator({"mean": tn.Mean()}, method=failing).fit(*data)
    assert torch.get_num_threads() == count_in_a_new_thread() == 3


def test_the_result_does_not_depend_on_the_count(normal):
    def estimate():
        estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method=tn.Auto(trials=1), seed=0)
        return estimator.fit(x, y).estimate()

    x = normal(12_000, 2)
    y = x.prod(1) + normal(12_000)
    shared_out = estimate()
    assert torch.get_num_threads() == count_in_a_new_thread() == 3
    torch.set_num_threads(1)
    assert estimate() == shared_out
