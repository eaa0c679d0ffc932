"""What is recorded of a simulator's draws: their laws, their layouts, and when it stands aside."""

from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from torchnest._runtime import seeding
from torchnest.sampling.blocks import Job
from torchnest.sampling.recorded import Recorded, usable
from torchnest.sampling.simulation import Simulation
from torchnest.shocks import laws
from torchnest.shocks.sites import Site
from torchnest.simulators import numpy_rng

N, M = 40, 3


def block(inner, n=N, m=M, seed=0, width=512):
    simulator = SimpleNamespace(outer=lambda n, g: torch.rand(n, 1, generator=g), inner=inner)
    job = Job(0, 0, n, m, seeding.derive(seed, "block", 0, 0))
    return Simulation(simulator, seed, torch.device("cpu"), width=width).draw(job)


def table(found, kind="scores"):
    (only,) = (each for name, each in found.shocks.items() if name.startswith(kind))
    return only.double()


def randn(generator, *shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


NUMPY_CALLS = {
    "standard_normal": (),
    "normal": (2, 3),
    "random": (),
    "uniform": (-1, 4),
    "lognormal": (0.5, 0.3),
    "standard_exponential": (),
    "exponential": (3,),
    "standard_gamma": (2.5,),
    "gamma": (0.7, 4),
    "chisquare": (5,),
    "beta": (2, 5),
    "standard_t": (6,),
    "weibull": (1.5,),
    "pareto": (5,),
    "gumbel": (1, 2),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "triangular": (0, 1, 4),
    "poisson": (0.8,),
    "binomial": (6, 0.2),
    "negative_binomial": (3, 0.4),
    "geometric": (0.3,),
}
TORCH_CALLS = {
    "randn": lambda like, g: torch.randn(like.shape, generator=g),
    "randn_like": lambda like, g: torch.randn_like(like, generator=g),
    "normal": lambda like, g: torch.normal(like, 1 + like, generator=g),
    "normal_": lambda like, g: like.normal_(2, std=3, generator=g),
    "rand": lambda like, g: torch.rand(like.shape, generator=g),
    "rand_like": lambda like, g: torch.rand_like(like, generator=g),
    "uniform_": lambda like, g: like.uniform_(-1, 4, generator=g),
    "log_normal_": lambda like, g: like.log_normal_(0.5, 0.3, generator=g),
    "exponential_": lambda like, g: like.exponential_(3, generator=g),
    "_standard_gamma": lambda like, g: torch._standard_gamma(1 + like, g),
    "poisson": lambda like, g: torch.poisson(3 * like, g),
    "binomial": lambda like, g: torch.binomial(torch.full_like(like, 5), like, generator=g),
    "bernoulli": lambda like, g: torch.bernoulli(like, generator=g),
    "bernoulli_": lambda like, g: like.bernoulli_(like.clone(), generator=g),
}


def assert_standardized(inner):
    found = block(inner, n=2000, m=2)
    assert torch.equal(found.y, block(inner, n=2000, m=2, width=0).y)
    scores = table(found)[..., 0, 0]
    assert stats.kstest(scores.flatten(), "norm").pvalue > 1e-3
    assert stats.spearmanr(scores.flatten(), found.y.flatten()).statistic > 0.4
    centred = found.x - found.x.mean()
    for each in found.shocks.values():
        for terms in (each[..., 0, 0], each[..., 0, 0] * centred):
            assert terms.sum().abs() < 4 * terms.norm()


@pytest.mark.parametrize("name", laws.NUMPY)
def test_each_numpy_law_gives_standard_normals_and_the_same_samples(name):
    def inner(x, m, g):
        return getattr(numpy_rng(g), name)(*NUMPY_CALLS[name], size=(len(x), m))

    assert_standardized(inner)


@pytest.mark.parametrize("name", laws.TORCH)
def test_each_torch_law_gives_standard_normals_and_the_same_samples(name):
    assert_standardized(lambda x, m, g: TORCH_CALLS[name](x.repeat(1, m), g))


def test_draws_through_scipy_and_multivariate_normal_are_seen():
    assert_standardized(lambda x, m, g: stats.gamma(2).rvs((len(x), m), numpy_rng(g)))
    assert_standardized(
        lambda x, m, g: numpy_rng(g).multivariate_normal([0], [[4]], (len(x), m))[..., 0]
    )


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, x, size: rng.normal(1, x * (x > 0.5), size),
        lambda rng, x, size: rng.normal(1e20, 1, size),
        lambda rng, x, size: rng.gamma(1e-3 * (x > 0.5), 1, size),
        lambda rng, x, size: rng.poisson(x * (x > 0.5), size),
        lambda rng, x, size: rng.binomial(3, (x > 0.5) * 1.0, size),
    ],
)
def test_a_draw_that_is_all_but_certain_still_has_a_normal_score(draw):
    found = block(lambda x, m, g: draw(numpy_rng(g), x.numpy(), (len(x), m)), n=2000)
    assert stats.kstest(table(found).flatten(), "norm").pvalue > 1e-3


