"""Simulators that take no generator, or that take gradients of their own."""

import gc
import re
import runpy
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from scipy.stats import norm

import torchnest as tn
from torchnest._runtime.calls import call

EXAMPLES = Path(__file__).parents[2] / "examples"
GENERATOR = torch.Generator()


def run(simulator, budget=400, method="standard", **options):
    estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method=method, seed=0)
    return estimator.run(simulator, budget, **{"inner": 4} | options), estimator.samples


def annotated(n, source: torch.Generator | None = None):
    return source


@wraps(lambda n: None)
def with_other_arguments(n, generator):
    return generator


@pytest.mark.parametrize(
    "method",
    [
        lambda n, source: source,
        lambda n, generator=None: generator,
        lambda n, rng=None: rng,
        lambda n, generator, /: generator,
        lambda n, *, generator: generator,
        lambda n, steps=5, generator=None: generator,
        lambda *args: args[1],
        partial(lambda a, n, b, generator: generator, 1, b=2),
        torch.no_grad()(lambda n, generator: generator),
        annotated,
        with_other_arguments,
    ],
)
def test_a_method_that_takes_a_generator_gets_it(method):
    assert call(method, 3, generator=GENERATOR) is GENERATOR


@pytest.mark.parametrize(
    "method",
    [
        lambda n: n,
        lambda n, steps=3: steps,
        lambda n, strike=None: strike or n,
        lambda n, **options: options or n,
        partial(lambda n, scale: scale, scale=3),
        torch.no_grad()(lambda n: n),
        torch.nn.Identity(),
    ],
)
def test_any_other_does_not(method):
    assert call(method, 3, generator=GENERATOR) == 3


class Plain:
    """Z is standard normal."""

    def outer(self, n):
        return torch.randn(n, 1)

    def inner(self, x, m):
        time.sleep(1e-3)  # which lets other threads in
        return x + torch.randn(len(x), m)


def test_threads_repeat_the_run_and_leave_the_global_generator_as_it_was():
    state = torch.get_rng_state()
    quick = partial(run, Plain(), 1000, tn.Auto(trials=1, rank=8, focus=False), block=200)
    result, samples = quick()
    assert result.diagnostics.noise_removed > 0.95
    assert result["var"].value == pytest.approx(norm.ppf(0.9), abs=0.03)
    with ThreadPoolExecutor(3) as pool:
        assert quick(executor=pool)[0] == result
    assert torch.get_rng_state().equal(state)
    assert len(samples.x.unique()) == len(samples.x)


def test_a_run_outside_the_main_thread_is_repeated():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run, Plain()).result()[0] == run(Plain())[0]


def test_each_method_may_leave_out_the_generator_by_itself():
    def with_controls(x, m):
        return x + (shock := torch.randn(len(x), m)), shock

    simulator = SimpleNamespace(
        outer=lambda n, generator: torch.randn(n, 1, generator=generator),
        inner=lambda x, m, generator: pytest.fail("it has controls"),
        inner_with_controls=with_controls,
    )
    method = tn.Auto(trials=1, rank=8, focus=False, learn_controls=False)
    assert run(simulator, method=method)[0].diagnostics.noise_removed > 0.99


def test_a_checkpoint_replays_a_network_that_draws_before_it_refuses_float64(tmp_path):
    class Network(Plain):
        def inner(self, x, m):
            return torch.randn(len(x), m) + x @ torch.ones(1, 1)

    first, again = (run(Network(), 100, checkpoint=tmp_path)[0] for _ in range(2))
    assert again == first
    assert "repeat itself" not in repr(again)


def test_a_seed_of_its_own_is_refused():
    class Seeded(Plain):
        def inner(self, x, m):
            torch.manual_seed(0)
            return super().inner(x, m)

    with pytest.raises(ValueError, match="set no seed of your own"):
        run(Seeded())


