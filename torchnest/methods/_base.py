"""What an estimator asks of a method: a way to spend a budget, and a fit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchnest._checks import DataWarning, TuningWarning
from torchnest._head import Heads
from torchnest._runtime.memory import fits_memory
from torchnest._runtime.threads import one_thread, threads_for
from torchnest.inference.checks.samples import sample_warnings
from torchnest.inference.diagnostics import diagnose
from torchnest.inference.fit import Fit, Solution
from torchnest.samples import Samples, pooled
from torchnest.sampling.policy import EvenPlan, Plan
from torchnest.sampling.sampler import Sampler

_INNER = 5  # Chosen: among the values of m that did best for Wang, Wang and Zhang.
_LEAST_DRAWN = 2  # the fewest scenarios of a run, and the least m that a plan would choose
_NUMBERS_PER_SAMPLE = 6  # Cost: a sample is in its block, in the table, and in working copies.


class Method:
    """The base of the four methods. A subclass gives its settings, a ``name`` and ``_solve``."""

    name: ClassVar[str]
    controls: bool = False  # whether a run asks the simulator for its controls
    fresh_scenarios: bool = False  # whether a run applies the heads over new outer draws
    learn_controls: bool = False  # whether a run records the simulator's shocks
    focus: bool = False  # whether a run chooses its scenarios among many outer draws
    gradients: bool = False  # whether a run differentiates the simulator in its scenarios
    most_inputs: ClassVar[float] = math.inf
    shuffles: ClassVar[bool] = False  # whether its models hold x in a copy of their own
    _least_rows: ClassVar[int] = 2
    _takes_gradients: ClassVar[bool] = False

    def default_inner(self, budget: int) -> int | None:
        """The m of a run that does not fix it, or None where the policy chooses it."""
        return _INNER

    def least_budget(self, m: int | None) -> int:
        """The smallest budget that gives enough scenarios for a fit."""
        return max(self._least_rows, _LEAST_DRAWN) * (m or _LEAST_DRAWN)

    def check_budget(
        self, budget: int, m: int | None, antithetic: bool, device: torch.device
    ) -> None:
        """Refuse a run before anything is simulated. ``budget`` and ``m`` count a pair as one."""
        each = 2 if antithetic else 1  # so that the messages have the user's own figures
        inner = m or _LEAST_DRAWN
        if budget < (least := self.least_budget(m)):
            raise ValueError(
                f'a budget of {each * budget} is too small: method="{self.name}" needs at least '
                f"{each * least} with {each * inner} inner samples for each scenario; raise budget "
                "or lower inner"
            )
        numbers = _NUMBERS_PER_SAMPLE * budget
        fits_memory(f"a budget of {each * budget:,}", numbers, device, "lower the budget")
        if m:
            self._check_size(budget // m, 1, device)

    def check_table(self, table: Tensor) -> None:
        """Refuse a table of scenarios before anything is simulated."""
        if (distinct := len(table.unique(dim=0))) < self._least_rows:
            raise ValueError(
                f'method="{self.name}" needs at least {self._least_rows} distinct scenarios, and '
                f'the table has {distinct}; give more, or use method="standard"'
            )
        self.check_inputs(table.shape[1], table.device)

    def check_inputs(self, d: int, device: torch.device) -> None:
        """Refuse d inputs if even a fit of the fewest scenarios could not take them."""
        self._check_size(self._least_rows, d, device)

    def check_gradients(self, gradients: Any) -> None:
        """Refuse the ``gradients`` of ``fit``, unless the method uses them."""
        if gradients is not None and not self._takes_gradients:
            raise ValueError(
                f'method="{self.name}" fits the values alone; leave gradients out, or use '
                'method="auto"'
            )

    def plan(
        self, drawn: Sampler, m: int | None, seed: int, focus: Heads | None, learns: bool
    ) -> Plan:
        """What a run draws. The arguments are those of ``AutoPlan``."""
        assert m is not None
        return EvenPlan(drawn, m)

    @one_thread()
    def fit(self, given: Samples, heads: Heads, seed: int) -> tuple[Fit, list[Warning]]:
        """The fit, and the warnings that its diagnostics list."""
        samples = pooled(given)
        self._check_samples(samples)
        started = time.perf_counter()
        with threads_for(self._dense_work(*samples.x.shape)):
            solution = self._solve(samples, heads, seed)
        model = solution.surfaces[0].model
        if (order := solution.order) is None:
            order = torch.arange(len(samples.x), device=samples.x.device)
        diagnostics = diagnose(samples, order, solution.rows, model, heads)
        warnings: list[Warning] = [
            *map(DataWarning, sample_warnings(samples, solution.rows, model)),
            *map(DataWarning, diagnostics.warnings),
            *map(TuningWarning, solution.warnings),
        ]
        other_time = time.perf_counter() - started - sum(solution.times.values())
        fit = Fit(
            given,
            order=order,
            copies=solution.copies,
            surfaces=solution.surfaces,
            choice=solution.choice,
            method=self.name,
            seed=seed,
            trace=solution.trace,
            diagnostics=replace(diagnostics, warnings=tuple(map(str, warnings))),
            times=solution.times | {"fit": other_time},
        )
        return fit, warnings

    def _solve(self, samples: Samples, heads: Heads, seed: int) -> Solution:
        """The surfaces that the method fits to the pooled samples, and each head's choice."""
        raise NotImplementedError

    def _dense_work(self, n: int, d: int) -> float:
        """About the multiplications in each of the solve's factorisations."""
        return 0

    def _check_samples(self, samples: Samples) -> None:
        n, d = samples.x.shape
        self._check_size(n, d, samples.x.device)

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        """Refuse at once a fit that cannot be done."""
        if n < self._least_rows:
            raise ValueError(
                f'method="{self.name}" needs at least {self._least_rows} scenarios, got {n}; '
                "give more rows"
            )


def normalize(settings: Method, check: Callable[[str, Any], Any], *names: str) -> None:
    """Replace each of these frozen settings, unless it is None, by its checked value."""
    for name in names:
        if (value := getattr(settings, name)) is not None:
            object.__setattr__(settings, name, check(name, value))
