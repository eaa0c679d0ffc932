"""Compute the true values in literature.py and their standard errors, from the exact E[Y | X].

The scenarios are made here from scrambled Sobol points, so they do not depend on the simulators'
own ``outer``. The points are reflected so that their first coordinate, which is the most evenly
spread, lies in the direction in which the loss grows.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

import torch
from scipy import stats
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import ndtr, ndtri

import torchnest as tn
from studies.problems import literature

SCRAMBLES = 16
BLOCK = 2**13
PORTFOLIO_POINTS = {10: 2**22, 20: 2**19, 50: 2**19, 100: 2**18}  # in a scramble, by assets

Values = dict[str, tuple[float, float]]  # each head's value and standard error


def portfolio_loss(portfolio: tn.simulators.OptionPortfolio, normals: Tensor) -> Tensor:
    """The exact loss in the scenarios that ``(n, 2 · horizon steps · assets)`` normals give.

    The first half of a row moves the prices, and the second gives their maxima within each step.
    """
    shocks, bridges = normals.view(len(normals), 2, portfolio.horizon_steps, -1).unbind(1)
    covariance = portfolio.covariance * portfolio.maturity / portfolio.steps
    drift = portfolio.drift * portfolio.maturity / portfolio.steps - covariance.diagonal() / 2
    moves = drift + shocks @ torch.linalg.cholesky(covariance).T
    logs = moves.cumsum(1)
    reach = (moves.square() - 2 * covariance.diagonal() * ndtr(bridges).log()).sqrt()
    peaks = (logs + (reach - moves) / 2).amax(1)
    x = torch.cat([logs[:, -1], logs.mean(1), peaks], 1).exp() * portfolio.spot
    return portfolio.conditional_mean(x)


def barrier_loss(calls: literature.BarrierCalls, normals: Tensor) -> Tensor:
    """As ``portfolio_loss``, for ``(n, 20)`` normals and a single step to the horizon."""
    shocks, bridges = normals.chunk(2, 1)
    time = 12 * calls.step
    logs = (0.08 - 0.02) * time + time**0.5 * shocks @ calls.root.T
    peaks = (logs + (logs.square() - 0.08 * time * ndtr(bridges).log()).sqrt()) / 2
    return calls.conditional_mean(100 * torch.cat([logs, peaks], 1).exp())


def quasi_monte_carlo(
    loss: Callable[[Tensor], Tensor], dim: int, heads: dict[str, tn.Head], points: int
) -> Values:
    """Each head's value and standard error, from so many ``points`` in each scramble."""
    pilot = torch.randn(BLOCK, dim, generator=torch.Generator().manual_seed(0)).double()
    z = loss(pilot)
    slope = torch.linalg.lstsq(pilot, (z - z.mean())[:, None]).solution[:, 0]
    # The Householder reflection along this vector takes the first axis to the slope.
    axis = slope / slope.norm() - torch.eye(dim, dtype=torch.float64)[0]
    axis /= axis.norm()

    def scramble(seed: int) -> Tensor:
        sobol = SobolEngine(dim, scramble=True, seed=seed)
        losses = []
        for _ in range(points // BLOCK):
            normals = ndtri(sobol.draw(BLOCK, dtype=torch.float64) + 2.0 ** -(sobol.MAXBIT + 1))
            losses.append(loss(normals - 2 * (normals @ axis).outer(axis)))
        return torch.stack([head(torch.cat(losses)) for head in heads.values()])

    values = torch.stack([scramble(seed) for seed in range(SCRAMBLES)])
    stderrs = values.std(0) / SCRAMBLES**0.5
    pairs = zip(values.mean(0).tolist(), stderrs.tolist(), strict=True)
    return dict(zip(heads, pairs, strict=True))


def portfolio(assets: int, points: int) -> Values:
    simulator, heads, _ = literature.portfolio(assets)
    dim = 2 * simulator.horizon_steps * assets
    return quasi_monte_carlo(partial(portfolio_loss, simulator), dim, heads, points)


def barrier_calls(points: int) -> Values:
    simulator, heads, _ = literature.barrier_calls()
    return quasi_monte_carlo(partial(barrier_loss, simulator), 20, heads, points)


def life_fund() -> Values:
    """The loss falls as the stock rises, so the VaR is the loss at a quantile of the stock."""
    fund = literature.LifeFund()
    shock = stats.norm.ppf(fund.level)
    price = 100 * math.exp(0.08 - fund.volatility**2 / 2 - fund.volatility * shock)
    loss = fund.conditional_mean(torch.tensor([[price]], dtype=torch.float64))
    return {"var": (loss.item(), 0.0)}


def show(name: str, values: Values) -> None:
    cells = (f"{k} {value:.7g} ± {stderr / value:.4%}" for k, (value, stderr) in values.items())
    print(f"{name}: {', '.join(cells)}", flush=True)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=["life_fund", "barrier_calls", "portfolio", "all"])


def main(options: argparse.Namespace) -> None:
    if options.name in ("life_fund", "all"):
        show("life fund", life_fund())
    if options.name in ("barrier_calls", "all"):
        show("barrier calls", barrier_calls(2**21))
    if options.name in ("portfolio", "all"):
        for assets, points in PORTFOLIO_POINTS.items():
            show(f"portfolio of {assets}", portfolio(assets, points))
