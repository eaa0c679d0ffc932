"""``run(..., wrt=)`` against closed forms."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import pytest
import torch
from scipy.stats import norm
from torch import nn

import torchnest as tn
from torchnest import cli
from torchnest.gradients.calls import Batch
from torchnest.gradients.derivatives import examine
from torchnest.sampling.simulation import Simulation

LEVEL = 0.8
CVAR = norm.pdf(norm.ppf(LEVEL)) / (1 - LEVEL)  # of a standard normal
QUICK = tn.Auto(trials=1, learn_controls=False, fresh_scenarios=False)


def run(simulator, wrt, budget=1200, heads=None, method=QUICK, **options):
    estimator = tn.NestedEstimator(heads or {"cvar": tn.CVaR(LEVEL)}, method=method, seed=0)
    return estimator.run(simulator, budget, wrt=wrt, **options)


def assert_near(found, truth, method, most):
    """It is within its own error of the truth, and that error is at most ``most``."""
    assert found.method == method
    assert abs(found.value - truth) < 3.5 * found.stderr < 3.5 * most


class Scaled:
    """Z = scale² X, where one factor is in ``outer`` and the other in ``inner``."""

    scale, idle = 1.5, 1.0
    samples = 0

    def outer(self, n, generator):
        return self.scale * torch.randn(n, 1, generator=generator)

    def inner(self, x, m, generator):
        self.samples += len(x) * m
        return self.payoff(self.scale * x + 0.5 * torch.randn(len(x), m, generator=generator))

    def payoff(self, y):
        return y


class OwnQuantile(tn.Head):
    def forward(self, z):
        return z.quantile(LEVEL, -1)


def test_every_kind_of_head_within_the_budget():
    heads = {"var": tn.VaR(LEVEL), "beyond": tn.Exceedance(2.25), "own": OwnQuantile()}
    simulator = Scaled()
    result = run(simulator, ["scale"], 3000, heads)
    truths = {
        "var": 3 * norm.ppf(LEVEL),
        "beyond": norm.pdf(1) * 2 / 1.5,
        "own": 3 * norm.ppf(LEVEL),
    }
    for name, truth in truths.items():
        assert_near(result[name].gradient["scale"], truth, "autograd", 0.06 * truth)
    assert simulator.samples == result.spent <= 3000
    assert "scale" not in vars(simulator)
    assert "d/d scale" in repr(result) and "scale by autograd" in repr(result)


class Broken(Scaled):
    """Each parameter adds a term whose derivative autograd gets wrong in another way."""

    strike = detached = rate = 1.0

    def inner(self, x, m, generator):
        noise = torch.randn(len(x), m, generator=generator)
        jump = self.strike + 0.1 * (noise < self.strike)
        lost = self.detached + 0.05 * torch.as_tensor(self.detached).item()
        counts = torch.poisson(self.rate * torch.ones(len(x), m), generator=generator)
        return x + jump + lost + counts


@pytest.mark.parametrize(
    ("name", "truth", "most"),
    [("strike", 1 + 0.1 * norm.pdf(1), 0.02), ("detached", 1.05, 0.01), ("rate", 1, 0.7)],
)
def test_differences_where_autograd_is_wrong(name, truth, most):
    assert_near(run(Broken(), name)["cvar"].gradient[name], truth, "differences", most)


class Defaults:
    """Z = 3 with the chance p, and else 0. It is drawn from the global generator."""

    p = 0.3

    def outer(self, n, generator):
        return (torch.rand(n, 1) < self.p).double()

    def inner(self, x, m, generator):
        return 3 * x + torch.randn(len(x), m)


def test_scenarios_that_jump():
    result = run(Defaults(), "p", heads={"square": tn.Quadratic()})
    assert_near(result["square"].gradient["p"], 9, "differences", 2.5)


class Rough(Scaled):
    """Half of Z's variance is a function that no fit could follow. The loss has parts."""

    size = 1.0

    def inner(self, x, m, generator):
        unseen = torch.special.ndtri((1e4 * x).remainder(1).clamp(1e-9, 1 - 1e-9))
        noise = 0.3 * torch.randn(len(x), m, generator=generator)
        return {"smooth": x / 1.5 + noise, "rough": self.size * unseen}


def test_the_error_counts_what_the_fit_misses():
    estimate = run(Rough(), "size")["cvar"]
    low, high = estimate.gradient["size"].interval
    assert set(estimate.parts) == {"smooth", "rough"}
    assert low < CVAR / 2**0.5 < high


