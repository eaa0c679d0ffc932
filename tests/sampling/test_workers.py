"""Runs on many workers, and runs that are killed."""

import io
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from toys import Linear, Logged, claims, frequency, standard_mean

import torchnest as tn
from torchnest._runtime import progress
from torchnest.sampling.executors import Workers

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join(str(ROOT / folder) for folder in ("examples", "tests"))

QUEUE = """
import torchnest as tn
from simpy_queue import HEADS, simulator

def run(budget, folder, executor=None):
    estimator = tn.NestedEstimator(HEADS, method=tn.Auto(trials=1), seed=0)
    return estimator.run(simulator, budget, executor=executor, checkpoint=folder, block=10)
"""
ON_DASK = """
import sys, distributed

run(400, sys.argv[1], distributed.Client(sys.argv[2]))
"""


def standard(seed=0):
    return tn.NestedEstimator({"var": tn.VaR(0.9)}, method="standard", seed=seed)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def count(folder, pattern="block*"):
    return len(list(folder.glob(pattern)))


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples")
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            yield client


@pytest.mark.xdist_group("dask")
class TestDask:
    def test_a_simulator_is_sent_once(self, client, tmp_path):
        result = standard().run(Logged(tmp_path), 1000, executor=client, block=20)
        assert result == standard().run(Linear(), 1000, block=20)
        assert count(tmp_path, "pickled*") == 1 < count(tmp_path)

    def test_replicate(self, client):
        study = tn.replicate(standard_mean, {"mean": 1}, 4, executor=client)
        assert study == tn.replicate(standard_mean, {"mean": 1}, 4)

    def test_every_finished_block_outlives_a_failure(self, client, tmp_path):
        estimator, folder = standard(), tmp_path / "run"
        with pytest.raises(ValueError, match="NaN"):
            estimator.run(Logged(tmp_path, bad=2.5), 4000, executor=client, checkpoint=folder)
        assert count(folder) == count(tmp_path) - 3 > 0  # the probe's calls are not kept
        assert estimator.samples.counts.sum() > 48 * count(folder)

    def test_a_queue_loses_a_worker_and_is_killed_and_goes_on(self, client, tmp_path):
        folder = tmp_path / "killed"
        command = [sys.executable, "-c", QUEUE + ON_DASK, folder, client.scheduler.address]
        worker, _ = client.run(os.getpid).values()
        with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": PATH}) as first:
            try:
                wait_until(lambda: count(folder) >= 5)
                os.kill(worker, signal.SIGKILL)
                wait_until(lambda: count(folder) >= 20)
            finally:
                first.kill()
        stored = count(folder)

        exec(QUEUE, queue := {})
        queue["run"](400, tmp_path / "alone")
        assert stored < count(tmp_path / "alone")
        assert queue["run"](500, folder, client) == queue["run"](500, tmp_path / "alone")


@pytest.mark.parametrize("simulator", [Linear(), tn.simulators.from_function(claims, frequency)])
def test_the_rounds_of_a_default_run_keep_64_workers_busy(simulator, monkeypatch):
    def counted(workers, function, tasks, keep):
        if function.__name__ == "_probe_and_draw":
            loads = [0] * 64
            for _, job in tasks:
                loads[loads.index(min(loads))] += job.size
            longest.append(max(loads))
        run(workers, function, tasks, keep)

    longest, run = [], Workers.run
    monkeypatch.setattr(Workers, "run", counted)
    method = tn.Auto(trials=1, learn_controls=False)
    estimator = tn.NestedEstimator({"var": tn.VaR(0.99)}, method=method, seed=0)
    with ThreadPoolExecutor(1) as pool:
        result = estimator.run(simulator, 10_000, executor=pool)
    assert result.focused
    assert result.spent / sum(longest) > 56


def test_a_notebooks_simulator_works_in_new_processes():
    cell = """
def inner(scenario, seed):
    return scale * np.random.default_rng(seed).poisson(scenario[0])
import numpy as np
scale = 2
"""
    exec(cell, notebook := {"__name__": "__main__"})
    simulator = tn.simulators.from_function(notebook["inner"], lambda rng: rng.uniform(5, 15))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert standard().run(simulator, 100, executor=pool) == standard().run(simulator, 100)


def test_what_cannot_be_sent_is_named():
    simulator = Linear()
    simulator.stream = (k for k in range(3))
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="ThreadPoolExecutor"):
        standard().run(simulator, 100, executor=pool)


def test_a_killed_command_takes_its_workers_with_it(tmp_path):
    flags = f"--budget 1e6 --head mean --workers 1 --checkpoint {tmp_path}"
    command = [sys.executable, "-m", "torchnest", "run", "toys:claims", "--outer", "toys:frequency"]
    command += flags.split()
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": PATH}) as process:
        try:
            wait_until(lambda: count(tmp_path))
            children = psutil.Process(process.pid).children()
        finally:
            process.kill()
    assert children

    def has_ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, children)))


def test_one_bar_covers_the_budget_and_shows_the_estimate(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_DELAY", 0)
    method = tn.Auto(trials=1, learn_controls=False)
    tn.NestedEstimator({"var": tn.VaR(0.99)}, method=method, seed=0).run(Linear(), 2000, block=100)
    shown = sys.stderr.getvalue()
    counts = [int(count) for count in re.findall(r"(\d+)/2000 \[", shown)]
    assert len(counts) == shown.count("%|")
    assert counts == sorted(counts)
    assert counts[-1] > 1990
    assert 2 < float(re.findall(r"var ≈ ([\d.]+)", shown)[-1]) < 5