LAYOUTS = {
    "samples first": lambda n, m, g: randn(g, n, m, 20).sum(-1),
    "time first": lambda n, m, g: randn(g, 20, n, m).sum(0),
    "inner first": lambda n, m, g: randn(g, m, n, 20).sum(-1).T,
    "flat": lambda n, m, g: randn(g, n * m, 20).sum(-1).view(n, m),
    "flat, inner first": lambda n, m, g: randn(g, m * n, 20).sum(-1).view(m, n).T,
    "one axis": lambda n, m, g: randn(g, n * m * 20).view(n, m, 20).sum(-1),
    "a loop over steps": lambda n, m, g: sum(randn(g, n, m) for _ in range(20)),
    "a loop over inner": lambda n, m, g: torch.stack([randn(g, n, 20) for _ in range(m)], 1).sum(2),
    "a loop over scenarios": lambda n, m, g: torch.stack([randn(g, m, 20) for _ in range(n)]).sum(
        2
    ),
    "a loop over both": lambda n, m, g: torch.stack(
        [randn(g, 20).sum() for _ in range(n * m)]
    ).view(n, m),
    "chunks": lambda n, m, g: torch.cat([randn(g, k, m, 20) for k in (n - 7, 7)]).sum(-1),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_a_sample_its_own_draws(name):
    drawn = block(lambda x, m, g: LAYOUTS[name](len(x), m, g), n=400)
    (found,) = usable([Recorded(torch.arange(400), 0, drawn.y, drawn.y[..., None], drawn.shocks)])
    (scores,) = (each for name, each in found.tables.items() if name.startswith("scores"))
    torch.testing.assert_close(scores.sum((2, 3)), drawn.y.float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", [name for name in LAYOUTS if name != "chunks"])
def test_small_blocks_whose_sizes_equal_the_steps_are_read_like_the_others(name):
    blocks = []
    for n, m in [(4, 5), (20, 2), (5, 5), (10, 2), (2, 2), (1, 3), (7, 1), (13, 3)] * 8:
        drawn = block(lambda x, m, g: LAYOUTS[name](len(x), m, g), n, m, seed=len(blocks))
        y = drawn.y
        blocks.append(Recorded(torch.arange(n), 0, y, y[..., None], drawn.shocks))
    for found in usable(blocks):
        (scores,) = (each for name, each in found.tables.items() if name.startswith("scores"))
        torch.testing.assert_close(scores.sum((2, 3)), found.y.float(), atol=1e-4, rtol=0)


def test_a_counted_number_of_draws_is_summed_for_each_sample():
    def inner(x, m, g):
        rng = numpy_rng(g)
        owner = np.arange(len(x) * m).repeat(rng.poisson(4, len(x) * m))
        return np.bincount(owner, rng.exponential(2, len(owner)) - 2, len(x) * m).reshape(-1, m)

    found = block(inner)
    torch.testing.assert_close(
        table(found, "pooled counted")[..., 0, 1], found.y, atol=1e-4, rtol=0
    )


def test_many_assets_and_steps_are_held_in_bounded_memory(monkeypatch):
    held, add = [], Site.add
    monkeypatch.setattr("torchnest.shocks.recorder._HELD", 20 * N * M * 100)
    monkeypatch.setattr(Site, "add", lambda site, *call: (add(site, *call), held.append(site.size)))
    found = block(lambda x, m, g: sum(randn(g, len(x), m, 100) for _ in range(250)).sum(-1))
    scores = table(found)
    assert max(held) == 21 * N * M * 100
    assert scores.shape == (N, M, 3, 100)
    torch.testing.assert_close(scores[:, :, 0].sum(-1) * 250**0.5, found.y, atol=0.01, rtol=0)
    assert stats.kstest(scores.flatten(), "norm").pvalue > 1e-3


def reseeded(x, m, g):
    return randn(g.manual_seed(1), len(x), m)


def rewound(x, m, g):
    state = g.get_state()
    first = randn(g, len(x), m)
    return first + randn(g.set_state(state), len(x), m)


def rewound_in_numpy(x, m, g):
    rng = numpy_rng(g)
    rng.bit_generator.state = np.random.default_rng(1).bit_generator.state
    return rng.normal(size=(len(x), m))


def reseeded_before_numpy(x, m, g):
    return numpy_rng(g.manual_seed(1)).normal(size=(len(x), m))


def elsewhere(x, m, g):
    return randn(torch.Generator().manual_seed(1), len(x), m)


@pytest.mark.parametrize("inner", [reseeded, rewound_in_numpy, reseeded_before_numpy, elsewhere])
def test_draws_that_could_repeat_are_not_recorded(inner):
    assert not block(inner).shocks


def test_only_the_draws_before_a_rewind_are_recorded():
    found = block(rewound)
    torch.testing.assert_close(2 * table(found)[..., 0, 0], found.y, atol=1e-5, rtol=0)


def test_draws_on_other_threads_are_left_be():
    def inner(x, m, g):
        rngs = [numpy_rng(g) for _ in range(4)]
        with ThreadPoolExecutor(4) as pool:
            return sum(pool.map(lambda rng: rng.gamma(2, size=(len(x), m)), rngs))

    assert not block(inner).shocks


def test_a_site_stays_the_same_as_python_optimises_its_caller():
    def book(x, m, g):
        return sum(randn(g, len(x), m) for _ in range(4))

    def inner(x, m, g):
        total = 0
        for _ in range(3):
            total = total + book(x, m, g)
        return total

    assert len({tuple(block(inner).shocks) for _ in range(10)}) == 1


def test_arguments_need_not_be_floats():
    mean = Fraction(1, 2)
    found = block(lambda x, m, g: numpy_rng(g).normal(mean, 1, (len(x), m)))
    torch.testing.assert_close(table(found)[..., 0, 0] + 0.5, found.y, atol=1e-5, rtol=0)


def test_a_simulator_s_own_error_passes_through():
    found = block(lambda x, m, g: numpy_rng(g).normal(0, -1, (len(x), m)))
    assert found.failure.startswith("ValueError: scale < 0")
