"""From draws to a value, its two errors and its interval. Every estimate comes this way.

    value        = the median, over pairs of opposite draws, of the pair's mean head
    fit error    = the standard deviation of the head over the perturbed draws
    outer error  = its standard deviation over bootstrap resamples of the scenarios
    stderr       = √(fit error² + outer error²)
    interval     = centre ± Φ⁻¹((1 + confidence) / 2) · stderr

The centre is the value, unless the head's range has an end: see ``with_interval``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from torchnest._head import Head, Heads
from torchnest._random import Stream
from torchnest.inference.draws import Draws
from torchnest.result import Estimate

_RESAMPLES = 160  # Derived: the outer error is then good to 1 / √(2 · 160), under 6%.
_RESAMPLE_SIZE = 2**13  # Cost: a larger set of scenarios gets resamples of this size.
_RESAMPLED_TAIL = 20  # Chosen: the scenarios that a smaller resample must still have in a tail.
_BATCH = 2**18  # Cost: values resampled at once.


@dataclass(frozen=True)
class Measurement:
    """A head's value, and its errors from the inner samples and from the outer ones."""

    value: float
    fit_error: float
    outer_error: float

    @property
    def stderr(self) -> float:
        return math.hypot(self.fit_error, self.outer_error)


def measure(
    heads: Heads, paired: Draws, perturbed: Draws | None, seed: int
) -> dict[str, Measurement]:
    """Each head's value and errors.

    Args:
        heads: The heads, by name.
        paired: Draws ``(sides, pairs, outputs, scenarios)`` that spread over the scenarios as Z
            does. They give the value.
        perturbed: Draws ``(draws, outputs, scenarios)`` that differ from each other as fits to
            other inner samples would. Without them the fit error is 0.
        seed: Of the bootstrap.
    """
    values = {name: point_estimate(head, paired).item() for name, head in heads.items()}
    outer_errors = _outer_errors(heads, paired, seed)
    return {
        name: Measurement(
            values[name],
            fit_error=0.0 if perturbed is None else _deviation(perturbed.apply(head)),
            outer_error=outer_errors[name],
        )
        for name, head in heads.items()
    }


def point_estimate(head: Head, paired: Draws) -> Tensor:
    """The value, with its gradient. A mean over the pairs would overshoot where data are few."""
    return paired.apply(head).mean(0).quantile(0.5)


def _outer_errors(heads: Heads, paired: Draws, seed: int) -> dict[str, float]:
    """The bootstrap: the deviation over resamples of k of the n scenarios, times √(k / n)."""
    # One draw serves. It is sorted, so that the order of the scenarios does not matter.
    z = paired.outputs[0, 0][:, paired.loss[0, 0].argsort()]
    n = z.shape[-1]
    size = n if n <= _RESAMPLE_SIZE else min(n, _resample_size(heads, paired))

    stream = Stream(seed, "bootstrap", z.device)
    batch = max(1, _BATCH // size)
    values: dict[str, list[Tensor]] = {name: [] for name in heads}
    for done in range(0, _RESAMPLES, batch):
        scenarios = stream.integers(n, min(batch, _RESAMPLES - done), size)
        resamples = replace(paired, z=z[:, scenarios].movedim(0, -2), weights=None)
        for name, head in heads.items():
            values[name].append(resamples.apply(head))
    return {name: _deviation(torch.cat(values[name])) * (size / n) ** 0.5 for name in heads}


def _resample_size(heads: Heads, paired: Draws) -> int:
    """Enough to reach well into each head's tail.

    Averages are left out: their error scales exactly as 1 / √k, however small k is.
    """
    others = [head for head in heads.values() if not head.is_average]
    tails = [head.deciding_tail(paired.loss[0, 0], None) for head in others]
    return max([_RESAMPLE_SIZE, *(math.ceil(_RESAMPLED_TAIL / tail) for tail in tails if tail)])


def _deviation(values: Tensor) -> float:
    """The standard deviation, which is exactly 0 for equal values."""
    return (values - values[0]).std().item()


def with_interval(value: float, stderr: float, confidence: float, head: Head) -> Estimate:
    """A normal interval, on the square-root scale for a head whose range has an end.

    The error of such a head grows with its distance r from the nearer end, so a symmetric
    interval would fall short on the far side. With the half-width h,

        (√r ± h / (2√r))² = r + h² / (4r) ± h,

    which moves the centre away from that end by h² / (4r).
    """
    low, high = head.value_range
    if not low <= value <= high:  # a subclass may have inherited a range that is not its own
        low, high = Head.value_range
    half_width = NormalDist().inv_cdf((1 + confidence) / 2) * stderr
    distance = min(value - low, high - value)
    # The cap is reached where √r − h / (2√r) = 0, past which the square would turn back up.
    shift = min((half_width / 2) ** 2 / distance, half_width / 2) if distance > 0 else 0.0
    centre = value + shift if value - low <= high - value else value - shift
    interval = max(centre - half_width, low), min(centre + half_width, high)
    return Estimate(value, stderr, interval)
