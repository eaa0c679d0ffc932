import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pytest
import torch
from toys import Fatal, Linear

import torchnest as tn
from torchnest.samples import pooled
from torchnest.sampling.executors import Workers
from torchnest.sampling.policy import MoreSamples, NewScenarios, fill
from torchnest.sampling.sampler import Sampler
from torchnest.sampling.simulation import Simulation


def estimator(seed=0, method="auto"):
    return tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=seed)


@pytest.fixture(scope="module")
def expected():
    return estimator().run(Linear(), 1000)


def test_any_executor_gives_the_same_result():
    forked = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    results = []
    for executor in (ThreadPoolExecutor(1), ThreadPoolExecutor(3), forked):
        with executor:
            results.append(estimator().run(Linear(), 1000, executor=executor))
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("fail_after", [100, 700])
def test_a_failed_run_keeps_its_samples_and_resumes(error, fail_after, expected, tmp_path):
    failing, first = Linear(fail_after=fail_after, error=error), estimator()
    with pytest.raises(error):
        first.run(failing, 1000, checkpoint=tmp_path)
    assert pooled(first.samples).counts.sum() == failing.drawn - expected.probed
    mended = Linear()
    assert estimator(seed=None).run(mended, 1000, checkpoint=tmp_path) == expected
    replayed = mended.drawn - (expected.spent - failing.drawn)
    assert 0 < replayed <= 6 * 100  # six blocks, as an attribute has changed


def test_a_killed_run_resumes(expected, tmp_path):
    folder, simulator = tmp_path / "run", Fatal(tmp_path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        job = pool.submit(estimator().run, simulator, 1000, checkpoint=folder)
        assert isinstance(job.exception(), BrokenProcessPool)
    assert len(list(folder.glob("block-*.pt"))) == 3
    assert estimator().run(simulator, 1000, checkpoint=folder) == expected


def test_a_full_disk_and_a_damaged_block(expected, tmp_path, monkeypatch):
    def fsync(descriptor, calls=iter(range(100))):  # noqa: B008
        if next(calls) > 8:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", fsync)
        estimator().run(Linear(), 1000, checkpoint=tmp_path)
    assert not list(tmp_path.glob(".*"))
    block = max(tmp_path.glob("block-*.pt"))
    block.write_bytes(block.read_bytes()[:200])
    simulator = Linear()
    assert estimator().run(simulator, 1000, checkpoint=tmp_path) == expected
    drawn = simulator.drawn
    assert estimator().run(simulator, 1000, checkpoint=tmp_path) == expected
    assert simulator.drawn - 2 * 100 < drawn < 1000  # two blocks are drawn again, as a check


def test_a_checkpoint_of_other_settings_is_refused(tmp_path):
    estimator(method="standard").run(Linear(), 500, checkpoint=tmp_path)
    edited = Linear()
    edited.inner = lambda x, m, generator: x[:, :1].expand(-1, m)
    for seed, simulator, budget, reason in [
        (0, edited, 500, "another simulator, which differs in inner"),
        (1, Linear(), 500, "seed=0"),
        (0, Linear(), 499, "budget=500"),
        (0, Linear(noise=1.01), 500, "another simulator.*noise"),
        (0, tn.simulators.Newsvendor(2), 500, "another simulator.*class"),
    ]:
        with pytest.raises(ValueError, match=reason):
            estimator(seed, "standard").run(simulator, budget, checkpoint=tmp_path)
    settings = torch.load(tmp_path / "settings.pt")
    torch.save(settings | {"version": 99}, tmp_path / "settings.pt")
    with pytest.raises(ValueError, match="version 99"):
        estimator(method="standard").run(Linear(), 500, checkpoint=tmp_path)


def test_samples_outlive_a_failed_fit():
    failing = estimator(method=tn.Regression(features=lambda x: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        failing.run(Linear(), 500)
    rescued = estimator(method="standard").fit(failing.samples.x, failing.samples.y).estimate()
    assert rescued == estimator(method="standard").run(Linear(), 500, inner=5)


def test_blocks_that_finished_elsewhere_outlive_an_error():
    failing, first = Linear(fail_after=200), estimator(method="standard")
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="simulator failed"):
        first.run(failing, 1000, executor=pool)
    assert first.samples.counts.sum() == failing.drawn - 36  # which the probe took


@pytest.mark.parametrize(("fail_after", "is_larger"), [(50, False), (800, True)])
def test_a_failed_run_displaces_earlier_samples_only_with_more(fail_after, is_larger):
    made = estimator(method="standard")
    made.run(Linear(), 500)
    before, failing = made.samples, Linear(fail_after=fail_after, error=KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        made.run(failing, 1000)
    drawn = caught.value.samples
    assert drawn.counts.sum() == failing.drawn - 36
    assert torch.equal(made.samples.y, (drawn if is_larger else before).y)
    assert ("attribute samples" in str(getattr(caught.value, "__notes__", ""))) != is_larger


def test_a_policy_sees_each_request_filled_before_its_next():
    simulator, seen = Linear(), []
    simulation = Simulation(simulator, 0, torch.device("cpu"))
    sampler = Sampler(simulation, Workers(None, simulation), simulation.device, block=12)

    def policy():
        for request in (NewScenarios(10, 2, expected_m=3), MoreSamples(3), MoreSamples(1)):
            yield request
            seen.append(sampler.samples())
        yield from fill(sampler, 41, 2)

    sampler.spend(policy(), stage=41)
    assert [samples.y.shape for samples in seen] == [(10, 2), (10, 3), (10, 3)]
    assert torch.equal(sampler.samples().y[:10, :2], seen[0].y)
    assert sampler.samples().counts.tolist() == [3] * 10 + [2] * 5
    assert simulator.drawn == sampler.spent == 40
