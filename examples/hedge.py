"""A torch optimiser picks the hedge that minimises a nested CVaR.

A book loses 2 X₀ + X₁ on average in scenario X, and each unit of a future gains X₀. The best
hedge is 2 units, and the CVaR of the normal loss that any hedge leaves has a closed form.
"""

from statistics import NormalDist

import torch

import torchnest as tn

LEVEL = 0.95
generator = torch.Generator().manual_seed(0)
x = torch.randn(500, 2, generator=generator)
book = (2 * x[:, 0] + x[:, 1])[:, None] + 3 * torch.randn(500, 8, generator=generator)
future = x[:, :1] + 0.5 * torch.randn(500, 8, generator=generator)

# Tune once. At fixed hyperparameters each step is one solve, and its gradient is exact.
heads = {"cvar": tn.CVaR(LEVEL)}
tuned = tn.NestedEstimator(heads, method=tn.KRR(nu=2.5), seed=0).fit(x, book).estimate()
estimator = tn.NestedEstimator(heads, method=tn.KRR(**tuned.hyperparameters["cvar"]), seed=0)

hedge = torch.zeros((), requires_grad=True)
optimizer = torch.optim.SGD([hedge], lr=0.3)
for _ in range(12):
    optimizer.zero_grad()
    estimator.fit(x, book - hedge * future)()["cvar"].backward()
    optimizer.step()


def exact_cvar(units: float) -> float:
    normal = NormalDist()
    return ((2 - units) ** 2 + 1) ** 0.5 * normal.pdf(normal.inv_cdf(LEVEL)) / (1 - LEVEL)


print(f"hedge {hedge.item():.2f} (best 2)")
print(
    f"exact CVaR {exact_cvar(0):.2f} -> {exact_cvar(hedge.item()):.2f} (best {exact_cvar(2):.2f})"
)
