"""Whether autograd is right, by a comparison with differences on common random numbers.

Let the parameters move along a line, from t = a to t = b. By the mean value theorem, a sample that
is continuous, and bends only one way, changes by between (b − a) y′(a) and (b − a) y′(b). The
*excess* is how far its change lies outside that range.

The check tries long intervals, so that it meets even a rare jump. Where it finds an excess, it
keeps halving the interval about it. That of a curve or a kink soon vanishes. That of a jump stays
the same, and that of a term which autograd has lost stays in proportion to the change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from itertools import chain, cycle, islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchnest._data.inputs import finite
from torchnest._runtime.seeding import Stream
from torchnest.gradients.calls import Batch
from torchnest.gradients.jacobian import weighted_jacobian
from torchnest.gradients.parameters import scale
from torchnest.gradients.tracing import Trace, leaves
from torchnest.sampling.simulation import Simulation

# Chosen: how far a parameter moves each way, as a share of its size. The first keeps its sign, and
# the others are for a parameter that the first takes out of its domain.
REACHES = (0.75, 0.2, 0.05, 0.01)
_CALLS = 20  # Cost: their number is fixed, so that the processes of a distributed job keep in step.
_MOST_ROWS = 2**10  # Cost: of one call.
_SHORT = 0.005  # Chosen: in so short an interval a curve has no excess, and rounding has little.
_ROUNDING = 1e-6  # Derived: a few rounding errors of float32, as a share of the largest sample.
_MOST_ROUNDING = 0.02  # Chosen: the most of the largest change that is put down to them.
_MOST_EXCESS = 2e-3  # Chosen: the share of the samples' changes that autograd may leave out.

# Gives a parameter a value within a context, and yields the tensor that then holds it.
Setter = Callable[[Tensor], AbstractContextManager[Tensor]]


class _Point(NamedTuple):
    """The samples of a batch, and their derivatives by autograd, at the place t on the line."""

    t: float
    y: Tensor
    slope: Tensor


class Check:
    """The check of some parameters, along a line on which each entry goes up or down at random.

    Args:
        simulation: The simulator, and how to call it.
        parameters: The value of each, and the function that sets it.
        batch: Rows in random order.
        rows: The most rows to simulate in all calls together.

    Attributes:
        batches: Those of the check, each of which is one call.
        simulated: The rows of all calls so far.
        may_jump: Whether any of them compared or rounded a number that the parameters move.
    """

    def __init__(
        self,
        simulation: Simulation,
        parameters: Sequence[tuple[Tensor, Setter]],
        batch: Batch,
        rows: int,
    ) -> None:
        self._simulation = simulation
        self._parameters = parameters
        stream = Stream(batch.seed, "check", batch.x.device)
        self._steps = [scale(p) * stream.normal(*p.shape).sign().to(p) for p, _ in parameters]
        n = min(max(rows // _CALLS, 1), _MOST_ROWS)
        pieces = zip(batch.rows.split(n), batch.x.split(n), strict=True)
        self.batches = [replace(batch, rows=r, x=x, index=k) for k, (r, x) in enumerate(pieces)]
        self.simulated = 0
        self.may_jump = False
        self._calls = 0

    def largest_miss(self, reach: float) -> float:
        """The largest change that autograd misses for |t| ≤ ``reach``; 0 if it is right."""
        calls = max(_CALLS - self._calls, _CALLS // 2)  # an earlier search may have raised
        return max(islice(self._search(reach), calls))

    def _search(self, reach: float) -> Iterator[float]:
        """Yield after each call: the excess that it has confirmed, or else 0."""
        # A short interval shows a small lost term best. In a very long one, a kink may hide a jump.
        reaches = chain([_SHORT / 2], cycle([reach, reach / 4]))
        for batch, half_width in zip(cycle(self.batches), reaches):
            start = self._at(batch, -half_width)
            yield 0.0
            end = self._at(batch, half_width)
            while (excess := _excess(start, end)) and end.t - start.t > _SHORT:
                yield 0.0
                halves = pairwise([start, self._at(batch, (start.t + end.t) / 2), end])
                start, end = max(halves, key=lambda half: _excess(*half))
            yield excess

    @torch.enable_grad()
    def _at(self, batch: Batch, t: float) -> _Point:
        self._calls += 1
        self.simulated += len(batch.rows)
        with ExitStack() as restore:
            moves = zip(self._parameters, self._steps, strict=True)
            tensors = [restore.enter_context(put(p + t * step)) for (p, put), step in moves]
            with Trace(batch.x.device) as trace:  # the rounding of autocast would look like jumps
                y = batch.samples(self._simulation).flatten()
            self.may_jump |= not leaves(trace.stepped).isdisjoint(tensors)
            each = torch.eye(len(y), dtype=y.dtype, device=y.device)
            direction = torch.cat([step.flatten().to(y) for step in self._steps])
            slope = weighted_jacobian(y, tensors, each, direction)[:, 0]
        return _Point(t, y.detach(), finite("the gradient of simulator.inner", slope))


def _excess(start: _Point, end: _Point) -> float:
    """The largest excess of any sample, or 0 if there is none that matters."""
    width = end.t - start.t
    predicted = torch.stack([start.slope, end.slope]) * width
    change = end.y - start.y
    rounding = (_ROUNDING * end.y.abs().max()).clamp_max(_MOST_ROUNDING * change.abs().max())
    excess = ((change - change.clamp(*predicted.aminmax(dim=0))).abs() - rounding).relu()
    matters = excess.sum() > _MOST_EXCESS * change.abs().sum()
    if width <= _SHORT:
        # A network has kinks even here, but their excess is small, and in few of the samples.
        is_large = 2 * excess.max() > predicted.abs().max()
        is_common = 2 * (excess > _MOST_EXCESS * change.abs()).sum() > change.count_nonzero()
        matters &= is_large | is_common
    return (excess.max() * matters).item()
