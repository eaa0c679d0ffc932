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
    """The base of all heads: a functional θ = T(Z) of the distribution of a loss Z.

    Only ``forward`` is needed for an estimate and its error bar, which come from applying it to
    many plausible sets of values of Z. The other members have defaults, and each adds one thing:

    - ``value_range`` keeps the interval within the values that θ can take.
    - ``deciding_tail`` warns where too few scenarios decide θ.
    - ``influence`` says which scenarios decide θ: where a run focuses, which rows the default
      method's tuning counts most, and the default tail.
    - ``outside_domain`` keeps the plausible values where the head is defined.
    - ``score_transform`` tunes ``"krr"`` for this head.
    - ``marked_loss`` puts θ on ``plots.distribution``, and says where to look for an atom of Z.

    For an average E[η(Z)], use or subclass ``Expectation``, which fills in what follows from η.

    Attributes:
        value_range: The least and the greatest value of θ.
        score_transform: The elementwise function η by which ``"krr"`` compares a prediction with
            an inner average. None stands for the identity, which gives the plain squared error.
        is_average: Whether θ is E[η(Z)], whose error needs no resamples that reach its tail.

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
        """θ for each set of values of Z.

        A subclass that cannot use ``weights`` should leave them out of its signature. It is then
        given equally likely values with the same distribution.

        Args:
            z: Values of Z, ``(..., n)``. The last axis runs over scenarios.
            weights: Each scenario's weight, ``(n,)``, on any scale. None makes them equal.

        Returns:
            The head of each row, ``(...)``.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs a method forward(self, z, weights=None) that reduces "
            "the last axis of z"
        )

    def influence(self, z: Tensor, weights: Tensor | None = None) -> Tensor:
        """How θ responds to the loss in each scenario: T(z + δ) ≈ T(z) + E[influence · δ].

        The default is the gradient of ``forward``. Give your own where that is zero, as for a
        probability, or falls on a single scenario, as for a quantile.

        Args:
            z: One set of values of Z, ``(n,)``.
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
        """The probability of the tail that decides θ: 0.01 for a VaR at 99%.

        The default is the least, over all upper and lower tails, of the tail's probability divided
        by its share of E|influence|. That is 1 − level for a VaR or a CVaR, and 1 for the mean.

        Args:
            z: One set of values of Z, ``(n,)``.
            weights: As in ``forward``.

        Returns:
            The probability, or None where no tail decides θ, or none is known to.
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
        """Which values of Z the head is not defined at. By default there are none.

        Args:
            z: Values of Z, ``(..., n)``.

        Returns:
            Booleans that broadcast to the shape of ``z``.
        """
        return z.new_zeros((), dtype=torch.bool)

    def _remark(self) -> str | None:
        """A note that a result prints after the head's name, if its settings may be a mistake."""
        return None

    def marked_loss(self, value: float) -> float | None:
        """Where on an axis of losses a plot marks this head. By default it does not.

        Args:
            value: An estimate of θ, or an end of its interval.

        Returns:
            ``value`` itself if θ is a loss, as a quantile is; or a threshold; or None.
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
