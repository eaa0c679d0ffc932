"""The batches of a run's derivatives, each from a pool of its own that the run's fit ranks.

A batch has several rows of weights for each head. The sum of the first, times the derivatives of
the averages, is the estimate. The others measure the errors of the influence behind it.

    BEST       from the mean of some perturbed draws of the fit
    PERTURBED  from each of those draws
    SMOOTHED   the first, scaled as if it came from eighths of the pool, where the window by which a
               quantile or a probability measures a density is twice as wide
    ROUGH      random contrasts, whose sum is about as large as the bound below

A rough f has a part δ that the fit does not predict, though the derivative D of a sample may depend
on it. By Cauchy and Schwarz, what is then missed is at most |E[I δ]| · sd(D) / sd(δ).
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchnest._head import Head, Heads
from torchnest._runtime import seeding
from torchnest.auto.posterior.bins import interpolate
from torchnest.auto.posterior.surface import Posterior
from torchnest.gradients import calls
from torchnest.gradients.rows import choose
from torchnest.inference.estimates import apply_head
from torchnest.inference.fit import Fit
from torchnest.inference.influence import influence
from torchnest.inference.results import least_tail
from torchnest.inference.scenarios import Scenarios
from torchnest.models.linalg import TINY
from torchnest.sampling.executors import Workers
from torchnest.sampling.simulation import Simulation

_DRAWS = 16  # Cost: the perturbed draws of the fit.
BEST, PERTURBED, SMOOTHED, ROUGH = 0, slice(1, _DRAWS + 1), _DRAWS + 1, _DRAWS + 2
_SMALLER_POOLS = 8  # Derived: a window's width falls as the cube root of the pool.
_TAIL_SCENARIOS = 160  # Chosen: a pool has this many in each head's tail,
_PER_SAMPLE = 2  # and this many for each inner sample of all batches,
_MOST_SCENARIOS = 2**17  # Cost: unless it would have more scenarios than this,
_MOST_CELLS = 2**22  # or more inputs in all.


class Pools:
    """Draws pools, and chooses a batch from each.

    Args:
        fit: A fit of the default method.
        heads: The risk measures.
        table: The fixed table of scenarios, if there is one.
        dtype: That in which ``inner`` takes its scenarios.
        samples: The inner samples of all batches.
    """

    def __init__(
        self, fit: Fit, heads: Heads, table: Tensor | None, dtype: torch.dtype, samples: int
    ) -> None:
        assert isinstance(fit.surfaces[0], Posterior)
        self.heads = heads
        self._surface = fit.surfaces[0]
        self._seed = fit.seed
        self._table = table
        self._dtype = dtype
        tail = least_tail(fit, heads, Scenarios.of(fit.given, None, None))
        wanted = max(math.ceil(_TAIL_SCENARIOS / tail), _PER_SAMPLE * samples)
        self._size = min(wanted, _MOST_SCENARIOS, _MOST_CELLS // fit.x.shape[1])

    def batch(
        self, workers: Workers, device: torch.device, n: int, purpose: str, index: int = 0
    ) -> tuple[calls.Batch, Tensor]:
        """n rows of a new pool on the simulator's ``device``, and weights ``(heads, ·, n)``."""
        seed = seeding.derive(self._seed, purpose, index)
        stream = seeding.Stream(seed, "rows", self._surface.y.device)
        if self._table is None:
            (pool,) = workers.map(_pool, [(self._size, seed)])
        else:
            pool = self._table[stream.permutation(len(self._table))[: self._size]]
        z, heads = self._draws(pool), self.heads.values()
        influences = torch.stack([torch.stack([influence(h, each) for each in z]) for h in heads])
        rows, weights = choose(influences.nan_to_num_(0.0, 0.0, 0.0), z[BEST], n, stream)

        best = weights[:, BEST]
        smoothed = best * torch.stack([_smoothing(head, z[BEST]) for head in heads])[:, None]
        rough = _contrasts(best.abs(), stream) * self._rough_bound(influences, z, rows)[:, None]
        weights = torch.cat([weights, smoothed[:, None], rough[:, None]], 1)
        rows = rows.to(device)
        x = pool.to(device)[rows].to(self._dtype)
        size = self._size if self._table is None else 0
        return calls.Batch(seed, size, rows, x, self._dtype), weights

    def values(self, pool: Tensor) -> Tensor:
        """Each head over a pool, by the fit alone. They are laid out as the sums of the weights."""
        z = self._draws(pool)
        values = torch.stack([apply_head(head, z, None) for head in self.heads.values()])
        return torch.cat([values, values[:, :1], 0 * values[:, :1]], 1)

    def _draws(self, pool: Tensor) -> Tensor:
        """Z at a pool: first the mean of the perturbed draws, and then each of them."""
        like = self._surface.y
        everywhere = torch.arange(len(pool), device=like.device)
        draws = self._surface.perturbed(pool.to(like), everywhere, _DRAWS)
        return torch.cat([draws.mean(0, keepdim=True), draws])

    def _rough_bound(self, influences: Tensor, z: Tensor, rows: Tensor) -> Tensor:
        """|E[I δ]| / sd(δ) for each head. E[I δ] is in proportion to the variance of δ."""
        surface, errors = self._surface, z[PERTURBED] - z[BEST]
        roughness = (surface.share - surface.model_share).clamp_min(0) * surface.total
        rough = interpolate(roughness, surface.knots, z[BEST, rows]).mean()
        whole = errors[:, rows].square().mean().clamp_min(rough + TINY)
        return (influences[:, PERTURBED] * errors).mean((1, 2)).abs() * rough.sqrt() / whole


@torch.no_grad()  # which a worker does not inherit from its caller
def _pool(simulation: Simulation, n: int, seed: int) -> Tensor:
    return calls.outer(simulation, n, seed)


def _contrasts(sizes: Tensor, stream: seeding.Stream) -> Tensor:
    """Random weights of these sizes. Each row adds up to 0, and its squares add up to 1."""
    contrasts = sizes * stream.normal(sizes.shape[1])
    contrasts -= sizes * (contrasts.sum(1) / sizes.sum(1).clamp_min(TINY))[:, None]
    return contrasts / contrasts.norm(dim=1, keepdim=True).clamp_min(TINY)


def _smoothing(head: Head, z: Tensor) -> Tensor:
    """The factor by which a derivative changes if the influence comes from smaller pools.

    That depends on how the losses move. They are taken to move the more, the further out they are.
    """
    moves = 1 + (z - z.mean()).abs() / z.std().clamp_min(TINY)

    def derivative(rows: slice) -> Tensor:
        return influence(head, z[rows]).abs() @ moves[rows]

    parts = [slice(k, None, _SMALLER_POOLS) for k in range(min(_SMALLER_POOLS, len(z)))]
    whole = derivative(slice(None))
    return (torch.stack(list(map(derivative, parts))).sum() / whole).nan_to_num(1.0, 1.0)
