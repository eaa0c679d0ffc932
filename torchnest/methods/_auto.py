"""The default method."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchnest._checks import fits_memory, integer
from torchnest.inference.fit import Heads
from torchnest.inference.posterior import Posterior
from torchnest.methods._base import LEAST_ROWS, Method, Tuned, less_controls, normalize, quick_fit
from torchnest.methods._order import shuffled
from torchnest.samples import Samples
from torchnest.tuning._structured import StructuredTuner

_MAX_INPUTS = 2000


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: a structured kernel, heads averaged over its posterior, and full error bars.

    ``trials`` is the length of the search for ν and ℓ. ``rank`` fixes the number of centres of the
    Matérn part; ``rank=n`` is the exact solve. In ``run``, ``controls`` uses the simulator's
    control variates, and ``fresh_scenarios`` applies the heads over new outer draws.

    >>> Auto(fresh_scenarios=False)
    Auto(trials=8, rank=None, controls=True, fresh_scenarios=False)
    """

    trials: int = 8
    rank: int | None = None
    controls: bool = True
    fresh_scenarios: bool = True

    name: ClassVar[str] = "auto"
    _least_rows: ClassVar[int] = LEAST_ROWS

    def __post_init__(self) -> None:
        normalize(self, integer, "trials", "rank")
        normalize(self, lambda _, flag: bool(flag), "controls", "fresh_scenarios")

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        super()._check_size(n, d, device)
        if d > _MAX_INPUTS:
            raise ValueError(
                f'method="auto" takes at most {_MAX_INPUTS:,} inputs, got {d:,}; check that x is '
                "not transposed, or reduce it to fewer factors"
            )
        width = 2 * d + min(self.rank or 0, n)
        fits_memory(
            f"a fit of {n:,} rows on {width:,} features", n * (2 * d + 40) + 10 * width**2, device,
            "use fewer rows or inputs, or a lower rank",
        )  # fmt: skip

    def _inner(self, budget: int) -> None:
        return None

    def _order(self, samples: Samples, seed: int) -> tuple[Tensor, Tensor | None]:
        return shuffled(samples, seed)

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> Tuned:
        started = time.perf_counter()
        tuner = StructuredTuner(samples, self.trials, seed)
        chosen, trace = tuner.choose(heads)
        times = {"tune": time.perf_counter() - started}
        winners = list(dict.fromkeys([tuner.best, *chosen.values()]))
        surfaces = [Posterior.of(*tuner.solve(c, self.rank), samples, seed) for c in winners]
        choice = {name: winners.index(candidate) for name, candidate in chosen.items()}
        return Tuned([*surfaces], choice, trace, times=times)

    def _probes(
        self, seed: int
    ) -> tuple[Callable[[Samples], Samples], Callable[[Samples], Tensor]]:
        """What a pilot needs: samples less their controls, and the residuals of a quick fit."""

        def adjust(samples: Samples) -> Samples:
            self._check_size(len(samples.x), samples.x.shape[1], samples.x.device)
            return less_controls(samples, seed)

        return adjust, lambda samples: quick_fit(samples, seed).residual
