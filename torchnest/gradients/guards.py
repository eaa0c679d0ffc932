"""Errors for the gradients that ``estimator(x)`` would get wrong.

A fit holds E[Y | X = x] as a function of x and of the given y, and knows nothing else. So it is
wrong for a parameter that a run's ``inner`` uses, whose part it drops. It is also wrong for one
that moved both the fitted scenarios and their y, whose part it counts twice.

Only a backward pass that reaches such a parameter raises, so values and other gradients are kept.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnest.gradients import calls
from torchnest.gradients.tracing import Trace, leaves, nodes
from torchnest.inference.fit import Fit
from torchnest.sampling.simulation import Simulation

_REMEDY = (
    "; use tn.NestedLoss(simulator, head, budget) to train, or estimator.run(simulator, budget, "
    "wrt=[...]) for sensitivities"
)
_DROPPED = (
    "this gradient would be wrong: a parameter that moves x is also used by the simulator's inner, "
    "and the fit of a run does not know how" + _REMEDY
)
_TWICE = (
    "this gradient would be wrong: a parameter moved both the x and the y of fit, and so would "
    "count twice. Call estimator() without x for the fitted scenarios" + _REMEDY
)
_FLATTERED = (
    "y depends on a parameter that seems to have been trained. If that was on these same samples, "
    "it has fitted their noise, and the risk is understated; judge it on new samples, and train "
    "with tn.NestedLoss"
)


class Guard(NamedTuple):
    """What a fit would get wrong.

    Attributes:
        find: Maps new scenarios to the tensors whose gradients through them would be wrong.
        message: The reason, with the remedy.
    """

    find: Callable[[Tensor], set[Tensor]]
    message: str


def guard_fit(fit: Fit, x: Any) -> Guard | None:
    """The guard of a fit to a user's scenarios x."""
    if not (y := fit.given.y).requires_grad:
        return None
    of_y, shared = nodes([y]), leaves([x]) & leaves([y])
    return Guard(lambda new: leaves([new]) if new.grad_fn in of_y else shared, _TWICE)


def training_warnings(fit: Fit) -> list[str]:
    """A warning if the fit's y depends on a parameter that has already had a gradient."""
    is_trained = any(leaf.grad is not None for leaf in leaves([fit.given.y]))
    return [_FLATTERED] if is_trained else []


def guard_run(fit: Fit, simulation: Simulation, dtype: torch.dtype) -> Guard | None:
    """The guard of a run's fit. It calls ``inner`` once more, if a gradient is ever prepared."""
    x = fit.x[:2].to(simulation.device, dtype, copy=True)

    @lru_cache(1)
    def used_by_inner(tensors: frozenset[Tensor]) -> set[Tensor]:
        # A call that fails has still shown what it used before that.
        with torch.no_grad(), Trace() as trace, suppress(Exception):
            calls.inner(simulation, x, simulation.seed)
        return leaves(trace.used) & tensors

    def find(new: Tensor) -> set[Tensor]:
        return set() if new.is_leaf else used_by_inner(frozenset(leaves([new])))

    return None if simulation.is_function else Guard(find, _DROPPED)


def guarded(guard: Guard | None, x: Any, values: dict[str, Tensor]) -> dict[str, Tensor]:
    """The ``values`` of the heads over x, which raise in place of giving a wrong gradient."""
    if not (guard and getattr(x, "requires_grad", False) and torch.is_grad_enabled()):
        return values
    if not (tensors := guard.find(x)):
        return values
    return {k: v + _Refusal.apply(v.detach(), guard.message, *tensors) for k, v in values.items()}


class _Refusal(torch.autograd.Function):
    """Zero, whose gradient in any of the tensors raises an error with this message."""

    @staticmethod
    def forward(ctx: Any, like: Tensor, message: str, *tensors: Tensor) -> Tensor:
        ctx.message = message
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise ValueError(ctx.message)
