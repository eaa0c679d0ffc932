"""A network that improves on the linear control: a multiple of that, plus a layer of ``hinges``.

The layer takes the inputs (u, f̂, 1) and the scores. Each fold has its own network, and all are
trained at once, by Adam, on the root mean square of the noise that they leave. A group lasso lets
them drop the inputs and scores that do not matter.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from torchnest._runtime.seeding import Stream
from torchnest.controls import constants
from torchnest.controls.batch import Batch
from torchnest.controls.hinges import Hinges, Weights
from torchnest.controls.pairs import LEAST_SQUARE, contrasts, noise_variance, precisions
from torchnest.models.linalg import by_rows
from torchnest.shocks.tables import SCORES, in_time

# Torch's Adam, at its defaults. The class would import torch's compiler, which takes two seconds.
_adam_step = partial(
    adam, beta1=0.9, beta2=0.999, eps=1e-8, weight_decay=0.0, amsgrad=False, maximize=False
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
            slopes=x.new_zeros(folds, 1, z.shape[-1]),
        )
        self._multiple = x.new_zeros(folds, 1, 1)
        self._scale = noise_variance(batch.target).sqrt()
        self._train(x, z, batch.target / self._scale, linear / self._scale, batch.fold, stream)

    def __call__(self, batch: Batch, linear: Tensor) -> Tensor:
        """Each sample's control by the network of its own fold, ``(k, w)``."""

        def of_chunk(x: Tensor, z: Tensor) -> Tensor:
            return Hinges(self._weights, x[None], z[None]).values.mT

        width = constants.LEARNING_FOLDS * constants.NETWORK_UNITS * linear.shape[1]
        layer = by_rows(of_chunk, _inputs(batch), network_scores(batch), width=width).mT
        return batch.of_own_fold(self._multiple * linear + layer * self._scale)

    def _train(
        self, x: Tensor, z: Tensor, target: Tensor, linear: Tensor, fold: Tensor, stream: Stream
    ) -> None:
        steps = min(constants.NETWORK_STEPS, target.numel() // constants.SAMPLES_PER_STEP)
        size = constants.NETWORK_BATCH // target.shape[1]
        others = [(fold != k).nonzero()[:, 0] for k in range(constants.LEARNING_FOLDS)]
        minibatches = [rows[stream.integers(len(rows), steps, size)] for rows in others]

        weights = self._weights
        parameters = [*weights, self._multiple]
        means, squares = ([torch.zeros_like(each) for each in parameters] for _ in range(2))
        counts = [each.new_zeros(()) for each in parameters]
        for step, rows in enumerate(torch.stack(minibatches, 1)):
            hinges = Hinges(weights, _take(x, rows), _take(z, rows))
            first = _take(linear, rows)
            g = _loss_gradient(_take(target, rows) - self._multiple * first - hinges.values)
            gradient = hinges.gradient(g)
            _add_lasso(gradient.inputs[:, :-1], weights.inputs[:, :-1])  # not on the constant 1
            _add_lasso(gradient.scores, weights.scores)
            gradients = [*gradient, (g * first).sum((1, 2), keepdim=True)]
            rate = constants.LEARNING_RATE * (1 - step / steps)
            _adam_step(parameters, gradients, means, squares, [], counts, lr=rate, fused=True)


def _inputs(batch: Batch) -> Tensor:
    """(u, f̂, 1) of each row."""
    return nn.functional.pad(torch.cat([batch.u, batch.prediction[:, None]], 1), (0, 1), value=1.0)


def _take(table: Tensor, rows: Tensor) -> Tensor:
    """``table[rows]``, several times faster."""
    return table.flatten(1).index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def _loss_gradient(residual: Tensor) -> Tensor:
    """The gradient, in the control, of each fold's loss √(mean p r²). r is ``(folds, k, w)``."""
    residual = contrasts(residual)
    weighted = precisions(residual) * residual
    loss = ((weighted * residual).mean((1, 2), keepdim=True) + LEAST_SQUARE).sqrt()
    return contrasts(weighted) / (-loss * residual[0].numel())


def _add_lasso(gradient: Tensor, weights: Tensor) -> None:
    """Add the gradient of a penalty on the norm of each input's, or each score's, weights."""
    norms = torch.linalg.vector_norm(weights, dim=2, keepdim=True) + LEAST_SQUARE
    gradient.addcdiv_(weights, norms, value=constants.GROUP_LASSO)
