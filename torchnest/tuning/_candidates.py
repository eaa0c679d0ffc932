"""The points of the unit cube among which a search chooses its next trial.

An acquisition function is maximised over random candidates, and not by its gradient. That is far
quicker in a few dimensions, it keeps to whole numbers, and the function need have no gradient.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchnest.tuning._space import Integer, SearchSpace

# Chosen.
_CANDIDATES = 256  # So many are drawn anywhere in the cube, and as many near the best trial.
_NEAR = 0.08  # This is the standard deviation of the step from a point to a candidate near it.
_LEAST_DISTANCE = 1e-3  # No candidate is this close to a trial that has been made.
_COVERED_DIMENSIONS = 2  # Each dimension beyond these adds a round of new candidates.
_PARENTS = 8  # Such a round draws them near this many of the best candidates so far.


class Candidates:
    """Random points that the ``space`` allows, apart from those that were ``tried``, ``(n, d)``."""

    def __init__(self, space: SearchSpace, tried: Tensor, generator: torch.Generator) -> None:
        self._tried = tried
        self._generator = generator
        # For each axis of whole numbers, the steps from its first to its last.
        self._steps = {
            axis: int(ends[1] - ends[0])
            for axis, ends in enumerate(space.bounds.values())
            if isinstance(ends, Integer)
        }
        gaps = [1 / self._steps[k] if k in self._steps else 0 for k in range(tried.shape[1])]
        self._least = tried.new_tensor([gap / 2 or _LEAST_DISTANCE for gap in gaps])
        # The deviation must be able to reach the next whole number.
        self._deviation = tried.new_tensor([max(gap / 3, _NEAR) for gap in gaps])

    def maximize(self, function: Callable[[Tensor], Tensor], best: Tensor) -> Tensor:
        """The candidate with the highest value, given the ``best`` trial so far."""
        points = self._first(best)
        values = _values(function, points)
        for _ in range(len(best) - _COVERED_DIMENSIONS):
            values, kept = values.topk(min(_PARENTS, len(values)))
            parents = points[kept]
            children = self._untried(self._near(parents))
            points = torch.cat([parents, children])
            if len(children):
                values = torch.cat([values, _values(function, children)])
        return points[values.argmax()]

    def nearest(self, point: Tensor) -> Tensor:
        """The ``point`` itself if it is allowed and untried, or else the nearest candidate."""
        points = torch.cat([self._untried(point[None].clone()), self._first(point)])
        return points[(points - point).norm(dim=1).argmin()]

    def _first(self, centre: Tensor) -> Tensor:
        """Points anywhere and near the ``centre``. They are tried ones only if no others remain."""
        near = self._near(centre[None])
        points = torch.cat([torch.empty_like(near).uniform_(generator=self._generator), near])
        if len(self._steps) == len(centre):
            # Chance could miss the last untried points of a grid, but of n + 1 points one is new.
            count = len(self._tried) + 1
            axes = [[k / steps for k in range(steps + 1)[:count]] for steps in self._steps.values()]
            corner = list(itertools.islice(itertools.product(*axes), count))
            points = torch.cat([points, points.new_tensor(corner)])
        untried = self._untried(points)
        return untried if len(untried) else points

    def _near(self, centres: Tensor) -> Tensor:
        """Normal steps from each of the ``centres``, which stop at the faces of the cube."""
        count, dim = centres.shape
        steps = centres.new_empty(_CANDIDATES // count, count, dim)
        steps.normal_(generator=self._generator)
        return centres.addcmul(steps, self._deviation).flatten(0, 1).clamp_(0, 1)

    def _untried(self, points: Tensor) -> Tensor:
        """Round the ``points`` in place, as ``from_unit`` would, and return the new ones."""
        for axis, steps in self._steps.items():
            points[:, axis] = (points[:, axis] * (steps + 1)).floor().clamp_max(steps) / steps
        distances = torch.cdist(points / self._least, self._tried / self._least, p=torch.inf)
        return points[distances.amin(1) > 1]


def _values(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    values = function(points[:, None])
    if values.numel() != len(points):
        raise ValueError(
            f"the acquisition function gave the shape {tuple(values.shape)} for points of the "
            f"shape {tuple(points[:, None].shape)}; it must return one value for each point"
        )
    return values.flatten().nan_to_num(-torch.inf)
