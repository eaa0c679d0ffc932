"""What to draw next.

A policy is a generator of requests. ``Sampler.spend`` fills each before it asks for the next, so a
policy can look at all that has been drawn, or fit it, between two of them. Given the same samples
it must make the same requests: that is how a checkpoint resumes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from torchnest.samples import Samples


@dataclass(frozen=True)
class NewScenarios:
    """Draw n scenarios, with m inner samples each."""

    n: int
    m: int
    expected_m: int  # what they may have in the end, which sizes their blocks


@dataclass(frozen=True)
class MoreSamples:
    """Bring every scenario up to m inner samples."""

    m: int


Request = NewScenarios | MoreSamples
Policy = Iterator[Request]


class Drawn(Protocol):
    """What a policy may look at."""

    @property
    def spent(self) -> int: ...

    def samples(self) -> Samples: ...


def fill(drawn: Drawn, budget: int, m: int) -> Policy:
    """Spend what is left of the budget on new scenarios."""
    yield NewScenarios((budget - drawn.spent) // m, m, expected_m=m)
