#!/usr/bin/env python
"""The true values of problems.py, and their standard errors, from each problem's exact E[Y | X].

The scenarios are made here from scrambled Sobol points, and not by the simulators' own ``outer``.
The points are turned so that their first coordinate is the direction in which the loss grows.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

import everyday
import problems
import torch
from scipy import stats
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtr, ndtri

SCRAMBLES = 16
BLOCK = 2**13


def portfolio_loss(portfolio, normals: Tensor) -> Tensor:
    """Of ``(n, 2 · horizon steps · assets)`` normals: the moves, and then the bridges' maxima."""
    shocks, bridges = normals.view(len(normals), 2, portfolio.horizon_steps, -1).unbind(1)
    covariance = portfolio.covariance * portfolio.maturity / portfolio.steps
    drift = portfolio.drift * portfolio.maturity / portfolio.steps - covariance.diagonal() / 2
    moves = drift + shocks @ torch.linalg.cholesky(covariance).T
    logs = moves.cumsum(1)
    reach = (moves.square() - 2 * covariance.diagonal() * ndtr(bridges).log()).sqrt()
    peaks = (logs + (reach - moves) / 2).amax(1)
    x = torch.cat([logs[:, -1], logs.mean(1), peaks], 1).exp() * portfolio.spot
    return portfolio.conditional_mean(x)


def barrier_loss(calls: everyday.BarrierCalls, normals: Tensor) -> Tensor:
    """Of ``(n, 20)`` normals: one step to the horizon, and its bridge's maximum."""
    shocks, bridges = normals.chunk(2, 1)
    time = 12 * calls.step
    logs = (0.08 - 0.02) * time + time**0.5 * shocks @ calls.root.T
    peaks = (logs + (logs.square() - 0.08 * time * ndtr(bridges).log()).sqrt()) / 2
    return calls.conditional_mean(100 * torch.cat([logs, peaks], 1).exp())


def quasi_monte_carlo(
    loss: Callable[[Tensor], Tensor], dim: int, heads: dict, points: int
) -> dict[str, tuple[float, float]]:
    """Each head's value and standard error, from so many ``points`` in each scramble."""
    pilot = torch.randn(BLOCK, dim, generator=torch.Generator().manual_seed(0)).double()
    z = loss(pilot)
    slope = torch.linalg.lstsq(pilot, (z - z.mean())[:, None]).solution[:, 0]
    # The reflection in this mirror takes the first axis to the slope.
    mirror = slope / slope.norm() - torch.eye(dim, dtype=torch.float64)[0]
    mirror /= mirror.norm()

    def scramble(seed: int) -> Tensor:
        sobol = SobolEngine(dim, scramble=True, seed=seed)
        losses = []
        for _ in range(points // BLOCK):
            normals = ndtri(sobol.draw(BLOCK, dtype=torch.float64) + 2.0 ** -(sobol.MAXBIT + 1))
            losses.append(loss(normals - 2 * (normals @ mirror).outer(mirror)))
        return torch.stack([head(torch.cat(losses)) for head in heads.values()])

    values = torch.stack([scramble(seed) for seed in range(SCRAMBLES)])
    stderrs = values.std(0) / SCRAMBLES**0.5
    pairs = zip(values.mean(0).tolist(), stderrs.tolist(), strict=True)
    return dict(zip(heads, pairs, strict=True))


def portfolio(assets: int, points: int) -> dict[str, tuple[float, float]]:
    simulator, heads, _ = problems.portfolio(assets)
    dim = 2 * simulator.horizon_steps * assets
    return quasi_monte_carlo(partial(portfolio_loss, simulator), dim, heads, points)


def barrier_calls(points: int) -> dict[str, tuple[float, float]]:
    simulator, heads, _ = problems.barrier_calls()
    return quasi_monte_carlo(partial(barrier_loss, simulator), 20, heads, points)


def life_fund() -> dict[str, tuple[float, float]]:
    """Its loss falls as the stock rises, so the VaR is the loss at the stock's own quantile."""
    fund, heads, _ = problems.life_fund()
    shock = stats.norm.isf(1 - heads["var"].level)
    price = 100 * math.exp(0.08 - fund.volatility**2 / 2 - fund.volatility * shock)
    return {"var": (fund.conditional_mean(torch.tensor([[price]], dtype=torch.float64))[0], 0.0)}


def show(name: str, values: dict[str, tuple[float, float]]) -> None:
    cells = (f"{k} {value:.7g} ± {stderr / value:.4%}" for k, (value, stderr) in values.items())
    print(f"{name}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    show("life fund", life_fund())
    show("barrier calls", barrier_calls(2**21))
    for assets, points in {10: 2**22, 20: 2**19, 50: 2**19, 100: 2**18}.items():
        show(f"portfolio of {assets}", portfolio(assets, points))
