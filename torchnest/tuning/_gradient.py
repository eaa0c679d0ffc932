"""Tuning by the score's gradient, for a kernel with too many parameters for BoTorch.

Adam minimises the exact leave-one-out score of random batches of rows. Many parameters can fit the
noise of that score, so some rows are set aside, and the kernel that predicts them best is kept.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.optim.adam import adam

from torchnest._head import Head
from torchnest._runtime.progress import progress
from torchnest._runtime.seeding import Stream
from torchnest.models import ridge
from torchnest.models.any_kernel import matrix
from torchnest.tuning._kernels import assign, coordinates, free_parameters
from torchnest.tuning._scores import has_gradient, score

# Chosen.
_STEPS = 200  # the most steps for each score
_CHECK_EVERY = 5  # the steps between two checks on the rows that were set aside
_PATIENCE = 40  # the steps without a better check, after which the descent stops
_RATE = 0.1  # Adam's learning rate for the logarithms of hyperparameters
_WEIGHT_RATE = 0.01  # its rate for parameters without a constraint, such as a network's weights
_ASIDE = 4  # one row in so many is set aside
_FIRST_RIDGES = (1e-4, 1e-2, 1.0)  # the nλ to start from, as shares of the kernel's diagonal
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8}  # Kingma and Ba's values
_ADAM |= {"weight_decay": 0.0, "amsgrad": False, "maximize": False}

# Cost.
_BATCH = 384  # the rows of each step
_MOST_ASIDE = 1000  # the most rows that are set aside


def trained_kernels(
    first: Sequence[Kernel],
    x: Tensor,
    y: Tensor,
    heads: Iterable[Head | None],
    regularization: float | None,
    seed: int,
) -> list[Kernel]:
    """The kernels that gradient descent finds, one for each score that has a gradient.

    The plain score is minimised first. Each head's own descent starts from that kernel.

    Args:
        first: The kernels to start from, of which the best is taken.
        x: The scenarios.
        y: Their inner averages.
        heads: The head of each score.
        regularization: λ, or None if it is free.
        seed: Fixes the batches.
    """
    descent = _Descent(x, y, seed, moves_ridge=regularization is None)
    starts = []
    for kernel in first:
        scale = matrix(kernel, descent.checked_on, descent.checked_on, diag=True).mean()
        free = scale * y.new_tensor(_FIRST_RIDGES)
        ridges = free if regularization is None else y.new_tensor([len(y) * regularization])
        starts += [(kernel, each) for each in ridges]
    plain = descent.run(*min(starts, key=lambda start: descent.check(*start)), None)
    own = [head for head in heads if has_gradient(head, y)]
    return list(dict.fromkeys([plain[0], *(descent.run(*plain, head)[0] for head in own)]))


class _Descent:
    """The rows of a descent, split into those that it trains on and those that check it."""

    def __init__(self, x: Tensor, y: Tensor, seed: int, moves_ridge: bool) -> None:
        self._x, self._y = x, y
        self._ridge_rate = _RATE if moves_ridge else 0.0
        self._stream = Stream(seed, "kernel descent", x.device)
        count = min(max(len(y) // _ASIDE, 1), _MOST_ASIDE)
        self._aside, self._train = self._stream.permutation(len(y)).tensor_split([count])
        self.checked_on = x[self._train[:_BATCH]]

    @torch.no_grad()
    def check(self, kernel: Kernel, noise: Tensor, head: Head | None = None) -> float:
        """The score of the rows that were set aside, as predicted from one fixed batch."""
        x, y = self.checked_on, self._y[self._train[:_BATCH]]
        try:
            alpha = ridge.solve_factored(ridge.factor(kernel, x, noise.expand(len(x))), y)
        except ridge.SingularError:
            return torch.inf
        predictions = matrix(kernel, self._x[self._aside], x) @ alpha
        return score(predictions, self._y[self._aside], head).item()

    @torch.enable_grad()
    def run(self, kernel: Kernel, noise: Tensor, head: Head | None) -> tuple[Kernel, Tensor]:
        """Descend from a kernel and a ridge nλ, and return the pair that had the best check."""
        best, least, best_step = (kernel, noise), self.check(kernel, noise, head), 0
        kernel = copy.deepcopy(kernel)
        free = free_parameters(kernel)
        all_t = [t.requires_grad_() for t in coordinates(kernel)]
        log_noise = noise.detach().log().requires_grad_()
        rates = [_WEIGHT_RATE if constraint is None else _RATE for constraint in free.values()]
        pairs = zip([*all_t, log_noise], [*rates, self._ridge_rate], strict=True)
        steps = [_adam(t, rate) for t, rate in pairs]
        with suppress(ridge.SingularError):  # the descent has gone as far as float64 allows
            for step in progress(range(_STEPS), "tuning"):
                raw_values = assign(kernel, all_t)
                noise = log_noise.exp()
                if step % _CHECK_EVERY == 0 and (value := self.check(kernel, noise, head)) < least:
                    best, least, best_step = (copy.deepcopy(kernel), noise.detach()), value, step
                if step - best_step >= _PATIENCE:
                    break
                kernel.zero_grad()
                self._loss(kernel, noise, head).backward(inputs=[*free, log_noise])
                for raw, raw_value in zip(free, raw_values, strict=True):
                    if raw.grad is not None:  # the chain rule, from the raw parameter on to its t
                        raw_value.backward(raw.grad)
                for take_step in steps:
                    take_step()
        return best

    def _loss(self, kernel: Kernel, noise: Tensor, head: Head | None) -> Tensor:
        """The logarithm of a random batch's score, so that the units of y do not matter."""
        rows = self._train[self._stream.permutation(len(self._train))[:_BATCH]]
        x, y = self._x[rows], self._y[rows]
        lower = ridge.factor(kernel, x, noise.expand(len(x)))
        return score(ridge.leave_one_out(lower, y), y, head).log()


def _adam(t: Tensor, rate: float) -> Callable[[], None]:
    """One step of Adam on t. The class ``torch.optim.Adam`` would import torch's whole compiler."""
    moments = [torch.zeros_like(t)], [torch.zeros_like(t)]
    count = torch.zeros((), device="cpu")

    @torch.no_grad()
    def step() -> None:
        if t.grad is not None:
            adam([t], [t.grad], *moments, [], [count], foreach=False, lr=rate, **_ADAM)
            t.grad = None

    return step
