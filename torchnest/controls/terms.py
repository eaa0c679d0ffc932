"""Groups of terms whose mean is zero given the scenario, for the linear part of a control.

With H_k the Hermite polynomials of unit variance, E H_k(z) = 0 for a score z and k > 0. So has any
product of such polynomials of different scores, and any of these times a function of the scenario.

Many channels, such as assets, are too many to get their own curves. So each product is also summed
over the channels, with weights that are powers of their slopes, and times the channel's own inputs
where the inputs look like one or more for each channel.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator

import torch
from torch import Tensor

from torchnest.auto.posterior.bins import membership
from torchnest.controls import constants
from torchnest.controls.batch import Batch, pooling, whitened
from torchnest.shocks.tables import POOLED, SCORES, in_time

_LEAST_SLOPE = 1e-30  # a floor in float32


class Terms:
    """Called with a batch, it gives groups ``(k, w, terms)``, each of which shares a prior."""

    def __init__(self, training: Batch) -> None:
        self._knots = _peaks(training.prediction)
        self._slopes = {
            name: _slopes(_by_channel(table)[:, :, 0], training)
            for name, table in training.tables.items()
            if name.startswith(SCORES)
        }

    def __call__(self, batch: Batch) -> list[Tensor]:
        groups = [batch.own, self.modulated(batch.own[..., : constants.MODULATED_OWN], batch)]
        for name, table in batch.tables.items():
            if name.startswith(POOLED):
                groups += [table.flatten(2), self.modulated(table.flatten(2), batch)]
                continue
            smooth, detail = in_time(table)
            groups += [smooth[:, :, 0], smooth[:, :, 1:].flatten(2), detail]
            groups.append(self.modulated(smooth[:, :, :2].sum(-1), batch))
            if name.startswith(SCORES):
                groups += _curves(table, smooth, self._slopes[name][batch.fold], batch.u)
        return [group for group in groups if group.shape[-1]]

    def modulated(self, terms: Tensor, batch: Batch) -> Tensor:
        """The terms times hat functions of f̂, since the noise often grows with the loss."""
        hats = membership(self._knots, batch.prediction).T.nan_to_num()
        return (terms[..., None] * hats[:, None, None]).flatten(2)


def _peaks(prediction: Tensor) -> Tensor:
    """Those of the hats of f̂. One that few rows reach would be fitted to them, and wild beyond."""
    levels = prediction.new_tensor(constants.MODULATION_LEVELS)
    # Quantiles alone would coincide at an atom.
    knots = prediction.quantile(levels) + constants.MODULATION_GAP * (levels - 0.5)
    rows = membership(knots, prediction).square().sum(1)
    least = rows.topk(2).values[1].clamp_max(constants.MODULATION_LEAST_ROWS)
    return knots[~(rows < least)]  # which keeps all where f̂ is NaN, as for samples without noise


def _by_channel(table: Tensor) -> Tensor:
    """A table of one column may as well hold channels as steps."""
    return table.mT if table.shape[-1] == 1 else table


def _slopes(scores: Tensor, batch: Batch) -> Tensor:
    """Each channel's slope over all folds but one, in root mean squares, ``(folds, channels)``."""
    target = whitened(batch.target, pooling(batch.target))
    products = (target[..., None] * scores).sum(1)
    folds = range(constants.LEARNING_FOLDS)
    slopes = torch.stack([products[batch.fold != fold].sum(0) for fold in folds])
    return slopes / slopes.square().mean(1, keepdim=True).sqrt().clamp_min(_LEAST_SLOPE)


def _curves(table: Tensor, smooth: Tensor, slopes: Tensor, u: Tensor) -> Iterator[Tensor]:
    """The groups of a table of scores that are not linear in them."""
    if table.shape[-1] == 1:
        yield torch.stack(hermite(smooth[:, :, 0, 0], constants.MOST_DEGREE)[2:], -1)
    table = _by_channel(table)
    if table.shape[-1] > 1:
        yield from hermite(table[:, :, 0], constants.CHANNEL_DEGREE)[2:]
        yield from _summed_over_channels(table, slopes, u)


def _summed_over_channels(table: Tensor, slopes: Tensor, u: Tensor) -> list[Tensor]:
    weights = torch.stack([torch.ones_like(slopes), slopes, slopes * slopes.abs()], -1)
    own_weights = [
        (torch.cat([own, own.square() - 1], -1)[..., None] * weights[:, :, None, :2]).flatten(2)
        for own in _own_inputs(u, table.shape[-1])
    ]
    costs = constants.DEGREE_COSTS[: table.shape[2]]
    polynomials = [hermite(table[:, :, j], constants.MOST_DEGREE) for j in range(len(costs))]
    plain = defaultdict(list)  # the products, by their degree
    by_own = defaultdict(list)
    for degrees in itertools.product(range(constants.MOST_DEGREE + 1), repeat=len(costs)):
        cost = sum(degree * each for degree, each in zip(degrees, costs, strict=True))
        if not 0 < cost < constants.MOST_DEGREE + 1:
            continue
        factors = [polynomials[j][degree] for j, degree in enumerate(degrees) if degree]
        product = math.prod(factors[1:], start=factors[0])
        plain[sum(degrees)].append(product)
        if cost < constants.MOST_DEGREE and sum(degrees[1:]) <= 1:
            by_own[sum(degrees)].append(product)
    groups = _summed(plain.values(), weights)
    return groups + [group for each in own_weights for group in _summed(by_own.values(), each)]


def _summed(groups: Collection[list[Tensor]], weights: Tensor) -> list[Tensor]:
    """Each group's products ``(k, w, channels)`` times ``weights`` ``(k, channels, sums)``."""
    products = torch.stack([product for group in groups for product in group], 2)
    sums = (products.flatten(1, 2) @ weights).unflatten(1, products.shape[1:3])
    return [part.flatten(2) for part in sums.split([len(group) for group in groups], 2)]


def _own_inputs(u: Tensor, channels: int) -> Iterator[Tensor]:
    """The likely ways in which inputs belong to channels, each ``(k, channels, inputs)``."""
    each, others = divmod(u.shape[1], channels)
    if not 1 <= each <= constants.MOST_OWN_INPUTS:
        return
    for start in dict.fromkeys([0, others]):
        inputs = u[:, start : start + each * channels]
        yield inputs.unflatten(1, (each, channels)).mT
        if each > 1:
            yield inputs.unflatten(1, (channels, each))


def hermite(z: Tensor, degree: int) -> list[Tensor]:
    """H_0 to H_degree, by √(k + 1) H_(k+1) = z H_k − √k H_(k−1)."""
    values = [torch.ones_like(z), z]
    for k in range(1, degree):
        values.append((z * values[k] - k**0.5 * values[k - 1]) / (k + 1) ** 0.5)
    return values
