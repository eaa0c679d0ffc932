"""The slopes ∂ȳ/∂x of a block's rows, which one backward pass through the simulator gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnest._data.inputs import as_loss

REMEDY = (
    "Auto(gradients=True) needs an inner that torch can differentiate in x, so leave gradients "
    "out, or compute the loss from x in torch, without detach, no_grad or NumPy"
)


class Tape:
    """One call of a simulator's ``inner``, whose graph is kept until its slopes are taken."""

    def __init__(self, inner: Callable[..., Any], has_controls: bool) -> None:
        self._inner = inner
        self._has_controls = has_controls

    @torch.enable_grad()
    def __call__(self, x: Tensor, *arguments: Any) -> Any:
        self._x = x.requires_grad_()
        try:
            self._returned = self._inner(x.clone(), *arguments)  # which it may change in place
        except RuntimeError as error:  # as torch raises when NumPy is handed such an x
            error.add_note(f"note that {REMEDY}")
            raise
        return self._returned

    @torch.enable_grad()
    def slopes(self, n: int, is_probe: bool) -> Tensor | None:
        """The slope of each row's average, ``(n, d)``, or None if the call has none.

        Only the probe refuses such a call. A later one may just have taken a rare branch, and its
        samples are worth keeping.
        """
        loss = self._returned[0] if self._has_controls else self._returned
        y = as_loss("y", loss, self._x.device)[0].view(n, -1)
        try:
            (slopes,) = torch.autograd.grad(y.nanmean(1).nansum(), self._x)
        except RuntimeError as error:
            if is_probe:
                raise ValueError(f"the simulator's loss has no gradient in x; {REMEDY}") from error
            return None
        # A row of antithetic pairs has a copy of its scenario for each pair.
        return slopes.double().unflatten(0, (n, -1)).sum(1)


def stacked(pieces: list[tuple[Tensor | None, int, int]], x: Tensor) -> Tensor | None:
    """The slopes of the rows x, from those of some blocks, each with its first row and its m.

    A row that no block with slopes covers has NaN.
    """
    if all(slopes is None for slopes, _, _ in pieces):
        return None
    sums, counts = torch.zeros_like(x), x.new_zeros(len(x), 1)
    for slopes, row, m in pieces:
        if slopes is not None:
            sums[row : row + len(slopes)] += m * slopes.to(x.device)
            counts[row : row + len(slopes)] += m
    return sums / counts
