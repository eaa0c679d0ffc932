"""Randomness that does not come from the generator or the seed that a simulator is given."""

import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm
from toys import Linear

import torchnest as tn
from torchnest.simulators import from_function

GLOBALS = {
    "numpy": lambda *shape: np.random.normal(size=shape),
    "torch": lambda *shape: torch.randn(shape).numpy(),
    "python": lambda *shape: np.reshape([random.gauss() for _ in range(np.prod(shape))], shape),
}
MODULE_RNG = np.random.default_rng(0)


class Escaping(Linear):
    def __init__(self, source):
        super().__init__()
        self.source = source
        self.rng = np.random.default_rng(0)

    def inner(self, x, m, generator):
        self.drawn += len(x) * m
        sources = GLOBALS | {
            "own": lambda *shape: self.rng.normal(size=shape),
            "module": lambda *shape: MODULE_RNG.normal(size=shape),
            "fixed": lambda *shape: np.random.default_rng(1).normal(size=shape),
            "entropy": lambda *shape: np.random.default_rng().normal(size=shape),
        }
        return x.numpy().sum(1, keepdims=True) + sources[self.source](len(x), m)


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        yield pool


def run(simulator, budget=1000, **settings):
    estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method="standard", seed=0)
    return estimator.run(simulator, budget, **{"inner": 4} | settings), estimator.samples


def distinct_noise(samples):
    return len((samples.y - samples.x.sum(1, keepdim=True)).round(decimals=10).unique())


def global_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


@pytest.mark.parametrize("source", GLOBALS)
def test_global_generators_are_seeded_and_restored(source, pool):
    before = global_states()
    result, samples = run(Escaping(source), block=16)
    assert global_states() == before
    assert distinct_noise(samples) > samples.y.numel() - 5 > 950  # float32 has ties
    assert run(Escaping(source), executor=pool, block=16)[0] == result
    with ThreadPoolExecutor(3) as threads:
        samples = run(Escaping(source), executor=threads)[1]
    assert distinct_noise(samples) > samples.y.numel() - 5 > 920  # the probe was made twice


def test_a_function_that_ignores_its_seed_for_a_global_state_can_be_repeated(pool):
    simulator = from_function(lambda x, seed: x[0] + random.gauss(), lambda rng: np.random.normal())
    result, samples = run(simulator, 200)
    assert distinct_noise(samples) == 200 - result.probed
    assert len(samples.x.unique()) == result.n == 48
    assert run(simulator, 200, executor=pool)[0] == result


@pytest.mark.parametrize("source", ["own", "module"])
def test_copies_of_a_generator_on_workers_are_refused(source, pool):
    with pytest.raises(ValueError, match="repeat each other's draws"):
        run(Escaping(source), 20_000, executor=pool)


@pytest.mark.parametrize("source", ["own", "module", "entropy"])
def test_a_generator_that_does_not_repeat_is_let_be(source):
    result, samples = run(Escaping(source))
    assert distinct_noise(samples) == 1000 - result.probed
    assert not [text for text in result.diagnostics.warnings if "repeat" in text]


def test_workers_whose_draws_differ_are_let_be_within_the_budget(pool):
    result, samples = run(Escaping("entropy"), 20_000, executor=pool)
    assert result.probed == 2 * 36  # the second worker repeats the probe
    assert distinct_noise(samples) + result.probed == result.spent <= 20_000
    assert not result.diagnostics.warnings


def test_copies_of_a_generator_that_draws_scenarios_are_refused(pool):
    class OwnScenarios(Escaping):
        def outer(self, n, generator):
            return self.rng.normal(size=(n, 2))

    with pytest.raises(ValueError, match="repeat each other's draws"):
        run(OwnScenarios("numpy"), 20_000, executor=pool)


