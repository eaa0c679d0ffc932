"""Which fitted row gives its residual to a new scenario, as in hot-deck imputation.

The donor is one of the rows whose predictions are nearest to the scenario's. If the inputs say more
about a residual's size than the prediction does, the donor also comes from the same stratum of
expected size. After a focused run, similar rows donate in proportion to their likelihood ratios.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.auto.additive import fit_additive
from torchnest.auto.posterior.bins import running_mean
from torchnest.models.splines import Splines
from torchnest.samples import Averages, inverse

_WINDOW = 2 * constants.NEIGHBOURS + 1
_STRIDE = 7  # has no factor in common with the window, so that each neighbour has a turn


@dataclass(frozen=True, eq=False)
class Strata:
    """Sorts scenarios by an additive fit to the size of the residuals."""

    splines: Splines
    coefficients: Tensor
    edges: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.bucketize(self.splines.evaluate(x.detach(), self.coefficients), self.edges)


def stratify(x: Tensor, sizes: Tensor) -> tuple[Strata, Tensor] | None:
    """The strata, and that of each row; or None if the inputs explain little of the ``sizes``."""
    fit = fit_additive(Averages(x, sizes, torch.ones_like(sizes), None, None))
    k = len(fit.residual)
    explained = 1 - fit.residual.square().mean() / fit.data.y[:k].square().mean()
    if not explained > constants.CLEAR_DEVIANCE / k:
        return None
    held_out = fit.data.y[:k] - fit.residual  # so that no row is sorted by its own residual
    count = min(max(k // constants.STRATUM_ROWS, 2), constants.STRATA)
    edges = held_out.quantile(held_out.new_tensor(range(1, count)) / count)
    strata = Strata(fit.data.splines, fit.coefficients, edges)
    return strata, torch.cat([torch.bucketize(held_out, edges), strata(x[k:])])


class Donors:
    """The fitted rows in a queue: by stratum, and within one by position."""

    def __init__(self, position: Tensor, stratum: Tensor, ratios: Tensor | None = None) -> None:
        self._positions, by_position = position.sort()
        ranks = stratum[by_position].argsort(stable=True)
        self._queue = by_position[ranks]
        self._stratum = stratum[self._queue]
        self._keys = self._stratum * (len(position) + 1) + ranks  # which rise along the queue
        self._by_ratio = None if ratios is None else self._resampled(ratios[self._queue])

    def places(self, prediction: Tensor, stratum: Tensor) -> Tensor:
        """The place in the queue of each new scenario's donor."""
        ranks = torch.searchsorted(self._positions, prediction.contiguous())
        nearest = torch.searchsorted(self._keys, stratum * (len(self._keys) + 1) + ranks)
        turn = inverse(prediction.argsort(stable=True)) * _STRIDE % _WINDOW
        places = self._reflected(nearest + turn - constants.NEIGHBOURS, *self._ends(stratum))
        return places if self._by_ratio is None else self._by_ratio[places]

    def rows(self, places: Tensor) -> Tensor:
        return self._queue[places]

    def resampled_rows(self, places: Tensor, draws: int, stream: Stream) -> Tensor:
        """Random neighbours of the donors, ``(draws, scenarios)``.

        Their spread is the error that comes from having only n donors. With k < n scenarios it
        would be √(n / k) times too large, so then only a share k / n of them change their donors.
        """
        distinct, place_of = places.unique(return_inverse=True)
        steps = stream.integers(_WINDOW, draws, len(distinct)) - constants.NEIGHBOURS
        steps *= stream.levels(len(distinct)) < len(places) / len(self._queue)
        inside = self._reflected(distinct + steps, *self._ends(self._stratum[distinct]))
        return self._queue[inside][:, place_of]

    def _resampled(self, ratios: Tensor) -> Tensor:
        """For each place, a near one of its stratum: a systematic sample by the ``ratios``."""
        chosen = []
        start = 0
        for part in ratios.split(self._stratum.unique(return_counts=True)[1].tolist()):
            shares = (part / running_mean(part)).cumsum(0)
            levels = (torch.ones_like(part).cumsum(0) - 0.5) / len(part)
            chosen.append(start + torch.searchsorted(shares, levels * shares[-1]))
            start += len(part)
        return torch.cat(chosen)

    def _ends(self, stratum: Tensor) -> tuple[Tensor, Tensor]:
        start = torch.searchsorted(self._stratum, stratum)
        return start, torch.searchsorted(self._stratum, stratum, right=True)

    def _reflected(self, places: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """Reflect places back into their stratum, so that its end rows donate no more often."""
        places = places.maximum(2 * start - 1 - places)
        return places.minimum(2 * end - 1 - places).maximum(start).clamp_max(len(self._queue) - 1)
