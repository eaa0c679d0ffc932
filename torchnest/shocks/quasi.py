"""Quasi-random scenarios: the draws of ``outer`` are replaced by scrambled Sobol points.

Each scenario takes one point, with a coordinate for each of its continuous draws. A point's
coordinates are independent, so the scenario keeps its law. Two points are not independent, so no
scenario may depend on another's draws. Which draws are whose is guessed from their shapes, and
``find_design`` then tests that guess exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest.shocks import laws
from torchnest.shocks.interceptor import Interceptor
from torchnest.shocks.layout import Shape, find_layouts
from torchnest.shocks.sobol import sobol_scores

_MOST_DIMENSIONS = 256  # Cost: a site that would need more coordinates keeps its own draws.
_CALLS_PER_SCENARIO = 16  # Cost: with more calls, seeing them takes longer than it saves.
_LEAST_EXPLAINED = 0.5  # Chosen: the share of the variance that a direction to align must explain.

Intercept = Callable[[torch.Generator], Interceptor]


class _Cells(NamedTuple):
    """Where the draws of one site come from."""

    shapes: list[Shape]  # of its calls
    numbers: Tensor  # for each of its draws, end to end, that of a cell of the flattened points


@dataclass(frozen=True, eq=False)
class Design:
    """How the draws of ``outer(n)`` are replaced.

    Attributes:
        n: The number of scenarios in a call.
        dimensions: The coordinates of a point.
        sites: The sites whose draws are replaced, by name.
        dtype: That of the points, which is float32 if all those draws are.
        mirror: The unit normal of a plane in which the points are reflected, or None.
    """

    n: int
    dimensions: int
    sites: dict[str, _Cells]
    dtype: torch.dtype
    mirror: Tensor | None = None

    def scores(self, seed: int, block: int, device: torch.device) -> Tensor:
        """One ``block`` of the sequence with this ``seed``, as standard normals."""
        like = torch.empty(0, dtype=self.dtype, device=device)
        scores = sobol_scores(self.n, self.dimensions, seed, block, like)
        if self.mirror is not None:
            mirror = self.mirror.to(like)
            scores.addr_(scores @ mirror, mirror, alpha=-2)
        return scores

    def replacer(self, seed: int, block: int, generator: torch.Generator) -> Interceptor:
        """An interceptor that gives ``outer`` the draws that have those ``scores``."""
        return _Replacer(self.sites, self.scores(seed, block, generator.device), generator)

    def aligned(self, scores: Tensor, losses: Tensor) -> Design:
        """This design, with one coordinate along the direction w in which the ``losses`` rise.

        Sobol points are most even along their axes, and a reflection leaves normals normal (Imai
        and Tan, 2006). The mirror w ± e takes the nearest axis e to ∓w. The direction is that of a
        regression of the losses' ranks on the ``scores`` behind them.
        """
        scores = scores.to(losses)
        ranks = losses.argsort(stable=True).argsort().to(scores) - (len(losses) - 1) / 2
        cross = ranks @ scores
        w = torch.linalg.solve(scores.T @ scores, cross)
        if w @ cross < _LEAST_EXPLAINED * (ranks @ ranks):
            return self
        w /= w.norm()
        nearest = w.abs().argmax(0, keepdim=True)
        mirror = w.index_add(0, nearest, w[nearest].sign())
        return replace(self, mirror=mirror / mirror.norm())


class Trial(NamedTuple):
    """A design that passed its test, with some points and the scenarios that they gave."""

    design: Design
    scores: Tensor
    x: Tensor


def find_design(outer: Callable[[int, int, Intercept], Tensor], n: int, seed: int) -> Trial | None:
    """The design for ``outer(n, seed, intercept)``, or None if its own draws must be kept.

    One call shows the shapes of the draws. Two more get the same points for a random half of the
    scenarios, whose rows must then be equal to the last bit. They are not if the shapes mislead, or
    if the rows are sorted, matched to their moments, or drawn by rejection.
    """
    surveys: list[_Survey] = []

    def surveyed(generator: torch.Generator) -> Interceptor:
        surveys.append(_Survey(generator, n))
        return surveys[-1]

    device = outer(n, seed, surveyed).device
    design = surveys[-1].design()
    if not design.sites:
        return None
    scores, others = (design.scores(seed + k, 0, device) for k in range(2))
    is_kept = seeding.Stream(seed, "half", device).integers(2, n, 1) > 0
    # A draw that is not replaced needs the same seed again. Where there is none, the seed changes
    # too. That finds a copy of the generator, which would repeat the draws that were replaced.
    is_whole = surveys[-1].calls == sum(len(cells.shapes) for cells in design.sites.values())
    try:
        x = outer(n, seed, partial(_Replacer, design.sites, scores))
        mixed = partial(_Replacer, design.sites, scores.where(is_kept, others))
        is_same = (outer(n, seed + is_whole, mixed) == x) | ~is_kept
    except Exception:  # if the fault is not ours, the plain draws will raise it again
        return None
    return Trial(design, scores, x) if is_same.all() else None


class _Survey(Interceptor):
    """Notes the shapes of the continuous draws behind n scenarios."""

    def __init__(self, generator: torch.Generator, n: int) -> None:
        super().__init__(generator)
        self._n = n
        self._shapes: dict[str, list[Shape]] = {}
        self._dtype = torch.float32

    def seen(self, site: str, law: str, values: Any, arguments: list[Any]) -> Any:
        if laws.can_replace(law, values):
            self._shapes.setdefault(site, []).append(tuple(getattr(values, "shape", ())))
            self._dtype = self._dtype if laws.is_float32(values) else torch.float64
        if self.calls > _CALLS_PER_SCENARIO * self._n:
            self.stop()
        return values

    def design(self) -> Design:
        """Give coordinates to the sites that have a layout, for as long as there is room."""
        n, device = self._n, self.generator.device
        owned: dict[str, Tensor] = {}  # the numbers of each scenario's draws, (n, coordinates)
        dimensions = 0
        for site, shapes in self._shapes.items() if self.is_active and self.sees_globals else ():
            size = sum(map(math.prod, shapes))
            has_room = dimensions + size / n <= _MOST_DIMENSIONS
            if has_room and (layouts := find_layouts(shapes, n, 1)):
                owned[site] = layouts[0].arrange(torch.arange(size, device=device)).flatten(1)
                dimensions += size // n
        grid = torch.arange(n * dimensions, dtype=torch.int32, device=device).view(n, dimensions)
        sites = {}
        for site, draws in owned.items():
            cells, grid = grid.tensor_split([draws.shape[1]], 1)
            index = cells.new_empty(draws.numel()).index_copy_(0, draws.flatten(), cells.flatten())
            sites[site] = _Cells(self._shapes[site], index)
        return Design(n, dimensions, sites, self._dtype)


class _Replacer(Interceptor):
    """Replaces the draws of some ``sites`` by those that have these ``scores``.

    The real call is still made, so that the draws that are not replaced stay what they would be.
    After a call of a shape that was not tested, nothing more is replaced. To draw such a block
    again instead would select the blocks by their draws.
    """

    def __init__(
        self, sites: dict[str, _Cells], scores: Tensor, generator: torch.Generator
    ) -> None:
        super().__init__(generator)
        self._cells = sites
        self._scores = scores.flatten()
        self._left: dict[str, tuple[int, Any]] = {}  # a site's next call, and its unused numbers

    def seen(self, site: str, law: str, values: Any, arguments: list[Any]) -> Any:
        if (cells := self._cells.get(site)) is None:
            return values
        if site not in self._left:
            scores = self._scores.index_select(0, cells.numbers.to(self._scores.device))
            self._left[site] = 0, laws.from_scores(law, scores, values)
        call, standard = self._left[site]
        shape = getattr(values, "shape", ())
        if cells.shapes[call : call + 1] != [shape]:
            self.stop()
            return values
        size = math.prod(shape)
        self._left[site] = call + 1, standard[size:]
        return laws.replaced(law, standard[:size].reshape(shape), values, arguments)
