"""What a folder of blocks goes on to, and what it refuses."""

import dataclasses
import datetime
import errno
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pytest
import torch
from toys import Linear

import torchnest as tn
from torchnest.samples import pooled

BLOCK = 100


def run(simulator, folder, budget=400, method="standard", **settings):
    estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=0)
    return estimator.run(simulator, budget, checkpoint=folder, block=BLOCK, **settings), estimator


class Shifted(Linear):
    def __init__(self, setting, read):
        super().__init__()
        self.setting, self.read = setting, read

    def inner(self, x, m, generator):
        return super().inner(x, m, generator) + float(self.read(self.setting))


def deep(value):
    return value if isinstance(value, int) else deep(value["a"])


SETTINGS = {
    "date": (lambda k: datetime.date(2030, 1, k), lambda date: date.day),
    "decimal": (Decimal, float),
    "set": (lambda k: {k}, sum),
    "closure": (lambda k: lambda: k, lambda function: function()),
    "dictionary": (lambda k: {"a": {"a": {"a": {"a": {"a": {"a": k}}}}}}, deep),
    "bfloat16": (lambda k: torch.tensor(k, dtype=torch.bfloat16), float),
    "sparse": (lambda k: torch.tensor([0, k]).to_sparse(), torch.sum),
}


@pytest.mark.parametrize("kind", SETTINGS)
def test_a_change_of_any_kind_is_refused(kind, tmp_path):
    make, read = SETTINGS[kind]
    result, _ = run(Shifted(make(1), read), tmp_path)
    for budget in (400, 800):
        with pytest.raises(ValueError, match="another simulator"):
            run(Shifted(make(2), read), tmp_path, budget)
    assert run(Shifted(make(1), read), tmp_path)[0] == result


@pytest.mark.parametrize("side", [1, -1])
def test_a_changed_cap_or_floor_is_refused(side, tmp_path):
    def limited(limit):
        def inner(x, seed):
            return side * min(x[0] + 0.3 * np.random.default_rng(seed).normal(), limit)

        return tn.simulators.from_function(inner, lambda rng: rng.normal())

    estimator = tn.NestedEstimator({"cvar": tn.CVaR(0.9)}, method="standard", seed=0)
    estimator.run(limited(1.8), 200, inner=2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another simulator"):
        estimator.run(limited(100), 200, inner=2, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("side", "is_seen", "block"), [(1, False, 100), (-1, False, None), (-1, True, 200)]
)
def test_a_change_that_only_focused_blocks_show_is_refused(side, is_seen, block, tmp_path):
    def kinked(slope, start=np.inf):
        def read(x):
            return side * slope * (side * x.sum(1, keepdim=True) - start).clamp_min(0).numpy()

        class Kinked(Linear):
            def inner(self, x, m, generator):
                return super().inner(x, m, generator) + read(x)

        simulator = Kinked(0.1)
        simulator.slope = slope * is_seen  # a checkpoint notes attributes, and not closures
        return simulator

    head = tn.VaR(0.5 + 0.499 * side)
    made = tn.NestedEstimator({"var": head}, method=tn.Auto(trials=1, learn_controls=False), seed=0)
    made.run(kinked(0), 2000, checkpoint=tmp_path, block=block)
    start = (side * made.samples.x.sum(1)).max()
    assert (side * made.samples.focused.x.sum(1) > start).any()
    with pytest.raises(ValueError, match="another simulator"):
        made.run(kinked(1, start), 2000, checkpoint=tmp_path, block=block)


def test_blocks_that_all_have_failures_are_checked_too(tmp_path):
    class Holed(Linear):
        def inner(self, x, m, generator):
            return np.where(x[:, :1] > 0.5, np.nan, super().inner(x, m, generator))

    result, _ = run(Holed(), tmp_path, inner=2, on_failure="skip")
    assert run(Holed(), tmp_path, inner=2, on_failure="skip")[0] == result
    with pytest.raises(ValueError, match="another simulator"):
        run(Holed(noise=2), tmp_path, inner=2, on_failure="skip")


def test_another_processors_rounding_is_allowed(tmp_path):
    def scaled(factor):
        return tn.simulators.from_function(lambda x, seed: factor * (x[0] + seed), np.r_[:80])

    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
    results = [estimator.run(scaled(k), 80, inner=1, checkpoint=tmp_path) for k in (1, 1 + 1e-9)]
    assert results[0] == results[1]


def test_a_rare_loss_that_ignores_its_seed_is_not_taken_for_another_simulator(tmp_path):
    rare = tn.simulators.from_function(lambda x, seed: next(losses), np.r_[:80])
    losses = iter([0.0] * 20 + [5.0] + [0.0] * 1000)
    run(rare, tmp_path)
    with pytest.warns(tn.DataWarning, match="could not be checked"):
        run(rare, tmp_path)


def test_a_change_that_moves_no_sample_is_noted(tmp_path):
    result, _ = run(Shifted("a", len), tmp_path)
    again, _ = run(Shifted("b", len), tmp_path)
    assert again["var"] == result["var"]
    assert "differs from the checkpoint's in setting" in again.diagnostics.notes[0]


def test_a_simulator_that_cannot_repeat_itself_resumes_with_a_warning(tmp_path):
    class Unseeded(Linear):
        def inner(self, x, m, generator):
            return x[:, :1].numpy() + np.random.default_rng().normal(size=(len(x), m))

    result, _ = run(Unseeded(), tmp_path)
    with pytest.warns(tn.DataWarning, match="could not be checked"):
        assert run(Unseeded(), tmp_path)[0]["var"] == result["var"]
    with pytest.raises(ValueError, match="another simulator, which differs in noise"):
        run(Unseeded(noise=2.0), tmp_path)


@pytest.mark.parametrize("holder", [np.float64, np.int64, np.atleast_1d, lambda k: {"k": [k]}])
def test_a_changed_setting_of_such_a_simulator_is_refused_whatever_holds_it(holder, tmp_path):
    @dataclasses.dataclass(slots=True)
    class Unseeded:
        setting: object

        def outer(self, n, generator):
            return torch.randn(n, 1, generator=generator)

        def inner(self, x, m, generator):
            return x.numpy() + np.random.default_rng().normal(size=(len(x), m))

    run(Unseeded(holder(0)), tmp_path)
    with pytest.raises(ValueError, match="another simulator, which differs in setting"):
        run(Unseeded(holder(10)), tmp_path)


def test_a_change_in_the_tail_of_an_input_is_refused(tmp_path):
    class Cliff:
        def __init__(self, slope):
            self.settings = {"slope": slope}

        def outer(self, n, generator):
            return torch.randn(n, 3, generator=generator)

        def inner(self, x, m, generator):
            cliff = self.settings["slope"] * (x[:, 2:] - 2.5).relu()
            return x[:, :1] + cliff + torch.randn(len(x), m, generator=generator)

    for seed in range(6):
        settings = {"inner": 2, "checkpoint": tmp_path / str(seed)}
        estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method="regression", seed=seed)
        estimator.run(Cliff(0), 2000, **settings)
        with pytest.raises(ValueError, match="another simulator"):
            estimator.run(Cliff(30), 2000, **settings)


