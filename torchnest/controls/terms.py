"""Groups of terms whose mean is zero given the scenario, for the linear part of a control.

A *score* is a draw that was mapped to a standard normal z. For the Hermite polynomials H_k,
E H_k(z) = 0 if k > 0. A product of such polynomials of different scores has the mean 0 too, and so
has any of these times a function of the scenario.

A table of scores has a column for each *channel*, such as an asset. Its first rows are the level,
the trend and the bend of that channel's path.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchnest._data.clusters import group_sums
from torchnest.controls import constants
from torchnest.controls.batch import Batch
from torchnest.controls.pairs import LEAST_SQUARE, contrasts, precisions
from torchnest.models.polynomial import hermite
from torchnest.shocks.tables import POOLED, SCORES, in_time


class Terms:
    """Maps a batch to its groups of terms, each ``(k, w, terms)``. A group shares one prior."""

    def __init__(self, training: Batch) -> None:
        self._slopes = {
            name: _slopes(_by_channel(table)[:, :, 0], training)
            for name, table in training.tables.items()
            if name.startswith(SCORES)
        }

    def __call__(self, batch: Batch) -> list[Tensor]:
        groups = [batch.own]
        for name, table in batch.tables.items():
            if name.startswith(POOLED):
                groups += [table.flatten(2), modulated(table.flatten(2), batch)]
                continue
            smooth, _ = in_time(table)
            groups += [smooth[:, :, 0], smooth[:, :, 1:].flatten(2)]
            groups.append(modulated(smooth[:, :, :2].sum(-1), batch))
            if name.startswith(SCORES):
                groups += _curves(table, smooth, self._slopes[name][batch.fold], batch.u)
        return [group for group in groups if group.shape[-1]]


def modulated(terms: Tensor, batch: Batch) -> Tensor:
    """The terms times a rising and a falling curve of f̂, as the noise often grows with the loss.

    The curves end in straight lines, since a parabola would be wild at the rare extremes of f̂.
    They have no kink, near which the chance differences between the folds' f̂ would loom large.
    """
    curves = nn.functional.softplus(torch.stack([batch.prediction, -batch.prediction], -1))
    return (terms[..., None] * curves[:, None, None]).flatten(2)


def _by_channel(table: Tensor) -> Tensor:
    """A table of one column may as well hold channels as steps, so it is read as channels."""
    return table.mT if table.shape[-1] == 1 else table


def _slopes(scores: Tensor, batch: Batch) -> Tensor:
    """Each channel's slope over the other folds, in root mean squares, ``(folds, channels)``."""
    target = contrasts(batch.target)
    products = ((target * precisions(target))[..., None] * contrasts(scores, 1)).sum(1)
    own = group_sums(products, batch.fold, constants.LEARNING_FOLDS)
    slopes = own.sum(0) - own
    return slopes / (slopes.square().mean(1, keepdim=True) + LEAST_SQUARE).sqrt()


def _curves(table: Tensor, smooth: Tensor, slopes: Tensor, u: Tensor) -> Iterator[Tensor]:
    """The groups that are not linear in a table of scores.

    Each channel gets its own polynomials of its level. A hundred channels have too few samples for
    more, so the products with the trend and the bend are summed over the channels. The weights of
    those sums are powers of the channels' ``slopes``, and functions of each channel's own inputs.
    """
    if table.shape[-1] == 1:  # read as a path first, and then as channels
        yield from hermite(smooth[:, :, 0], constants.DEGREE)[2:]
    table = _by_channel(table)
    if table.shape[-1] == 1:
        return
    level, *others = table[:, :, :3].unbind(2)
    polynomials = hermite(level, constants.DEGREE)
    yield from polynomials[2:]
    crossed = (each * other for other in others for each in polynomials[:-1])
    products = torch.stack([*polynomials[1:], *crossed], 2)  # (k, w, products, channels)
    by_slope = torch.stack([torch.ones_like(slopes), slopes, slopes * slopes.abs()], -1)
    by_input = (
        (torch.cat([own, own.square() - 1], -1)[..., None] * by_slope[:, :, None, :2]).flatten(2)
        for own in _own_inputs(u, table.shape[-1])
    )
    for weights in (by_slope, *by_input):  # each (k, channels, sums)
        yield from (products.flatten(1, 2) @ weights).unflatten(1, products.shape[1:3]).unbind(2)


def _own_inputs(u: Tensor, channels: int) -> Iterator[Tensor]:
    """The likely ways in which the inputs belong to the channels, each ``(k, channels, inputs)``.

    They may come before or after any others, and be ordered by their kind or by their channel.
    """
    each, others = divmod(u.shape[1], channels)
    if not 1 <= each <= constants.MOST_OWN_INPUTS:
        return
    for start in dict.fromkeys([0, others]):
        inputs = u[:, start : start + each * channels]
        yield inputs.unflatten(1, (each, channels)).mT
        if each > 1:
            yield inputs.unflatten(1, (channels, each))
