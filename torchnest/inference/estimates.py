"""From values of Z to an estimate, its errors and its interval."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist

import torch
from torch import Tensor, nn

from torchnest._random import Stream
from torchnest.heads import Expectation, _range
from torchnest.result import Estimate

_RESAMPLES = 160
_RESAMPLE_SIZE = 2**13


def outside_domain(head: nn.Module, z: Tensor) -> Tensor:
    """Where a user's η is not finite."""
    if not isinstance(head, Expectation):
        return z.new_zeros((), dtype=torch.bool)
    return ~torch.as_tensor(head.eta(z.detach()), device=z.device).isfinite()


def apply(head: nn.Module, z: Tensor, reflect: bool) -> Tensor:
    """The head of each row of ``z``.

    Posterior draws can stray outside the domain of η though f does not. With ``reflect``, the
    k strays on a side take the places of the k values nearest to that edge.
    """
    if reflect and (outside := outside_domain(head, z)).any() and outside.double().mean() < 0.5:
        inside = z[~outside]
        low = outside & (z.detach() < inside.mean())
        for strays, largest in ((low, False), (outside & ~low, True)):
            z = z.masked_scatter(strays, inside.topk(int(strays.sum()), largest=largest).values)
    value = head(z)
    if not isinstance(value, Tensor) or value.shape != z.shape[:-1]:
        raise ValueError(f"the head {head} must reduce the last axis: (..., n) to (...)")
    if not value.isfinite().all():
        raise ValueError(f"the head {head} gave NaN or infinity; define it for every value of Z")
    return value.to(z.dtype)


def sampling_errors(
    heads: Mapping[str, nn.Module], z: Tensor, reflect: bool, seed: int
) -> dict[str, float]:
    """The bootstrap error of each head from having only the scenarios of ``z``, ``(n,)``."""
    n = len(z)
    # Smaller resamples, scaled by the root of their size, must still reach well into each tail.
    tails = [min(level, 1 - level) for h in heads.values() if (level := getattr(h, "level", 0))]
    size = min(n, max([_RESAMPLE_SIZE, *(math.ceil(20 / tail) for tail in tails)]))
    stream, ordered = Stream(seed, "bootstrap", z.device), z.sort().values
    values: dict[str, list[Tensor]] = {name: [] for name in heads}
    for batch in torch.arange(_RESAMPLES, device="cpu").split(max(1, 2**18 // size)):
        resamples = ordered[stream.integers(n, len(batch), size)]
        for name, head in heads.items():
            values[name].append(apply(head, resamples, reflect))
    return {name: deviation(torch.cat(v)) * (size / n) ** 0.5 for name, v in values.items()}


def deviation(values: Tensor) -> float:
    """The standard deviation, which is exactly 0 for equal values."""
    return (values - values[0]).std().item()


def with_interval(
    value: float, stderr: float, confidence: float, head: nn.Module | None = None
) -> Estimate:
    """A normal interval, on the square-root scale for a head that cannot be negative.

    There the error grows with the value, and a symmetric interval would fall short above.
    """
    low, high = _range(head) if head else (0.0, math.inf)
    reach = NormalDist().inv_cdf((1 + confidence) / 2) * stderr
    if low < 0:
        return Estimate(value, stderr, (value - reach, value + reach))
    room = min(value - low, high - value)
    skew = min(reach**2 / (4 * room), reach / 2) if room > 0 else 0.0
    centre = value + (skew if value - low <= high - value else -skew)
    return Estimate(value, stderr, (max(centre - reach, low), min(centre + reach, high)))
