"""A finished fit, and the draws that it gives."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchnest._data.weights import FEW_EFFECTIVE, effective_number, probabilities
from torchnest._head import Head, Heads
from torchnest._runtime.seeding import Stream
from torchnest.inference.draws import Draws
from torchnest.inference.scenarios import Scenarios
from torchnest.inference.surface import Surface, Surprises
from torchnest.result import Diagnostics, Trial
from torchnest.samples import Averages, Samples, collapsed, inverse, pooled

# Cost: the fewest and the most scenarios behind a fit error, and within those, for each fitted row.
_PERTURBED_SCENARIOS = (2**13, 2**16)
_PERTURBED_PER_ROW = 2
_SAME_MEAN = 1e-7  # in deviations of the values, which allows for rounding


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method finds. With the samples and their diagnostics, it becomes a ``Fit``."""

    rows: Averages
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    trace: tuple[Trial, ...] = ()
    order: Tensor | None = None  # None for all rows, as they came
    copies: Tensor | None = None
    warnings: tuple[str, ...] = ()  # about the tuning
    times: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fit:
    """All that an estimator keeps, and all that a saved file holds of it.

    Attributes:
        given: The samples, of whose x only the shape is left once it is ``released``.
        order: The rows of ``pooled`` that the surfaces hold, in their order.
        copies: How many equal rows each of those stands for, or None for one each.
        surfaces: The first has the best plain score. A head's own score may prefer another.
        choice: The index of each head's surface.
    """

    given: Samples
    order: Tensor
    copies: Tensor | None
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    method: str
    seed: int
    trace: tuple[Trial, ...]
    diagnostics: Diagnostics
    times: dict[str, float]

    def released(self) -> Fit:
        """For a method that shuffles: this fit without the given x, which may be the caller's."""
        x = self.given.x
        if self.copies is not None:  # the surfaces lack some rows
            return replace(self, given=replace(self.given, x=x.clone()))
        blank = x.new_full((), torch.nan).expand_as(x)
        return replace(
            self, given=replace(self.given, x=blank, counts=collapsed(self.given.counts))
        )

    @cached_property
    @torch.inference_mode(False)
    def samples(self) -> Samples:
        """As they were given. A released x is put back in order, which takes its memory again."""
        if not self._is_released:
            return self.given
        counts = self.given.counts.contiguous()
        return replace(self.given, x=self.x[inverse(self.order)], counts=counts)

    @cached_property
    def pooled(self) -> Samples:
        """What was ``given``, with any focused rows after the others, as they were fitted."""
        return pooled(self.given)

    @property
    def x(self) -> Tensor:
        """The fitted scenarios, in no set order."""
        return self.surfaces[0].fitted().x if self._is_released else self.pooled.x

    @property
    def _is_released(self) -> bool:
        return bool(self.given.x[0, 0].isnan())

    @cached_property
    def input_range(self) -> tuple[Tensor, Tensor]:
        """Each input's least and greatest fitted value, kept since every prediction asks."""
        low, high = self.x.aminmax(dim=0)
        return low, high

    @property
    def clusters(self) -> Tensor | None:
        """Those of the surfaces' rows."""
        return None if self.pooled.clusters is None else self.pooled.clusters[self.order]

    def groups(self, heads: Heads, scenarios: Scenarios) -> Iterator[tuple[Surface, Heads]]:
        """Each surface that a head takes, with the heads that take it."""
        # Over the fitted scenarios, the mean's one-step correction in full gives the mean of ȳ.
        # Weights that rest on a few rows would only bring in those rows' noise.
        # Averages of known errors may differ greatly in them, which only the fit allows for.
        if scenarios.first is None and self.surfaces[0].random and self.given.stderr is None:
            averages = self.surfaces[0].y
            weights = self._row_weights(scenarios.weights)
            means = {name: head for name, head in heads.items() if is_mean(head, averages)}
            if means and (weights is None or effective_number(weights) >= FEW_EFFECTIVE):
                yield Surface(averages, None, {}), means
                heads = {name: head for name, head in heads.items() if name not in means}
        for k, surface in enumerate(self.surfaces):
            if group := {name: head for name, head in heads.items() if self.choice[name] == k}:
                yield surface, group

    def paired(self, surface: Surface, scenarios: Scenarios) -> Draws:
        """The draws that give a head its value."""
        blocks = None if scenarios.first is None else scenarios
        z = surface.paired(blocks, self.count(scenarios), self._gradient_carrier())[..., None, :]
        if scenarios.fitted_rows is not None:
            has_own, rows = self._own_rows(scenarios.fitted_rows)
            own = surface.paired(None, self.count(scenarios), None)[..., rows]
            z[..., 0, has_own] = own + surface.own_shift(rows)
        if scenarios.first is not None:
            return Draws(z, scenarios.weights, surface.random)
        weights = self._row_weights(scenarios.weights)
        if scenarios.weights is not None or self.copies is None:
            return Draws(z, weights, surface.random, clusters=self.clusters)
        # A head sees each copy as a scenario, but the copies of a row are one draw.
        rows = torch.repeat_interleave(self.copies)
        clusters = rows if self.clusters is None else self.clusters[rows]
        return Draws(z[..., rows], None, surface.random, clusters=clusters)

    def surprises(self, surface: Surface, scenarios: Scenarios) -> Surprises | None:
        """Those of the surface, with the shares that they have among these scenarios."""
        if (found := surface.surprises) is None:
            return None
        if scenarios.first is None:
            shares = probabilities(surface.y, self._row_weights(scenarios.weights))
            return found._replace(share=shares[found.rows])
        shares = surface.surprise_shares(scenarios.first, scenarios.weights)
        if scenarios.fitted_rows is not None:  # a row with samples of its own hides nothing
            shares = shares * (scenarios.fitted_rows < 0).double().mean()
        return found._replace(share=shares)

    def perturbed(self, surface: Surface, scenarios: Scenarios) -> Draws | None:
        """The draws that give a head its fit error, if the surface has any."""
        least, most = _PERTURBED_SCENARIOS
        size = min(max(_PERTURBED_PER_ROW * len(self.order), least), most)
        x = scenarios.leading(size)
        weights = self._row_weights(scenarios.weights) if x is None else scenarios.weights
        stream = Stream(self.seed, "scenarios", self.order.device)
        rows, weights = _subsample(len(self.order if x is None else x), weights, size, stream)
        z = surface.perturbed(x, rows)
        if z is not None and scenarios.fitted_rows is not None:
            has_own, own_rows = self._own_rows(scenarios.fitted_rows[rows])
            if len(own_rows) and (own := surface.perturbed(None, own_rows)) is not None:
                z[:, has_own] = own + surface.own_errors(own_rows)
        return None if z is None else Draws(z[..., None, :], weights, surface.random)

    def count(self, scenarios: Scenarios) -> int:
        if scenarios.first is None:
            return len(self.pooled.x)
        return len(scenarios.blocks) * len(scenarios.first)

    def _own_rows(self, fitted_rows: Tensor) -> tuple[Tensor, Tensor]:
        """Which scenarios have samples of their own, and the surfaces' rows that hold them."""
        has_own = fitted_rows >= 0
        return has_own, self.order.argsort()[fitted_rows[has_own]]

    def _row_weights(self, weights: Tensor | None) -> Tensor | None:
        """From the ``weights`` of the samples' rows to those of the surfaces' rows."""
        if weights is None:
            return None if self.copies is None else self.copies.double()
        if self.copies is None:
            return weights[self.order]
        rows = torch.cat([self.pooled.x, self.pooled.mean[:, None]], 1)
        _, original = rows.unique(dim=0, return_inverse=True)
        return torch.zeros_like(weights).index_add(0, original, weights)[original[self.order]]

    def _gradient_carrier(self) -> Tensor | None:
        """Zeros that have the gradient of ȳ, since the fit itself was made without one."""
        y = self.pooled.y
        if not (y.requires_grad and torch.is_grad_enabled()):
            return None
        return ((y - y.detach()).sum(1) / self.pooled.counts)[self.order]


