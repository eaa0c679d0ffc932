"""The value of information, for health economics and other decision models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchnest import _random
from torchnest._checks import probability
from torchnest.estimator import NestedEstimator
from torchnest.heads import Mean
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import measure, with_interval
from torchnest.inference.scenarios import Scenarios
from torchnest.result import Estimate
from torchnest.samples import as_matrix

__all__ = ["evppi"]


class _MeanRegret(Mean):
    value_range = (0.0, math.inf)


def evppi(
    x: Any, net_benefit: Any, *, seed: int | None = None, confidence: float = 0.95
) -> Estimate:
    """The expected value of partial perfect information, E[max_k E[NB_k | X]] − max_k E[NB_k].

    Args:
        x: Draws of the parameters that could be learnt, ``(n, d)`` or ``(n,)``.
        net_benefit: Each decision's net benefit, ``(n, decisions)``, from the same draws of all
            the parameters.
        seed: Fixes the result. None draws a new one.
        confidence: Of the interval.

    Example:
        >>> x, noise = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
        >>> net_benefit = torch.stack([torch.zeros(4000), x + noise], 1)
        >>> round(evppi(x, net_benefit, seed=0).value, 1)  # E[max(X, 0)] = 0.399
        0.4
    """
    seed = _random.resolve(seed)
    confidence = probability("confidence", confidence)
    x = as_matrix("x", x)
    benefit = as_matrix("net_benefit", net_benefit, x.device).detach()
    if benefit.shape[1] < 2 or len(benefit) != len(x):
        raise ValueError(
            f"net_benefit must have shape ({len(x)}, decisions), a row for each row of x and at "
            f"least two decisions; got {tuple(benefit.shape)}"
        )

    # Gains over the best decision cancel the noise that all decisions share.
    best = int(benefit.mean(0).argmax())
    gains = [gain for gain in (benefit - benefit[:, best, None]).unbind(1) if gain.any()]
    if not gains:
        return Estimate(0.0, 0.0, (0.0, 0.0))
    # One seed gives each fit the same rows and random signs, so their draws are joint.
    estimator = NestedEstimator({"mean": Mean()}, seed=seed)
    fits = [estimator.fit(x, gain).internal_fit() for gain in gains]
    # Shuffled, since equal scenarios borrow their residuals in the order that they come in.
    order = _random.Stream(seed, "scenarios", x.device).permutation(len(x))
    paired = _decisions([fit.paired(fit.surfaces[0], Scenarios(x[order])) for fit in fits])
    perturbed = _decisions([fit.perturbed(fit.surfaces[0], Scenarios(x)) for fit in fits])

    head = _MeanRegret()
    found = measure({"evppi": head}, paired, perturbed, seed)["evppi"]
    # To first order the error is that of the gains which the fitted decisions realise.
    decided = paired.z.mean((0, 1)).argmax(0)
    realised = torch.stack([torch.zeros_like(gains[0]), *gains])[decided, order]
    stderr = max(found.stderr, realised.std().item() / len(x) ** 0.5)
    return with_interval(found.value, stderr, confidence, head)


def _decisions(gains: Sequence[Draws | None]) -> Draws:
    """Draws with an output for each decision. The first is the best one, whose gain is 0."""
    outputs = [draws.z for draws in gains if draws is not None]
    z = torch.cat([torch.zeros_like(outputs[0]), *outputs], -2)
    return Draws(z, weights=None, random=True, combine=_regret)


def _regret(z: Tensor) -> Tensor:
    """max_k z_k − z_b: what the best decision in a scenario gains on b, the best one overall."""
    overall = z.mean(-1).argmax(-1)[..., None, None]
    return z.amax(-2) - z.take_along_dim(overall, -2)[..., 0, :]
