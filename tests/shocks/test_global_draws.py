"""Draws from torch's global generators are seen like those from a simulator's own."""

import threading
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from test_quasi import assert_even_and_of_the_same_law, fresh
from test_shocks import assert_standardized, block, table
from torch import distributions as D
from torch.nn import functional as F

import torchnest as tn
from torchnest.sampling.blocks import Job
from torchnest.sampling.simulation import Simulation

# Each takes parameters in (0, 1), and gives draws that rise with their scores.
CONTINUOUS = {
    "randn_like": torch.randn_like,
    "rand_like": torch.rand_like,
    "the default generator": lambda p: torch.randn(p.shape, generator=torch.default_generator),
    "Normal.sample": lambda p: D.Normal(p, 1 + p).sample(),
    "Normal.rsample": lambda p: D.Normal(p, 1 + p).rsample(),
    "LogNormal": lambda p: D.LogNormal(p, 1.0).sample(),
    "Multivariate": lambda p: D.MultivariateNormal(p[..., None], torch.eye(1)).sample()[..., 0],
    "Gamma": lambda p: D.Gamma(1 + p, 2.0).rsample(),
    "Exponential": lambda p: D.Exponential(1 + p).sample(),
    "Laplace": lambda p: D.Laplace(p, 1.0).sample(),
}
NOT_REPLACED = {
    "Beta": lambda p: D.Beta(0.5 + p, 0.5).rsample(),
    "Poisson": lambda p: D.Poisson(3 * p).sample(),
    "Bernoulli": lambda p: D.Bernoulli(p).sample(),
    "Categorical": lambda p: D.Categorical(torch.stack([p, 0 * p, 1 - p, p], -1)).sample(),
    "dropout": lambda p: F.dropout(p, 0.3),
    "dropout in place": lambda p: (F.dropout(copy := p.clone(), 0.3, inplace=True), copy)[1],
}


@pytest.mark.parametrize("name", CONTINUOUS | NOT_REPLACED)
def test_each_law_gives_standard_normals_and_the_same_samples(name):
    assert_standardized(lambda x, m: (CONTINUOUS | NOT_REPLACED)[name](x.float().repeat(1, m)))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_scenarios_become_quasi_random(name):
    assert_even_and_of_the_same_law(lambda n: CONTINUOUS[name](torch.full((n,), 0.5)))


@pytest.mark.parametrize("name", NOT_REPLACED)
def test_other_draws_leave_the_continuous_ones_quasi_random(name):
    def outer(n):
        other = NOT_REPLACED[name](torch.full((n,), 0.5))
        return torch.stack([torch.randn(n), other], 1)

    assert fresh(outer)[..., 0].mean(1).std() < 0.02  # plain draws give 0.044


def test_the_scores_of_a_dirichlet_draw_are_independent():
    law = D.Dirichlet(torch.tensor([0.6, 2.0, 3.0, 1.0]))
    scores = table(block(lambda x, m: law.sample((len(x), m))[..., 0], 3000, 2)).view(-1, 3)
    assert (scores.T @ scores / len(scores) - torch.eye(3)).abs().max() < 0.06


def test_both_sources_are_seen_after_draws_of_unknown_laws():
    def inner(x, m, generator):
        torch.randint(5, (7,))
        torch.multinomial(torch.ones(9), 3)
        return torch.randn(len(x), m, generator=generator) + 10 * torch.randn(len(x), m)

    found = block(inner)
    own, others = (each[..., 0, 0].double() for each in found.shocks.values())
    torch.testing.assert_close(own + 10 * others, found.y, atol=1e-4, rtol=0)


def test_a_student_draw_is_seen_as_its_normal_and_its_gamma():
    found = block(lambda x, m: D.StudentT(5.0).sample((len(x), m)))
    assert [name.split()[1] for name in found.shocks if "scores" in name] == ["norm", "gamma"]


def test_wide_dropout_leaves_room_for_a_later_draw():
    network = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Dropout(), torch.nn.Dropout())

    def inner(x, m):
        return network(torch.ones(len(x), m, 16)).sum(-1) + torch.randn(len(x), m)

    assert next(iter(block(inner, width=16).shocks)).startswith("scores norm")


def test_dropout_in_eval_mode_is_no_draw():
    assert not block(lambda x, m: torch.nn.Dropout().eval()(x.repeat(1, m))).draws


def twice(*shape):
    with torch.random.fork_rng(devices=[]):
        first = torch.randn(shape)
    return first + torch.randn(shape)


def test_a_rewind_is_kept_and_only_the_draws_before_it_are_recorded():
    found = block(lambda x, m: twice(len(x), m))
    torch.testing.assert_close(2 * table(found)[..., 0, 0], found.y, atol=1e-5, rtol=0)
    assert fresh(lambda n: twice(n)) is None


def on_another_thread():
    thread = threading.Thread(target=torch.randn, args=(3,))
    thread.start()
    thread.join()


@pytest.mark.parametrize("disturb", [lambda: torch.manual_seed(1), on_another_thread])
def test_a_disturbed_global_generator_is_left_out_and_the_simulator_s_own_is_not(disturb):
    def inner(x, m, generator):
        disturb()
        return 0 * torch.randn(len(x), m) + torch.randn(len(x), m, generator=generator)

    found = block(inner)
    torch.testing.assert_close(table(found)[..., 0, 0], found.y, atol=1e-5, rtol=0)


needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
ON_CUDA = CONTINUOUS | NOT_REPLACED
ON_CUDA["Multivariate"] = lambda p: D.MultivariateNormal(p[..., None], p.new_ones(1, 1)).sample()
del ON_CUDA["the default generator"]


@needs_cuda
@pytest.mark.parametrize("name", ON_CUDA)
def test_each_law_on_cuda(name):
    simulator = SimpleNamespace(
        outer=lambda n: torch.rand(n, 1, device="cuda"),
        inner=lambda x, m: ON_CUDA[name](x.float().repeat(1, m)).view(len(x), m),
    )
    state = torch.cuda.get_rng_state()
    found, plain = (
        Simulation(simulator, 0, torch.device("cuda", 0), width=width).draw(Job(0, 0, 2000, 2, 7))
        for width in (512, 0)
    )
    assert torch.cuda.get_rng_state().equal(state)
    torch.testing.assert_close(found.y, plain.y, rtol=1e-6, atol=0)
    scores = table(found).flatten().cpu()
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    assert stats.spearmanr(scores, found.y.flatten().cpu()).statistic > 0.4


@needs_cuda
def test_a_run_on_cuda_learns_a_control_from_global_draws():
    class Noisy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("unit", torch.ones((), device="cuda"))

        def outer(self, n):
            return D.Normal(0 * self.unit, self.unit).sample((n, 1))

        def inner(self, x, m):
            kept = F.dropout(self.unit.repeat(len(x), m), 0.5)
            return x + torch.randn_like(kept) + kept - 1

    result = tn.NestedEstimator({"var": tn.VaR(0.99)}, seed=0).run(Noisy(), 4000)
    assert result.diagnostics.noise_removed > 0.95
    assert result["var"].value == pytest.approx(stats.norm.ppf(0.99), abs=0.05)
