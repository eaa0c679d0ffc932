"""How a plan asks for samples.

A policy is a generator of requests. ``Sampler.spend`` fills each request before it takes the next,
so a policy can read or fit all the samples so far between two of them. A checkpoint resumes by
running the policy again. So it must make the same requests from the same samples, or else pass
its decisions through ``remember``.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from torch import Tensor

from torchnest.samples import Samples

if TYPE_CHECKING:
    from torchnest.sampling.sampler import Sampler


@dataclass(frozen=True)
class NewScenarios:
    """Draw n scenarios, with m inner samples each."""

    n: int
    m: int
    expected_m: int  # the m that they are likely to reach in the end, which sizes their blocks


@dataclass(frozen=True)
class GivenScenarios:
    """Draw m inner samples for each of these scenarios."""

    x: Tensor
    m: int


@dataclass(frozen=True)
class MoreSamples:
    """Bring every scenario up to m inner samples."""

    m: int


Request = NewScenarios | GivenScenarios | MoreSamples
Policy = Iterator[Request]


class Plan(Protocol):
    """A method's way to spend a budget."""

    def requests(self, budget: int) -> Policy:
        """The requests that take the total spending to ``budget``. A larger budget may follow."""

    def samples(self) -> Samples:
        """All that has been drawn, even in the middle of a request."""

    def finish(self) -> tuple[Samples, tuple[str, ...]]:
        """The samples to fit once the requests are filled, and any notes for the result."""


@dataclass(frozen=True)
class EvenPlan(Plan):
    """Plain scenarios, with m inner samples each."""

    drawn: Sampler
    m: int

    def requests(self, budget: int) -> Policy:
        return fill(self.drawn, budget, self.m)

    def samples(self) -> Samples:
        return self.drawn.samples()

    def finish(self) -> tuple[Samples, tuple[str, ...]]:
        return self.samples(), ()


def fill(drawn: Sampler, budget: int, m: int) -> Policy:
    """Spend what is left of the budget on new scenarios."""
    yield NewScenarios((budget - drawn.spent) // m, m, expected_m=m)
