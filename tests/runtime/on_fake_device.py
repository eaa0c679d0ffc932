"""The package on a second device. ``test_torch.py`` runs this file in a process of its own."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import fake_device
import pytest
import torch
from fake_device import CPU, DEVICE
from matplotlib.figure import Figure
from torch import nn
from toys import Linear, SoldPut

import torchnest as tn
from torchnest._runtime import seeding
from torchnest.inference import estimates

FIXED = tn.KRR(nu=2.3, lengthscale=2.0, regularization=1e-3)
OWN_KERNEL = tn.KRR(kernel=tn.MaternKernel(ard_num_dims=3), rank=20, trials=3)


@pytest.fixture(autouse=True)
def shorter_loops(monkeypatch):
    """Each operation on the device goes through Python."""
    monkeypatch.setattr(estimates, "_RESAMPLES", 3)
    monkeypatch.setattr("torchnest.models.constants.EVIDENCE_STEPS", (2, 2))
    monkeypatch.setattr("torchnest.controls.constants.NETWORK_STEPS", 3)
    monkeypatch.setattr("torchnest.controls.constants.TERM_STEPS", 1)


@pytest.fixture
def no_float64(monkeypatch):
    monkeypatch.setattr(fake_device, "has_float64", False)


def estimator(method="regression", heads=None):
    return tn.NestedEstimator(heads or {"cvar": tn.CVaR(0.9)}, method=method, seed=0)


def device_of(made):
    return made()["cvar"].device


def assert_same(result, expected):
    for name, found in result.items():
        assert found.value == pytest.approx(expected[name].value, rel=1e-5)
        assert found.stderr == pytest.approx(expected[name].stderr, rel=1e-5)


@pytest.mark.parametrize("method", [tn.Auto(trials=1), FIXED, OWN_KERNEL], ids=str)
def test_the_model_follows_the_estimator(method, data):
    def covariance(model):
        updated = model.condition_on_observations(data[0][:2], data[1][:2, :1])
        return updated.posterior(data[0][:3]).distribution.covariance_matrix

    made = estimator(method).fit(*data)
    expected = covariance(made.model)
    found = covariance(made.to(DEVICE).model)
    assert found.device == DEVICE
    torch.testing.assert_close(found.cpu(), expected)


@pytest.mark.parametrize("method", [tn.Auto(trials=1), FIXED, OWN_KERNEL, "regression"], ids=str)
def test_a_proxy_follows_the_device(method, data):
    fitted = estimator(method).fit(*data)
    values = fitted.proxy().to(DEVICE, torch.float32)(data[0].to(DEVICE))
    assert values.device == DEVICE
    torch.testing.assert_close(values.cpu(), fitted.predict(data[0]).float())


def test_the_device_refuses_what_cuda_does():
    there = torch.ones(2, device=DEVICE)
    with pytest.raises(TypeError, match="numpy"):
        there.numpy()
    with pytest.raises(RuntimeError, match="two devices"):
        there + torch.ones(2)
    with pytest.raises(RuntimeError, match="two devices"):
        torch.ones(2)[there.long()]
    with pytest.raises(RuntimeError, match="generator"):
        there.normal_(generator=torch.Generator())


@pytest.mark.parametrize(
    "method",
    [tn.Auto(trials=1), tn.KRR(trials=1), OWN_KERNEL, "regression", "standard"],
    ids=str,
)
def test_a_fit_and_all_that_follows_it(method, heads, data, normal, tmp_path):
    controls = normal(200, 4, 2)
    x, y = data[0], (data[1] + controls[..., 0]).requires_grad_()
    others = {"controls": controls, "weights": normal(200).exp(), "counts": [3, 4] * 100}
    here = estimator(method, heads).fit(x, y, **others)
    there = estimator(method, heads).to(DEVICE).fit(x, y, **others)
    expected = here.estimate()
    assert device_of(there) == DEVICE
    assert_same(result := there.estimate(), expected)
    if isinstance(method, tn.Auto):
        assert result.hyperparameters["var"]["rank"] > 0
    tn.plots.distribution(there, result, ax=Figure().subplots())

    new = None if method == "standard" else normal(30, 3).requires_grad_()
    leaves = [y] if new is None else [y, new]
    gradients = [torch.autograd.grad(each(new)["cvar"], leaves) for each in (there, here)]
    torch.testing.assert_close(*gradients)
    if new is not None:
        assert_same(there.estimate(new), here.estimate(new))
        torch.testing.assert_close(there.predict(new).cpu(), here.predict(new))
        tn.plots.leave_one_out(there, ax=Figure().subplots())

    there.save(tmp_path / "fit.pt")
    loaded = tn.NestedEstimator.load(tmp_path / "fit.pt", kernel=getattr(method, "kernel", None))
    restored = estimator(method, heads).to(DEVICE)
    restored.load_state_dict(here.state_dict())
    copies = [(loaded, CPU), (restored, DEVICE), (here.to(DEVICE), DEVICE), (there.cpu(), CPU)]
    for made, device in copies:
        value = made()["cvar"]
        assert value.device == device
        assert value.item() == pytest.approx(expected["cvar"].value, rel=1e-5)


def test_a_fit_follows_x_until_the_estimator_is_moved(data):
    x, y = data
    made = estimator().fit(x.to(DEVICE), y)
    assert device_of(made.float()) == DEVICE
    assert device_of(made.fit(x, y)) == CPU
    made.fit(x.to(DEVICE), y).to(DEVICE)
    assert device_of(made.fit(x, y)) == DEVICE


def test_a_pickle_stays_where_its_tensors_are_loaded(data):
    made = estimator(FIXED).to(DEVICE).fit(*data)
    assert device_of(copy.deepcopy(made).fit(*data)) == DEVICE
    loaded = pickle.loads(pickle.dumps(made))
    assert device_of(loaded) == device_of(loaded.fit(*data)) == CPU


def test_a_move_keeps_the_samples_of_a_failed_run():
    made = estimator()
    with pytest.raises(RuntimeError, match="failed"):
        made.run(Linear(fail_after=100), 200, inner=2)
    assert device_of(made.to(DEVICE).fit(made.samples)) == DEVICE


def test_parts_and_validation(data):
    found = []
    for x, y in (data, (each.to(DEVICE) for each in data)):
        made = estimator(tn.Auto(trials=1)).fit(x, {"a": y, "b": x[:, 0]})
        found.append(made.estimate()["cvar"].parts)
        assert made.validate(x, y + x[:, :1], 0.25).mae < 1
    assert_same(*found)


def test_evppi(normal):
    x = normal(100)
    benefit = torch.stack([0 * x, x + normal(100)], 1)
    assert_same(*({"evppi": tn.evppi(each, benefit, seed=0)} for each in (x.to(DEVICE), x)))


def test_a_run_of_a_numpy_simulator_that_focuses_and_learns(tmp_path):
    here, there = (estimator(tn.Auto(trials=1), {"cvar": tn.CVaR(0.99)}) for _ in range(2))
    settings = {"budget": 1000, "inner": 2, "block": 500}
    expected = here.run(Linear(), **settings, checkpoint=tmp_path)
    # The last round is decided and drawn again, and all before it is read.
    rounds = {int(path.name[6:].partition("+")[0]): path for path in tmp_path.glob("round-*+*")}
    blocks = list(tmp_path.glob(f"block-*-{max(rounds)}.pt"))
    for path in (rounds[max(rounds)], *blocks):
        path.unlink()
    result = there.to(DEVICE).run(simulator := Linear(), **settings, checkpoint=tmp_path)
    assert blocks
    assert 350 < simulator.drawn < 900  # with some stored blocks, as a check
    assert there.samples.focused.x.device == there.samples.learned.device == DEVICE
    assert_same(result, expected)


def drawn(generator, device, *shape):
    assert generator.device == device  # CUDA's generators refuse the CPU, and the fake's cannot
    return torch.randn(*shape, generator=generator, dtype=torch.float64, device=device)


class Plain:
    """In torch, on the CPU."""

    def device(self, generator):
        return CPU

    def outer(self, n, generator):
        return drawn(generator, self.device(generator), n, 1)

    def inner(self, x, m, generator):
        self.given = x.device
        return x + drawn(generator, self.device(generator), len(x), m)


class Following(Plain):
    def device(self, generator):
        return generator.device


class Holding(Following):
    """Only its attribute shows that it needs the device."""

    def __init__(self):
        self.slope = torch.ones(1, device=DEVICE)

    def outer(self, n, generator):
        return super().outer(n, generator).numpy(force=True)

    def inner(self, x, m, generator):
        return super().inner(self.slope * x, m, generator)


class Module(Following, nn.Module):
    def __init__(self, device):
        super().__init__()
        self.register_buffer("unit", torch.ones(1, device=device))


@pytest.mark.parametrize(
    ("simulator", "moved", "draws_on", "fits_on"),
    [
        (Plain(), True, CPU, DEVICE),
        (Following(), True, DEVICE, DEVICE),
        (Following(), False, CPU, CPU),
        (Holding(), True, DEVICE, DEVICE),
        (Module(CPU), True, CPU, DEVICE),
        (Module(DEVICE), False, DEVICE, DEVICE),
    ],
)
def test_a_simulator_runs_where_it_lives(simulator, moved, draws_on, fits_on):
    made = estimator().to(DEVICE) if moved else estimator()
    result = made.run(simulator, 40, inner=2, block=40)
    assert (simulator.given, device_of(made)) == (draws_on, fits_on)
    assert_same(result, estimator().run(Plain(), 40, inner=2, block=40))


def test_a_simulator_that_names_no_device_follows_the_default_one():
    expected = estimator().run(SoldPut(), 40, inner=2, block=20)
    with DEVICE, ThreadPoolExecutor(1) as pool:
        for executor in (None, pool):
            result = (made := estimator()).run(SoldPut(), 40, inner=2, block=20, executor=executor)
            assert device_of(made) == DEVICE
            assert_same(result, expected)
        (made := estimator()).run(Linear(), 40, inner=2)
        assert device_of(made) == CPU


def test_the_recipe_of_a_failure_names_the_device():
    simulator = Module(DEVICE)
    simulator.inner = lambda x, m, generator: x.expand(-1, m) * torch.nan
    with pytest.raises(ValueError, match=r'Generator\("fake:0"\).*device="fake:0"\)'):
        estimator().run(simulator, 40, inner=2)


def test_large_random_tensors_are_drawn_there(monkeypatch):
    monkeypatch.setattr(torch, "as_tensor", pytest.fail)
    first, second = (seeding.Stream(0, "test", DEVICE) for _ in range(2))
    normals, integers = first.normal(4, 2**16), first.integers(3, 2**18)
    assert normals.device == integers.device == DEVICE
    assert normals.std().item() == pytest.approx(1, abs=0.01)
    assert integers.cpu().bincount().tolist() == pytest.approx([2**18 / 3] * 3, rel=0.02)
    assert second.normal(4, 2**16).equal(normals)
    assert not second.normal(4, 2**16).equal(normals)


class Mixed(Following):
    """It draws from each of the usual laws."""

    def inner(self, x, m, generator):
        def empty():
            return x.new_empty(len(x), m)

        y = x + empty().normal_(1, 2, generator=generator) + empty().uniform_(generator=generator)
        y += empty().log_normal_(0, 0.5, generator=generator)
        y += empty().exponential_(generator=generator)
        y += empty().bernoulli_(0.3, generator=generator)
        rates = empty().fill_(2)
        return y + torch.poisson(rates, generator) + torch._standard_gamma(rates, generator)


def test_no_draw_leaves_the_device_of_a_run_that_learns_a_control(monkeypatch):
    left = []
    for name in ("numpy", "tolist", "cpu"):

        def leave(self, *args, method=getattr(fake_device.OnDevice, name), **kwargs):  # noqa: B008
            left.append(self.numel())
            return method(self, *args, **kwargs)

        monkeypatch.setattr(fake_device.OnDevice, name, leave)
    made = estimator(tn.Auto(trials=1, focus=False))
    result = made.to(DEVICE).run(Mixed(), 1500, inner=2, block=500)
    assert max(left, default=0) < 100
    assert result.diagnostics.noise_removed > 0.9
    assert result.scenarios >= 2**14


def test_on_the_cpu_outer_is_not_tried_out():
    sizes = []
    simulator = SimpleNamespace(inner=Plain().inner)
    simulator.outer = lambda n, generator: sizes.append(n) or Plain().outer(n, generator)
    estimator("standard").run(simulator, 40, inner=2, block=40)
    assert sizes == [8, 8, 8, 20]  # the probe's, and the block's


@pytest.mark.parametrize(
    "simulator",
    [
        tn.simulators.OptionPortfolio.random(2, steps=5),
        tn.simulators.Newsvendor(3),
        tn.simulators.MaternFunction(2, 1.3),
    ],
)
def test_the_built_in_simulators(simulator):
    here, there = estimator("standard"), estimator("standard")
    moved = copy.deepcopy(simulator).to(DEVICE)
    assert_same(there.run(moved, 200, block=200), here.run(simulator, 200, block=200))
    assert device_of(there) == DEVICE
    x = here.samples.x
    torch.testing.assert_close(moved.conditional_mean(x).cpu(), simulator.conditional_mean(x))


def test_without_float64_data_and_simulators_are_refused(data, no_float64):
    x, y = (each.float().to(DEVICE) for each in data)
    for call in (estimator().fit, tn.evppi):
        with pytest.raises(TypeError, match=r"x is on fake:0, which has no float64.*x\.cpu\(\)"):
            call(x, y)
    with pytest.raises(TypeError, match=r"no float64.*simulator\.cpu\(\)"):
        estimator().run(Module(DEVICE), 40)


def test_without_float64_data_move_to_a_fit_on_the_cpu(data, no_float64):
    x, y = (each.float() for each in data)
    made = estimator().fit(x, y.to(DEVICE))
    assert torch.equal(made.predict(x.to(DEVICE)), estimator().fit(x, y).predict(x))


def test_without_float64_a_parent_moves_and_the_fit_stays(data, no_float64):
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(1, dtype=torch.float64))

        def forward(self, z):
            return (self.scale * z).mean(-1)

    made = estimator(heads={"cvar": tn.CVaR(0.9), "own": Scaled()}).fit(*data)
    before = made.estimate()
    parent = nn.Sequential(nn.Linear(3, 3), made)
    with pytest.warns(UserWarning, match="fake:0 has no float64.*kept on the CPU"):
        parent.to(DEVICE)
    assert made.estimate() == before
    x = data[0].float().to(DEVICE)
    parent(x)["cvar"].float().to(DEVICE).backward()
    assert parent[0].weight.grad.device == DEVICE
    assert device_of(made.fit(x, data[1])) == CPU
