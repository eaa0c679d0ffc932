"""Products with the Jacobian J of some averages ȳ in the entries of some tensors, end to end."""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor


def weighted_jacobian(
    y: Tensor, tensors: list[Tensor], weights: Tensor, direction: Tensor | None = None
) -> Tensor:
    """``weights @ J``, for rows of weights; or ``weights @ J @ direction`` as a single column.

    A backward pass gives one row. If the columns are fewer, a second pass gives one of those: the
    gradient Jᵀv is linear in v, so the gradient in v of dᵀJᵀv is Jd. No ``.grad`` is touched.
    """
    columns = sum(map(torch.numel, tensors)) if direction is None else 1
    if not y.requires_grad:
        return y.new_zeros(len(weights), columns)

    def backward(v: Tensor) -> Tensor:
        gradients = _gradients(y, tensors, v, create_graph=v.requires_grad)
        flat = torch.cat([each.flatten().to(y) for each in gradients])
        return flat if direction is None else (flat @ direction.to(y))[None]

    if columns < len(weights):
        with suppress(RuntimeError):  # some operations, such as cdist, have no second derivative
            v = torch.zeros_like(y, requires_grad=True)
            return weights @ torch.stack([_gradients(each, [v])[0] for each in backward(v)], 1)
    return torch.stack(list(map(backward, weights)))


def _gradients(
    output: Tensor, inputs: list[Tensor], v: Tensor | None = None, create_graph: bool = False
) -> tuple[Tensor, ...]:
    return torch.autograd.grad(
        output, inputs, v, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
