"""The decisions a with low ≤ a ≤ high and A a ≤ b, of which some entries are whole numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import optimize

from torchnest._checks import integer
from torchnest._data.inputs import as_tensor
from torchnest._runtime.devices import CPU

_ROUNDING = 1e-13  # the share of a constraint's terms by which it may be missed
_MARGIN = 1e-11  # the share of its slack that a projection leaves, so that rounding cannot cross it
_ROUNDINGS = 32  # Cost: the random roundings that are tried before an integer program is solved.


class FeasibleSet:
    """The decisions that may be tried. The arguments are those of ``minimize``, and are checked.

    Attributes:
        bounds: The user's bounds, ``(d, 2)``.
        matrix: A, ``(constraints, d)``.
        limits: b.
        is_integer: Which entries are whole numbers.
        low: The least value that each entry has in any feasible decision.
        high: The greatest.
        scale: high − low, or 1 for an entry that is fixed. Distances are in these units.
        anchor: One feasible decision, near the middle.
    """

    def __init__(self, bounds: Any, constraints: Any, integers: Any) -> None:
        self.bounds = _checked_bounds(bounds)
        d = len(self.bounds)
        self.matrix, self.limits = _checked_constraints(constraints, d)
        self.is_integer = np.isin(np.arange(d), _checked_positions(integers, d))
        low, high = self.bounds.T
        self.low, self.high = np.where(self.is_integer, [np.ceil(low), np.floor(high)], [low, high])
        self.scale = np.where(high > low, high - low, 1)

        # The feasible decisions that reach furthest along each entry, in either direction.
        extremes = np.array([self._solve(cost) for cost in [*np.eye(d), *-np.eye(d)]])
        self.low, self.high = extremes.min(0), extremes.max(0)
        if (self.low == self.high).all():
            raise ValueError(
                f"only the decision {self.low.tolist()} is allowed, so there is nothing to choose; "
                "widen the bounds, or estimate its risk with NestedEstimator.run"
            )
        self.scale = np.where(self.high > self.low, self.high - self.low, 1)
        self._centre = extremes.mean(0)
        self.anchor = self.nearest((self.low + self.high)[None] / 2)[0]

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that define the set, as plain lists."""
        return {
            "bounds": self.bounds.tolist(),
            "constraints": [self.matrix.tolist(), self.limits.tolist()]
            if len(self.limits)
            else None,
            "integers": np.flatnonzero(self.is_integer).tolist() or None,
        }

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """For each of the ``points``, a feasible decision that is at or near it."""
        found = [self._rounded(self._projected(point)) for point in points]
        return np.reshape(found, points.shape)

    def spread(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """So many decisions all over the set, from a scrambled Sobol sequence."""
        with torch.device("cpu"):
            sobol = torch.quasirandom.SobolEngine(len(self.low), True, int(rng.integers(2**31)))
            levels = sobol.draw(count, dtype=torch.float64).numpy()
        reach = self.is_integer / 2  # so that rounding gives the two ends their full share
        points = self.low - reach + levels * (self.high - self.low + 2 * reach)
        # A projection ends on the boundary, so such a point then moves some way to the centre.
        is_outside = ~self._meets_constraints(points)[:, None]
        inwards = rng.random((len(points), 1)) ** 2 * is_outside
        points = np.array([self._projected(point) for point in points])
        return self.nearest(points + inwards * (self._centre - points))

    def _meets_constraints(self, points: np.ndarray) -> np.ndarray:
        allowed = _ROUNDING * np.abs(points) @ np.abs(self.matrix).T
        return (points @ self.matrix.T - self.limits <= allowed).all(-1)

    def _projected(self, point: np.ndarray, is_held: Any = False) -> np.ndarray:
        """The nearest point, whole numbers aside, that is feasible and keeps any held entries.

        The least step s with G s ≥ h is −r[:-1] / r[-1], where r is the residual of a non-negative
        regression of (0, …, 0, 1) on the rows of [G h] (Lawson and Hanson, 1974, chapter 23).
        """
        low, high = np.where(is_held, point, self.low), np.where(is_held, point, self.high)
        limits = self.limits - _MARGIN * (self.limits - self.matrix @ self._centre)
        if (self.matrix @ (clipped := point.clip(low, high)) <= limits).all():
            return clipped
        unit = np.eye(len(point))
        g = np.vstack([unit, -unit, -self.matrix]) * self.scale
        h = np.concatenate([low - point, point - high, self.matrix @ point - limits])
        # The two sides of an equality could miss each other by rounding, so all get a little room.
        rows = np.vstack([g.T, h]) / np.linalg.norm(g, axis=1)
        rows[-1] -= _ROUNDING / 100
        target = np.eye(len(rows))[-1]
        r = rows @ optimize.nnls(rows, target, maxiter=10 * rows.size)[0] - target
        step = np.divide(r[:-1], -r[-1]) if r[-1] else 0
        moved = (point + step * self.scale).clip(low, high)
        return np.where(moved - low < _ROUNDING / 10 * self.scale, low, moved)

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        """A feasible decision near a ``point`` that is feasible but for its whole numbers."""
        if self._meets_constraints(whole := np.where(self.is_integer, point.round(), point)):
            return whole
        if self._meets_constraints(whole := self._projected(whole, is_held=self.is_integer)):
            return whole
        levels = np.random.default_rng(0).random((_ROUNDINGS, len(point)))
        tries = np.where(self.is_integer, np.floor(point + levels), point)
        if len(tries := tries[self._meets_constraints(tries)]):
            return tries[np.abs(tries - point).sum(1).argmin()]
        return self._solve(np.zeros_like(point), near=point)

    def _solve(self, cost: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """The feasible decision with the least cost · a, plus its distance from ``near``."""
        # The unknowns are a, and then the gaps t ≥ |a − near|.
        d = len(cost)
        near, gap_cost = (self.low, np.zeros(d)) if near is None else (near, 1 / self.scale)
        unit = np.eye(d)
        rows = np.block([[self.matrix, 0 * self.matrix], [unit, -unit], [-unit, -unit]])
        solution = optimize.milp(
            np.r_[cost, gap_cost],
            integrality=np.r_[self.is_integer, np.zeros(d)],
            bounds=(np.r_[self.low, np.zeros(d)], np.r_[self.high, np.full(d, np.inf)]),
            constraints=(rows, -np.inf, np.r_[self.limits, near, -near]),
        ).x
        if solution is None:
            raise ValueError(
                "no decision meets the bounds, the constraints A · decision ≤ b and the whole "
                "numbers together; loosen one of them, and check the signs of A and b"
            )
        found = np.where(self.is_integer, solution[:d].round(), solution[:d])
        return found.clip(self.low, self.high)


def _finite_array(name: str, data: Any) -> np.ndarray:
    array = as_tensor(name, data, CPU).detach().numpy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, got {array.tolist()}")
    return array


def _checked_bounds(given: Any) -> np.ndarray:
    if isinstance(given, Mapping) or (bounds := _finite_array("bounds", given)).shape[1:] != (2,):
        raise ValueError(
            f"bounds must list (low, high) for each entry of the decision, as [(0, 1)]; got {given}"
        )
    for k, (low, high) in enumerate(bounds):
        if low > high:
            raise ValueError(f"bounds[{k}] is reversed: ({low:g}, {high:g}); give (low, high)")
    return bounds


def _checked_constraints(given: Any, d: int) -> tuple[np.ndarray, np.ndarray]:
    if given is None:
        return np.zeros((0, d)), np.zeros(0)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"constraints must be the pair (A, b), for A · decision ≤ b; got {given!r}")
    matrix = np.atleast_2d(_finite_array("the constraints' A", given[0]))
    limits = _finite_array("the constraints' b", given[1] if np.iterable(given[1]) else [given[1]])
    if limits.ndim > 1 or matrix.shape != (len(limits), d):
        raise ValueError(
            f"constraints must have an A of shape (k, {d}), with a column for each bound, and a b "
            f"of shape (k,); got {matrix.shape} and {limits.shape}"
        )
    is_void = ~matrix.any(1) & (limits >= 0)
    return matrix[~is_void], limits[~is_void]


def _checked_positions(given: Any, d: int) -> list[int]:
    if given is not None and not np.iterable(given):
        raise TypeError(f"integers must list positions in the decision, as [0, 2]; got {given!r}")
    positions = [integer("a position in integers", k, 0) for k in (() if given is None else given)]
    if max(positions, default=0) >= d:
        raise ValueError(f"integers must list positions from 0 to {d - 1}, got {positions}")
    return positions
