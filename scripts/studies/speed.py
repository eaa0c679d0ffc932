"""Time and memory, beside other libraries on the same data. Run it on an idle machine.

small       n = 2,000, against exact kernel methods
medium      n = 20,000, against Nystroem + RidgeCV
insurance   the same on the insurance data, which --data holds
scaling     n = 100,000 and 1,000,000, with peak memory
simulation  the portfolio's inner samples, against NumPy
run         the time that run takes beyond the simulator's, and its memory on long, wide paths
calls       the processor time of run and of fit, to compare with another release
operations  the calls, tensor operations and waits for a GPU of the README's run
parallel    a simulator of 100 ms a sample, on 64 threads
shared      two jobs at once, against one
krr         "krr" with its interval at n = 2,000 and 4,000, and its exact score at the chosen point
krr_large   "krr" at n = 20,000, and at rank 256 at n = 1,000,000, with peak memory; not in "all"
proxy       the proxy's processor time for one row, and for 1,000,000 against predict
huge        n = 10,000,000 of 10 inputs, with peak memory; it takes minutes, and is not in "all"

"Error" is the mean relative error of the five heads, against the exact f on the same scenarios.
"""

import argparse
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from threading import Barrier
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import torchnest as tn
from studies import problems
from studies.harness import peers
from studies.harness.operations import counting
from studies.problems import everyday
from studies.problems.base import head_values
from studies.problems.timing import DATA, Data, LongPaths, Slow, SoldPut, interacting

T = TypeVar("T")


