"""A portfolio of Asian and barrier calls on correlated assets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnest._checks import integer, positive, real
from torchnest.simulators import _options

_CHUNK = 2**16  # paths times assets advanced at once, so that the state stays in the cache
_GPU_CHUNK = 2**24  # the same on a GPU, which pays for each operation that it starts
_RANDOM_RANGE = (0.1, 0.8)  # Cited: of Wang, Wang and Zhang's eigenvalues and volatilities.

# The hedges. They need only be crude, since any hedge gains nothing on average.
_HEDGES = 6
_POOLS = 3  # Chosen: the sums over the assets of each hedge, weighted by powers of volatility.
_LOGISTIC = 1.7  # Derived: sigmoid(1.7 u) is within about 0.01 of Φ(u).
_ASIAN_WIDTH = 0.05  # Chosen: these keep a hedge smooth as maturity nears.
_BARRIER_WIDTH = 0.03

# These keep float32 out of the denormal range, where arithmetic crawls.
_LEAST_EXPONENT = -30
_LEAST_SURVIVAL = 1e-9


class OptionPortfolio(nn.Module):
    """The loss Y = V₀ − (discounted payoffs) of calls on geometric Brownian motions.

    Each asset carries, for each strike, a geometric Asian call and an up-and-out call that is
    monitored continuously. A scenario is ``(3 · assets,)``: the prices at the risk horizon, then
    their geometric means, then their maxima.

    The samples are differentiable in the scenarios and in the terms, any of which may be a tensor.
    A path that dies at the barrier has the gradient of its chance to survive, so the gradients of
    ``inner`` average to that of ``conditional_mean``. They miss only the jump of a path that
    reaches the barrier before the horizon.

    Args:
        covariance: The covariance of the yearly log returns, ``(assets, assets)``.
        spot: Every asset's price today.
        strikes: The strikes of each asset's calls.
        barrier: The price at which an up-and-out call dies.
        drift: The yearly growth of prices up to the horizon.
        rate: The yearly interest rate, at which prices grow after it.
        maturity: The calls' maturity, in years.
        steps: The dates at which an Asian call is monitored.
        horizon_steps: Which of those dates is the risk horizon.

    Examples:
        >>> portfolio = OptionPortfolio.random(assets=10, seed=0)
        >>> round(portfolio.initial_value, 2)
        435.19
        >>> portfolio.outer(4, torch.Generator().manual_seed(0)).shape
        torch.Size([4, 30])
    """

    covariance: Tensor
    strikes: Tensor

    def __init__(
        self,
        covariance: Any,
        *,
        spot: float = 100.0,
        strikes: Sequence[float] = (90.0, 100.0, 110.0),
        barrier: float = 150.0,
        drift: float = 0.08,
        rate: float = 0.05,
        maturity: float = 1.0,
        steps: int = 50,
        horizon_steps: int = 3,
    ) -> None:
        super().__init__()
        device = covariance.device if isinstance(covariance, Tensor) else "cpu"
        matrix = torch.as_tensor(covariance, dtype=torch.float64, device=device).clone()
        square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] > 0
        if not (square and matrix.allclose(matrix.T)) or torch.linalg.cholesky_ex(matrix).info:
            raise ValueError(
                "covariance must be a symmetric positive definite (assets, assets) matrix; "
                f"the one of shape {tuple(matrix.shape)} is not"
            )
        self.register_buffer("covariance", matrix)
        self.register_buffer("strikes", matrix.new_tensor([positive("strike", k) for k in strikes]))
        self.assets = len(matrix)
        self.spot = positive("spot", spot)
        self.barrier = positive("barrier", barrier)
        self.drift = real("drift", drift)
        self.rate = real("rate", rate)
        self.maturity = positive("maturity", maturity)
        self.horizon_steps = integer("horizon_steps", horizon_steps)
        self.steps = integer("steps", steps, self.horizon_steps + 1)

    @property
    def initial_value(self) -> float:
        """V₀, at the terms as they are now."""
        return self._initial_value().item()

    @classmethod
    def random(cls, assets: int, seed: int = 0, **terms: Any) -> OptionPortfolio:
        """Random correlations, and volatilities from U[0.1, 0.8], as in the paper.

        Args:
            assets: The number of assets.
            seed: Fixes the covariance.
            **terms: The other arguments of ``OptionPortfolio``.

        Examples:
            >>> OptionPortfolio.random(assets=3, barrier=140.0).covariance.shape
            torch.Size([3, 3])
        """
        from scipy.stats import random_correlation

        rng = np.random.default_rng(seed)
        assets = integer("assets", assets)
        eigenvalues = rng.uniform(*_RANDOM_RANGE, assets)
        eigenvalues *= assets / eigenvalues.sum()
        correlation = 1.0
        if assets > 1:
            correlation = random_correlation.rvs(eigenvalues, random_state=rng, tol=1e-9)
        volatility = rng.uniform(*_RANDOM_RANGE, assets)
        return cls(correlation * np.outer(volatility, volatility), **terms)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        variance = (self.covariance.diagonal() * self._dt).float()
        step = self._step(self.drift, generator)
        chunks = []
        for rows in variance.expand(n, -1).split(self._chunk):
            log = total = peak = variance.new_zeros(rows.shape)
            for _ in range(self.horizon_steps):
                move = step(len(rows))
                # The maximum of a Brownian bridge, which is exact in log prices.
                reach = torch.empty_like(move).uniform_(generator=generator).neg_().add_(1).log_()
                reach = (reach * (-2 * variance)).addcmul_(move, move).sqrt_() + move
                reach.div_(2).add_(log)
                log = log + move
                total = total + log
                peak = peak.clamp_min(reach).clamp_min(log)
            growth = torch.cat([log, total / self.horizon_steps, peak], 1).exp_()
            chunks.append(self.spot * growth.to(self.strikes.dtype))
        return torch.cat(chunks)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self._inner(x, m, generator, hedged=False)[..., 0]

    def inner_with_controls(
        self, x: Tensor, m: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The controls are the gains of crude hedges, none of which uses an option's price."""
        columns = self._inner(x, m, generator, hedged=True)
        return columns[..., 0], columns[..., 1:]

    def conditional_mean(self, x: Tensor) -> Tensor:
        """The exact E[Y | X], ``(n,)``.

        Args:
            x: Scenarios, ``(n, 3 · assets)``.
        """
        chunks = x.to(self.strikes).split(max(1, self._chunk // 3))
        values = [self._value(chunk, self.horizon_steps) for chunk in chunks]
        return self._initial_value() - torch.cat(values)

    def european_prices(self, x: Tensor) -> Tensor:
        """Black–Scholes prices, ``(n, assets · strikes)``: features for ``Regression``.

        Args:
            x: Scenarios, ``(n, 3 · assets)``.

        Examples:
            >>> portfolio = OptionPortfolio.random(assets=2)
            >>> x = portfolio.outer(4, torch.Generator().manual_seed(0))
            >>> portfolio.european_prices(x).shape
            torch.Size([4, 6])
        """
        time = self.maturity - self.horizon_steps * self._dt
        variance = self.covariance.diagonal()[:, None] * time
        mean = x[:, : self.assets, None].log() + self.rate * time - variance / 2
        calls = _options.call(mean, variance.sqrt(), self.strikes)
        return self._discount(time) * calls.flatten(1)

    @property
    def _chunk(self) -> int:
        """The paths that are advanced at once."""
        return max(1, (_CHUNK if self.strikes.is_cpu else _GPU_CHUNK) // self.assets)

    @property
    def _dt(self) -> float:
        return self.maturity / self.steps

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:  # type: ignore[override]
        state_dict.pop(prefix + "_cholesky", None)  # which the releases up to 4763fc0 stored
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _discount(self, time: float) -> Tensor:
        return self._tensor(-self.rate * time).exp()

    def _tensor(self, term: float) -> Tensor:
        """A term as a tensor. It keeps its gradient, if it has been given one."""
        return self.strikes.new_zeros(()) + term

    def _initial_value(self) -> Tensor:
        return self._value(self._tensor(self.spot).expand(1, 3 * self.assets), 0)[0]

    def _value(self, x: Tensor, done: int) -> Tensor:
        log_price, log_mean, log_peak = x.log()[..., None].split(self.assets, 1)
        left = self.steps - done
        variance = self.covariance.diagonal()[:, None] * self._dt
        drift = self.rate * self._dt - variance / 2
        mean = (done * log_mean + left * log_price + drift * left * (left + 1) / 2) / self.steps
        deviation = (variance * left * (left + 1) * (2 * left + 1) / 6).sqrt() / self.steps
        asian = _options.call(mean, deviation, self.strikes)
        log_barrier = self._tensor(self.barrier).log()
        barrier = _options.up_and_out_call(
            log_price, drift * left, (variance * left).sqrt(), self.strikes, log_barrier
        )
        payoff = asian + barrier * (log_peak <= log_barrier)
        return self._discount(left * self._dt) * payoff.sum((1, 2))

    def _step(self, growth: float, generator: torch.Generator) -> Callable[[int], Tensor]:
        """A function that draws one step of log prices. float32 takes a sixth of the time."""
        # Both triangles count, so that the gradient in the covariance is symmetric.
        lower, _ = torch.linalg.cholesky_ex((self.covariance + self.covariance.T) / 2)
        root = (lower.T * self._dt**0.5).float()
        drift = ((growth - self.covariance.diagonal() / 2) * self._dt).float()

        def step(paths: int) -> Tensor:
            shocks = root.new_empty(paths, self.assets).normal_(generator=generator)
            return torch.addmm(drift, shocks, root)

        return step

    def _inner(self, x: Tensor, m: int, generator: torch.Generator, hedged: bool) -> Tensor:
        if x.ndim != 2 or x.shape[1] != 3 * self.assets:
            raise ValueError(f"x must have shape (n, {3 * self.assets}), got {tuple(x.shape)}")
        paths = torch.arange(len(x) * m, device=x.device).split(self._chunk)
        value = self._initial_value()
        chunks = [self._paths(x[path // m], value, generator, hedged) for path in paths]
        return torch.cat(chunks).view(len(x), m, -1)

    def _paths(self, x: Tensor, value: Tensor, generator: torch.Generator, hedged: bool) -> Tensor:
        """One path from each row: its loss from the initial ``value``, then its controls."""
        # Logs are relative to the barrier, so a path lives while they are negative.
        log, total, peak = (x / self.barrier).log().float().chunk(3, 1)
        log = log.contiguous()
        total = total * self.horizon_steps
        survival = (peak <= 0).float()
        crossing = (-2 / (self.covariance.diagonal() * self._dt)).float()
        gains = log.new_zeros(_HEDGES, *log.shape) if hedged else None
        step = self._step(self.rate, generator)
        paths = len(x)
        for left in range(self.steps - self.horizon_steps, 0, -1):
            move = step(paths)
            if gains is not None:
                excess_return = (move - self.rate * self._dt).detach().exp_().sub_(1)
                hedges = self._hedges(log, total, survival, left)
                for gain, hedge in zip(gains, hedges, strict=True):
                    gain.addcmul_(hedge, excess_return)
            new = move.add_(log)
            # Whether any bridge maximum passes the barrier takes one draw, not one a step.
            touch = (log * new).mul_(crossing).clamp_(_LEAST_EXPONENT, 0).exp_()
            survival = survival.addcmul(survival, touch, value=-1)
            torch.threshold_(survival, _LEAST_SURVIVAL, 0)
            log = new
            total += log
        alive = torch.empty_like(survival).uniform_(generator=generator) < survival
        alive = alive + (survival - survival.detach())  # which adds 0, and gives it a gradient
        strikes = self.strikes[:, None, None]
        asian = (self.barrier * (total.double() / self.steps).exp() - strikes).relu().sum(0)
        vanilla = (self.barrier * log.double().exp() - strikes).relu().sum(0)
        discount = self._discount(self.maturity - self.horizon_steps * self._dt)
        loss = value - discount * (asian + vanilla * alive).sum(1, keepdim=True)
        if gains is None:
            return loss
        # Assets of like volatility want like hedges, so a few sums serve for any number of them.
        volatility = self.covariance.diagonal().sqrt()
        pooling = torch.linalg.vander(volatility, N=_POOLS)[:, : self.assets]
        luck = (vanilla * (alive.double() - survival)).sum(1, keepdim=True)
        return torch.cat([loss, luck, *(gains.double() @ pooling)], 1)

    @torch.no_grad()
    def _hedges(self, log: Tensor, total: Tensor, survival: Tensor, left: int) -> list[Tensor]:
        """Money held in each asset, from time left, moneyness, life and nearness to the barrier."""
        share = left / self.steps
        spread = (self.covariance.diagonal() * left * self._dt).sqrt().float()
        strike = (self.strikes / self.barrier).log().mean().float()
        average = total.add(log, alpha=left).div_(self.steps)
        asian_slope = _LOGISTIC / (share * spread / 3**0.5 + _ASIAN_WIDTH)
        asian = (average - strike).mul_(asian_slope).sigmoid_()
        barrier_slope = _LOGISTIC / (spread + _BARRIER_WIDTH)
        in_the_money = (log - strike).mul_(barrier_slope).sigmoid_().mul_(survival)
        near = (log / spread).square_().mul_(-0.5).clamp_min_(_LEAST_EXPONENT).exp_().mul_(survival)
        average.exp_().mul_(share)
        return [
            asian.mul_(average),
            average,
            in_the_money,
            near,
            near / spread,
            near * log / spread**2,
        ]