@torch.no_grad()
def is_mean(head: Head, averages: Tensor) -> bool:
    """Whether the head is E[Z], as a user's own may be. A ramp breaks the ties of 0s and 1s."""
    ramp = torch.linspace(0, 1, len(averages), dtype=averages.dtype, device=averages.device)
    probe = averages.lerp(averages.max(), ramp.square_().div_(2))[None, None]
    with suppress(ValueError):  # an average may lie outside the head's domain
        value = Draws(probe[..., None, :], None, random=False).apply(head)
        return bool((value - probe.mean()).abs() <= _SAME_MEAN * probe.std())
    return False


def _subsample(
    n: int, weights: Tensor | None, size: int, stream: Stream
) -> tuple[Tensor, Tensor | None]:
    """At most ``size`` of n scenarios, and the weights with which they stand for all.

    This is priority sampling (Duffield, Lund and Thorup, 2007), with chances in proportion to
    √weight, which keeps both the heavy scenarios and a tail of light ones.
    """
    if weights is None:
        return stream.permutation(n)[:size], None
    root = weights.detach().sqrt()
    priority, rows = (root / stream.levels(n)).sort(descending=True)
    threshold = priority[size] if n > size else 0.0
    rows = rows[:size][priority[:size] > 0]
    return rows, root[rows] * root[rows].clamp_min(threshold)
