"""How large the calls of a simulator are, and what still holds when they are few."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import torch
from toys import Linear, SoldPut

import torchnest as tn
from torchnest.sampling.cut import Cut
from torchnest.sampling.fixed_seeds import repeat_their_noise
from torchnest.simulators import numpy_rng


def estimator(method="standard", seed=0):
    return tn.NestedEstimator({"var": tn.VaR(0.99)}, method=method, seed=seed)


def sizes_of_calls(simulator):
    """A list to which each later call of ``inner`` adds its number of samples."""
    sizes, inner = [], simulator.inner
    simulator.inner = lambda x, m, generator: sizes.append(len(x) * m) or inner(x, m, generator)
    return sizes


class Given(Linear):
    def __init__(self, noise):
        super().__init__(noise)

    def inner(self, x, m, generator):
        return x.numpy()[:, :1] + self.noise(numpy_rng(generator), len(x), m)


@pytest.mark.parametrize("cut", [Cut(100), Cut(7), Cut(100, 64, 4), Cut(100, 256)], ids=str)
def test_a_cut_is_even_and_bounded(cut):
    for n, m in [(0, 2), (1, 1), (37, 3), (1000, 8), (5, 200), (10_000, 5)]:
        sizes = cut.sizes(n, m)
        assert sum(sizes) == n
        assert all(0 < size <= min(sizes) + 1 and size * m <= max(cut.most, m) for size in sizes)


def test_a_default_run_makes_a_few_large_calls():
    sizes = sizes_of_calls(simulator := SoldPut())
    result = estimator(tn.Auto(trials=1)).run(simulator, 10_000)
    assert len(sizes) <= 20
    assert max(sizes) <= 1000
    assert sum(sizes) == result.spent > 9990


def test_a_pilot_that_grows_deep_keeps_its_blocks_small():
    class Rough(Linear):
        def inner(self, x, m, generator):
            return super().inner(0 * x, m, generator) + (1000 * x[:, :1]).sin().numpy()

    sizes = sizes_of_calls(simulator := Rough())
    method = tn.Auto(trials=1, focus=False, learn_controls=False)
    assert estimator(method).run(simulator, 10_000).m > 12
    assert max(sizes) <= 1000


def test_with_a_tolerance_a_block_is_a_tenth_of_the_stage():
    sizes = sizes_of_calls(simulator := Linear(0.1))
    result = estimator().run(simulator, 10**6, inner=2, tolerance=0.2)
    assert result.spent / 20 < max(sizes) <= result.spent / 10


@pytest.mark.parametrize(("is_seen", "most"), [(True, 2**24 // 4000), (False, 2**13)])
def test_a_block_is_bounded_by_its_draws(is_seen, most):
    def noise(rng, n, m):
        if n * m > 12:  # only the probe's calls need to pay for the draws
            return rng.normal(size=(n, m))
        rng = rng if is_seen else np.random.default_rng(rng.integers(2**32))
        return rng.normal(size=(n, m, 4000)).mean(-1)

    sizes = sizes_of_calls(simulator := Given(noise))
    estimator().run(simulator, 100_000, inner=50)
    assert 0.9 * most < max(sizes) <= most


def test_shared_draws_keep_many_calls():
    sizes = sizes_of_calls(simulator := Given(lambda rng, n, m: rng.normal(size=m)))
    with pytest.warns(tn.DataWarning, match="share their inner draws"):
        estimator().run(simulator, 2000, inner=4)
    assert len(sizes) > 64


@pytest.mark.parametrize("exhaust", [np.empty, torch.empty])
def test_a_block_that_exhausts_the_memory_is_halved(exhaust, tmp_path):
    class Greedy(Linear):
        def inner(self, x, m, generator):
            exhaust(2**58 * (len(x) > room))
            return super().inner(x, m, generator)

    room = 30
    result = estimator(tn.Auto(trials=1)).run(Greedy(), 2000, inner=2, checkpoint=tmp_path)
    assert result.n == (result.spent - result.probed) / 2 > 970
    assert not result.diagnostics.failed
    assert result.diagnostics.noise_removed > 0.9
    room = 1000
    again = estimator(tn.Auto(trials=1)).run(Greedy(), 2000, inner=2, checkpoint=tmp_path)
    assert again["var"] == result["var"]


def test_a_control_is_learnt_though_every_block_raised():
    class Brittle(Linear):
        def inner(self, x, m, generator):
            y = super().inner(x, m, generator)
            if (x[:, 0] - 1).abs().min() < 0.1:
                raise ArithmeticError("no convergence")
            return y

    result = estimator(tn.Auto(trials=1)).run(simulator := Brittle(), 3000, on_failure="skip")
    assert result.diagnostics.failed > 30
    assert result.diagnostics.noise_removed > 0.95
    assert simulator.drawn < 6 * 3000


def test_a_simulator_that_never_works_is_given_up_on_before_a_large_block():
    sizes = sizes_of_calls(simulator := Linear(fail_after=0))
    with pytest.raises(RuntimeError, match="failed"):
        estimator().run(simulator, 100_000, inner=5, on_failure="skip")
    assert len(sizes) < 700


@pytest.mark.parametrize("is_by_row", [True, False])
def test_a_weak_source_with_a_fixed_seed_is_refused(is_by_row):
    def noise(rng, n, m):
        fixed = np.random.default_rng(1).normal(size=(n, m) if is_by_row else (m, n))
        return rng.normal(size=(n, m)) + 0.7 * (fixed if is_by_row else fixed.T)

    for seed in range(2):
        with pytest.raises(ValueError, match="repeats its inner draws"):
            estimator(tn.Auto(learn_controls=False), seed).run(Given(noise), 10_000)


@pytest.mark.parametrize("drift", [0, 0.3, 3])  # between the columns, as strata have
def test_independent_blocks_are_not_taken_to_repeat(drift, normal):
    for count, n in [(2, 10), (2, 1000), (4, 300), (64, 3)] * 25:
        assert not repeat_their_noise(list(normal(count, n, 4) + drift * torch.arange(4)))


@pytest.mark.parametrize("begins_on_workers", [False, True])
def test_a_resumed_run_takes_its_folders_cut(begins_on_workers, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        first, second = (pool, None) if begins_on_workers else (None, pool)
        expected = estimator().run(Linear(), 2000, executor=first)
        with pytest.raises(RuntimeError, match="failed"):
            estimator().run(Linear(fail_after=900), 2000, executor=first, checkpoint=tmp_path)
        resumed = estimator().run(Linear(), 2000, executor=second, checkpoint=tmp_path)
    assert resumed["var"] == expected["var"]


@pytest.mark.parametrize("threshold", [-np.inf, 1.5])  # with the second, the probe sees no noise
def test_a_given_block_makes_workers_agree_with_none(threshold):
    class Quiet(Linear):
        def inner(self, x, m, generator):
            return super().inner(x, m, generator) * (x[:, :1] > threshold).numpy()

    with ThreadPoolExecutor(3) as pool:
        results = [estimator().run(Quiet(), 1000, block=50, executor=each) for each in (pool, None)]
    assert results[0] == results[1]


def test_threads_make_the_probes_calls_at_once():
    def noise(rng, n, m):
        if (n, m) == (3, 4):
            all_three.wait(60)
        return rng.normal(size=(n, m))

    all_three = Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        assert estimator().run(Given(noise), 1000, executor=pool).probed == 36


def test_calls_at_once_do_not_hide_a_fixed_global_seed():
    def noise(rng, n, m):
        np.random.seed(1)
        if next(calls) < 3:
            all_three.wait(60)
        return np.random.normal(size=(n, m))

    all_three, calls, state = Barrier(3), iter(range(10**6)), np.random.get_state()
    made = estimator()
    with ThreadPoolExecutor(3) as pool, pytest.raises(ValueError, match="as a fixed seed would"):
        made.run(Given(noise), 1000, executor=pool)
    np.random.set_state(state)
    assert made.samples is None
