"""The value of information, for health economics and other decision models."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchnest import _random
from torchnest._checks import probability
from torchnest.estimator import NestedEstimator
from torchnest.heads import Mean
from torchnest.inference.estimates import with_interval
from torchnest.result import Estimate
from torchnest.samples import as_matrix

__all__ = ["evppi"]


def evppi(
    x: Any, net_benefit: Any, *, seed: int | None = None, confidence: float = 0.95
) -> Estimate:
    """The expected value of partial perfect information, E[max_k E[NB_k | X]] − max_k E[NB_k].

    ``x`` is ``(n, d)`` or ``(n,)``: draws of the parameters that could be learnt. ``net_benefit``
    is ``(n, decisions)``, from the same draws of all the parameters.

    >>> x, noise = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
    >>> net_benefit = torch.stack([torch.zeros(4000), x + noise], 1)
    >>> round(evppi(x, net_benefit, seed=0).value, 1)  # E[max(X, 0)] = 0.399
    0.4
    """
    seed, confidence = _random.resolve(seed), probability("confidence", confidence)
    x = as_matrix("x", x)
    benefit = as_matrix("net_benefit", net_benefit, x.device).detach()
    if benefit.shape[1] < 2 or len(benefit) != len(x):
        raise ValueError(
            f"net_benefit must have shape ({len(x)}, decisions), a row for each row of x and at "
            f"least two decisions; got {tuple(benefit.shape)}"
        )
    # Differences from the best decision cancel the noise that all share. One seed gives each fit
    # the same rows and random signs, so their draws are joint.
    best = int(benefit.mean(0).argmax())
    order = _random.Stream(seed, "scenarios", x.device).permutation(len(x))
    gains = [gain for gain in (benefit - benefit[:, best, None]).unbind(1) if gain.any()]
    if not gains:
        return Estimate(0.0, 0.0, (0.0, 0.0))
    estimator = NestedEstimator({"mean": Mean()}, seed=seed)
    surfaces = [estimator.fit(x, gain)._fitted().surfaces[0] for gain in gains]
    z = _with_baseline([surface.values([x[order]], len(x)) for surface in surfaces])
    draws = _with_baseline([surface.perturbed(x[order]) for surface in surfaces])
    regret = _regret(z)
    stderr = math.hypot(_regret(draws).mean(-1).std(), regret[0, 0].std() / len(x) ** 0.5)
    # To first order the error is that of the gains which the fitted decisions realise.
    realised = _with_baseline(gains)[z.mean((1, 2)).argmax(0), order]
    stderr = max(stderr, realised.std().item() / len(x) ** 0.5)
    return with_interval(regret.mean((0, 2)).quantile(0.5).item(), stderr, confidence)


def _with_baseline(gains: list[Any]) -> Tensor:
    return torch.stack([torch.zeros_like(gains[0]), *gains])


def _regret(z: Tensor) -> Tensor:
    """For each draw and scenario: what the best decision there gains on the best one overall."""
    overall = z.mean(-1, keepdim=True).argmax(0, keepdim=True)
    return z.amax(0) - z.take_along_dim(overall, 0)[0]
