"""A finished fit, and the results that it gives."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor, nn

from torchnest._random import Stream
from torchnest.inference.diagnostics import head_warnings
from torchnest.inference.estimates import apply, deviation, sampling_errors, with_interval
from torchnest.inference.posterior import Posterior
from torchnest.inference.surface import Surface
from torchnest.result import Diagnostics, Estimate, Result, Trial
from torchnest.samples import Samples

Heads = Mapping[str, nn.Module]

_OUTER_SHARE = 1 / 3  # of the fit's error; the total is then 5% above it


@dataclass(frozen=True, eq=False)
class Fit:
    """The first surface has the best plain score, and ``choice`` gives each head's own.

    The surfaces hold the rows of ``samples`` in ``order``, each standing for so many ``copies``.
    """

    samples: Samples
    order: Tensor
    copies: Tensor | None
    surfaces: tuple[Surface, ...]
    choice: dict[str, int]
    method: str
    seed: int
    trace: tuple[Trial, ...]
    diagnostics: Diagnostics
    times: dict[str, float]

    def forward(self, heads: Heads, x: Tensor | None) -> dict[str, Tensor]:
        y, nudge = self.samples.y, None
        if y.requires_grad and torch.is_grad_enabled():
            nudge = ((y - y.detach()).sum(1) / self.samples.counts)[self.order]
        values: dict[str, Tensor] = {}
        for surface, group in self._groups(heads):
            z = self._values(surface, None if x is None else [x], len(y if x is None else x), nudge)
            values |= {name: self._value(head, z) for name, head in group.items()}
        return {name: values[name] for name in heads}

    @torch.no_grad()
    def result(
        self,
        heads: Heads,
        x: Tensor | None,
        confidence: float,
        more: Callable[[int], Iterable[Tensor]] | None = None,
    ) -> Result:
        """The estimates over ``x``. ``more(k)`` yields k further blocks of scenarios like it."""
        started, n = time.perf_counter(), len(self.samples.x)
        fit_errors = self._fit_errors(heads, x)
        count = n if x is None else len(x)
        outer, warnings = self._outer(heads, None if x is None else lambda: [x], count)
        if x is not None and more is not None:
            ratio = max(outer[name][1] / (fit_errors[name] or math.inf) for name in heads)
            budget = int(self.samples.counts.sum())
            # Where the noise is slight no number would do, so the cost stays near that of the fit.
            most = min(max(2**18, 10 * budget), 2**20, max(2**25, 1000 * budget) // x.shape[1])
            if (blocks := min(math.ceil(min(ratio / _OUTER_SHARE, 99) ** 2), most // count)) > 1:
                count *= blocks
                outer, warnings = self._outer(heads, lambda: chain([x], more(blocks - 1)), count)
        estimates: dict[str, Estimate] = {}
        for name, head in heads.items():
            value, error = outer[name]
            stderr = math.hypot(fit_errors[name], error)
            estimates[name] = with_interval(value, stderr, confidence, head)
        return Result(
            estimates=estimates,
            confidence=confidence,
            method=self.method,
            n=n,
            m=int(self.samples.counts.sum()) // n,
            scenarios=count,
            seed=self.seed,
            hyperparameters={k: dict(self.surfaces[self.choice[k]].hyperparameters) for k in heads},
            trace=self.trace,
            diagnostics=replace(self.diagnostics, warnings=(*self.diagnostics.warnings, *warnings)),
            times=self.times | {"estimate": time.perf_counter() - started},
        )

    @property
    def _has_draws(self) -> bool:
        return isinstance(self.surfaces[0], Posterior)

    def _groups(self, heads: Heads) -> Iterator[tuple[Surface, Heads]]:
        for k, surface in enumerate(self.surfaces):
            if group := {name: head for name, head in heads.items() if self.choice[name] == k}:
                yield surface, group

    def _values(
        self, surface: Surface, x: Iterable[Tensor] | None, count: int, nudge: Tensor | None = None
    ) -> Tensor:
        z = surface.values(x, count, nudge)
        return z.repeat_interleave(self.copies, -1) if x is None and self.copies is not None else z

    def _value(self, head: nn.Module, z: Tensor) -> Tensor:
        """The median over pairs of opposite draws; their mean overshoots where data are few."""
        return apply(head, z, self._has_draws).mean(0).quantile(0.5)

    def _fit_errors(self, heads: Heads, x: Tensor | None) -> dict[str, float]:
        if x is not None:  # only the first rows are used, and a user's may be sorted
            x = x[Stream(self.seed, "scenarios", x.device).permutation(len(x))]
        errors = dict.fromkeys(heads, 0.0)
        for surface, group in self._groups(heads):
            if (z := surface.perturbed(x)) is not None:
                errors |= {name: deviation(apply(head, z, True)) for name, head in group.items()}
        return errors

    def _outer(
        self, heads: Heads, blocks: Callable[[], Iterable[Tensor]] | None, count: int
    ) -> tuple[dict[str, tuple[float, float]], list[str]]:
        """Each head's value and its error from outer sampling, and any doubts about them."""
        found, warnings = {}, []
        for surface, group in self._groups(heads):
            z = self._values(surface, blocks() if blocks else None, count)
            values = {name: self._value(head, z).item() for name, head in group.items()}
            errors = sampling_errors(group, z[0, 0], self._has_draws, self.seed)
            for name, head in group.items():
                found[name] = values[name], errors[name]
                warnings += head_warnings(name, head, z[0, :8], min(count, len(self.order)))
        return found, warnings