def test_global_draws_on_threads_resume_with_that_warning(tmp_path):
    simulator = tn.simulators.from_function(lambda x, seed: np.random.normal(x[0]), np.r_[:80])
    with ThreadPoolExecutor(2) as pool:
        result, _ = run(simulator, tmp_path, executor=pool)
    with pytest.warns(tn.DataWarning, match="could not be checked"):
        assert run(simulator, tmp_path)[0]["var"] == result["var"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"budget": 800}, "budget=1000, and can grow, but this run has budget=800"),
        ({"inner": 8}, "inner=4, but this run has inner=8"),
        ({"antithetic": False}, "antithetic=True, but this run has antithetic=False"),
    ],
)
def test_a_refusal_counts_both_samples_of_a_pair(change, reason, tmp_path):
    settings = {"budget": 1000, "inner": 4, "antithetic": True}
    run(Linear(), tmp_path, **settings)
    with pytest.raises(ValueError, match=reason):
        run(Linear(), tmp_path, **settings | change)


def test_a_folder_in_use_is_refused(tmp_path):
    def second_run(_):
        with pytest.raises(ValueError, match="in use by another run"):
            run(Linear(), tmp_path)
        return 0

    result, _ = run(Shifted(None, second_run), tmp_path)
    assert run(Shifted(None, bool), tmp_path)[0]["var"] == result["var"]


def test_a_lock_that_cannot_be_taken_is_refused_unless_the_folder_is_read_only(
    tmp_path, monkeypatch
):
    def denied(lock):
        raise PermissionError(errno.EACCES, "Permission denied")

    result, _ = run(Linear(), tmp_path)
    monkeypatch.setattr("filelock.FileLock.acquire", denied)
    with pytest.raises(ValueError, match="cannot be taken"):
        run(Linear(), tmp_path)
    monkeypatch.setattr("os.access", lambda *_: False)
    monkeypatch.setattr("torchnest._runtime.files.write", pytest.fail)
    assert run(Linear(), tmp_path)[0] == result


@pytest.mark.parametrize("method", ["standard", tn.Auto(trials=1, learn_controls=False)], ids=str)
def test_a_larger_budget_pays_for_the_difference(method, tmp_path):
    first, before = run(Linear(), tmp_path, 1000, method)
    simulator = Linear()
    second, after = run(simulator, tmp_path, 3000, method)
    assert (
        0 < simulator.drawn - (second.spent - first.spent) <= 2 * BLOCK
    )  # those that are replayed
    assert second.spent > 2980
    assert torch.isin(pooled(before.samples).y, pooled(after.samples).y).all()
    assert second["var"].stderr < first["var"].stderr

    simulator = Linear()
    assert [run(simulator, tmp_path, b, method)[0] for b in (1000, 3000)] == [first, second]
    assert simulator.drawn <= 4 * BLOCK


def test_a_tighter_tolerance_pays_for_the_difference(tmp_path):
    loose, _ = run(Linear(0.1), tmp_path / "a", 10**5, inner=2, tolerance=0.15)
    simulator = Linear(0.1)
    tight, _ = run(simulator, tmp_path / "a", 10**5, inner=2, tolerance=0.09)
    assert 0 < simulator.drawn - (tight.spent - loose.spent) <= 2 * BLOCK < tight.spent / 2
    assert tight == run(Linear(0.1), tmp_path / "b", 10**5, inner=2, tolerance=0.09)[0]


def test_a_tolerance_goes_on_from_a_budget(tmp_path):
    first, _ = run(Linear(0.1), tmp_path, 2000, inner=2)
    simulator = Linear(0.1)
    second, _ = run(simulator, tmp_path, 10**5, inner=2, tolerance=0.08)
    assert 0 < simulator.drawn - (second.spent - first.spent) <= 2 * BLOCK
    assert second["var"].interval[1] < 1.08 * second["var"].value
