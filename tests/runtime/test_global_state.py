"""Fits leave the process as they found it, and do not disturb each other on threads."""

import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gpytorch
import pytest
import torch

import torchnest as tn
from torchnest.tuning import SearchSpace, search

METHODS = [tn.KRR(trials=8), tn.Auto(learn_controls=False), "regression", "standard"]


def state():
    """The generator, the filters, and the plain attributes of every class of GPyTorch's."""
    found = {"generator": torch.get_rng_state().tolist(), "filters": list(warnings.filters)}
    for name, module in list(sys.modules.items()):
        if name.startswith(("gpytorch", "linear_operator")):
            for cls in [each for each in vars(module).values() if isinstance(each, type)]:
                for key in [key for key in dir(cls) if not key.startswith("__")]:
                    value = getattr(cls, key, None)
                    if isinstance(value, int | float | str | torch.dtype | None):
                        found[cls, key] = value
    return found


def changed(before):
    now = state()
    return [key for key in before if now[key] != before[key]]


def replicated(method, executor=None):
    def experiment(seed):
        estimator = tn.NestedEstimator({"q": tn.Quadratic()}, method=method, seed=seed)
        return estimator.run(tn.simulators.Newsvendor(2), 120, inner=3)

    return tn.replicate(experiment, {"q": 1.0}, 3, executor=executor)["q"].estimates


def first_use_on_threads():
    sys.setswitchinterval(1e-5)
    before = state()
    assert "botorch" not in sys.modules
    for method in METHODS:
        with ThreadPoolExecutor(3) as pool:
            threaded = replicated(method, pool)
        assert not changed(before), (method, changed(before))
        assert threaded == replicated(method), method
    assert "botorch" in sys.modules


def test_threads_give_the_serial_estimates_and_change_nothing_in_a_fresh_process():
    subprocess.run([sys.executable, "-W", "ignore::UserWarning", Path(__file__)], check=True)


def searched(acquisition=None):
    space = SearchSpace(a=(0.1, 10))
    return search(lambda a: (a - 3) ** 2, space, trials=6, acquisition=acquisition, seed=0)


def test_a_search_neither_takes_nor_rewinds_another_thread_s_random_numbers(monkeypatch):
    def draw():
        drawn.append(torch.rand(()).item())

    def interrupted(scores):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(draw).result()
        return utility(scores)

    alone, drawn, utility = searched(), [], tn.tuning._search._utility
    monkeypatch.setattr(tn.tuning._search, "_utility", interrupted)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        assert searched() == alone
        draw()
        torch.manual_seed(1)
        assert drawn == [torch.rand(()).item() for _ in range(4)]


def test_the_seed_fixes_an_acquisition_that_draws_from_the_global_generator():
    def at_random(model, best):
        return lambda candidates: torch.rand(len(candidates))

    first = searched(at_random)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        before = state()
        assert searched(at_random) == first
        assert not changed(before)


def test_posteriors_on_threads_leave_the_settings_alone(data):
    def posterior(_):
        model = tn.KernelRidge(*data, nu=2.5, lengthscale=1, regularization=1e-3)
        return model(data[0][:3]).mean

    before = state()
    for _ in range(5):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(posterior, range(8)))
        assert not changed(before)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_process_forked_during_another_thread_s_search_can_search():
    def waiting(model, best):
        inside.set()
        forked.wait(0.1)  # in vain, if the fork waits for this step to end
        return lambda candidates: candidates[:, 0, 0]

    def child():
        torch.set_num_threads(1)
        assert gpytorch.settings.fast_computations.solves.is_default()
        searched()

    inside, forked = threading.Event(), threading.Event()
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(searched, waiting)
        assert inside.wait(60)
        process.start()
        forked.set()
    process.join(60)
    assert process.exitcode == 0


if __name__ == "__main__":
    first_use_on_threads()
