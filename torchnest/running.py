"""One run: the looks at its samples, each after a plan has spent more, and when they stop."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchnest import _random
from torchnest._checks import integer
from torchnest._files import StrPath
from torchnest._head import Heads
from torchnest.inference import results
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios
from torchnest.methods import Method
from torchnest.result import Estimate, Result
from torchnest.samples import Samples
from torchnest.sampling.antithetic import Pairs, in_pairs
from torchnest.sampling.blocks import default_block
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.sampler import Sampler
from torchnest.shocks.tables import table_width
from torchnest.simulators import Simulator

_FIRST_LOOK = 1000  # Chosen: the samples before an error bar may stop a run,
_FIRST_ROWS = 200  # and the scenarios, where the user has fixed m.
_GROWTH = 1.5  # Chosen: of the samples from one look to the next.
_EXPECTED = 1.25  # Chosen: the tolerances within which the look before must have pointed.


class Run:
    """Its arguments are those of ``NestedEstimator.run``, which are checked before any work.

    Attributes:
        fit: That of the latest look, if it got so far.
        warnings: Those of that fit.
    """

    def __init__(
        self,
        simulator: Simulator,
        method: Method,
        heads: Heads,
        seed: int | None,
        device: torch.device,
        *,
        draws_on: torch.device,
        budget: int,
        inner: int | None,
        tolerance: float | None,
        executor: Any,
        checkpoint: StrPath | None,
        block: int | None,
        antithetic: bool,
    ) -> None:
        budget = integer("budget", budget)
        if antithetic:
            budget, inner = in_pairs(budget, inner)
        self._block = None if block is None else integer("block", block)
        m = method.default_inner(budget) if inner is None else integer("inner", inner)
        method.check_budget(budget, m, device)
        controls = bool(method.controls) and hasattr(simulator, "inner_with_controls")
        focus = method.focus and method.fresh_scenarios
        learns = method.learn_controls

        store = None
        self._notes: tuple[str, ...] = ()
        if checkpoint is not None:
            settings = {"budget": budget, "inner": m, "controls": controls}
            settings["block"] = self._block or default_block(budget)
            settings |= {"antithetic": antithetic, "tolerance": tolerance is not None}
            store = Checkpoint(
                checkpoint, simulator, seed, draws_on, settings, focus=focus, record=learns
            )
            # A folder goes on as it began.
            focus &= store.is_focused
            if learns and not store.is_recorded:
                learns = False
                self._notes = ("No control was learnt: the checkpoint's blocks hold no draws.",)
        self._seed = store.seed if store else _random.resolve(seed)
        self._sampler = Sampler(
            Pairs(simulator) if antithetic else simulator,
            controls=controls,
            width=table_width(budget) if learns else 0,
            seed=self._seed,
            device=device,
            draws_on=draws_on,
            executor=executor,
            checkpoint=store,
        )
        self._plan = method.plan(self._sampler, m, self._seed, heads if focus else None, learns)

        self._method = method
        self._heads = heads
        self._tolerance = tolerance
        self._antithetic = antithetic
        self._budgets = [budget] if tolerance is None else list(_looks(budget, m or 1))
        self._finished: Samples | None = None
        self.fit: Fit | None = None
        self.warnings: list[Warning] = []

    def samples(self) -> Samples | None:
        """All that has been drawn, whether or not the run has failed."""
        if self._finished or not self._sampler.spent:
            return self._finished
        return self._marked(self._plan.samples())

    def result(self, confidence: float) -> Result:
        """That of the first look that is tight enough, or else of the last."""
        times: dict[str, float] = {}
        before = None
        for budget in self._budgets:
            result = self._look(budget, confidence)
            times = {name: times.get(name, 0) + took for name, took in result.times.items()}
            result = replace(result, times=times)
            if self._tolerance is None or _may_stop(result, before, self._tolerance):
                return result
            before = result
        assert self._tolerance is not None
        if _is_tight(result, self._tolerance):
            return result
        doubts = (*result.diagnostics.warnings, _cap_warning(result, self._tolerance))
        return replace(result, diagnostics=replace(result.diagnostics, warnings=doubts))

    def _look(self, budget: int, confidence: float) -> Result:
        started = time.perf_counter()
        self.fit = self._finished = None
        with torch.no_grad():
            block = self._block or default_block(budget)
            simulating = self._sampler.spend(self._plan.requests(budget), block)
            samples, notes = self._plan.finish()
            self._finished = self._marked(samples)
            times = {"simulate": simulating, "learn": time.perf_counter() - started - simulating}
            fit, self.warnings = self._method.fit(self._finished, self._heads, self._seed)
        diagnostics = replace(fit.diagnostics, notes=(*self._notes, *notes))
        self.fit = replace(fit, diagnostics=diagnostics, times=times | fit.times)

        scenarios = Scenarios()
        if self._method.fresh_scenarios:
            (first,) = self._sampler.fresh_scenarios(0, 1)
            scenarios = Scenarios(first, more=partial(self._sampler.fresh_scenarios, 1))
        return results.result(self.fit, self._heads, scenarios, confidence, ())

    def _marked(self, samples: Samples) -> Samples:
        focused = samples.focused and self._marked(samples.focused)
        return replace(samples, antithetic=self._antithetic, focused=focused)


def _looks(budget: int, m: int) -> Iterator[int]:
    """What is spent in all at each look. No look leaves too little for the next."""
    spent: float = max(_FIRST_LOOK, _FIRST_ROWS * m)
    while spent * math.sqrt(_GROWTH) < budget:
        yield int(spent)
        spent *= _GROWTH
    yield budget


def _relative_width(estimate: Estimate) -> float:
    """The interval's longer arm, as a share of the value."""
    low, high = estimate.interval
    arm = max(high - estimate.value, estimate.value - low)
    return arm / abs(estimate.value) if estimate.value else math.inf


def _is_tight(result: Result, tolerance: float) -> bool:
    return all(0 < _relative_width(estimate) <= tolerance for estimate in result.values())


def _may_stop(result: Result, before: Result | None, tolerance: float) -> bool:
    """Whether every interval is tight and draws no warning, as the look before led one to expect.

    A run that stopped at its first tight interval would stop most often when the samples happen to
    lack their large values, and so are both low and sure of it.
    """
    if before is None or result.diagnostics.warnings:
        return False
    expected = _EXPECTED * tolerance * math.sqrt(result.spent / before.spent)
    return _is_tight(result, tolerance) and _is_tight(before, expected)


def _cap_warning(result: Result, tolerance: float) -> str:
    widths = {name: _relative_width(estimate) for name, estimate in result.items()}
    name = max(widths, key=lambda name: widths[name])
    if widths[name] <= tolerance:
        reason = "the intervals are that tight, but a width of 0 shows only what has not occurred"
    elif result[name].value:
        reason = f"the interval of {name} still reaches {100 * widths[name]:.3g}% from its value"
    else:
        reason = f"the value of {name} is 0, of which no share can be taken"
    return (
        f"the budget ran out, at {result.spent:,} inner samples, before the tolerance of "
        f"{100 * tolerance:g}% was met: {reason}; raise the budget or the tolerance"
    )
