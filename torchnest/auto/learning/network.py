"""The part of a control that is not linear: one layer of hinges of the scenario and the scores.

    c = lᵀz + Σ_h b_h (max(a_h + v_hᵀz, 0) − E max(a_h + v_hᵀz, 0)),    a_h = A_hᵀ(u, f̂, 1)

For standard normal z the mean is exact: a Φ(a/s) + s φ(a/s), with s = ‖v‖. Each fold has its own
network, and all are trained at once, by Adam, on the root mean square of what they and a multiple
of the linear control leave. A group lasso lets them drop the inputs and scores that do not matter.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.learning.batch import Batch, pooling, whitened
from torchnest.auto.learning.linear import of_own_fold
from torchnest.shocks.tables import SCORES, in_time

_SOFTENING = 1e-12  # under roots, so that they have gradients at 0
_LEAST_EXPONENT = -40  # keeps float32 out of the denormal range, where arithmetic crawls
_ROWS = 1024  # of a chunk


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
        outputs = x.new_zeros(folds, units, 1)
        slopes = x.new_zeros(folds, z.shape[-1], 1)
        self._weights = [input_weights, score_weights, outputs, slopes]  # A, V, b, l

        target = batch.target
        self._scale = whitened(target, pooling(target)).square().mean().sqrt()
        self._train(x, z, target / self._scale, linear / self._scale, batch.fold, stream)

    def __call__(self, batch: Batch) -> Tensor:
        """Each sample's value by its own fold's network, ``(k, w)``."""
        folds = constants.LEARNING_FOLDS
        inputs = self._inputs(batch).expand(folds, -1, -1).split(_ROWS, 1)
        scores = network_scores(batch).expand(folds, -1, -1, -1).split(_ROWS, 1)
        values = torch.cat([self._values(x, z) for x, z in zip(inputs, scores, strict=True)], 1)
        return of_own_fold(values.detach(), batch) * self._scale

    def _inputs(self, batch: Batch) -> Tensor:
        inputs = torch.cat([batch.u[:, self._columns], batch.prediction[:, None]], 1)
        return nn.functional.pad(inputs, (0, 1), value=1.0)

    def _values(self, x: Tensor, z: Tensor) -> Tensor:
        """c, ``(folds, k, w)``, for x ``(folds, k, inputs)`` and z ``(folds, k, w, scores)``."""
        input_weights, score_weights, outputs, slopes = self._weights
        a = x @ input_weights
        s = (score_weights.square().sum(1, keepdim=True) + _SOFTENING).sqrt()
        q = a / s
        density = (-q.square() / 2).clamp_min(_LEAST_EXPONENT).exp() / math.sqrt(2 * math.pi)
        mean = a * torch.special.ndtr(q) + s * density
        scores = z.flatten(1, 2)
        hinges = ((scores @ score_weights).unflatten(1, z.shape[1:3]) + a[:, :, None]).relu()
        values = hinges.flatten(1, 2) @ outputs + scores @ slopes
        return values.view(z.shape[:3]) - mean @ outputs

    @torch.enable_grad()
    def _train(
        self, x: Tensor, z: Tensor, target: Tensor, linear: Tensor, fold: Tensor, stream: Stream
    ) -> None:
        steps = min(constants.NETWORK_STEPS, target.numel() // constants.SAMPLES_PER_STEP)
        size = constants.NETWORK_BATCH // target.shape[1]
        others = [(fold != k).nonzero()[:, 0] for k in range(constants.LEARNING_FOLDS)]
        minibatches = torch.stack(
            [rows[stream.integers(len(rows), steps, size)] for rows in others]
        )

        multiple = x.new_zeros(len(others), 1, 1)
        parameters = [each.requires_grad_() for each in (*self._weights, multiple)]
        optimizer = torch.optim.Adam(parameters, betas=constants.ADAM_BETAS, fused=True)
        input_weights, score_weights, *_ = self._weights
        share = pooling(target)
        for step, rows in enumerate(minibatches.unbind(1)):
            rate = min((step + 1) / constants.WARM_UP_STEPS, 1 - step / steps)
            optimizer.param_groups[0]["lr"] = constants.LEARNING_RATE * rate
            residual = target[rows] - multiple * linear[rows] - self._values(x[rows], z[rows])
            share = share.lerp(pooling(residual.detach()), 1 / constants.WARM_UP_STEPS)
            errors = (whitened(residual, share, -1).square().mean((1, 2)) + _SOFTENING).sqrt()
            sizes = input_weights[:, :-1].norm(dim=2).sum() + score_weights.norm(dim=2).sum()
            optimizer.zero_grad()
            (errors.sum() + constants.GROUP_LASSO * sizes).backward()
            optimizer.step()
