"""What only a real GPU can show. ``scripts/gpu`` runs these tests."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from scipy.stats import norm
from toys import GlobalOnGpu, Linear, SoldPut

import torchnest as tn
from torchnest._data.clusters import group_sums
from torchnest._runtime import memory, seeding

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

CUDA = torch.device("cuda")


def estimator(method="standard"):
    return tn.NestedEstimator({"var": tn.VaR(0.99)}, method=method, seed=0)


class OnGpu(torch.nn.Module):
    """Z is standard normal, and a sample has ``steps`` draws. It lists the sizes of its calls."""

    def __init__(self, steps=1):
        super().__init__()
        self.register_buffer("unit", torch.ones(1, device=CUDA))
        self.steps, self.sizes = steps, []

    def outer(self, n, generator):
        return torch.randn(n, 1, generator=generator, device=CUDA)

    def inner(self, x, m, generator):
        self.sizes.append(len(x) * m)
        shocks = torch.randn(len(x), m, self.steps, generator=generator, device=CUDA)
        return x + shocks.sum(-1) / self.steps**0.5


def test_a_fit_agrees_with_the_cpu(heads, data, method):
    on_cpu = tn.NestedEstimator(heads, method=method, seed=0).fit(*data)
    on_gpu = tn.NestedEstimator(heads, method=method, seed=0).cuda().fit(*data)
    expected = on_cpu.estimate()["var"]
    for made in (on_gpu, on_cpu.cuda()):
        assert made()["var"].is_cuda
        assert made.estimate()["var"].value == pytest.approx(expected.value, abs=expected.stderr)


def test_a_built_in_simulator_runs(method):
    made = estimator(method)
    made.run(tn.simulators.OptionPortfolio.random(2).cuda(), 1000)
    assert made.samples.y.is_cuda


def test_a_run_learns_in_few_calls_and_repeats(tmp_path):
    made, simulator = estimator("auto"), OnGpu()
    result = made.run(simulator, 10_000, checkpoint=tmp_path)
    found = result["var"]
    assert len(simulator.sizes) <= 20
    assert made.samples.learned.is_cuda
    assert result.diagnostics.noise_removed > 0.9
    assert found.value == pytest.approx(norm.ppf(0.99), abs=4 * found.stderr)
    for folder in (None, tmp_path):
        again = estimator("auto").run(OnGpu(), 10_000, checkpoint=folder)["var"]
        assert (again.value, again.stderr) == pytest.approx((found.value, found.stderr), rel=1e-6)


def test_blocks_are_sized_for_the_gpu():
    estimator().run(simulator := OnGpu(steps=4096), 10**6, inner=4)
    assert 2**27 < 4096 * max(simulator.sizes) <= 2**28


def test_a_block_that_exhausts_the_memory_is_halved():
    class Greedy(OnGpu):
        def inner(self, x, m, generator):
            torch.empty(2**42 * (len(x) > 100), device=CUDA)
            return super().inner(x, m, generator)

    result = estimator().run(Greedy(), 10_000, inner=2)
    assert (result.spent, result.diagnostics.failed) == (10_000, 0)


def test_a_forked_worker_simulates_on_the_cpu_after_cuda_has_started():
    torch.ones(1, device=CUDA)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        result = estimator().run(Linear(), 1000, block=100, executor=pool)
    assert result == estimator().run(Linear(), 1000, block=100)


def test_the_global_generator_is_seeded_in_a_new_worker_and_restored_here():
    before = torch.cuda.get_rng_state()
    here, there = estimator(), estimator()
    here.run(GlobalOnGpu(), 1000, block=100)
    assert torch.cuda.get_rng_state().equal(before)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there.run(GlobalOnGpu(), 1000, block=100, executor=pool)
    assert here.samples.y.equal(there.samples.y)


def test_cached_memory_counts_as_free():
    torch.cuda.empty_cache()
    free = torch.cuda.mem_get_info()[0]
    torch.empty(3 * free // 4, dtype=torch.uint8, device=CUDA)  # which stays in torch's cache
    memory.fits_memory("half", free / 16, CUDA, "")
    torch.cuda.empty_cache()


def test_a_simulator_follows_the_default_device_on_any_thread():
    here, there = estimator(), estimator()
    with CUDA, ThreadPoolExecutor(2) as pool:
        here.run(SoldPut(), 1000, block=100)
        there.run(SoldPut(), 1000, block=100, executor=pool)
    assert here.samples.y.is_cuda
    assert here.samples.y.equal(there.samples.y)


def test_the_recipe_of_a_failure_repeats_it():
    class Brittle(OnGpu):
        def inner(self, x, m, generator):
            y = super().inner(x, m, generator)
            return y.where(y < 4, torch.nan)

    with pytest.raises(ValueError, match="NaN") as caught:
        estimator().run(Brittle(), 10_000)
    pattern = r"call (.*) with generator = (.*) and x = (.*);"
    call, generator, x = re.search(pattern, str(caught.value)).groups()
    names = {"torch": torch, "simulator": Brittle(), "error": caught.value}
    names |= {"generator": eval(generator, names), "x": eval(x, names)}
    assert eval(call, names).isnan().any()


def test_the_sums_that_decide_repeat_exactly():
    stream = seeding.Stream(0, "test", CUDA)
    values, groups = stream.normal(10**6), stream.integers(7, 10**6)
    for add in (seeding.running_sums, lambda each: group_sums(each, groups)):
        first = add(values)
        assert all(add(values).equal(first) for _ in range(20))


class Call(torch.nn.Module):
    """A sold call, in which one volatility drives both levels. It takes no generator."""

    def __init__(self):
        super().__init__()
        self.spot = torch.nn.Parameter(torch.tensor(100.0, device=CUDA))
        self.vol = torch.nn.Parameter(torch.tensor(0.2, device=CUDA))

    def grown(self, price, years, *shape):
        shocks = torch.randn(shape, device=CUDA)
        return price * (self.vol * years**0.5 * shocks - self.vol**2 * years / 2).exp()

    def outer(self, n):
        return self.grown(self.spot, 0.04, n, 1)

    def inner(self, x, m):
        return (self.grown(x, 0.5, len(x), m) - 100).relu()


def test_sensitivities_and_slopes_under_autocast():
    made = tn.NestedEstimator({"cvar": tn.CVaR(0.95)}, method=tn.Auto(gradients=True), seed=0)
    with torch.autocast("cuda"):
        gradient = made.run(Call(), 10_000, wrt=["spot", "vol"])["cvar"].gradient
    assert made.samples.gradients.is_cuda
    # These are from Black and Scholes's formula.
    assert gradient["spot"].value == pytest.approx(0.804, rel=0.02)
    assert gradient["vol"].value == pytest.approx(57.6, rel=0.03)


def test_a_table_of_scenarios():
    table = torch.linspace(-3, 3, 1000, device=CUDA)
    found = estimator("auto").run(OnGpu(), 5000, scenarios=table)["var"]
    assert found.value == pytest.approx(table[989].item(), abs=4 * found.stderr + 1e-3)


def test_minimize():
    class Hedged(OnGpu):
        def __init__(self, decision):
            super().__init__()
            self.exposure = 2 - decision.to(CUDA)

        def inner(self, x, m, generator):
            return super().inner(self.exposure * x, m, generator)

    best = tn.minimize(Hedged, [(0, 5)], tn.CVaR(0.9), 4000, seed=0)
    assert best.decision.item() == pytest.approx(2, abs=0.1)