def test_copies_that_cannot_be_compared_are_a_warning(pool):
    class Rare(Escaping):
        def inner(self, x, m, generator):
            return (x[:, :1] > 2).numpy() * super().inner(x, m, generator)

    with pytest.warns(tn.DataWarning, match="could not check that its workers"):
        run(Rare("own"), 4000, executor=pool)


def test_a_generator_in_a_module_that_a_function_calls_is_seen(tmp_path, monkeypatch):
    (tmp_path / "engine.py").write_text("import numpy\nrng = numpy.random.default_rng(0)")
    monkeypatch.syspath_prepend(tmp_path)
    exec("import engine\ninner = lambda x, seed: x[0] + engine.rng.normal()", wrapper := {})
    simulator = from_function(wrapper["inner"], lambda rng: rng.normal())
    pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="repeat each other's draws"):
        run(simulator, 4000, executor=pool)


def test_a_global_generator_that_a_library_holds_is_not_copied(pool):
    simulator = from_function(lambda x, seed, law=norm: law.rvs(x[0]), lambda rng: rng.normal())
    assert run(simulator, 200, executor=pool)[0] == run(simulator, 200)[0]


def test_workers_take_the_callers_default_dtype(pool):
    assert pool.submit(torch.get_default_dtype).result() == torch.float32
    torch.set_default_dtype(torch.float64)
    try:
        there, here = (run(Escaping("torch"), executor=each, block=50) for each in (pool, None))
        assert there[0] == here[0]
    finally:
        torch.set_default_dtype(torch.float32)
    assert pool.submit(torch.get_default_dtype).result() == torch.float32


def test_rare_noise_is_not_taken_for_none():
    simulator = from_function(lambda x, seed: x[0] + (seed % 100 == 0), lambda rng: rng.normal())
    assert "whatever the seed" not in repr(run(simulator)[0])


def test_repeats_that_may_be_meant_are_a_warning():
    class FixedScenarios(Linear):
        def outer(self, n, generator):
            return np.random.default_rng(1).normal(size=(n, 2))

    constant = from_function(lambda x, seed: x[0] + np.random.default_rng(1).normal(), np.r_[:9])
    for simulator, inner, message in [
        (FixedScenarios(), 4, "repeats its scenarios"),
        (constant, 4, "whatever the seed"),
    ]:
        with pytest.warns(tn.DataWarning, match=message):
            result, _ = run(simulator, 3000, inner=inner)
        assert message in result.diagnostics.warnings[0]


def test_discrete_scenarios_and_losses_raise_no_alarm():
    class Defaults:
        def outer(self, n, generator):
            return torch.rand(n, 2, generator=generator) < 0.02

        def inner(self, x, m, generator):
            return torch.rand(len(x), m, generator=generator) < 0.01 + x[:, :1] / 2

    for inner in (1, 2, 10):
        assert "repeat" not in repr(run(Defaults(), 4000, inner=inner)[0])


def test_workers_do_not_share_a_scratch_tensor(pool):
    class Scratch(Linear):
        def __init__(self):
            self.scratch = torch.zeros(100, 4, dtype=torch.float64)

        def inner(self, x, m, generator):
            noise = self.scratch[: len(x)].normal_(generator=generator)
            assert not noise.is_shared()
            return noise.add_(x[:, :1])  # a view of the scratch, which the next block overwrites

    simulator = Scratch()
    serial, parallel = (run(simulator, executor=each, block=16)[1] for each in (None, pool))
    assert torch.equal(serial.y, parallel.y)
    assert len(serial.y.unique()) == serial.y.numel() > 950


def test_cudas_generators_are_left_alone_where_cuda_cannot_be_used(monkeypatch):
    inherited = SimpleNamespace(get_state=pytest.fail, manual_seed=pytest.fail)
    monkeypatch.setattr("torch.cuda.default_generators", (inherited,))
    monkeypatch.setattr("torch.cuda.is_initialized", lambda: False)  # as in a forked worker
    assert run(Escaping("torch"))[0].spent == 1000
