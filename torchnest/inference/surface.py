"""A response surface, which is what a method has learnt of f(x) = E[Y | X = x]."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchnest.models.base import Smoother
from torchnest.models.process import Process, RidgeProcess
from torchnest.models.ridge import KernelRidge


class Surprises(NamedTuple):
    """Rows whose averages lie far from the fit. Each attribute has one entry for each such row.

    Attributes:
        rows: Their numbers among the surface's rows.
        expected: The fit's prediction from the other rows.
        observed: The mean of the row's new samples if it has any, or else of its own.
        stderr: The standard error of that mean.
        share: The probability that the row stands for.
        is_confirmed: Whether the residual is known to belong to f. The draws then count it.
        is_doubtful: Whether it may belong to f, though the draws do not count it.
        is_repeated: Whether the scenario was simulated again.
    """

    rows: Tensor
    expected: Tensor
    observed: Tensor
    stderr: Tensor
    share: Tensor
    is_confirmed: Tensor
    is_doubtful: Tensor
    is_repeated: Tensor


class Surface:
    """A fit that is taken at face value: a model's predictions, or without one the averages.

    This is also the interface through which ``Draws`` sees any fit. The default method's
    ``Posterior`` overrides it, because that surface knows its own uncertainty.

    Args:
        y: The inner averages of the fitted rows, less any controls, ``(n,)``.
        model: The fitted model, or None.
        hyperparameters: Those of the model, as a result reports them.

    Attributes:
        random: Whether the draws come from a posterior.
        surprises: The rows that lie far from the fit, or None.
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
        """The draws that give a head its value. A plain surface has one side of one pair.

        Args:
            blocks: Blocks of scenarios, or None for the fitted ones.
            count: The number of scenarios in all.
            dy: Zeros that are added to ȳ, so that gradients reach the inner samples; or None.

        Returns:
            ``(sides, pairs, scenarios)``.
        """
        if self.model is None and blocks is None:
            return (self.y if dy is None else self.y + dy)[None, None]
        return self.evaluate(blocks, self.coefficients(dy))[None, None]

    def perturbed(self, x: Tensor | None, rows: Tensor) -> Tensor | None:
        """Draws whose spread is the fit's error. A plain surface has none.

        Args:
            x: Scenarios, or None for the fitted ones.
            rows: Which of them to draw at.

        Returns:
            ``(draws, len(rows))``.
        """
        return None

    def own_shift(self, rows: Tensor) -> Tensor | float:
        """What is added to the draws at fitted ``rows`` that belong to a fixed table."""
        return 0.0

    def own_errors(self, rows: Tensor) -> Tensor | float:
        """The noise of such rows, for their perturbed draws. A table has no outer error for it."""
        return 0.0

    def surprise_shares(self, x: Tensor, weights: Tensor | None) -> Tensor:
        """The probability that each of the ``surprises`` stands for among other scenarios."""
        raise NotImplementedError

    def standard_residuals(self) -> Tensor | None:
        """The residuals behind the fit's error, scaled to mean 0 and variance 1; or None."""
        return None

    def fitted(self) -> Smoother:
        """The model, or an error for the user if there is none."""
        if self.model is None:
            raise ValueError(
                'method="standard" fits no function, so it has no value at other scenarios; '
                'leave x out, or use method="auto"'
            )
        return self.model

    def process(self) -> Process:
        """The posterior of f at single scenarios, or an error for the user if there is none."""
        if not isinstance(self.model, KernelRidge):
            raise ValueError(
                "this method fits no Gaussian process, so the estimator has no model; "
                'fit it with method="auto" or method="krr"'
            )
        return RidgeProcess(self.model)

    def predict(self, x: Tensor) -> Tensor:
        """The fitted f at some checked scenarios."""
        return self.evaluate([x], self.coefficients(None))

    def coefficients(self, dy: Tensor | None) -> Tensor:
        """The model's coefficients for ȳ + ``dy``, in which they are linear."""
        model = self.fitted()
        return model.coefficients if dy is None else model.coefficients + model.solve(dy)

    def evaluate(self, blocks: Iterable[Tensor] | None, coefficients: Tensor) -> Tensor:
        """The model with these coefficients, at blocks of scenarios or at the fitted ones."""
        model = self.fitted()
        blocks = [model.x] if blocks is None else blocks
        return torch.cat([model.evaluate(x, coefficients) for x in blocks], -1)
