"""A checkpoint of an earlier version keeps every paid sample, and goes on by today's rules."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from toys import Controlled, Linear, claims, frequency

import torchnest as tn
from torchnest.samples import pooled
from torchnest.simulators import from_function

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = tn.Auto(trials=1)


@pytest.fixture
def copy(tmp_path):
    return lambda name: shutil.copytree(FIXTURES / name, tmp_path / "run")


def run(simulator, budget, folder, method=QUICK, **settings):
    estimator = tn.NestedEstimator({"cvar": tn.CVaR(0.95)}, method=method)
    return estimator.run(simulator, budget, checkpoint=folder, **settings), estimator.samples


def stored(folder):
    """The x and y of each block, in the format of a release or in today's."""
    files = [torch.load(path) for path in folder.glob("block-*.pt")]
    return [each["block"] | each["block"]["outputs"] if "block" in each else each for each in files]


def assert_kept(blocks, samples):
    samples = pooled(samples)
    for block in blocks:
        for x, y in zip(block["x"], block["y"], strict=True):
            assert torch.isin(y, samples.y[(samples.x == x).all(1)]).all()


def without_focused_rounds(folder):
    for path in folder.glob("block-*x*-*.pt"):
        path.unlink()
    return folder


def noting(seeds):
    def inner(scenario, seed):
        seeds.append(seed)
        return claims(scenario, seed)

    return from_function(inner, frequency)


def test_a_finished_folder_is_only_read(copy):
    folder = copy("checkpoint-v1")
    files = {path: path.read_bytes() for path in folder.iterdir()}
    estimator, simulator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard"), Linear()
    result = estimator.run(simulator, 40, inner=2, block=20, checkpoint=folder)
    assert simulator.drawn <= 40  # which are replayed
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())["checkpoint"]
    assert result["mean"].value == pytest.approx(expected)
    assert {path: path.read_bytes() for path in folder.glob("*.pt")} == files
    with pytest.raises(ValueError, match="budget=40, and can grow"):
        estimator.run(simulator, 30, inner=2, checkpoint=folder)


def test_a_folder_with_a_pilot_needs_no_new_block(copy):
    folder = copy("v1/checkpoint")
    expected = json.loads((FIXTURES / "v1" / "expected.json").read_text())["checkpoint"]
    result, samples = run(Controlled(noise=20.0), 400, folder)
    assert {"m": result.m, "y": samples.y.sum().item()} == pytest.approx(expected)
    assert "the checkpoint's blocks hold no draws" in repr(result)
    assert len(stored(folder)) == 5


def test_a_finished_folder_with_focused_rounds_needs_no_new_block(copy):
    folder = copy("checkpoint-v4")
    with pytest.raises(ValueError, match="has focused rounds"):
        run(Linear(), 240, folder, "standard", inner=2)
    result, samples = run(Linear(), 240, folder, inner=2)
    assert (result.focused, len(stored(folder))) == (78, 3)
    assert samples.focused.y.sum().item() == pytest.approx(279.28864956)


@pytest.mark.parametrize(
    ("name", "simulator", "budget"),
    [
        ("checkpoint", Linear(), 1200),
        ("checkpoint-function", from_function(claims, frequency), 800),
    ],
)
def test_a_run_that_was_stopped_in_a_focused_round_keeps_all_its_samples(
    name, simulator, budget, copy
):
    folder = copy(f"4763fc0/{name}")
    blocks = stored(folder)
    expected = json.loads((FIXTURES / "4763fc0" / "expected.json").read_text())[name]
    paid = sum(block["y"].sum().item() for block in blocks)
    assert paid == pytest.approx(expected["plain"]["y"] + expected["focused"]["y"])
    result, samples = run(simulator, budget, folder)
    assert_kept(blocks, samples)
    assert budget - 10 < result.spent <= budget
    assert result.focused >= expected["focused"]["rows"]
    assert run(simulator, budget, folder)[0] == result


def test_a_simulator_that_has_changed_in_the_tail_is_refused(copy, tmp_path):
    class Capped(Linear):
        def inner(self, x, m, generator):
            return super().inner(x, m, generator).clip(max=5)

    with pytest.raises(ValueError, match="another simulator"):
        run(Capped(), 1200, copy("4763fc0/checkpoint"))
    folder = shutil.copytree(FIXTURES / "4763fc0/checkpoint-function", tmp_path / "function")
    with pytest.raises(ValueError, match="another simulator"):
        run(from_function(lambda x, seed: min(claims(x, seed), 20), frequency), 800, folder)


def test_a_round_that_cannot_be_weighted_is_named(copy):
    folder = copy("4763fc0/checkpoint")
    (folder / "round-360+240.pt").write_bytes(b"")
    with pytest.raises(ValueError, match=r"lost its round-360\+"):
        run(Linear(), 1200, folder)


def test_it_resumes_after_a_second_interruption(copy, tmp_path):
    folder = without_focused_rounds(copy("4763fc0/checkpoint"))
    blocks = stored(folder)
    expected, _ = run(Linear(), 2000, shutil.copytree(folder, tmp_path / "alone"))
    with pytest.raises(RuntimeError):
        run(Linear(fail_after=1200), 2000, folder)
    assert len(stored(folder)) > len(blocks)
    result, samples = run(Linear(), 2000, folder)
    assert result == expected
    assert_kept(blocks, samples)


@pytest.mark.parametrize("lost", ["1-*", "0-0-*", "1-2-*", "2-2-*", "[01]-*"])
def test_gaps_and_damage_lose_nothing_else_and_no_seed_comes_twice(lost, copy):
    folder = without_focused_rounds(copy("4763fc0/checkpoint-function"))
    first, *others = sorted(folder.glob(f"block-{lost}"))
    for path in [first, *others]:
        path.unlink()
    blocks, seeds = stored(folder), []
    first.write_bytes(b"damaged")
    result, samples = run(noting(seeds), 800, folder)
    assert_kept(blocks, samples)
    assert 790 < result.spent <= 800
    paid = sum(block["y"].numel() for block in blocks)
    new = seeds[paid + result.probed - result.spent :]
    assert not set(new) & set(tn.simulators._function.sample_seeds(2, 0, 800))


def test_an_inherited_block_that_is_damaged_later_costs_no_other(copy):
    folder = copy("checkpoint-v1")
    run(Linear(), 400, folder, "standard", inner=2)
    (folder / "block-0-0-10x2.pt").unlink()
    blocks = stored(folder)
    result, samples = run(Linear(), 400, folder, "standard", inner=2)
    assert_kept(blocks, samples)
    assert result.n == len(samples.x.unique(dim=0))


def test_an_inherited_failure_is_tried_again_without_skip(copy):
    folder = copy("checkpoint-v1")
    blocks = stored(folder)
    block = torch.load(path := folder / "block-1-0-10x2.pt")
    block["y"][3] = torch.nan
    torch.save(block | {"failure": "ValueError: NaN"}, path)
    assert run(Linear(), 40, folder, "standard", inner=2, on_failure="skip")[0].n == 19
    assert_kept(blocks, run(Linear(), 40, folder, "standard", inner=2)[1])


def test_a_damaged_last_block_of_the_pilot_does_not_pass_for_another_simulator(copy):
    folder = copy("4763fc0/checkpoint-function")
    (folder / "block-2-2-12x3.pt").unlink()
    blocks = stored(folder)
    (folder / "block-2-2-12x3.pt").write_bytes(b"")
    assert_kept(blocks, run(noting([]), 800, folder)[1])