def _timed(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """The function's result, and the seconds that it took."""
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def _median_of_three(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    """As ``_timed``, for the middle one of three calls."""
    return sorted((_timed(function, *args) for _ in range(3)), key=lambda call: call[1])[1]


def _in_new_process(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    """The function's result from a process of its own, and that process's peak memory in GiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, *args).result()


def _with_peak_memory(function: Callable[..., T], *args: Any) -> tuple[T, float]:
    result = function(*args)
    status = Path("/proc/self/status").read_text().splitlines()  # so this needs Linux
    peak = next(line for line in status if "VmHWM" in line)
    return result, int(peak.split()[1]) / 2**20


def _warm_up() -> None:
    """Make a small fit, so that no timing includes an import."""
    warnings.simplefilter("ignore")
    _estimate(interacting(200))


def _estimate(data: Data, method: str | tn.KRR = "auto") -> tn.Result:
    return tn.NestedEstimator(data.heads, method=method, seed=0).fit(data.x, data.y).estimate()


def _error(values: Mapping[str, float], data: Data) -> float:
    """The mean relative error of the heads."""
    exact = head_values(data.heads, data.f)
    return statistics.mean(abs(values[name] / exact[name] - 1) for name in exact)


def _describe(result: tn.Result, seconds: float, data: Data) -> str:
    stages = ", ".join(f"{stage} {value:.2f}" for stage, value in result.times.items())
    error = _error({name: estimate.value for name, estimate in result.items()}, data)
    rank = result.hyperparameters["var"]["rank"]
    return f"{seconds:.2f} s ({stages}), rank {rank}, error {error:.2%}"


def against_peers(n: int, *rivals: peers.Peer) -> None:
    for problem, make in DATA.items():
        data = make(n)
        result, seconds = _median_of_three(_estimate, data)
        print(f"{problem}, n = {n:,}\n  torchnest: {_describe(result, seconds, data)}")
        for rival in rivals:
            predict, fitting = _timed(rival, data.x.numpy(), data.y.mean(1).numpy())
            fitted, predicting = _timed(predict, data.x.numpy())
            error = _error(head_values(data.heads, torch.as_tensor(fitted)), data)
            theirs, name = fitting + predicting, rival.__name__
            print(f"  {name}: {theirs:.1f} s, {theirs / seconds:.1f} ×, error {error:.2%}")


def insurance(folder: Path | None) -> None:
    if folder is None:
        print("insurance: skipped, as no --data was given")
        return

    def read(name: str) -> np.ndarray:
        return np.loadtxt(folder / "insurance" / f"{name}.csv", delimiter=",", skiprows=1)[:, 1:]

    def mean_error(predict: Callable[[np.ndarray], Any], part: str) -> float:
        loss = 1 - read(f"{part}_result")[:, 0]
        return np.abs(np.asarray(predict(read(f"{part}_input"))) - loss).mean()

    def errors(predict: Callable[[np.ndarray], Any]) -> str:
        return ", ".join(f"{k} {mean_error(predict, k):.4f}" for k in ("validation", "nested"))

    x, y = read("train_input_reconstructed"), 1 - read("train_result")[:, 0]
    print("insurance (reconstructed inputs), mean absolute errors")
    for seed in range(5):
        estimator = tn.NestedEstimator(problems.five_heads(0.5, 0.995), seed=seed)
        seconds = _timed(estimator.fit, x, y)[1] + _timed(estimator.estimate)[1]
        print(f"  torchnest, seed {seed}: {seconds:.1f} s, {errors(estimator.predict)}")
    predict, seconds = _timed(peers.nystroem, x, y)
    print(f"  nystroem: {seconds + _timed(predict, x)[1]:.1f} s, {errors(predict)}")


def _at_scale(problem: str, n: int) -> tuple[float, str]:
    _warm_up()
    data = DATA[problem](n)
    result, seconds = _median_of_three(_estimate, data)
    return seconds, _describe(result, seconds, data)


def scaling() -> None:
    for problem in DATA:
        first = None
        for n in (10**5, 10**6):
            (seconds, line), peak = _in_new_process(_at_scale, problem, n)
            first = first or seconds
            growth = seconds / first
            print(f"{problem}, n = {n:,}: {line}, {growth:.1f} × the first, peak {peak:.2f} GiB")


def _huge(n: int, d: int, m: int) -> tuple[str, float]:
    """A line that describes the fit, and the size of its data in GiB."""
    _warm_up()
    data = interacting(n, d, m)
    result, seconds = _timed(_estimate, data)
    exact = head_values(data.heads, data.f)
    gaps = ", ".join(f"{k} {(e.value - exact[k]) / e.stderr:+.1f}" for k, e in result.items())
    line = f"{_describe(result, seconds, data)} (in standard errors: {gaps})"
    size = (data.x.nbytes + data.y.nbytes) / 2**30
    return f"{line}, warnings {result.diagnostics.warnings}", size


def huge() -> None:
    n, d, m = 10**7, 10, 2
    (line, size), peak = _in_new_process(_huge, n, d, m)
    print(f"interacting, n = {n:,}, {d} inputs, m = {m}: {line}")
    print(f"  peak {peak:.2f} GiB, or {peak - size:.2f} beyond the data")


def _rough(n: int) -> Data:
    """Samples of the paper's test function at its roughest."""
    simulator, generator = (
        tn.simulators.MaternFunction(10, nu=0.5),
        torch.Generator().manual_seed(0),
    )
    x = simulator.outer(n, generator)
    f = simulator.conditional_mean(x)
    return Data(
        x, simulator.inner(x, 5, generator), f, problems.five_heads(f.median().item(), 0.99)
    )


def krr() -> None:
    """It uses only the public interface, so the ratios come from running it on another release."""
    _estimate(interacting(200), "krr")
    for problem, make in {"portfolio": DATA["portfolio"], "rough": _rough}.items():
        for n in (2_000, 4_000):
            data = make(n)
            result, seconds = _timed(_estimate, data, "krr")
            print(f"{problem}, n = {n:,}: {seconds:.1f} s")
            for name, head in data.heads.items():
                score = tn.tuning.CrossValidation(data.x, data.y, head)
                print(f"  {name}: exact score {score(**result.hyperparameters[name]):.6g}")


def _krr_large(n: int, rank: int | None) -> str:
    _warm_up()
    data = DATA["portfolio"](n)
    data = data._replace(heads={"excess": data.heads["excess"]})  # which has a score of its own
    result, seconds = _timed(_estimate, data, tn.KRR(rank=rank))
    error = _error({"excess": result["excess"].value}, data)
    return f"{seconds:.0f} s, of which {result.times['tune']:.0f} to tune, error {error:.2%}"


def krr_large() -> None:
    for n, rank in [(20_000, None), (10**6, 256)]:
        line, peak = _in_new_process(_krr_large, n, rank)
        print(f"portfolio, n = {n:,}, rank {rank or n:,}: {line}, peak {peak:.2f} GiB")


def _processor_time(function: Callable[[Tensor], Tensor], x: Tensor, calls: int) -> float:
    """The seconds of processor time for one call, as the median of three sets of ``calls``."""
    seconds = []
    for _ in range(3):
        started = time.process_time()
        for _ in range(calls):
            function(x)
        seconds.append((time.process_time() - started) / calls)
    return statistics.median(seconds)


def proxy() -> None:
    data = interacting(2_000)  # on the portfolio, the default fit needs no kernel
    generator = torch.Generator().manual_seed(0)
    many = data.x[torch.randint(len(data.x), (10**6,), generator=generator)] * 1.001
    given: dict[str, Any] = {"lengthscale": data.x.std(0).norm().item(), "regularization": 1e-5}
    methods: dict[str, Any] = {
        "auto": "auto",
        "krr, ν = 2.5, rank 256": tn.KRR(nu=2.5, rank=256, **given),
        "krr, ν = 1.3, rank 256": tn.KRR(nu=1.3, rank=256, **given),
        "krr, ν = 1.3, exact": tn.KRR(nu=1.3, **given),
        "regression": "regression",
    }
    print(f"interacting, n = 2,000, {data.x.shape[1]} inputs")
    for name, method in methods.items():
        estimator = tn.NestedEstimator(data.heads, method=method, seed=0).fit(data.x, data.y)
        module = estimator.proxy()
        one = _processor_time(module, many[:1], calls=200)
        x = many[: 10**5] if "exact" in name else many  # all the rows would take minutes
        ours, theirs = (_processor_time(each, x, calls=1) for each in (module, estimator.predict))
        print(
            f"  {name}: {1000 * one:.3f} ms for one row, "
            f"{ours:.2f} s for {len(x):,}, where predict takes {theirs:.2f} s"
        )


def _simulate(budget: int) -> None:
    portfolio, generator = problems.portfolio(100).simulator, torch.Generator().manual_seed(0)
    portfolio.inner(portfolio.outer(2_000, generator), budget // 2_000, generator)


def simulation() -> None:
    portfolio, generator = problems.portfolio(100).simulator, torch.Generator().manual_seed(0)
    x, rng = portfolio.outer(2_000, generator), np.random.default_rng(0)
    print("portfolio, 100 assets, 10,000 inner samples")
    for name, draw in {
        "torchnest": lambda: portfolio.inner(x, 5, generator),
        "with controls": lambda: portfolio.inner_with_controls(x, 5, generator)[0],
        "NumPy": lambda: torch.from_numpy(peers.numpy_portfolio(portfolio, x.numpy(), 5, rng)),
    }.items():
        y, seconds = _median_of_three(draw)
        noise = y - portfolio.conditional_mean(x)[:, None]
        print(f"  {name}: {seconds:.2f} s, noise {noise.mean():.0f} ± {noise.std():.0f}")
    for budget in (10_000, 100_000):
        _, peak = _in_new_process(_simulate, budget)
        print(f"  peak memory for {budget:,} samples: {peak:.2f} GiB")


class _TimedSimulator:
    """Wraps a simulator, hides its controls, and adds up the seconds in each of its methods."""

    def __init__(self, simulator: Any) -> None:
        self.simulator = simulator
        self.seconds = {"outer": 0.0, "inner": 0.0}
        self.calls = {"outer": 0, "inner": 0}

    def _call(self, name: str, *args: Any) -> Tensor:
        result, seconds = _timed(getattr(self.simulator, name), *args)
        self.seconds[name] += seconds
        self.calls[name] += 1
        return result

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return self._call("outer", n, generator)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self._call("inner", x, m, generator)


def _run_times(learns: bool) -> tuple[np.ndarray, float]:
    """The seconds of seven runs without their calls of ``outer``, and the median in ``inner``."""
    portfolio, heads, _ = problems.portfolio(10)
    method = tn.Auto(controls=False, learn_controls=learns)
    totals, inners = [], []
    for seed in range(7):
        simulator = _TimedSimulator(portfolio)
        estimator = tn.NestedEstimator(heads, method=method, seed=seed)
        totals.append(_timed(estimator.run, simulator, 10_000)[1] - simulator.seconds["outer"])
        inners.append(simulator.seconds["inner"])
    return np.array(totals), statistics.median(inners)


def _long_paths(budget: int, learns: bool) -> float | None:
    method = tn.Auto(learn_controls=learns)
    estimator = tn.NestedEstimator({"var": tn.VaR(0.99)}, method=method, seed=0)
    return estimator.run(LongPaths(), budget).diagnostics.noise_removed


def run() -> None:
    print("portfolio, 30 inputs, 10,000 inner samples, five heads: the median of seven runs")
    times = {learns: _run_times(learns) for learns in (False, True)}
    # Recording its draws slows ``inner``, and that time counts as ours. So the simulator's own time
    # is taken from the runs that learn no control, and record nothing.
    _, unrecorded = times[False]
    for learns, (totals, inner) in times.items():
        own = totals - unrecorded
        print(
            f"  learn_controls={learns}: {np.median(own):.1f} s of our own ({min(own):.1f} to "
            f"{max(own):.1f}), of which {inner - unrecorded:.1f} s within inner"
        )
    print("100 assets, 250 steps")
    for budget, learns in [(10_000, False), (10_000, True), (100_000, True)]:
        removed, peak = _in_new_process(_long_paths, budget, learns)
        print(f"  budget {budget:,}, noise removed {removed}: {peak:.2f} GiB")


def calls() -> None:
    """It uses only the public interface, so the ratios come from running it on another release."""

    def report(name: str, call: Callable[[int], object], count: int = 3) -> None:
        seconds = []
        for seed in range(count):
            started = time.process_time()
            call(seed)
            seconds.append(time.process_time() - started)
        print(f"{name}: {statistics.median(seconds):.2f} s", flush=True)

    def run(simulator: Any, heads: Mapping[str, tn.Head], budget: int, seed: int) -> None:
        tn.NestedEstimator(heads, method=tn.Auto(controls=False), seed=seed).run(simulator, budget)

    def fit(data: Data, seed: int) -> None:
        tn.NestedEstimator(data.heads, seed=seed).fit(data.x, data.y).estimate()

    torch.set_num_threads(1)
    tails = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}
    run(SoldPut(), tails, 1000, 0)
    for name, make in {"the README's put": SoldPut, **everyday.SIMULATORS}.items():
        report(f"run, {name}", partial(run, make(), tails, 10**4))
    portfolio, heads, _ = problems.portfolio(10)
    for budget, count in {10**4: 3, 10**5: 3, 10**6: 1}.items():
        report(f"run, portfolio, {budget:,}", partial(run, portfolio, heads, budget), count)
    for name, make_data in DATA.items():
        for n in (2_000, 20_000):
            report(f"fit, {name}, {n:,}", partial(fit, make_data(n)))


def operations() -> None:
    simulator = _TimedSimulator(SoldPut())
    estimator = tn.NestedEstimator({"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}, seed=0)
    with counting() as counts:
        estimator.run(simulator, 10_000)
    print(f"the README's run: {simulator.calls['inner']} calls of inner, {dict(counts)}")


def parallel() -> None:
    slow = Slow()
    function = tn.simulators.from_function(slow.sample, lambda rng: rng.normal(size=30))
    print("10,000 inner samples on 64 threads, against the simulator's own time on one")
    for name, simulator in {"protocol": slow, "from_function": function}.items():
        for seed in range(3):
            estimator = tn.NestedEstimator({"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}, seed=seed)
            with ThreadPoolExecutor(64) as pool:
                result, seconds = _timed(estimator.run, simulator, 10_000, executor=pool)
            stages = ", ".join(f"{stage} {value:.1f}" for stage, value in result.times.items())
            speed = result.spent * slow.SECONDS / seconds
            print(f"  {name}, seed {seed}: {seconds:.1f} s ({stages}), {speed:.1f} ×")


def _job(kind: str, n: int, barrier: Barrier) -> float:
    """The seconds of one job, which starts when all jobs have reached the barrier."""
    _warm_up()
    data = interacting(n)
    barrier.wait()
    if kind == "run":
        estimator = tn.NestedEstimator(data.heads, method=tn.Auto(controls=False), seed=0)
        return _timed(estimator.run, problems.portfolio(10).simulator, n)[1]
    return _timed(_estimate, data, tn.KRR(trials=6) if kind == "krr" else "auto")[1]


def shared() -> None:
    context = multiprocessing.get_context("spawn")
    jobs = [("fit", 2_000), ("fit", 20_000), ("run", 10_000), ("krr", 1_000), ("krr", 2_000)]
    with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
        for kind, n in jobs:
            alone, together = (
                max(pool.map(_job, [kind] * k, [n] * k, [manager.Barrier(k)] * k)) for k in (1, 2)
            )
            print(f"{kind}, {n:,}: {alone:.1f} s alone, {together / alone:.1f} × that for two")


def _benchmarks(folder: Path | None = None) -> dict[str, Callable[[], None]]:
    exact_peers = peers.kernel_ridge_search, peers.gaussian_process, peers.himalaya
    others = [scaling, simulation, run, calls, operations, parallel, shared]
    others += [krr, krr_large, proxy, huge]
    return {
        "small": partial(against_peers, 2_000, *exact_peers),
        "medium": partial(against_peers, 20_000, peers.nystroem),
        "insurance": partial(insurance, folder),
    } | {each.__name__: each for each in others}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="+", choices=[*_benchmarks(), "all"])
    parser.add_argument("--data", type=Path, help="a folder with insurance/ in it")


def main(options: argparse.Namespace) -> None:
    benchmarks = _benchmarks(options.data)
    quick = [name for name in benchmarks if name not in ("krr_large", "huge")]
    _warm_up()
    for name in quick if "all" in options.names else options.names:
        benchmarks[name]()
