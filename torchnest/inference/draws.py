"""Plausible values of Z = E[Y | X] over some scenarios, and what they say of each head.

    value        the median, over pairs of opposite draws, of the pair's mean head
    fit error    the standard deviation of the head over the perturbed draws
    outer error  its standard deviation over bootstrap resamples of the scenarios, or for fresh
                 ones, which depend on each other, over halves of their independent groups

The two kinds of draw answer two questions. A *paired* draw spreads over the scenarios as Z does,
which a smooth fit does not. The *perturbed* draws differ from each other as the fits to other inner
samples would.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchnest._data.weights import FEW_EFFECTIVE, effective_number, probabilities
from torchnest._head import Head, Heads
from torchnest._runtime.seeding import Stream
from torchnest.inference import estimates
from torchnest.inference.fit import Fit, is_mean
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.scenarios import GROUPS, Scenarios
from torchnest.inference.surface import Surface, Surprises

# Cost: the fewest and the most scenarios behind a fit error, and within those, for each fitted row.
_PERTURBED_SCENARIOS = (2**13, 2**16)
_PERTURBED_PER_ROW = 2
_RESAMPLED_TAIL = 20  # Chosen: the scenarios that a smaller resample must still have in a tail,
_RESAMPLED_CLUSTERS = 30  # and the clusters that it must still have.


def draws_for(fit: Fit, heads: Heads, scenarios: Scenarios) -> Iterator[Draws]:
    """The draws of each surface that some of the ``heads`` use."""
    # Over the fitted scenarios, the plain mean of ȳ has no bias, and so serves the mean best. That
    # is not so if the weights rest on a few noisy rows, or if the rows' known errors differ.
    if scenarios.first is None and fit.surfaces[0].random and fit.given.stderr is None:
        averages = fit.surfaces[0].y
        weights = fit.row_weights(scenarios.weights)
        means = {name: head for name, head in heads.items() if is_mean(head, averages)}
        if means and (weights is None or effective_number(weights) >= FEW_EFFECTIVE):
            yield Draws(fit, Surface(averages, None, {}), means, scenarios)
            heads = {name: head for name, head in heads.items() if name not in means}
    for k, surface in enumerate(fit.surfaces):
        if group := {name: head for name, head in heads.items() if fit.choice[name] == k}:
            yield Draws(fit, surface, group, scenarios)


class Draws:
    """The draws of one surface over some scenarios. All but the paired ones are made on demand.

    Args:
        fit: The fit that the surface belongs to.
        surface: The surface to draw from.
        heads: The heads to measure, by name.
        scenarios: The scenarios to draw at.
        earlier: The draws over the first few blocks of fresh ``scenarios``, which are then kept.

    Attributes:
        paired: The draws that give the heads their values, ``(sides, pairs, count)``.
        count: The number of scenarios, with every copy of a fitted row.
        weights: Those of the scenarios, on any scale, or None for equal ones.
        clusters: The cluster of each scenario, or None if they are independent.
        rows: Over the fitted scenarios, the surface's row of each.
    """

    def __init__(
        self,
        fit: Fit,
        surface: Surface,
        heads: Heads,
        scenarios: Scenarios,
        earlier: Draws | None = None,
    ) -> None:
        self.fit = fit
        self.surface = surface
        self.heads = heads
        self.scenarios = scenarios
        self.weights = scenarios.weights
        self.clusters = None
        self.rows: Tensor | slice = slice(None)
        if scenarios.first is not None:
            self.count = len(scenarios.blocks) * len(scenarios.first)
            done = len(earlier.scenarios.blocks) if earlier else 0
            blocks = replace(scenarios, blocks=scenarios.blocks[done:])
            self.paired = surface.paired(blocks, self.count, fit.gradient_carrier())
            if earlier:  # more scenarios may get fewer pairs, but they share the fit and its error
                pairs = self.paired.shape[1]
                self.paired = torch.cat([earlier.paired[:, :pairs], self.paired], -1)
                self.perturbed, self.fit_errors = earlier.perturbed, earlier.fit_errors
        else:
            self.count = len(fit.pooled.y)
            self.clusters = fit.clusters
            if self.weights is None and fit.copies is not None:
                # A head sees each copy as a scenario, but the copies of a row are resampled as one.
                self.rows = rows = torch.repeat_interleave(fit.copies)
                self.clusters = rows if self.clusters is None else self.clusters[rows]
            else:
                self.weights = fit.row_weights(self.weights)
            self.paired = surface.paired(None, self.count, fit.gradient_carrier())[..., self.rows]
        if scenarios.fitted_rows is not None:
            has_samples = scenarios.fitted_rows >= 0
            rows = scenarios.fitted_rows[has_samples]
            own = surface.paired(None, self.count, None)[..., rows]
            self.paired[..., has_samples] = own + surface.own_shift(rows)

    def apply(self, head: Head, z: Tensor, weights: Tensor | None) -> Tensor:
        """The head of each draw in ``z``, which comes from this surface."""
        return estimates.apply_head(head, z, weights, random=self.surface.random)

    def value(self, head: Head, paired: Tensor | None = None) -> Tensor:
        """The head's point estimate, with its gradient. Other ``paired`` draws may be given."""
        z = self.paired if paired is None else paired
        return estimates.median_of_pairs(self.apply(head, z, self.weights))

    @cached_property
    def values(self) -> dict[str, float]:
        """Each head's point estimate."""
        return {name: self.value(head).item() for name, head in self.heads.items()}

    @cached_property
    def perturbed(self) -> tuple[Tensor, Tensor | None] | None:
        """The perturbed draws at k of the scenarios, ``(draws, k)``, with the weights of those.

        It is None for a surface that does not know its own error.
        """
        fit, scenarios, surface = self.fit, self.scenarios, self.surface
        least, most = _PERTURBED_SCENARIOS
        per_row = _PERTURBED_PER_ROW if scenarios.more is None else 1
        size = min(max(per_row * len(fit.order), least), most)
        x = scenarios.first
        if x is not None and scenarios.more is not None:
            # Whole groups are more even than a random subset, and so half as many serve.
            size += -size % (len(x) // GROUPS)
            x = x[:size]
        weights = fit.row_weights(scenarios.weights) if x is None else scenarios.weights
        stream = Stream(fit.seed, "scenarios", fit.order.device)
        kept, weights = subsample(len(fit.order if x is None else x), weights, size, stream)
        if (z := surface.perturbed(x, kept)) is None:
            return None
        if scenarios.fitted_rows is not None:
            has_samples = scenarios.fitted_rows[kept] >= 0
            rows = scenarios.fitted_rows[kept][has_samples]
            if len(rows) and (own := surface.perturbed(None, rows)) is not None:
                z[:, has_samples] = own + surface.own_errors(rows)
        return z, weights

    @cached_property
    def fit_errors(self) -> dict[str, float]:
        """The standard error that the inner samples give to each head."""
        return {
            name: estimates.deviation(self.apply(head, *self.perturbed)) if self.perturbed else 0.0
            for name, head in self.heads.items()
        }

    @cached_property
    def ordered(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The first paired draw in rising order, with its weights and its clusters.

        Scenarios without weight are left out. What is computed from this draw does not depend on
        the order in which the scenarios came.
        """
        order = self.paired[0, 0].argsort()
        if self.weights is not None:
            order = order[self.weights[order] > 0]
        weights = None if self.weights is None else self.weights[order]
        clusters = None if self.clusters is None else self.clusters[order]
        return self.paired[0, 0, order], weights, clusters

    @cached_property
    def curves(self) -> dict[str, InfluenceCurve]:
        """The influence of each head."""
        z, weights, _ = self.ordered
        return {name: InfluenceCurve.of(head, z, weights) for name, head in self.heads.items()}

    @cached_property
    def tails(self) -> dict[str, float]:
        """The probability of the tail that decides each head, or 1 if none does."""
        z, weights, _ = self.ordered
        return {name: head.deciding_tail(z, weights) or 1.0 for name, head in self.heads.items()}

    @cached_property
    def outer_errors(self) -> dict[str, float]:
        """The standard error that the sampling of scenarios gives to each head."""
        if self.scenarios.fitted_rows is not None:  # the heads refer to the table itself
            return dict.fromkeys(self.heads, 0.0)
        if self.scenarios.more is not None:
            groups = self.paired[0, 0].view(len(self.scenarios.blocks), GROUPS, -1).transpose(0, 1)
            errors = estimates.by_halves(
                lambda z: [self.apply(head, z, None) for head in self.heads.values()], groups
            )
            return dict(zip(self.heads, errors, strict=True))
        z, weights, clusters = self.ordered
        # A resample must reach well into each head's tail. The error of an average falls as 1 / √k
        # however small k is, so averages ask for nothing.
        tails = [self.tails[name] for name, head in self.heads.items() if not head.is_average]
        size = max(estimates.RESAMPLE_SIZE, _RESAMPLED_TAIL / min(tails, default=1))
        if clusters is not None:
            size = max(size, _RESAMPLED_CLUSTERS * int(clusters.bincount().max()))
        if weights is not None:
            size *= len(weights) / effective_number(weights)

        def of_heads(rows: Tensor) -> list[Tensor]:
            resamples, their_weights = z[rows], None if weights is None else weights[rows[0]]
            return [self.apply(head, resamples, their_weights) for head in self.heads.values()]

        stream = Stream(self.fit.seed, "bootstrap", z.device)
        one_by_one = weights is not None  # a head takes one set of weights at a time
        errors = estimates.bootstrap(
            of_heads, len(z), math.ceil(size), stream, clusters, one_by_one
        )
        return dict(zip(self.heads, errors, strict=True))

    @cached_property
    def surprises(self) -> Surprises | None:
        """Those of the surface if any may be real, with their probabilities in these scenarios."""
        scenarios, surface = self.scenarios, self.surface
        surprises = surface.surprises
        if surprises is None or not (surprises.is_confirmed | surprises.is_doubtful).any():
            return None
        if scenarios.first is None:
            shares = probabilities(surface.y, self.fit.row_weights(scenarios.weights))
            return surprises._replace(share=shares[surprises.rows])
        shares = surface.surprise_shares(scenarios.first, scenarios.weights)
        return surprises._replace(share=shares * scenarios.share_without_samples)

    @cached_property
    def at_fitted(self) -> Tensor:
        """One draw of Z at the surface's own rows."""
        return self.surface.paired(None, len(self.fit.order), None)[0, 0]

    def over(self, checked: int, blocks: int) -> Draws:
        """The draws over so many ``checked`` blocks of fresh scenarios, to read the warnings from.

        Their values, outer errors and count are those over all the ``blocks``, which may be more.
        """
        draws = self.extended(checked)
        whole = draws.extended(blocks)
        draws.values, draws.outer_errors = whole.values, whole.outer_errors
        draws.count = whole.count
        return draws

    def extended(self, blocks: int) -> Draws:
        """These draws, with those of further fresh scenarios up to so many ``blocks``."""
        if blocks == len(self.scenarios.blocks):
            return self
        scenarios = replace(self.scenarios, blocks=range(blocks))
        return Draws(self.fit, self.surface, self.heads, scenarios, self)


def subsample(
    n: int, weights: Tensor | None, size: int, stream: Stream
) -> tuple[Tensor, Tensor | None]:
    """At most ``size`` of n scenarios, and the weights with which they stand for all.

    This is priority sampling (Duffield, Lund and Thorup, 2007). The chances are in proportion to
    √weight, which keeps both the heavy scenarios and a tail of light ones.
    """
    if weights is None:
        return stream.permutation(n)[:size], None
    root = weights.detach().sqrt()
    priority, rows = (root / stream.levels(n)).sort(descending=True)
    threshold = priority[size] if n > size else 0.0
    rows = rows[:size][priority[:size] > 0]
    return rows, root[rows] * root[rows].clamp_min(threshold)
