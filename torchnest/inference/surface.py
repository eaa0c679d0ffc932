"""A response surface: what a method has learnt of f(x) = E[Y | X = x]."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnest.models.base import Smoother


class Surprises(NamedTuple):
    """Rows whose averages lie far from the fit. Each field has an entry for each."""

    rows: Tensor
    expected: Tensor  # the fit's value, from the other rows
    found: Tensor  # the mean of its new samples, or else of its own,
    stderr: Tensor  # and the standard error of that
    share: Tensor  # the probability that it stands for
    is_confirmed: Tensor  # as f, and so counted in the draws
    is_doubtful: Tensor  # it may be f, but is not counted in the draws
    is_repeated: Tensor  # it was simulated again


class Surface:
    """The values of a model as they are, or the inner averages ``y`` where there is no model.

    The default method's ``Posterior`` is the surface that also knows its own uncertainty.
    """

    random: ClassVar[bool] = False
    surprises: Surprises | None = None

    def __init__(
        self, y: Tensor, model: Smoother | None, hyperparameters: dict[str, float]
    ) -> None:
        self.y = y
        self.model = model
        self.hyperparameters = hyperparameters

    def paired(self, blocks: Iterable[Tensor] | None, count: int, dy: Tensor | None) -> Tensor:
        """The values that give a head its value: here, one side of one pair.

        Args:
            blocks: Blocks of scenarios, or None for the fitted ones.
            count: How many scenarios they stand for in all.
            dy: A change of ȳ that is zero, through which gradients reach the inner samples.

        Returns:
            ``(sides, pairs, scenarios)``.
        """
        if self.model is None and blocks is None:
            return (self.y if dy is None else self.y + dy)[None, None]
        return self.evaluate(blocks, self.coefficients(dy))[None, None]

    def perturbed(self, x: Tensor | None, rows: Tensor) -> Tensor | None:
        """Values whose spread from draw to draw is the fit's error: here, none.

        Args:
            x: Scenarios, or None for the fitted ones.
            rows: Which of them to draw at.

        Returns:
            ``(draws, len(rows))``.
        """
        return None

    def own_shift(self, rows: Tensor) -> Tensor | float:
        """What some fitted ``rows`` gain if a head refers to them, and not to their law."""
        return 0.0

    def own_errors(self, rows: Tensor) -> Tensor | float:
        """What ``perturbed`` then lacks, which the outer error would otherwise have counted."""
        return 0.0

    def surprise_shares(self, x: Tensor, weights: Tensor | None) -> Tensor:
        """The probability that each of the ``surprises`` stands for among other scenarios."""
        raise NotImplementedError

    def standard_residuals(self) -> Tensor | None:
        """The residuals behind the fit's error, with mean 0 and variance 1: here, none."""
        return None

    def fitted(self) -> Smoother:
        if self.model is None:
            raise ValueError(
                'method="standard" fits no function, so it has no value at other scenarios; '
                'leave x out, or use method="auto"'
            )
        return self.model

    def coefficients(self, dy: Tensor | None) -> Tensor:
        """The model's coefficients for ȳ + ``dy``, in which they are linear."""
        model = self.fitted()
        return model.coefficients if dy is None else model.coefficients + model.solve(dy)

    def evaluate(self, blocks: Iterable[Tensor] | None, coefficients: Tensor) -> Tensor:
        model = self.fitted()
        blocks = [model.x] if blocks is None else blocks
        return torch.cat([model.evaluate(x, coefficients) for x in blocks], -1)
