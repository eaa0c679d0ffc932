#!/usr/bin/env python
"""Speed and memory, beside peers in the same process on the same data. Run it on an idle machine.

small       n = 2,000, against exact kernel methods
medium      n = 20,000, against Nystroem + RidgeCV
insurance   the same on the insurance data, which --data holds
scaling     n = 100,000 and 1,000,000, with peak memory
rank        n = 10,000, the low-rank solve against the exact one
simulation  the portfolio's inner samples, against NumPy
run         the time that run takes beyond the simulator's, and its memory on long, wide paths
parallel    a simulator of 100 ms a sample, on 64 threads
shared      two jobs at once, against one
huge        n = 10,000,000 of 10 inputs, with peak memory; it takes minutes, and is not in "all"

"Error" is the mean relative error of the five heads, against the exact f on the same scenarios.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import peers
import problems
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchnest as tn

# The portfolio is additive, and needs no Matérn part. The other problem needs all of the model.
PROBLEMS = ("portfolio", "interacting")


class LinearAlgebraTimer(TorchDispatchMode):
    """Adds up the time inside matrix products and factorisations, on its own thread alone."""

    seconds = 0.0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, seconds = timed(function, *args, **(kwargs or {}))
        name = function.overloadpacket.__name__.rstrip("_")
        if name.endswith(("mm", "mv")) or (
            name.startswith(("linalg", "_linalg")) and "norm" not in name
        ):
            self.seconds += seconds
        return result


def timed(function, *args, **kwargs):
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def data(problem: str, n: int):
    """30 inputs, averages with about as much noise as signal, the exact f, and five heads."""
    generator = torch.Generator().manual_seed(0)
    if problem == "portfolio":
        simulator, heads, _ = problems.portfolio(10)
        x = simulator.outer(n, generator)
        return x, simulator.inner(x, 5, generator), simulator.conditional_mean(x), heads
    x = torch.randn(n, 30, generator=generator, dtype=torch.float64)
    f = (x[:, :10].sum(1) / 3).sin() + x[:, 0] * x[:, 1] / 2 + 3 * x.mean(1)
    noise = torch.randn(n, 5, generator=generator, dtype=torch.float64)
    return x, f[:, None] + 5**0.5 * noise, f, problems.five_heads(0.5, 0.99)


def ours(x, y, heads, **settings) -> tn.Result:
    return tn.NestedEstimator(heads, method=tn.Auto(**settings), seed=0).fit(x, y).estimate()


def error(values, f, heads) -> float:
    return np.mean([abs(float(values[name]) / head(f).item() - 1) for name, head in heads.items()])


def over_linear_algebra(x, y, heads) -> float:
    """A fit's time over that of its linear algebra, on one thread so that the timer sees it all."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with LinearAlgebraTimer() as timer:
            return timed(ours, x, y, heads)[1] / timer.seconds
    finally:
        torch.set_num_threads(threads)


def measure(x, y, f, heads) -> tuple[float, str]:
    """The median of three runs."""
    result, seconds = sorted((timed(ours, x, y, heads) for _ in range(3)), key=lambda r: r[1])[1]
    stages = ", ".join(f"{stage} {value:.2f}" for stage, value in result.times.items())
    off = error({name: estimate.value for name, estimate in result.items()}, f, heads)
    rank = result.hyperparameters["var"]["rank"]
    return seconds, f"{seconds:.2f} s ({stages}), rank {rank}, error {off:.1%}"


def against(n: int, *rivals) -> None:
    for problem in PROBLEMS:
        x, y, f, heads = data(problem, n)
        seconds, line = measure(x, y, f, heads)
        print(f"{problem}, n = {n:,}\n  torchnest: {line}")
        for rival in rivals:
            predict, fitting = timed(rival, x.numpy(), y.mean(1).numpy())
            fitted, predicting = timed(predict, x.numpy())
            off = error(
                {name: head(torch.as_tensor(fitted)) for name, head in heads.items()}, f, heads
            )
            theirs = fitting + predicting
            print(f"  {rival.__name__}: {theirs:.1f} s, {theirs / seconds:.1f} ×, error {off:.1%}")


def small(_) -> None:
    against(2_000, peers.kernel_ridge_search, peers.gaussian_process, peers.himalaya)


def medium(_) -> None:
    against(20_000, peers.nystroem)


def insurance(folder: Path | None) -> None:
    if folder is None:
        return print("insurance: skipped, as no --data was given")

    def read(name: str) -> np.ndarray:
        return np.loadtxt(folder / "insurance" / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]

    def errors(predict) -> str:
        def mean(part: str) -> float:
            loss = 1 - read(f"{part}_result")[:, 0]
            return np.abs(np.asarray(predict(read(f"{part}_input"))) - loss).mean()

        return f"validation {mean('validation'):.4f}, nested {mean('nested'):.4f}"

    x, y = read("train_input_reconstructed"), 1 - read("train_result")[:, 0]
    print("insurance (reconstructed inputs), mean absolute errors")
    for seed in range(5):
        estimator = tn.NestedEstimator(problems.five_heads(0.5, 0.995), seed=seed)
        _, seconds = timed(lambda: estimator.fit(x, y).estimate())  # noqa: B023
        print(f"  torchnest, seed {seed}: {seconds:.1f} s, {errors(estimator.predict)}")
    predict, seconds = timed(peers.nystroem, x, y)
    print(f"  nystroem: {seconds + timed(predict, x)[1]:.1f} s, {errors(predict)}")


