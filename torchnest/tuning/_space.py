"""The box that a search explores, and its map to the unit cube in which BoTorch works."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchnest._checks import real

_EDGE = 0.01  # Chosen: the share of a range that counts as its end.


class Linear(NamedTuple):
    """A range of real numbers on a linear scale. It may hold zero and negative values.

    Attributes:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> SearchSpace(correlation=Linear(-1, 1)).on_bound({"correlation": 0})
        ()
    """

    low: float
    high: float


class Integer(NamedTuple):
    """A range of whole numbers, including both ends. The objective gets each as an ``int``.

    Attributes:
        low: The least value.
        high: The greatest value.

    Examples:
        >>> SearchSpace(layers=Integer(1, 4)).on_bound({"layers": 4})
        ('layers',)
    """

    low: int
    high: int


class SearchSpace:
    """The range of each hyperparameter.

    Args:
        **bounds: The ranges, by name. A plain pair ``(low, high)`` is searched on a log scale, so
            both ends must be positive. The other kinds of range are ``Linear`` and ``Integer``.

    Examples:
        >>> space = SearchSpace(nu=(0.5, 10.0), shift=Linear(-1, 1), layers=Integer(1, 4))
        >>> space.on_bound({"nu": 10, "shift": 0, "layers": 2})
        ('nu',)
    """

    def __init__(self, **bounds: tuple[float, float]) -> None:
        for name, ends in bounds.items():
            if isinstance(ends, range) or not hasattr(ends, "__len__") or len(ends) != 2:
                raise TypeError(
                    f"{name} needs a range, got {ends!r}; give (low, high) for a log scale, "
                    "tuning.Linear(low, high) or tuning.Integer(low, high)"
                )
            low, high = (_value(name, ends, end) for end in ends)
            if low >= high:
                raise ValueError(f"{name} needs a range with low < high, got ({low}, {high})")
        self.bounds = bounds

    def __repr__(self) -> str:
        return f"SearchSpace({', '.join(f'{k}={v}' for k, v in self.bounds.items())})"

    def on_bound(self, parameters: Mapping[str, float]) -> tuple[str, ...]:
        """The names of the hyperparameters that lie within 1% of an end of their range.

        Args:
            parameters: A value for each hyperparameter.
        """
        unit = zip(self.bounds, to_unit(self, parameters), strict=True)
        return tuple(name for name, u in unit if not _EDGE < u < 1 - _EDGE)


def checked_point(space: SearchSpace, parameters: Mapping[str, Any]) -> dict[str, float]:
    """The values that the ``space`` names, as the objective gets them."""
    if missing := [name for name in space.bounds if name not in parameters]:
        raise ValueError(f"{dict(parameters)} lacks {missing}; give a value for each range")
    return {name: _value(name, ends, parameters[name]) for name, ends in space.bounds.items()}


def _value(name: str, ends: tuple[float, float], value: Any) -> float:
    """A value that makes sense for this kind of range, though it may lie beyond its ends."""
    number = real(name, value)
    if isinstance(ends, Integer):
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number in an Integer range, got {number}")
        return int(number)
    if number <= 0 and not isinstance(ends, Linear):
        raise ValueError(
            f"{name} must be positive on a log scale, got {number:g}; "
            "give its range as tuning.Linear(low, high) for a linear one"
        )
    return number


def to_unit(space: SearchSpace, parameters: Mapping[str, float]) -> list[float]:
    """The point of the unit cube, in which each range runs from 0 to 1."""
    point = []
    for name, value in checked_point(space, parameters).items():
        low, high = ends = space.bounds[name]
        if isinstance(ends, Linear | Integer):
            point.append((value - low) / (high - low))
        else:
            point.append(math.log(value / low) / math.log(high / low))
    return point


def from_unit(space: SearchSpace, point: Sequence[float]) -> dict[str, float]:
    """The hyperparameters at a point of the cube. Whole numbers have equal shares of their axis."""
    parameters = {}
    for (name, ends), u in zip(space.bounds.items(), point, strict=True):
        low, high = ends
        if isinstance(ends, Integer):
            value = low + math.floor(u * (high - low + 1))
        elif isinstance(ends, Linear):
            value = low + u * (high - low)
        else:
            value = low * (high / low) ** u
        parameters[name] = min(value, high)
    return checked_point(space, parameters)
