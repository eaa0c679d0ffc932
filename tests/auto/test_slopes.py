"""Right slopes sharpen a fit, and wrong ones leave it as the values would have it."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchnest as tn
from torchnest.models.trend import WithTrends

HEADS = {"cvar": tn.CVaR(0.9)}
QUICK = {"trials": 1, "rank": 16}


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def ridge(x):
    return (x.sum(1) / 2).tanh() * 2


def product(x):
    return (x[:, :5].square() - 1).sum(1) * (1 + x[:, 5:].sin().sum(1) / 4) / 3


def labelled(f, n, d):
    x = normal(0, n, d).requires_grad_()
    (slopes,) = torch.autograd.grad(f(x).sum(), x)
    return x.detach(), f(x.detach()) + 0.2 * normal(6, n), slopes


def fit(x, y, gradients=None, **options):
    estimator = tn.NestedEstimator(HEADS, method=tn.Auto(**QUICK), seed=0)
    return estimator.fit(x, y, gradients=gradients, **options)


@cache
def fitted(f, d):
    return fit(*labelled(f, 300, d))


def error(estimator, f, d):
    x = normal(2, 500, d) * 0.8
    return (estimator.predict(x) - f(x)).square().mean().sqrt()


def is_used(estimator):
    return isinstance(estimator.internal_fit().surface_of("cvar").model.features, WithTrends)


@pytest.mark.parametrize(("f", "d"), [(ridge, 4), (product, 10)])
def test_right_slopes_leave_little_but_the_error_of_the_level(f, d):
    estimator = fitted(f, d)
    assert error(estimator, f, d) < 0.06  # f has a deviation of 1, and its level an error of 0.01
    has_kernel = estimator.internal_fit().surfaces[0].model.features.trends.basis.rank > 0
    assert has_kernel == (f is ridge)


@pytest.mark.parametrize(("f", "d"), [(ridge, 4), (product, 10)])
def test_a_fit_with_slopes_is_stored_and_exported_whole(f, d, tmp_path):
    estimator, x = fitted(f, d), normal(3, 5, d)
    estimator.save(tmp_path / "fit.pt")
    loaded = tn.NestedEstimator.load(tmp_path / "fit.pt")
    assert loaded.samples.gradients.equal(estimator.samples.gradients)
    assert loaded(x)["cvar"] == estimator(x)["cvar"]
    proxy = tn.Proxy.from_state_dict(estimator.proxy().state_dict())
    mean = estimator.internal_fit().surfaces[0].process().mean(x)
    for values in loaded.predict(x), proxy(x), torch.vmap(proxy)(x), mean:
        torch.testing.assert_close(values, estimator.predict(x))


def test_useless_slopes_change_nothing_and_a_note_says_so():
    x, y, slopes = labelled(ridge, 200, 2)
    plain = fit(x, y)
    own_noise = (y - ridge(x))[:, None] * x
    for wrong in 0 * slopes, slopes * torch.nan, own_noise, 1e200 / normal(4, 200, 2):
        estimator = fit(x, y, wrong)
        assert estimator(x)["cvar"] == plain(x)["cvar"]
    assert "gradients were not used" in estimator.estimate().diagnostics.notes[0]


def test_the_values_fit_what_the_slopes_miss():
    def whole(x):
        return ridge(x) + x[:, 0].tanh()

    x, y, slopes = labelled(ridge, 300, 4)
    estimator = fit(x, y + x[:, 0].tanh(), -3 * slopes)
    assert is_used(estimator)
    assert error(estimator, whole, 4) < 0.12  # a multiple of the trend alone would have 0.45


def test_no_row_is_judged_by_a_trend_that_holds_the_slopes_of_its_cluster():
    x, y, slopes = labelled(ridge, 300, 4)
    clusters = torch.arange(300) // 10
    moved = slopes + 0.05 * (clusters == 0)[:, None]
    held_out = []
    for each in slopes, moved:
        found = fit(x, y, each + 0.02 * normal(5, 300, 4), clusters=clusters).internal_fit()
        held_out.append(found.surfaces[0].model.loo()[found.order.argsort()])
    change = (held_out[0] - held_out[1]).abs()
    # Only the hyperparameters carry anything to the cluster's own rows.
    assert change[:10].mean() < 0.3 * change[10:].mean()


def test_a_frames_slopes_are_matched_by_name_and_may_have_gaps():
    x, y, slopes = labelled(ridge, 300, 4)
    frame = pd.DataFrame(x.numpy(), columns=list("abcd"))
    frame.insert(1, "kind", ["low", "high"] * 150)
    slopes[:3, 0] = torch.tensor([torch.nan, torch.inf, -torch.inf])
    estimator = fit(frame, y, pd.DataFrame(slopes.numpy(), columns=list("abcd"))[list("dcba")])
    assert is_used(estimator)
    assert estimator.samples.gradients[3:, [0, 3, 4, 5]].equal(slopes[3:])
    assert estimator.samples.gradients[:, 1:3].isnan().all()
    with pytest.raises(ValueError, match="'d' is missing"):
        fit(frame, y, pd.DataFrame(slopes.numpy(), columns=list("abce")))
    with pytest.raises(ValueError, match=r"shape \(300, 4\)"):
        fit(x, y, slopes[:, :3])
    with pytest.raises(ValueError, match="leave gradients out"):
        tn.NestedEstimator(HEADS, method="regression").fit(x, y, gradients=slopes)


class Scaled:
    """Y = x₀ x₁ + √x₀⁺ ε, whose slope is NaN where x₀ < 0."""

    def outer(self, n, generator):
        return 2 + torch.randn(n, 2, generator=generator, dtype=torch.float64)

    def inner(self, x, m, generator):
        y = x[:, :1] * x[:, 1:]
        root = (x[:, :1] * (x[:, :1] > 0)).sqrt()
        return y + root * torch.randn(len(x), m, generator=generator, dtype=torch.float64)


def run(simulator, gradients=True, **options):
    method = tn.Auto(**QUICK, gradients=gradients, learn_controls=False, fresh_scenarios=False)
    estimator = tn.NestedEstimator(HEADS, method=method, seed=0)
    estimator.run(simulator, 600, **options)
    return estimator


@pytest.mark.parametrize("antithetic", [False, True])
def test_a_run_keeps_the_slope_of_each_rows_average(antithetic, tmp_path):
    options = {"antithetic": antithetic, "checkpoint": tmp_path, "block": 100}
    with ThreadPoolExecutor(1) as executor:
        samples = run(Scaled(), executor=executor, **options).samples
    (a, b), is_positive = samples.x.T, samples.x[:, 0] > 0
    expected = torch.stack([b + (samples.mean - a * b) / (2 * a), a], 1)
    torch.testing.assert_close(samples.gradients[is_positive], expected[is_positive])
    assert samples.gradients[~is_positive, 0].isnan().all()
    assert not is_positive.all()

    resumed = run(Scaled(), **options).samples
    torch.testing.assert_close(resumed.gradients, samples.gradients, equal_nan=True)
    with pytest.raises(ValueError, match="gradients=True, but this run has gradients=False"):
        run(Scaled(), gradients=False, **options)


@pytest.mark.parametrize("through", [torch.Tensor.detach, np.asarray, lambda x: (x > 2).double()])
def test_a_simulator_without_a_gradient_is_refused_by_the_probe(through):
    rows = []

    class Opaque(Scaled):
        def inner(self, x, m, generator):
            rows.append(len(x))
            return super().inner(torch.as_tensor(through(x)), m, generator)

    with pytest.raises((ValueError, RuntimeError), match="leave gradients out"):
        run(Opaque())
    assert sum(rows) < 20
