"""A network that improves on the linear control: a layer of ``hinges``, plus a line.

The layer takes the inputs (u, f̂, 1) and the scores, and the line takes the scores and the linear
control. Each fold has its own network, and all are trained at once, by Adam, on the root mean
square of the noise that they leave. A group lasso lets them drop what does not matter.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from torchnest._runtime.seeding import Stream
from torchnest.controls import constants
from torchnest.controls.batch import Batch
from torchnest.controls.hinges import Hinges, Weights
from torchnest.controls.pairs import LEAST_SQUARE, contrasts, noise_variance, precisions
from torchnest.models.linalg import CACHE_FACTOR, by_rows
from torchnest.shocks.tables import SCORES, in_time

_STEPS_PER_WEIGHTING = 8  # Cost: the weights of sums and differences change only slowly.
# Torch's Adam. The class would import torch's compiler, which takes two seconds. A short training
# needs a short memory of the gradient's size, so beta2 is below its default.
_adam_step = partial(
    adam, beta1=0.9, beta2=0.97, eps=1e-8, weight_decay=0.0, amsgrad=False, maximize=False
)


def network_scores(batch: Batch) -> Tensor:
    """The independent normals that the network sees, ``(k, w, scores)``: as many tables as fit."""
    kept = [batch.own[..., :0]]
    room = constants.NETWORK_SCORES
    for name, table in batch.tables.items():
        if name.startswith(SCORES):
            is_short = table.shape[2] <= constants.NETWORK_STEPS_SEEN
            scores = (table if is_short else in_time(table)[0]).flatten(2)
            if scores.shape[-1] <= room:
                kept.append(scores)
                room -= scores.shape[-1]
    return torch.cat(kept, -1)


class _Minibatch(NamedTuple):
    """k rows of w samples for each fold, from the other folds. All rows' first samples lead."""

    x: Tensor  # (folds, k, inputs)
    z: Tensor  # (folds, w · k, scores)
    direct: Tensor  # (folds, w · k, scores + 1) the scores and the linear control
    target: Tensor  # (folds, 1, w · k)


class Network:
    """The trained networks of all folds.

    Args:
        batch: The samples to train on.
        linear: The linear control of each sample, ``(k, w)``.
        stream: The source of the starting weights and of the minibatches.
    """

    def __init__(self, batch: Batch, linear: Tensor, stream: Stream) -> None:
        x, z = _inputs(batch), network_scores(batch)
        folds, units = constants.LEARNING_FOLDS, constants.NETWORK_UNITS
        input_weights = constants.NETWORK_START * stream.normal(folds, x.shape[-1], units).float()
        input_weights[:, :-2] /= batch.u.shape[1] ** 0.5
        self._weights = Weights(
            inputs=input_weights,
            scores=stream.normal(folds, z.shape[-1], units).float() / z.shape[-1] ** 0.5,
            outputs=x.new_zeros(folds, 1, units),
        )
        self._slopes = x.new_zeros(folds, 1, z.shape[-1] + 1)
        self._scale = noise_variance(batch.target).sqrt()
        samples = torch.cat([z, torch.stack([linear, batch.target], -1) / self._scale], -1)
        steps = min(constants.NETWORK_STEPS, linear.numel() // constants.SAMPLES_PER_STEP)
        self._train(_minibatches(x, samples, batch.fold, stream), steps)

    def __call__(self, batch: Batch, linear: Tensor) -> Tensor:
        """Each sample's control by the network of its own fold, ``(k, w)``."""

        def of_fold(fold: int, x: Tensor, z: Tensor, linear: Tensor) -> Tensor:
            weights = Weights(*(each[fold, None] for each in self._weights))
            z = z.transpose(0, 1).flatten(0, 1)
            values = Hinges(weights, x[None], z[None]).units[0] @ weights.outputs[0, 0]
            values += z @ self._slopes[fold, 0, :-1]
            return values.view(-1, len(x)) * self._scale + self._slopes[fold, 0, -1] * linear.T

        columns = _inputs(batch), network_scores(batch), linear
        width = constants.NETWORK_UNITS * linear.shape[1] * CACHE_FACTOR
        values = torch.empty_like(linear)
        for fold, rows in enumerate(batch.rows_by_fold):
            if len(rows):
                own = (each[rows] for each in columns)
                values[rows] = by_rows(partial(of_fold, fold), *own, width=width).T
        return values

    def _train(self, minibatches: list[_Minibatch], steps: int) -> None:
        weights = self._weights
        parameters = [*weights, self._slopes]
        means, squares = ([torch.zeros_like(each) for each in parameters] for _ in range(2))
        counts = [each.new_zeros(()) for each in parameters]
        for step, (x, z, direct, target) in zip(range(steps), cycle(minibatches)):
            hinges = Hinges(weights, x, z)
            error = target.baddbmm(weights.outputs, hinges.units.mT, beta=-1)
            error = error.baddbmm_(self._slopes, direct.mT).view(len(x), -1, x.shape[1])
            if step % _STEPS_PER_WEIGHTING == 0:
                weighting = _weighting(error)
                # The lasso, too, moves only slowly. It spares the constant 1.
                shrinkage = _lasso(weights.inputs), _lasso(weights.scores)
                shrinkage[0][:, -1] = 0
            g = weighting.bmm(error).view_as(target)
            gradient = hinges.gradient(g)
            gradient.inputs.addcmul_(weights.inputs, shrinkage[0])
            gradient.scores.addcmul_(weights.scores, shrinkage[1])
            rate = constants.LEARNING_RATE * (1 - step / steps)
            gradients = [*gradient, g.bmm(direct)]
            _adam_step(parameters, gradients, means, squares, [], counts, lr=rate, fused=True)


def _inputs(batch: Batch) -> Tensor:
    """(u, f̂, 1) of each row."""
    return nn.functional.pad(torch.cat([batch.u, batch.prediction[:, None]], 1), (0, 1), value=1.0)


def _minibatches(x: Tensor, samples: Tensor, fold: Tensor, stream: Stream) -> list[_Minibatch]:
    """One pass over the rows. The last axis of ``samples`` has the scores, control and target."""
    order = stream.permutation(len(x))
    others = [order[fold[order] != k] for k in range(constants.LEARNING_FOLDS)]
    size = constants.NETWORK_BATCH // samples.shape[1]
    places = torch.arange(math.ceil(max(map(len, others)) / size) * size, device=x.device)
    minibatches = []
    for rows in torch.stack([each[places % len(each)] for each in others]).split(size, 1):
        table = samples[rows].transpose(1, 2).flatten(1, 2)
        parts = table[..., :-2], table[..., :-1], table[:, None, :, -1]
        minibatches.append(_Minibatch(x[rows], *(each.contiguous() for each in parts)))
    return minibatches


def _weighting(error: Tensor) -> Tensor:
    """The map ``(folds, w, w)`` from errors ``(folds, w, k)`` to the gradient of √(mean p r²)."""
    error = contrasts(error.mT)
    p = precisions(error)
    loss = ((p * error.square()).mean((1, 2), keepdim=True) + LEAST_SQUARE).sqrt()
    return contrasts(contrasts(p.diag()), 0) / (loss * error[0].numel())


def _lasso(weights: Tensor) -> Tensor:
    """The penalty on the norm of each input's weights has their gradient times this factor."""
    norms = torch.linalg.vector_norm(weights, dim=2, keepdim=True)
    return constants.GROUP_LASSO / norms.add_(LEAST_SQUARE)
