"""A neural policy learns the hedge that minimises a nested CVaR.

A book loses β(s) X₀ + X₁ on average, where the state s is known today, and each unit of a future
gains X₀. The best policy buys β(s) units, which leaves a standard normal loss.
"""

import torch
from torch import nn

import torchnest as tn


def exposure(state):
    return 2 + torch.sin(3 * state)


class HedgedBook(nn.Module):
    def __init__(self):
        super().__init__()
        self.policy = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))

    def outer(self, n, generator):  # the state, X₀ and X₁
        state = 2 * torch.rand(n, 1, generator=generator) - 1
        return torch.cat([state, torch.randn(n, 2, generator=generator)], 1)

    def inner(self, x, m, generator):
        return self.conditional_mean(x)[:, None] + 3 * torch.randn(len(x), m, generator=generator)

    def conditional_mean(self, x):  # which training does not use
        state, market, other = x.split(1, 1)
        return ((exposure(state) - self.policy(state)) * market + other)[:, 0]


torch.manual_seed(0)
book = HedgedBook()
cvar = tn.CVaR(0.95)
scenarios = book.outer(100_000, torch.Generator().manual_seed(1))
before = cvar(book.conditional_mean(scenarios)).item()

loss = tn.NestedLoss(book, cvar, budget=1000, seed=0)
optimizer = torch.optim.Adam(book.parameters(), lr=0.1)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 60)
for _ in range(60):
    optimizer.zero_grad()
    loss().backward()
    optimizer.step()
    schedule.step()

after = cvar(book.conditional_mean(scenarios)).item()
best = cvar(scenarios[:, 2]).item()
print(f"exact CVaR {before:.2f} -> {after:.2f} (best {best:.2f})")