def test_the_error_of_a_failure_says_how_to_repeat_it():
    class Failing(Plain):
        def inner(self, x, m):
            self.y = (super().inner(x, m) + 3).sqrt()
            return self.y

    with pytest.raises(ValueError, match="NaN") as caught:
        run(simulator := Failing(), 2000, inner=1, block=1)
    recipe = re.search(r"call (.*) with (x = .*), after (torch.*?\))", str(caught.value))
    names = {"torch": torch, "simulator": simulator, "error": caught.value}
    with torch.random.fork_rng(devices=[]):
        exec(f"{recipe[2]}; {recipe[3]}; y = {recipe[1]}", names)
    assert names["y"].isnan().any()


class Slope(torch.nn.Module, Plain):
    """The loss is the slope of w x² / 2, with w = 1, and some noise."""

    def __init__(self, by_backward):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))
        self.by_backward = by_backward
        self.graphs = []

    def inner(self, x, m):
        noise = torch.randn(len(x), m)
        value = (self.weight * x.requires_grad_() ** 2 / 2).sum()
        self.graphs.append(weakref.ref(x))
        if self.by_backward:
            value.backward()
            return x.grad + noise
        return torch.autograd.grad(value, x, create_graph=True)[0] + noise


@pytest.mark.parametrize("by_backward", [False, True])
def test_an_inner_may_take_gradients(by_backward):
    simulator = Slope(by_backward)
    simulator.weight.grad = grad = torch.tensor(7.0)
    with torch.inference_mode():
        samples = run(simulator, on_failure="skip")[1]
    torch.testing.assert_close(samples.y, run(Plain())[1].y)
    assert not samples.y.requires_grad
    assert simulator.weight.grad is grad and grad == 7
    gc.collect()
    assert not any(graph() is not None for graph in simulator.graphs)


def test_an_outer_may_take_gradients_while_its_inner_builds_no_graph():
    class Calibrated(Slope):
        def outer(self, n):
            x = super().outer(n)
            (self.weight * x.requires_grad_() ** 2 / 2).sum().backward()
            return x.grad

        def inner(self, x, m):
            assert not torch.is_grad_enabled()
            return Plain.inner(self, x, m)

    samples = run(simulator := Calibrated(False))[1]
    torch.testing.assert_close(samples.y, run(Plain())[1].y)
    assert simulator.weight.grad is None


def test_autograd_is_found_by_trying_whatever_the_error_says():
    class Wrapped(Plain):
        def inner(self, x, m):
            if not torch.is_grad_enabled():
                raise ValueError("the solver did not converge")
            return super().inner(x, m)

    # The budget is too small for the probe, so a whole block must tell.
    assert run(Wrapped(), 100, block=100, on_failure="skip")[0].diagnostics.failed == 0


def test_a_later_failure_is_not_tried_with_autograd():
    class Steep(Plain):
        def inner(self, x, m):
            modes.add(torch.is_grad_enabled())
            if (x > 1.5).any():
                raise RuntimeError("the gradient is too steep")
            return super().inner(x, m)

    modes = set()
    with pytest.warns(UserWarning, match="too steep"):
        run(Steep(), on_failure="skip")
    assert modes == {False}


def test_a_mistake_after_a_gradient_is_reported():
    class Mistaken(Slope):
        def inner(self, x, m):
            return super().inner(x, m).misspelt

    with pytest.raises(RuntimeError, match=r"with autograd on, the error was .*misspelt"):
        run(Mistaken(False))


def test_an_ordinary_network_builds_no_graph():
    class Network(Slope):
        def inner(self, x, m):
            return (self.weight * x + torch.randn(len(x), m)).numpy()  # which a graph would refuse

    assert run(Network(False))[0].spent == 400


def test_a_pfhedge_book_agrees_with_black_and_scholes():
    pytest.importorskip("pfhedge")
    example = runpy.run_path(str(EXAMPLES / "pfhedge_book.py"))
    result = tn.NestedEstimator(example["HEADS"], seed=0).run(example["Book"](), 3000)
    assert result.diagnostics.noise_removed > 0.95
    for name, exact in example["exact"]().items():
        assert abs(result[name].value - exact) < 3 * result[name].stderr < 0.05 * exact
