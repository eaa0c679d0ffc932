"""For step 8: the convexity that a fit has shrunk away, as one more feature of the ``link``.

A loss that compounds, as exp(wᵀx) does, has many small terms of high order that all push its tail
the same way. The prior takes them to be independent and shrinks each, so the tail is understated.
They are the terms of the fit's own square, so one coefficient can restore them together. This is
Tukey's (1949) one degree of freedom for non-additivity:

    s(x) = q(x) − φ(x)ᵀγ,    q = (f̂ − median f̂)² / sd f̂,    γ = the model's own fit to q.

Only s, the part of the square that the model cannot reproduce, shows in its residuals. Past the
fitted predictions q goes on as a straight line, as the splines do.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest.auto.model.gp import LEVERAGE_GAP, LowRankGP
from torchnest.models.linalg import TINY, by_rows


class Convexity:
    """The feature s of a model.

    Attributes:
        coefficients: ``(2, features)``: those of f̂, and γ.
        held_out: s at each fitted row, from the others' fit to q.
    """

    def __init__(self, model: LowRankGP) -> None:
        gap = (model.noise / (model.noise + model.loo_variance)).clamp_min_(LEVERAGE_GAP)  # 1 − h
        fitted = model.y.lerp(model.loo(), gap)
        self._centre = fitted.median()
        self._scale = fitted.std().clamp_min(TINY)
        self._ends = (fitted - self._centre).aminmax()
        square = by_rows(self._square, fitted)
        self.coefficients = torch.stack([model.coefficients, model.solve(square)])
        self.held_out = square.sub_(model.evaluate(model.x, self.coefficients[1])).div_(gap)

    def __call__(self, values: Tensor) -> Tensor:
        """s at some scenarios, from the ``values`` there of the two rows of ``coefficients``."""
        return self._square(values[0]) - values[1]

    def _square(self, fitted: Tensor) -> Tensor:
        offset = fitted - self._centre
        inside = offset.clamp(*self._ends)
        return inside / self._scale * (2 * offset - inside)
