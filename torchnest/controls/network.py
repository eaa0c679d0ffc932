"""The part of a control that is not linear: a layer of ``hinges`` of (u, f̂, 1) and the scores.

Each fold has its own network, and all are trained at once, by Adam, on the root mean square of what
they and a multiple of the linear control leave. A group lasso lets them drop the inputs and scores
that do not matter.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from torchnest._runtime.seeding import Stream
from torchnest.controls import constants
from torchnest.controls.batch import Batch, pooling, whitened
from torchnest.controls.hinges import SOFTENING, Hinges, Weights
from torchnest.controls.linear import of_own_fold
from torchnest.shocks.tables import SCORES, in_time

_ROWS = 1024  # of a chunk
_ADAM_EPSILON = 1e-8  # Cited: Kingma and Ba's.


def network_scores(batch: Batch) -> Tensor:
    """The independent normals that the network sees, ``(k, w, scores)``: as many as fit."""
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
    """The trained networks.

    Args:
        batch: The samples to train on.
        linear: The linear control of each, from the other folds.
        columns: The inputs to use.
        stream: The source of the starting weights and of the minibatches.
    """

    def __init__(self, batch: Batch, linear: Tensor, columns: Tensor, stream: Stream) -> None:
        self._columns = columns
        x = self._inputs(batch)
        z = network_scores(batch)
        folds = constants.LEARNING_FOLDS
        units = constants.NETWORK_UNITS

        input_weights = stream.normal(folds, x.shape[-1], units).float()
        of_inputs, of_prediction, of_level = constants.NETWORK_START
        input_weights *= x.new_tensor(
            [[of_inputs / len(columns) ** 0.5] for _ in columns] + [[of_prediction], [of_level]]
        )
        score_weights = stream.normal(folds, z.shape[-1], units).float() / z.shape[-1] ** 0.5
        outputs = x.new_zeros(folds, 1, units)
        slopes = x.new_zeros(folds, 1, z.shape[-1])
        self._weights = Weights(input_weights, score_weights, outputs, slopes)

        target = batch.target
        self._scale = whitened(target, pooling(target)).square().mean().sqrt()
        self._train(x, z, target / self._scale, linear / self._scale, batch.fold, stream)

    def __call__(self, batch: Batch) -> Tensor:
        """Each sample's value by its own fold's network, ``(k, w)``."""
        folds = constants.LEARNING_FOLDS
        inputs = self._inputs(batch).expand(folds, -1, -1).split(_ROWS, 1)
        scores = network_scores(batch).expand(folds, -1, -1, -1).split(_ROWS, 1)
        values = [Hinges(self._weights, x, z).values for x, z in zip(inputs, scores, strict=True)]
        return of_own_fold(torch.cat(values, 1), batch) * self._scale

    def _inputs(self, batch: Batch) -> Tensor:
        inputs = torch.cat([batch.u[:, self._columns], batch.prediction[:, None]], 1)
        return nn.functional.pad(inputs, (0, 1), value=1.0)

    def _train(
        self, x: Tensor, z: Tensor, target: Tensor, linear: Tensor, fold: Tensor, stream: Stream
    ) -> None:
        steps = min(constants.NETWORK_STEPS, target.numel() // constants.SAMPLES_PER_STEP)
        size = constants.NETWORK_BATCH // target.shape[1]
        others = [(fold != k).nonzero()[:, 0] for k in range(constants.LEARNING_FOLDS)]
        minibatches = torch.stack(
            [rows[stream.integers(len(rows), steps, size)] for rows in others]
        )

        weights = self._weights
        multiple = x.new_zeros(len(others), 1, 1)
        adam_step = _adam([*weights, multiple])
        share = pooling(target)
        for step, rows in enumerate(minibatches.unbind(1)):
            hinges = Hinges(weights, _take(x, rows), _take(z, rows))
            first = _take(linear, rows)
            residual = _take(target, rows) - multiple * first - hinges.values
            share = share.lerp(pooling(residual), 1 / constants.WARM_UP_STEPS)

            # The gradient of the root mean square of the whitened residuals, in the control.
            white = whitened(residual, share, -1)
            error = (white.square().mean((1, 2), keepdim=True) + SOFTENING).sqrt()
            g = whitened(white, share, -1) / (-error * white[0].numel())

            gradient = hinges.gradient(g)
            _add_lasso(gradient.inputs[:, :-1], weights.inputs[:, :-1])  # the level goes free
            _add_lasso(gradient.scores, weights.scores)
            of_multiple = (g * first).sum((1, 2), keepdim=True)
            rate = min((step + 1) / constants.WARM_UP_STEPS, 1 - step / steps)
            adam_step([*gradient, of_multiple], constants.LEARNING_RATE * rate)


def _adam(parameters: list[Tensor]) -> Callable[[list[Tensor], float], None]:
    """A step, from the gradients and the rate. The class would import torch's whole compiler."""
    means = [torch.zeros_like(each) for each in parameters]
    squares = [torch.zeros_like(each) for each in parameters]
    counts = [each.new_zeros(()) for each in parameters]
    beta1, beta2 = constants.ADAM_BETAS

    def step(gradients: list[Tensor], rate: float) -> None:
        adam(
            parameters, gradients, means, squares, [], counts, fused=True, amsgrad=False,
            beta1=beta1, beta2=beta2, lr=rate, weight_decay=0.0, eps=_ADAM_EPSILON, maximize=False,
        )  # fmt: skip

    return step


def _take(table: Tensor, rows: Tensor) -> Tensor:
    """``table[rows]``, several times faster."""
    return table.flatten(1).index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def _add_lasso(gradient: Tensor, weights: Tensor) -> None:
    """The gradient of the penalty on the norm of each input's or score's weights."""
    norms = torch.linalg.vector_norm(weights, dim=2, keepdim=True) + SOFTENING
    gradient.addcdiv_(weights, norms, value=constants.GROUP_LASSO)
