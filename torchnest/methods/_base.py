"""What all methods share: size checks, controls, diagnostics."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchnest._checks import DataWarning, TuningWarning, fits_memory
from torchnest.inference.controls import control_warnings, subtract_controls
from torchnest.inference.diagnostics import diagnose
from torchnest.inference.fit import Fit, Heads
from torchnest.inference.surface import Surface
from torchnest.result import Trial
from torchnest.samples import Samples
from torchnest.tuning._joint import START
from torchnest.tuning._structured import StructuredTuner

LEAST_ROWS = 5  # that the structured kernel can be fitted to


@dataclass(frozen=True)
class Tuned:
    surfaces: list[Surface]
    choice: dict[str, int]
    trace: list[Trial] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    times: dict[str, float] = field(default_factory=dict)


class Method:
    name: ClassVar[str]
    _least_rows: ClassVar[int] = 2

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        """Refuse at once a fit that cannot be done."""
        if n < self._least_rows:
            raise ValueError(
                f'method="{self.name}" needs at least {self._least_rows} scenarios, got {n}; '
                "give more rows"
            )

    def _check_budget(self, budget: int, m: int | None, device: torch.device) -> None:
        """Refuse before anything is simulated."""
        if budget < (least := max(self._least_rows, 2) * (m or 2)):
            raise ValueError(
                f'a budget of {budget} is too small: method="{self.name}" needs at least {least} '
                f"with {m or 2} inner samples for each scenario; raise budget or lower inner"
            )
        fits_memory(f"a budget of {budget:,}", 6 * budget, device, "lower the budget")
        if m:
            self._check_size(budget // m, 1, device)

    def _inner(self, budget: int) -> int | None:
        """The m of ``run``, or None where a pilot chooses it."""
        return 5

    def _order(self, samples: Samples, seed: int) -> tuple[Tensor, Tensor | None]:
        """The rows to fit, in order, and how many rows each stands for, if not one."""
        return torch.arange(len(samples.x), device=samples.x.device), None

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> Tuned:
        raise NotImplementedError

    def _fit(self, samples: Samples, heads: Heads, seed: int) -> tuple[Fit, list[Warning]]:
        self._check_size(len(samples.x), samples.x.shape[1], samples.x.device)
        started = time.perf_counter()
        order, copies = self._order(samples, seed)
        rows = less_controls(samples._rows(order), seed)
        tuned = self._tune(rows, heads, seed)
        diagnostics = diagnose(rows, tuned.surfaces[0].model)
        doubts: list[Warning] = [
            *map(DataWarning, (*control_warnings(samples), *diagnostics.warnings))
        ]
        doubts += map(TuningWarning, tuned.warnings)
        diagnostics = replace(diagnostics, warnings=tuple(map(str, doubts)))
        times = {"fit": time.perf_counter() - started - sum(tuned.times.values())}
        fit = Fit(
            samples, order, copies, tuple(tuned.surfaces), tuned.choice, self.name, seed,
            tuple(tuned.trace), diagnostics, tuned.times | times,
        )  # fmt: skip
        return fit, doubts


def normalize(settings: Method, check: Callable[[str, Any], Any], *names: str) -> None:
    for name in names:
        if (value := getattr(settings, name)) is not None:
            object.__setattr__(settings, name, check(name, value))


def less_controls(samples: Samples, seed: int) -> Samples:
    if samples.controls is None:
        return samples
    if samples.counts.mean() >= 1.5:
        return subtract_controls(samples)
    # Without replicates, f itself is noise to the regression until a first fit takes it out.
    first = subtract_controls(samples, samples.mean.mean().expand(len(samples.x)))
    if len(first.x) < LEAST_ROWS:
        return first
    tuner = quick_fit(first, seed)
    return subtract_controls(samples, tuner.solve(tuner.best)[0].loo())


def quick_fit(samples: Samples, seed: int) -> StructuredTuner:
    return StructuredTuner(samples, len(START), seed)
