"""Seeded problems that reach each branch of each method, and the numbers that they give.

``PYTHONPATH=scripts python tests/pinned.py`` rewrites ``pinned.json``. Do that only for a change
that is meant to move the numbers, and say in its commit which moved and why.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import torch
from studies import problems

import torchnest as tn

PATH = Path(__file__).with_suffix(".json")


class Range(torch.nn.Module):
    """A user's plain module."""

    def forward(self, z):
        return tn.VaR(0.9)(z) - tn.VaR(0.1)(z)


HEADS = problems.five_heads(0.5, 0.95) | {"mean": tn.Mean(), "range": Range()}


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def smooth(n, d=3, m=4):
    x = normal(1, n, d)
    return x, (x[:, 0] + x[:, 1] * x[:, 2])[:, None] + 0.5 * normal(2, n, m)


def numbers(result):
    found = {f"{name} value": e.value for name, e in result.items()}
    found |= {f"{name} stderr": e.stderr for name, e in result.items()}
    return found | {"m": result.m, "scenarios": result.scenarios}


def fitted(x, y, method="auto", heads=HEADS, **keywords):
    estimator = tn.NestedEstimator(heads, method=method, seed=3).fit(x, y, **keywords)
    found = numbers(estimator.estimate())
    if method != "standard":
        at = normal(4, 500, x.shape[1])
        found |= {f"at: {key}": value for key, value in numbers(estimator.estimate(at)).items()}
        found |= {f"predict {k}": z for k, z in enumerate(estimator.predict(at[:3]).tolist())}
    return found


def run(problem, method="auto", budget=3000):
    simulator, heads = problem()[:2]
    return numbers(tn.NestedEstimator(heads, method=method, seed=5).run(simulator, budget))


def growing_noise():
    x, counts = normal(6, 900, 2), torch.arange(900) % 3 + 1
    y = (x.sum(1).tanh() * 2)[:, None] + x[:, :1].exp() * normal(7, 900, 3)
    return fitted(x, y, counts=counts)


def controls(m):
    x, y = smooth(300, m=m)
    shocks = normal(8, 300, m, 2)
    return fitted(x, y + 2 * shocks[..., 0], controls=shocks)


def many_inputs():
    x = normal(9, 5000, 40)
    return fitted(x, (x.mean(1) * 3 + 0.2 * x[:, 0] ** 2)[:, None] + normal(10, 5000, 1))


def saturating():
    x = normal(11, 1500, 20)
    return fitted(x, (x.sum(1) / 2).tanh()[:, None] + 0.3 * normal(12, 1500, 2))


def copied_rows():
    x, y = smooth(150)
    rows = torch.cat([torch.arange(150), torch.arange(5).repeat(30)])
    return fitted(x[rows], y[rows])


def bounded_domain():
    x = normal(13, 400, 1)
    return fitted(x, x**2 + 0.01 + normal(14, 400, 2), heads={"root": tn.Expectation(torch.sqrt)})


def evppi():
    x = normal(15, 800, 1)
    benefit = torch.cat([x, -x, torch.full_like(x, 0.5)], 1) + normal(16, 800, 3)
    found = tn.evppi(x, benefit, seed=17)
    return {"value": found.value, "stderr": found.stderr}


METHODS = {
    "auto": "auto",
    "krr": tn.KRR(trials=6),
    "regression": "regression",
    "standard": "standard",
}
PORTFOLIO = partial(problems.portfolio, 10)

CASES = {
    **{f"{name}, fit": partial(fitted, *smooth(200), method) for name, method in METHODS.items()},
    **{f"{name}, run": partial(run, PORTFOLIO, method, 1500) for name, method in METHODS.items()},
    "krr, folds": partial(fitted, *smooth(100), tn.KRR(trials=4, folds=3)),
    "auto, low rank": partial(fitted, *smooth(1500, d=4)),
    "auto, growing noise": growing_noise,
    "auto, controls": partial(controls, 3),
    "auto, controls without replicates": partial(controls, 1),
    "auto, many inputs": many_inputs,
    "auto, saturating": saturating,
    "auto, copied rows": copied_rows,
    "auto, bounded domain": bounded_domain,
    "auto, rough run": partial(
        run, lambda: (problems.Toy("too fine"), HEADS), tn.Auto(learn_controls=False)
    ),
    "auto, learnt control": partial(
        run, lambda: (problems.Toy("binary"), HEADS), tn.Auto(focus=False), 1500
    ),
    "evppi": evppi,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    PATH.write_text(json.dumps({name: case() for name, case in CASES.items()}, indent=1) + "\n")