def _alone(function, *args):
    """The result from a new process, and that process's peak memory in GiB, as Linux reports it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function, *args):
    result = function(*args)
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    return result, int(peak.split()[1]) / 2**20


def _at_scale(problem: str, n: int) -> tuple[float, str]:
    warm_up()
    x, y, f, heads = data(problem, n)
    seconds, line = measure(x, y, f, heads)
    return seconds, f"{line}, {over_linear_algebra(x, y, heads):.1f} × its linear algebra"


def scaling(_) -> None:
    for problem in PROBLEMS:
        runs = {n: _alone(_at_scale, problem, n) for n in (10**5, 10**6)}
        for n, ((seconds, line), peak) in runs.items():
            growth = seconds / runs[10**5][0][0]
            print(f"{problem}, n = {n:,}: {line}, {growth:.1f} × the first, peak {peak:.2f} GiB")


def _huge(n: int, d: int, m: int) -> tuple[str, float]:
    """A line of results, and the GiB of the data, whose making takes no memory beyond them."""
    warm_up()
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, d, generator=generator, dtype=torch.float64)
    y = torch.randn(n, m, generator=generator, dtype=torch.float64).mul_(m**0.5)

    def f(x):
        return (x.sum(1) / 3).sin() + x[:, 0] * x[:, 1] / 2 + 3 * x.mean(1)

    for scenarios, samples in zip(x.split(2**14), y.split(2**14), strict=True):
        samples += f(scenarios)[:, None]
    heads = problems.five_heads(0.5, 0.99)
    result, seconds = timed(ours, x, y, heads)
    exact = f(x)
    off = error({name: estimate.value for name, estimate in result.items()}, exact, heads)
    gaps = [f"{k} {(e.value - heads[k](exact)) / e.stderr:+.1f}" for k, e in result.items()]
    return (
        f"{seconds:.0f} s, rank {result.hyperparameters['var']['rank']}, error {off:.2%} "
        f"(in standard errors: {', '.join(gaps)}), warnings {result.diagnostics.warnings}"
    ), (x.nbytes + y.nbytes) / 2**30


def huge(_) -> None:
    n, d, m = 10**7, 10, 2
    (line, own), peak = _alone(_huge, n, d, m)
    print(f"interacting, n = {n:,}, {d} inputs, m = {m}: {line}")
    print(
        f"  peak {peak:.2f} GiB, or {peak - own:.2f} beyond the data; limit {2 * own + 1:.2f} GiB"
    )


def rank(_) -> None:
    x, y, _, heads = data("interacting", 10_000)
    low, exact = (ours(x, y, heads, rank=rank) for rank in (None, len(x)))
    gaps = ", ".join(f"{k} {abs(low[k].value - e.value) / e.stderr:.3f}" for k, e in exact.items())
    print(f"rank {low.hyperparameters['var']['rank']} against exact, in standard errors: {gaps}")


def _simulate(budget: int) -> None:
    portfolio, generator = problems.portfolio(100)[0], torch.Generator().manual_seed(0)
    portfolio.inner(portfolio.outer(2_000, generator), budget // 2_000, generator)


def simulation(_) -> None:
    portfolio, generator = problems.portfolio(100)[0], torch.Generator().manual_seed(0)
    x, rng = portfolio.outer(2_000, generator), np.random.default_rng(0)
    print("portfolio, 100 assets, 10,000 inner samples")
    for name, draw in {
        "torchnest": lambda: portfolio.inner(x, 5, generator),
        "with controls": lambda: portfolio.inner_with_controls(x, 5, generator)[0],
        "NumPy": lambda: torch.from_numpy(peers.numpy_portfolio(portfolio, x.numpy(), 5, rng)),
    }.items():
        y, seconds = sorted((timed(draw) for _ in range(3)), key=lambda run: run[1])[1]
        noise = y - portfolio.conditional_mean(x)[:, None]
        print(f"  {name}: {seconds:.2f} s, noise {noise.mean():.0f} ± {noise.std():.0f}")
    for budget in (10_000, 100_000):
        print(f"  peak memory for {budget:,} samples: {_alone(_simulate, budget)[1]:.2f} GiB")


class Clocked:
    """A simulator without its controls, and the seconds in each of its methods."""

    def __init__(self, simulator) -> None:
        self.simulator = simulator
        self.seconds = {"outer": 0.0, "inner": 0.0}

    def _call(self, name: str, *args):
        result, seconds = timed(getattr(self.simulator, name), *args)
        self.seconds[name] += seconds
        return result

    def outer(self, n, generator):
        return self._call("outer", n, generator)

    def inner(self, x, m, generator):
        return self._call("inner", x, m, generator)


class LongPaths:
    """A put on each of 100 assets, in 250 steps."""

    def outer(self, n, generator):
        return 0.1 * torch.randn(n, 100, generator=generator)

    def inner(self, x, m, generator):
        log = x[:, None].repeat(1, m, 1)
        for _ in range(250):
            log += 0.01 * torch.randn(log.shape, generator=generator, dtype=log.dtype)
        return (1 - log.exp()).relu().sum(-1)


def _long_paths(budget: int, learns: bool) -> float | None:
    method = tn.Auto(learn_controls=learns)
    estimator = tn.NestedEstimator({"var": tn.VaR(0.99)}, method=method, seed=0)
    return estimator.run(LongPaths(), budget).diagnostics.noise_removed


def run(_) -> None:
    portfolio, heads, _ = problems.portfolio(10)
    print("portfolio, 30 inputs, 10,000 inner samples, five heads: the median of seven runs")
    unrecorded = None
    for learns in (False, True):
        method = tn.Auto(controls=False, learn_controls=learns)
        runs = []
        for seed in range(7):
            clocked = Clocked(portfolio)
            _, seconds = timed(
                tn.NestedEstimator(heads, method=method, seed=seed).run, clocked, 10_000
            )
            runs.append((seconds - clocked.seconds["outer"], clocked.seconds["inner"]))
        # Recording slows inner, and that time is ours.
        unrecorded = unrecorded or np.median([inner for _, inner in runs])
        own = [seconds - unrecorded for seconds, _ in runs]
        slowing = np.median([inner for _, inner in runs]) - unrecorded
        print(
            f"  learn_controls={learns}: {np.median(own):.1f} s of our own ({min(own):.1f} to "
            f"{max(own):.1f}), of which {slowing:.1f} s within inner"
        )
    print("100 assets, 250 steps")
    for budget, learns in [(10_000, False), (10_000, True), (100_000, True)]:
        removed, peak = _alone(_long_paths, budget, learns)
        print(f"  budget {budget:,}, noise removed {removed}: {peak:.2f} GiB")


class Slow:
    """30 inputs, and a wait for each sample that leaves the cores free, as on a cluster."""

    SECONDS = 0.1

    def outer(self, n, generator):
        return tn.simulators.numpy_rng(generator).normal(size=(n, 30))

    def inner(self, x, m, generator):
        return self._loss(x.numpy(), m, tn.simulators.numpy_rng(generator))

    def sample(self, scenario, seed):
        return self._loss(scenario[None], 1, np.random.default_rng(seed))

    def _loss(self, x, m, rng):
        time.sleep(self.SECONDS * len(x) * m)
        return np.maximum(x.mean(1, keepdims=True) + 0.3 * rng.normal(size=(len(x), m)), 0)


def parallel(_) -> None:
    slow = Slow()
    function = tn.simulators.from_function(slow.sample, lambda rng: rng.normal(size=30))
    print("10,000 inner samples on 64 threads, against the simulator's own time on one")
    for name, simulator in {"protocol": slow, "from_function": function}.items():
        for seed in range(3):
            estimator = tn.NestedEstimator({"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}, seed=seed)
            with ThreadPoolExecutor(64) as pool:
                result, seconds = timed(estimator.run, simulator, 10_000, executor=pool)
            stages = ", ".join(f"{stage} {value:.1f}" for stage, value in result.times.items())
            speed = result.spent * slow.SECONDS / seconds
            print(f"  {name}, seed {seed}: {seconds:.1f} s ({stages}), {speed:.1f} ×")


def _job(kind: str, n: int, barrier) -> float:
    warm_up()
    x, y, _, heads = data("interacting", n)
    method = tn.KRR(trials=6) if kind == "krr" else tn.Auto(controls=False)
    estimator = tn.NestedEstimator(heads, method=method, seed=0)
    barrier.wait()
    if kind == "run":
        return timed(estimator.run, problems.portfolio(10)[0], n)[1]
    return timed(lambda: estimator.fit(x, y).estimate())[1]


def shared(_) -> None:
    context = multiprocessing.get_context("spawn")
    jobs = [("fit", 2_000), ("fit", 20_000), ("run", 10_000), ("krr", 1_000), ("krr", 2_000)]
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        for kind, n in jobs:
            alone, together = (
                max(pool.map(_job, [kind] * k, [n] * k, [manager.Barrier(k)] * k)) for k in (1, 2)
            )
            print(f"{kind}, {n:,}: {alone:.1f} s alone, {together / alone:.1f} × that for two")


def warm_up() -> None:
    """So that no timing includes an import."""
    warnings.simplefilter("ignore")
    x, y, _, heads = data("interacting", 200)
    over_linear_algebra(x, y, heads)


if __name__ == "__main__":
    each = small, medium, insurance, scaling, rank, simulation, run, parallel, shared, huge
    benchmarks = {benchmark.__name__: benchmark for benchmark in each}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=[*benchmarks, "all"])
    parser.add_argument("--data", type=Path, help="a folder with insurance/ in it")
    arguments = parser.parse_args()
    warm_up()
    for name in list(benchmarks)[:-1] if "all" in arguments.names else arguments.names:
        benchmarks[name](arguments.data)
