"""The base class of heads, with defaults for everything that estimation asks of a head."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torchnest._data.weights import probabilities, weighted


class Head(nn.Module):
    """The base class of all heads. Subclass it to write a risk measure of your own.

    A head turns the losses Z of many scenarios into one number, θ. You need only write ``forward``.
    The estimate and its error bar come from applying it to many plausible sets of losses. The other
    members have defaults, and you may override them:

    - ``value_range`` keeps the interval within the values that θ can take.
    - ``deciding_tail`` lets the result warn when θ rests on too few scenarios.
    - ``influence`` says which scenarios matter to θ. A run focuses on them, and the default method
      counts them most in its tuning.
    - ``outside_domain`` keeps the plausible losses where the head is defined.
    - ``score_transform`` tunes the method ``"krr"`` for this head.
    - ``marked_loss`` marks the head on ``plots.distribution``. The result also warns if many
      scenarios have just that loss.

    For the mean of a function of the loss, use or subclass ``Expectation``. It works out the other
    members from that function.

    Attributes:
        value_range: The least and the greatest value that θ can take.
        score_transform: A function of each loss. The method ``"krr"`` applies it to a prediction
            and to an inner average before it compares them. With None, it compares them directly.
        is_average: Whether θ is the mean of a function of the loss. The bootstrap can then use
            small resamples, which need not reach the tail.

    Examples:
        >>> import torchnest as tn
        >>> class UnexpectedLoss(tn.Head):
        ...     value_range = (0.0, math.inf)
        ...
        ...     def forward(self, z, weights=None):
        ...         return tn.CVaR(0.8)(z, weights) - tn.Mean()(z, weights)
        ...
        ...     def deciding_tail(self, z, weights=None):
        ...         return 0.2
        >>> UnexpectedLoss()(torch.arange(5.0))
        tensor(2.)
    """

    value_range: tuple[float, float] = (-math.inf, math.inf)
    score_transform: Callable[[Tensor], Tensor] | None = None
    is_average: bool = False

    def forward(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        """The value of the head for each set of losses.

        A subclass that cannot use ``weights`` should leave them out of its signature. It is then
        given equally likely losses with the same distribution.

        Args:
            z: The losses, ``(..., n)``. The last axis runs over scenarios.
            weights: Each scenario's weight, ``(n,)``, on any scale. None makes them equal.

        Returns:
            One value for each set of losses, ``(...)``.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs a method forward(self, z, weights=None) that reduces "
            "the last axis of z"
        )

    def influence(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        """How much the head changes when the loss of each scenario rises a little.

        For a small change δ in the losses, head(z + δ) ≈ head(z) + E[influence · δ]. The default
        comes from the gradient of ``forward``. Override it if that gradient is zero, as it is for a
        probability, or falls on a single scenario, as it does for a quantile.

        Args:
            z: One set of losses, ``(n,)``.
            weights: As in ``forward``.

        Returns:
            The influence of each scenario, ``(n,)``.
        """
        with torch.inference_mode(False), torch.enable_grad():
            z = checked(z).detach().clone().requires_grad_()
            shares = probabilities(z, weights)
            try:
                value = weighted(self, z, None if weights is None else shares.to(z.dtype))
                (gradient,) = torch.autograd.grad(value, z)
            except RuntimeError as error:
                raise NotImplementedError(
                    f"{type(self).__name__}.forward has no gradient; write it with torch "
                    "functions, or give the head an influence method"
                ) from error
        return (gradient / shares).where(shares > 0, 0.0).to(z.dtype)

    def deciding_tail(self, z: Tensor, weights: Tensor | None = None) -> float | None:
        """The probability of the tail on which the head rests, such as 0.01 for a VaR at 99%.

        The default divides the probability of each upper and lower tail by that tail's share of the
        absolute influence, and takes the least of these ratios. That gives 1 − level for a CVaR,
        and 1 for the mean.

        Args:
            z: One set of losses, ``(n,)``.
            weights: As in ``forward``.

        Returns:
            The probability, or None if the head is not known to rest on a tail.
        """
        try:
            influence = self.influence(z, weights).abs()
        except NotImplementedError:
            return None
        order = z.argsort()
        shares = probabilities(z, weights)[order]
        mass = shares * influence[order]
        if not mass.isfinite().all() or not mass.any():
            return None
        tails = torch.cat([shares.cumsum(0), shares.flip(0).cumsum(0)])
        held = torch.cat([mass.cumsum(0), mass.flip(0).cumsum(0)]) / mass.sum()
        return min((tails / held)[held > 0].min().item(), 1.0)

    def outside_domain(self, z: Tensor) -> Tensor:
        """Which losses the head is not defined for. By default, it is defined for all.

        Args:
            z: The losses, ``(..., n)``.

        Returns:
            Booleans that broadcast to the shape of ``z``.
        """
        return z.new_zeros((), dtype=torch.bool)

    def _remark(self) -> str | None:
        """A note that a result prints after the head's name, if its settings may be a mistake."""
        return None

    def marked_loss(self, value: float) -> float | None:
        """The loss at which a plot should mark this head. By default, there is no mark.

        Args:
            value: An estimate of the head, or an end of its interval.

        Returns:
            ``value`` itself if the head is a loss, as a quantile is. A head with a threshold
            returns that threshold, and a head that has no place among the losses returns None.
        """
        return None


Heads = Mapping[str, Head]


class _PlainModule(Head):
    """A user's module that reduces the last axis. A ``level`` attribute gives it a tail."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, z: Tensor) -> Tensor:  # type: ignore[override]
        return self.module(z)

    def deciding_tail(self, z: Tensor, weights: Tensor | None = None) -> float | None:
        level: Any = getattr(self.module, "level", None)
        if isinstance(level, Tensor) and level.numel() == 1:
            level = level.item()
        if not isinstance(level, Real) or not 0 < float(level) < 1:
            return None
        return min(float(level), 1 - float(level))

    def __repr__(self) -> str:
        return repr(self.module)


def as_head(module: nn.Module) -> Head:
    """The module itself if it is a ``Head``, or else a ``Head`` that wraps it."""
    return module if isinstance(module, Head) else _PlainModule(module)


def as_heads(modules: Mapping[str, nn.Module]) -> Heads:
    """One ``Head`` for each module, however many names it has."""
    heads = {id(module): as_head(module) for module in modules.values()}
    return {name: heads[id(module)] for name, module in modules.items()}


def checked(z: Tensor) -> Tensor:
    """``z`` as finite floating-point values."""
    if not isinstance(z, Tensor):
        raise TypeError(f"a head takes a tensor, got {type(z).__name__}; use torch.as_tensor")
    if z.ndim == 0 or z.shape[-1] == 0:
        raise ValueError(f"a head needs values along the last axis, got shape {tuple(z.shape)}")
    if not z.is_floating_point():
        return z.double()
    # A sum is the cheapest probe; selection and comparison would hide a NaN.
    if not z.is_meta and not z.sum().isfinite() and not z.isfinite().all():
        where = (~z.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"a head got NaN or infinity at index {where}; it needs finite values")
    return z


def remarks(heads: Heads) -> list[str]:
    """A note for each head whose settings may not be those that were meant."""
    notes = {name: head._remark() for name, head in heads.items()}  # noqa: SLF001 (its own module)
    return [f"{name} {note}" for name, note in notes.items() if note]
