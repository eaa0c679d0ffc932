"""Quasi-random fresh scenarios keep the law of any ``outer``, and their error bars hold."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from test_shocks import NUMPY_CALLS, TORCH_CALLS, randn

import torchnest as tn
from torchnest.inference.estimates import by_halves
from torchnest.sampling.simulation import Simulation
from torchnest.shocks.sobol import sobol_scores
from torchnest.simulators import numpy_rng

N = 512
DISCRETE = {"poisson", "binomial", "negative_binomial", "geometric", "bernoulli", "bernoulli_"}


def simulation(outer):
    return Simulation(SimpleNamespace(outer=outer), 0, torch.device("cpu"))


def fresh(outer, groups=8):
    """Independent groups of scenarios, ``(groups, N, d)``, or None if the draws stay plain."""
    made = simulation(outer)
    if (trial := made.quasi_random(N)) is None:
        return None
    design = trial.design.aligned(trial.scores, trial.x.sum(1))
    return torch.stack(
        [made.scenarios(N, k, partial(design.replacer, k, 0)) for k in range(groups)]
    )


def assert_even_and_of_the_same_law(outer):
    plain = simulation(outer).scenarios(2**15, 1)[:, 0].sort().values
    levels = torch.searchsorted(plain, fresh(outer, 1)[0, :, 0].sort().values) / len(plain)
    assert (levels - torch.linspace(0, 1, N)).abs().max() < 0.012  # plain draws give 0.04


@pytest.mark.parametrize("name", sorted(NUMPY_CALLS.keys() - DISCRETE))
def test_each_continuous_numpy_law(name):
    assert_even_and_of_the_same_law(lambda n, g: getattr(numpy_rng(g), name)(*NUMPY_CALLS[name], n))


@pytest.mark.parametrize("name", sorted(TORCH_CALLS.keys() - DISCRETE))
def test_each_continuous_torch_law(name):
    def outer(n, g):
        like = torch.full((n,), 0.5)
        drawn = TORCH_CALLS[name](like, g)
        assert drawn.dtype == like.dtype
        return like if name.endswith("_") else drawn

    assert_even_and_of_the_same_law(outer)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_block_fills_the_gaps_of_those_before_it(dtype):
    like = torch.empty(0, dtype=dtype)
    levels = torch.cat([sobol_scores(64, 5, 0, k, like) for k in range(4)]).double()
    cells = (torch.special.ndtr(levels) * 256).long().sort(0).values
    assert cells.equal(torch.arange(256)[:, None].expand(-1, 5))


def mixture(n, g):
    return randn(g, n, 2).where(torch.randint(2, (n, 1), generator=g) > 0, -randn(g, n, 2))


def rarely_skipping(n, g):
    """A rare branch moves all later draws of the second site on to the next scenario."""
    rng, other = numpy_rng(g), np.random.default_rng(g.initial_seed())
    skipped = int(g.initial_seed() < 8)  # in the groups, but not when the design is tested
    return [(rng.normal(), (other if k < skipped else rng).normal()) for k in range(n)]


# Each gives two independent standard normals.
REPLACED = {
    "rows": lambda n, g: randn(g, n, 2),
    "columns": lambda n, g: randn(g, 2, n).T,
    "one axis": lambda n, g: randn(g, 2 * n).view(n, 2),
    "two sites": lambda n, g: torch.stack([randn(g, n), torch.randn(n, generator=g)], 1),
    "steps": lambda n, g: sum(randn(g, n, 2) for _ in range(4)) / 2,
    "chunks": lambda n, g: torch.cat([randn(g, k, 2) for k in (n - 7, 7)]),
    "a loop": tn.simulators.from_function(max, lambda rng: [rng.normal(), rng.normal()]).outer,
    "into an array": lambda n, g: numpy_rng(g).standard_normal(out=np.empty((n, 2))),
    "multivariate": lambda n, g: numpy_rng(g).multivariate_normal([0, 0], np.eye(2), n),
}


@pytest.mark.parametrize("outer", [*REPLACED.values(), mixture, rarely_skipping])
def test_scenarios_keep_their_joint_law(outer):
    x = fresh(outer)
    assert torch.cov(x.flatten(0, 1).T).sub(torch.eye(2)).abs().max() < 0.06
    assert stats.kstest(x.sum(2).flatten() / 2**0.5, "norm").pvalue > 0.01
    if outer in REPLACED.values():
        assert x.sum(2).mean(1).std() < 0.1 * (2 / N) ** 0.5


def rejection(n, g):
    z = randn(g, n)
    while (is_bad := z < -1).any():
        z[is_bad] = randn(g, int(is_bad.sum()))
    return z


def rewound(n, g):
    state = g.get_state()
    return torch.stack([randn(g, n), randn(g.set_state(state), n)], 1)


def copied(n, g):
    twin = copy.deepcopy(rng := numpy_rng(g))
    return np.column_stack([rng.normal(size=n), twin.normal(size=n)])


KEPT = {
    "a misleading view": lambda n, g: randn(g, 2, n).view(n, 2),
    "a misleading axis": lambda n, g: randn(g, 2 * n).view(2, n).T,
    "sorted": lambda n, g: randn(g, n).sort().values,
    "shuffled": lambda n, g: randn(g, n)[torch.randperm(n, generator=g)],
    "matched": lambda n, g: (z := randn(g, n)) - z.mean(),
    "a path": lambda n, g: randn(g, n).cumsum(0),
    "a table": lambda n, g: numpy_rng(g).choice([1.0, 2.0, 5.0], n),
    "half precision": lambda n, g: torch.randn(n, generator=g, dtype=torch.float16),
    "rejection": rejection,
    "rewound": rewound,
    "copied": copied,
}


@pytest.mark.parametrize("name", KEPT)
def test_draws_are_kept_where_points_could_change_the_law(name):
    assert fresh(KEPT[name]) is None


def test_a_rejection_that_the_test_did_not_meet_adds_no_bias():
    def outer(n, g):
        kept = torch.empty(0)
        while len(kept) < n:
            u = torch.rand(n, generator=g)
            kept = torch.cat([kept, u[u < (0.5 if g.initial_seed() < 8 else 1)]])
        return kept[:n]

    assert stats.kstest(2 * fresh(outer).flatten(), "uniform").pvalue > 0.01


def test_aligned_points_are_even_in_the_tail_of_a_sum_of_many_draws():
    shares = (fresh(lambda n, g: randn(g, n, 30), 16).sum(2) > 2 * 30**0.5).double().mean(1)
    assert shares.mean() == pytest.approx(stats.norm.sf(2), rel=0.05)
    assert shares.std() < (stats.norm.sf(2) / N) ** 0.5 / 3


def test_halves_give_a_mean_the_usual_error_of_its_groups(normal):
    groups = normal(8, 3, 5)
    (error,) = by_halves(lambda z: [z.mean(-1)], groups)
    assert error == pytest.approx(groups.mean((1, 2)).std().item() / 8**0.5)


def exact_run(outer, heads, seed, **options):
    simulator = SimpleNamespace(outer=outer, inner=lambda x, m, g: x.sum(1, True).repeat(1, m))
    method = tn.Auto(trials=1, rank=8, learn_controls=False, focus=False)
    estimator = tn.NestedEstimator(heads, method=method, seed=seed)
    return estimator.run(simulator, 400, inner=1, block=400, **options)


@pytest.mark.parametrize("outer", [REPLACED["rows"], KEPT["a misleading view"]])
def test_intervals_hold_where_the_outer_error_is_all(outer):
    heads = {"var": tn.VaR(0.95), "cvar": tn.CVaR(0.95), "tail": tn.Exceedance(2)}
    point = stats.norm.ppf(0.95)
    truths = [2**0.5 * point, 2**0.5 * stats.norm.pdf(point) / 0.05, stats.norm.sf(2**0.5)]
    results = [exact_run(outer, heads, seed) for seed in range(12)]
    for name, truth in zip(heads, truths, strict=True):
        found = [result[name] for result in results]
        assert sum(each.interval[0] <= truth <= each.interval[1] for each in found) >= 10
        errors, stderrs = np.transpose([(each.value - truth, each.stderr) for each in found])
        assert 0.6 < np.linalg.norm(stderrs) / np.linalg.norm(errors) < 2.5


def test_workers_do_not_change_the_scenarios():
    run = partial(exact_run, REPLACED["multivariate"], {"var": tn.VaR(0.95)}, 0)
    with ThreadPoolExecutor(3) as pool:
        assert run(executor=pool)["var"] == run()["var"]
