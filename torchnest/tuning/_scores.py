"""The published method's scores, and the names under which a trace records them."""

from __future__ import annotations

import math
from collections.abc import Hashable

import torch
from torch import Tensor

from torchnest._head import Head, Heads
from torchnest.heads import Expectation

PLAIN = "plain"  # the squared error, whatever the head

Folds = tuple[Tensor, ...]  # the rows of each fold, or none for leave-one-out


def score(held_out: Tensor, y: Tensor, head: Head | None, folds: Folds = ()) -> Tensor:
    """The head's score for each set of predictions, ``(..., n)``, of the averages y."""
    if head is not None and folds:
        try:
            error = torch.stack([head(held_out[..., fold]) - head(y[fold]) for fold in folds], -1)
        except ValueError:  # a singular fit, or predictions outside the domain of η
            if held_out.ndim > 1:
                return torch.stack([score(each, y, head, folds) for each in held_out])
            return y.new_tensor(math.inf)
    elif head is not None and head.score_transform is not None:
        error = head.score_transform(held_out) - head.score_transform(y)
    else:
        error = held_out - y
    # An indicator would hide the NaN of a singular fit.
    value = error.square().mean(-1).where(held_out.sum(-1).isfinite(), math.inf)
    return value.nan_to_num(math.inf, math.inf)


def has_gradient(head: Head | None, y: Tensor) -> bool:
    """Whether a head has a leave-one-out score of its own with a gradient, unlike an exceedance."""
    if head is None or head.score_transform is None:
        return False
    with torch.enable_grad():
        z = y.detach().clone().requires_grad_()
        try:
            (slopes,) = torch.autograd.grad(head.score_transform(z).sum(), z)
        except RuntimeError:  # η is an indicator, or is not written in torch
            return False
    return bool(slopes.any())


def score_names(heads: Heads, folds: int | None = None) -> dict[str, str]:
    """The name of each head's score. Heads with the same score share a name, and so a search."""
    first: dict[Hashable, str] = {}
    names = {}
    for name, head in heads.items():
        is_plain = not folds and head.score_transform is None
        names[name] = PLAIN if is_plain else first.setdefault(_identity(head), f"head {name}")
    return names


def _identity(head: Head) -> Hashable:
    """A key that heads share if they surely compute the same. Our own reprs show all arguments."""
    if type(head) is Expectation:
        return id(head.eta)
    return repr(head) if type(head).__module__ == Expectation.__module__ else head