class Network(nn.Module):
    """Z = w · X + shift, with float32 weights."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 1, bias=False))
        self.layers[0].weight.data = torch.tensor([[3.0, 4.0]])
        self.register_buffer("shift", torch.zeros(()))
        self.fails = False

    def outer(self, n, generator):
        return torch.randn(n, 2, generator=generator)

    def inner(self, x, m, generator):
        if self.fails and self.shift != 0:
            raise KeyError("moved")
        noise = torch.randn(len(x), m, generator=generator)
        return self.layers(x) + noise + self.shift


def test_tensors_are_left_as_found_on_any_executor():
    simulator, names = Network(), ["layers.0.weight", "shift"]
    weight = simulator.layers[0].weight
    weight.grad = torch.ones(1, 2)
    result = run(simulator, names, 1500, block=500)
    found = result["cvar"].gradient["layers.0.weight"]
    assert found.value.shape == found.interval[1].shape == (1, 2)
    assert ((found.value - CVAR * torch.tensor([0.6, 0.8])).abs() < 3.5 * found.stderr).all()
    assert result["cvar"].gradient["shift"].value == pytest.approx(1, rel=1e-5)
    stored = json.loads(json.dumps(result.to_dict()))["estimates"]["cvar"]["gradient"]
    assert stored["layers.0.weight"]["value"] == found.value.tolist()
    assert (
        result.to_frame(gradient=True).loc["cvar", "layers.0.weight[0, 1]"].value
        == found.value[0, 1]
    )

    fork = multiprocessing.get_context("fork")
    for executor in ThreadPoolExecutor(2), ProcessPoolExecutor(1, fork):
        with executor:
            assert run(simulator, names, 1500, block=500, executor=executor) == result
    simulator.fails = True
    with pytest.raises(KeyError, match="moved"):
        run(simulator, "shift")
    assert weight.tolist() == [[3, 4]] and weight.grad.tolist() == [[1, 1]]
    assert simulator.shift == 0 and not simulator.shift.requires_grad


@dataclass(frozen=True)
class Function:
    slope: float

    def __call__(self, scenario, seed):
        return self.slope * scenario[0]


def test_a_function_over_a_table_by_another_method():
    table = torch.linspace(0, 1, 100)
    simulator = tn.simulators.from_function(Function(2.0), table)
    found = run(simulator, "function.slope", 800, method="regression")["cvar"].gradient
    assert_near(found["function.slope"], table[80:].mean().item(), "differences", 0.05)


def test_a_checkpoint_keeps_the_derivatives(tmp_path):
    options = {"checkpoint": tmp_path, "antithetic": True}
    first, again = Scaled(), Scaled()
    assert run(first, "scale", **options) == run(again, "scale", **options)
    assert again.samples < first.samples / 2 <= 600


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": "vol"}, "does not have"),
        ({"wrt": "payoff"}, "must be a number"),
        ({"wrt": [1.5]}, "must list the names"),
        ({"wrt": "scale", "budget": 300}, "too small for wrt"),
        ({"wrt": "scale", "on_failure": "skip"}, "which samples fail"),
    ],
)
def test_refusals_come_before_any_sample(options, message):
    simulator = Scaled()
    with pytest.raises((ValueError, TypeError), match=message):
        run(simulator, **options)
    assert simulator.samples == 0


def test_the_flag_and_a_parameter_without_effect(capsys):
    arguments = "--budget 800 --head mean --method regression --seed 0 --wrt idle --json"
    cli.main(["run", f"{__name__}:Scaled", *arguments.split()])
    printed = json.loads(capsys.readouterr().out)
    assert printed["estimates"]["mean"]["gradient"]["idle"]["value"] == 0
    assert "changed no sample" in printed["diagnostics"]["warnings"][-1]


class Penalised(Scaled):
    """A rare penalty follows ``weak``, and a narrow band lies about ``far``."""

    weak, far = 1.0, 100.0

    def inner(self, x, m, generator):
        noise = torch.randn(len(x), m, generator=generator)
        x = torch.distributions.Normal(x, self.idle).mean  # which only tests its arguments
        in_band = (100.7 + noise - self.far).abs() < 0.5
        return x + 10 * (noise + 0.01 * self.weak > 3) + in_band + 0.01 * self.far


@pytest.mark.parametrize(("name", "is_smooth"), [("weak", False), ("idle", True)])
def test_only_a_number_that_is_compared_takes_differences(name, is_smooth):
    simulation = Simulation(Penalised(), 0, torch.device("cpu"))
    batch = Batch(0, 0, torch.arange(100), torch.zeros(100, 1))
    found = examine(simulation, name, batch, 100)
    assert found["jump"] == 0 and (found["step"] == 0) == is_smooth


def test_a_step_does_not_pass_over_a_narrow_band():
    found = run(Penalised(), "far", 4000)["cvar"].gradient["far"]
    assert_near(found, 0.01 + norm.pdf(0.2) - norm.pdf(1.2), "differences", 0.05)


def test_a_simulator_that_takes_gradients_of_its_own():
    class Hedged(Scaled):
        def outer(self, n, generator):
            root = torch.randn(n, 1, generator=generator, requires_grad=True)
            return torch.autograd.grad(root.square().sum() / 2, root)[0]

        def payoff(self, y):
            value = y.requires_grad_().square().sum() / 2
            return torch.autograd.grad(value, y, create_graph=True)[0]

    assert_near(run(Hedged(), "scale")["cvar"].gradient["scale"], CVAR, "autograd", 0.05)


def test_a_batch_norm_in_training_mode_is_refused():
    simulator = Scaled()
    simulator.policy = nn.Sequential(nn.BatchNorm1d(1))
    with pytest.raises(ValueError, match="call eval"):
        run(simulator, "scale")
