"""What heads are applied to: values of Z at the fitted scenarios or at new ones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.models.base import Smoother


@dataclass(frozen=True, eq=False)
class Surface:
    """The values of a model as they are, or the inner averages ``y`` where there is no model."""

    y: Tensor
    model: Smoother | None
    hyperparameters: dict[str, float]

    def values(self, x: Iterable[Tensor] | None, count: int, nudge: Tensor | None = None) -> Tensor:
        """Values ``(opposites, draws, count)`` for the heads; ``x`` comes in blocks.

        ``nudge`` is a zero change of ``y``, through which gradients reach the inner samples.
        """
        if self.model is None and x is None:
            return (self.y if nudge is None else self.y + nudge)[None, None]
        model = self.fitted()
        return self._evaluate([model.x] if x is None else x, self.coefficients(nudge))[None, None]

    def perturbed(self, x: Tensor | None) -> Tensor | None:
        """Rows whose spread is the fit's uncertainty, where the method knows it."""
        return None

    def fitted(self) -> Smoother:
        if self.model is None:
            raise ValueError(
                'method="standard" fits no function, so it has no value at other scenarios; '
                'leave x out, or use method="auto"'
            )
        return self.model

    def coefficients(self, nudge: Tensor | None) -> Tensor:
        model = self.fitted()
        return model.coefficients if nudge is None else model.coefficients + model._solve(nudge)

    def _evaluate(self, x: Iterable[Tensor], coefficients: Tensor) -> Tensor:
        return torch.cat([self.fitted()._combine(block, coefficients) for block in x], -1)
