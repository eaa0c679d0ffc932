"""Records what ``inner`` draws, without changing any draw."""

from __future__ import annotations

import math
from typing import Any

import torch

from torchnest.shocks.interceptor import Interceptor, copied
from torchnest.shocks.laws import DROPOUT
from torchnest.shocks.layout import whole
from torchnest.shocks.sites import Site
from torchnest.shocks.tables import Tables, tabulate

_HELD = 2**24  # Cost: a site that holds more draws than this sums neighbouring steps.
_HELD_ON_GPU = 2**28  # Derived: as many as a block has there, so that all blocks get equal tables.
_LEAST_STEPS = 8  # Chosen: the fewest steps that such summing leaves.
_UNSUMMED = 4  # Cost: a site whose steps cannot be summed is dropped at this many times as many.
_CALLS_PER_SAMPLE = 100  # Cost: recording stops if a simulator makes more calls than this.
_LEAST_CALLS = 2**14  # Cost: the calls that any block may make, however small it is.
_MOST_SITES = 256  # Cost: recording stops if a simulator draws in more places than this.


class Recorder(Interceptor):
    """A context within which the draws for n × m samples are recorded.

    Args:
        generator: The generator that ``inner`` is given.
        n: The number of scenarios in the block.
        m: The number of inner samples of each.
        seed: The seed of the recorder's own random numbers.

    Attributes:
        draws: How many random numbers it has seen.
    """

    def __init__(self, generator: torch.Generator, n: int, m: int, seed: int) -> None:
        super().__init__(generator)
        self.draws = 0
        self._held = _HELD if generator.device.type == "cpu" else _HELD_ON_GPU
        self._n = n
        self._m = m
        self._seed = seed
        self._calls_left = max(_CALLS_PER_SAMPLE * n * m, _LEAST_CALLS)
        self._recorded: dict[str, Site | None] = {}

    def seen(self, site: str, law: str, values: Any, arguments: list[Any]) -> Any:
        self.draws += math.prod(getattr(values, "shape", ()))
        if site not in self._recorded:
            self._recorded[site] = Site(law, self._seed + len(self._recorded))
        if recorded := self._recorded[site]:
            recorded.add(copied(values), arguments)
            if recorded.size > self._held and not self._shrink(recorded):
                self._recorded[site] = None
        self._calls_left -= 1
        if not self._calls_left or len(self._recorded) > _MOST_SITES:
            self.stop()
        return values

    def stop(self) -> None:
        super().stop()
        self._recorded.clear()

    def tables(self, width: int) -> Tables:
        """What was recorded, with at most ``width`` numbers of a sample in each table."""
        sites = [site for site in self._recorded.values() if site]
        # The wide masks of dropout come last, so that they get only the room that is left.
        sites.sort(key=lambda site: site.law == DROPOUT)
        try:
            return tabulate(sites, self._n, self._m, width)
        except Exception:  # as in ``call``, since small calls are standardised only now
            return {}

    def _shrink(self, site: Site) -> bool:
        """Try to make a large site smaller, and say whether it can be kept.

        A few whole calls are always kept, since the simulator itself had room for each of them.
        """
        if any(whole(site.shapes[0], 1, self._n, self._m)) and len(set(site.shapes)) == 1:
            return len(site.shapes) <= _LEAST_STEPS or site.merge()
        return site.size <= _UNSUMMED * self._held
