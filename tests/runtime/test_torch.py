"""Gradients, dtypes and devices."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

import torchnest as tn

FIXED = tn.KRR(nu=2.3, lengthscale=2.0, regularization=1e-3)


@pytest.mark.parametrize("method", ["auto", FIXED, "regression"], ids=str)
def test_gradcheck_in_the_scenarios(method, heads, data, normal):
    estimator = tn.NestedEstimator(heads, method=method, seed=0).fit(*data)
    assert torch.autograd.gradcheck(
        lambda x: tuple(estimator(x).values()), normal(12, 3).requires_grad_()
    )


@pytest.mark.parametrize("method", [FIXED, tn.Regression(order=2), "standard"], ids=str)
def test_gradcheck_in_the_inner_samples(method, heads, data):
    estimator = tn.NestedEstimator(heads, method=method, seed=0)
    x, y = data[0][:15], data[1][:15, :2].requires_grad_()
    assert torch.autograd.gradcheck(lambda y: tuple(estimator.fit(x, y)().values()), y)


def test_auto_gradients_reach_the_inner_samples(heads, data):
    x, y = data[0], data[1].requires_grad_()
    estimator = tn.NestedEstimator(heads, seed=0).fit(x, y)
    for at in (None, x, None):
        value = estimator(at)["cvar"]
        (gradient,) = torch.autograd.grad(value, y)
        # CVaR moves one for one with a shift of y, and in proportion to its scale.
        assert gradient.sum().item() == pytest.approx(1, abs=0.02)
        assert (gradient * y).sum().item() == pytest.approx(value.item(), rel=0.05)


def test_a_parent_module_cannot_disturb_a_fit(heads, data, method):
    estimator = tn.NestedEstimator(heads, method=method, seed=0).fit(*data)
    before = estimator.estimate()
    torch.nn.Sequential(estimator).float().train()
    assert estimator.estimate() == before
    assert not any(parameter.requires_grad for parameter in estimator.parameters())


def test_a_fit_from_inference_mode_can_be_differentiated(heads, data, method):
    with torch.inference_mode():
        estimator = tn.NestedEstimator(heads, method=method, seed=0).fit(*data)
        estimator.estimate()
    if method != "standard":
        estimator(x := data[0].requires_grad_())["mean"].backward()
        assert x.grad[:, 0].sum().item() == pytest.approx(1, abs=0.3)


SIMULATORS = [
    tn.simulators.OptionPortfolio.random(2),
    tn.simulators.Newsvendor(3),
    tn.simulators.MaternFunction(2, 1.3),
]


def test_no_tensor_is_made_on_the_default_device(heads, method):
    for simulator, budget in zip(SIMULATORS, (150, 500, 150), strict=True):  # 500 will focus
        estimator = tn.NestedEstimator(heads, method=method, seed=0)
        expected = estimator.run(simulator, budget, block=100)
        with torch.device("meta"):
            assert estimator.run(simulator, budget, block=100) == expected
            assert simulator.conditional_mean(estimator.samples.x).device.type == "cpu"


def test_no_stray_tensor_in_the_low_rank_solver(heads, normal):
    x, controls = normal(700, 3), normal(700, 1, 2)
    y = x.sum(1).abs() + controls[:, 0, 0] + 0.1 * normal(700)
    with torch.device("meta"):
        result = tn.NestedEstimator(heads, seed=0).fit(x, y, controls=controls).estimate(x)
    assert result.hyperparameters["var"]["rank"] > 0


def test_autocast_leaves_a_fit_as_it_is(heads, normal):
    x = normal(700, 3)  # enough rows for the trials to be in float32
    y = x.sum(1).abs() + 0.1 * normal(700)
    expected = tn.NestedEstimator(heads, seed=0).fit(x, y).estimate()
    with torch.autocast("cpu"):
        assert tn.NestedEstimator(heads, seed=0).fit(x, y).estimate() == expected
        assert torch.is_autocast_enabled("cpu")


def test_simulators_follow_their_device():
    shop = tn.simulators.Newsvendor(3).to("meta")
    assert shop.inner(shop.outer(4, None), 2, None).device.type == "meta"


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="needs a torch that takes a device written in Python",
)
def test_a_second_device():
    # A device cannot be unregistered, so it gets a process of its own.
    tests = Path(__file__).with_name("on_fake_device.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
