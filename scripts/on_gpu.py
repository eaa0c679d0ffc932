"""Run the CUDA tests, and time fit, run and "krr" on a GPU against this machine's CPU.

Each timing has a process of its own, and follows a small first call. The whole takes under eight
minutes: a step that outlasts its limit is stopped, and a time on the CPU is then a lower bound.
"""

import argparse
import json
import subprocess
import sys
import time
from importlib.util import find_spec

_SECONDS = 460  # for all the steps together
_STEP_SECONDS = {"tests": 120, "cuda": 60, "cpu": 200}
_TESTS = (
    "tests/runtime/test_cuda.py",
    "tests/shocks/test_global_draws.py",
    "tests/gradients/test_loss.py::test_on_a_gpu",
)
_TEST_MODULES = "pytest", "hypothesis", "matplotlib"
# The size of each job: in the first call, in a trial, and on a GPU. The slowest on a CPU is last.
_JOBS = {"krr": (100, 200, 4_000), "fit": (500, 2_000, 10**6), "run": (1_000, 2_000, 10**6)}


def _time(job: str, device: str, is_trial: bool) -> None:
    """Print when the timed call starts, and then its seconds and its estimate."""
    import torch
    from studies.problems.timing import interacting

    import torchnest as tn

    first, small, large = _JOBS[job]
    for n in (first, small if is_trial else large):
        method = tn.KRR(trials=6) if job == "krr" else "auto"
        estimator = tn.NestedEstimator({"cvar": tn.CVaR(0.99)}, method=method, seed=0).to(device)
        if job == "run":
            simulator = tn.simulators.OptionPortfolio.random(3 if is_trial else 100).to(device)
        else:
            x, y = (each.to(device) for each in interacting(n)[:2])
        if n != first:
            print(time.time(), flush=True)
        started = time.perf_counter()
        result = estimator.run(simulator, n) if job == "run" else estimator.fit(x, y).estimate()
        if device == "cuda":
            torch.cuda.synchronize()
        seconds = time.perf_counter() - started
    cvar = result["cvar"]
    stages = ", ".join(f"{stage} {took:.1f}" for stage, took in result.times.items())
    print(json.dumps([seconds, f"CVaR {cvar.value:.5g} ± {cvar.stderr:.2g} ({stages})"]))


def _timed(job: str, device: str, is_trial: bool, limit: float) -> tuple[float, bool]:
    """Report one job. Return its seconds, or 0 if it gave none, and whether it finished."""
    command = [sys.executable, "-W", "ignore", __file__, "--job", job, device]
    command += ["--trial"] * is_trial
    name = f"{job} of {_JOBS[job][1 if is_trial else 2]:,} on {device}"
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired as stopped:
        seconds = time.time() - float(stopped.stdout.split()[0]) if stopped.stdout else 0
        print(f"{name}: stopped after {seconds:.1f} s")
        return seconds, False
    except subprocess.CalledProcessError:
        print(f"{name}: failed")
        return 0, False
    seconds, estimate = json.loads(done.stdout.splitlines()[-1])
    print(f"{name}: {seconds:.1f} s, {estimate}")
    return seconds, True


def _tests_pass() -> bool:
    if missing := [name for name in _TEST_MODULES if not find_spec(name)]:
        print(f"The CUDA tests need {', '.join(missing)}, which {sys.executable} lacks.")
        return False
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *_TESTS]
    try:
        return not subprocess.run(command, timeout=_STEP_SECONDS["tests"]).returncode
    except subprocess.TimeoutExpired:
        print("The CUDA tests were stopped at their time limit.")
        return False


def _compare(is_trial: bool) -> bool:
    """Do every step, and return whether the tests and the jobs all worked."""
    deadline = time.monotonic() + _SECONDS
    if not find_spec("torch"):
        sys.exit(f"{sys.executable} has no torch; set PYTHON to an interpreter that has.")
    import torch

    if not (is_trial or torch.cuda.is_available()):
        sys.exit(
            f"There is no GPU: torch {torch.__version__} of {sys.executable} finds no CUDA device. "
            "Set PYTHON to another interpreter, or pass --trial to try this command on the CPU."
        )
    gpu = "cpu" if is_trial else "cuda"
    name = "A trial of the CPU" if is_trial else torch.cuda.get_device_name()
    print(f"{name} against {torch.get_num_threads()} CPU threads, with torch {torch.__version__}")

    def timed(job: str, device: str) -> tuple[float, bool]:
        limit = min(_STEP_SECONDS[device], max(deadline - time.monotonic(), 0))
        return _timed(job, device, is_trial, limit)

    is_good = _tests_pass()
    on_gpu = {job: timed(job, gpu) for job in _JOBS}
    for job, (seconds, has_finished) in on_gpu.items():
        on_cpu, is_exact = timed(job, "cpu")
        is_good &= has_finished and on_cpu > 0
        if has_finished and on_cpu:
            print(f"  {job}: {'' if is_exact else 'over '}{on_cpu / seconds:.1f} times as fast")
    return is_good


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/gpu", description=__doc__)
    parser.add_argument("--trial", action="store_true", help="small sizes, with the CPU as the GPU")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    if options.job:
        _time(*options.job, options.trial)
    else:
        sys.exit(not _compare(options.trial))
