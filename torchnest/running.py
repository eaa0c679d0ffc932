"""One run: the looks at its samples, each after a plan has spent more."""

from __future__ import annotations

import math
import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchnest._checks import DataWarning, SimulatorWarning, integer, probability
from torchnest._head import Heads
from torchnest._runtime import seeding
from torchnest._runtime.files import StrPath
from torchnest._runtime.progress import Bar, bar
from torchnest._runtime.threads import one_thread
from torchnest.inference import results
from torchnest.inference.checks.skipped import skipped_warning
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios
from torchnest.methods import Auto, Method
from torchnest.methods._intervals import result_of
from torchnest.parts import with_contributions
from torchnest.plans import stopping
from torchnest.result import Result, noted
from torchnest.samples import Samples
from torchnest.sampling.blocks import Drawer
from torchnest.sampling.checkpoint import Checkpoint, locked
from torchnest.sampling.executors import Workers
from torchnest.sampling.fingerprint import digest
from torchnest.sampling.policy import Focus, fill
from torchnest.sampling.sampler import Sampler
from torchnest.sampling.tables import merged
from torchnest.shocks.tables import table_width
from torchnest.simulators import Simulator
from torchnest.simulators._function import FunctionSimulator

_GLANCE = Auto(trials=1, rank=32)  # Cost: the fit behind the estimate beside the progress bar.
_FIRST_FIT_ROWS = 50  # Chosen: the fewest scenarios from which a plan chooses m for the rest.
_OF_A_TABLE = "The heads refer to the table of scenarios, so its own sampling adds no error."
_SAME_SETTINGS = "seed", "antithetic", "inner", "controls", "block", "device", "table"


@dataclass(frozen=True)
class Options:
    """The arguments of ``NestedEstimator.run``."""

    budget: int
    inner: int | None
    confidence: float
    tolerance: float | None
    executor: Any
    checkpoint: StrPath | None
    block: int | None
    antithetic: bool
    on_failure: str

    @property
    def draws_per_sample(self) -> int:
        return 2 if self.antithetic else 1

    def checked(self) -> Options:
        """These options, checked, and counting an antithetic pair as one sample."""
        budget = integer("budget", self.budget)
        inner = None if self.inner is None else integer("inner", self.inner)
        if self.antithetic:
            if inner is not None and inner % 2:
                raise ValueError(f"inner must be even for antithetic pairs, got {inner}")
            budget //= 2
            inner = inner and inner // 2
        if self.on_failure not in ("raise", "skip"):
            raise ValueError(f'on_failure must be "raise" or "skip", got {self.on_failure!r}')
        tolerance = None if self.tolerance is None else probability("tolerance", self.tolerance)
        return replace(
            self,
            budget=budget,
            inner=inner,
            confidence=probability("confidence", self.confidence),
            tolerance=tolerance,
            block=None if self.block is None else integer("block", self.block),
            antithetic=bool(self.antithetic),
        )

    def recorded(self, simulator: Simulator) -> dict[str, Any]:
        """As they were given, for a reader who would repeat the run."""
        source = simulator.function if isinstance(simulator, FunctionSimulator) else simulator
        counts = {"budget": self.budget, "inner": self.inner, "block": self.block}
        settings = {
            "simulator": getattr(source, "__name__", type(source).__name__),
            **{name: value and int(value) for name, value in counts.items()},
            "tolerance": self.tolerance and float(self.tolerance),
            "antithetic": bool(self.antithetic),
            "on_failure": self.on_failure,
        }
        return {name: value for name, value in settings.items() if value}


class Run:
    """One call of ``run``. Its constructor refuses all that can be refused before any work.

    Args:
        simulator: The user's.
        method: That of the estimator,
        heads: its heads,
        seed: and its seed.
        devices: That of the simulator, and that of the fit.
        options: The other arguments of ``run``, checked.
        stack: It holds the checkpoint's lock and the workers' copies until the run ends.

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
        devices: tuple[torch.device, torch.device],
        options: Options,
        stack: ExitStack,
    ) -> None:
        own_device, device = devices
        table = None
        if isinstance(simulator, FunctionSimulator):
            if options.antithetic:
                raise ValueError(
                    "a function of one seed gives no antithetic pairs; return a pair's average "
                    "from it, and leave antithetic out"
                )
            table = None if simulator.table is None else simulator.table.to(device)
            simulator = replace(simulator, table=None)  # which the workers do not need
        method.check_budget(
            options.budget, _inner(method, options, table), options.antithetic, device
        )
        if table is not None:
            method.check_table(table)

        self._store = None
        if options.checkpoint is not None:
            stack.enter_context(locked(Path(options.checkpoint)))
            self._store = Checkpoint(Path(options.checkpoint), simulator, device)
        settings = self._settings(simulator, method, seed, own_device, options, table)
        self._notes = []
        can_learn = method.learn_controls and not isinstance(simulator, FunctionSimulator)
        learns = can_learn and settings["record"]
        if can_learn and not learns:
            self._notes.append("No control was learnt: the checkpoint's blocks hold no draws.")

        drawer = Drawer(
            simulator,
            settings["seed"],
            own_device,
            controls=settings["controls"],
            width=table_width(settings["budget"]) if settings["record"] else 0,
            antithetic=options.antithetic,
            skips=options.on_failure == "skip",
        )
        workers = stack.enter_context(Workers(options.executor, drawer))
        self._sampler = Sampler(
            drawer,
            workers,
            device,
            self._doubt,
            block=settings["block"],
            checkpoint=self._store,
            table=table,
        )
        self._seed: int = settings["seed"]
        self._m = settings["inner"]
        focuses = method.focus and method.fresh_scenarios and settings["focus"]
        focus = Focus(heads) if focuses else None
        self._plan = method.plan(self._sampler, self._m, self._seed, focus, learns)

        self._stored = [look for look in settings.get("looks", ()) if look <= options.budget]
        self._inherited = self._store.inherited if self._store else []
        if (paid := sum(job.n * job.m for job in self._inherited)) >= stopping.first_look(self._m):
            self._stored.insert(0, paid)
        if not isinstance(method, Auto) and self._sampler.inherited_rounds:
            raise ValueError(
                f'the checkpoint {options.checkpoint} has focused rounds, which method="'
                f'{method.name}" cannot weight; use method="auto", or another folder'
            )
        self._device = device
        self._table_rows = 0 if table is None else len(table)
        self._method = method
        self._heads = heads
        self._options = options
        self._table = table if isinstance(method, Auto) else None
        self._announced: set[str] = set()
        self._standing: list[str] = []  # the doubts about the simulator, and any of its failures
        self._times = {"simulate": 0.0, "learn": 0.0}
        self._finished: Samples | None = None
        self._scenarios = Scenarios()  # of the latest look
        self.fit: Fit | None = None
        self.warnings: list[Warning] = []

    def _settings(
        self,
        simulator: Simulator,
        method: Method,
        seed: int | None,
        device: torch.device,
        options: Options,
        table: Tensor | None,
    ) -> dict[str, Any]:
        """All that decides what is drawn. A checkpoint's run goes on as it began."""
        store = self._store
        before = (store and store.settings) or {}
        first_budget = before.get("budget", options.budget)
        settings = {
            "seed": seeding.resolve(store.seed if store and seed is None else seed),
            "budget": options.budget,
            "inner": _inner(method, replace(options, budget=first_budget), table),
            "controls": bool(method.controls) and hasattr(simulator, "inner_with_controls"),
            "block": options.block or before.get("block"),
            "antithetic": options.antithetic,
            "device": device.type,
            "table": None if table is None else digest(table)[:12],
            "focus": method.focus and method.fresh_scenarios,
            "record": method.learn_controls,
        }
        return store.adopt(settings, _SAME_SETTINGS) if store else settings

    def samples(self) -> Samples | None:
        """All that has been drawn, whether or not the run has failed."""
        if self._finished or not self._sampler.strips.has_samples:
            return self._finished
        return self._marked(self._plan.samples())

    @one_thread()
    def result(self) -> Result:
        """That of the last look, or of the first that is tight enough for a tolerance."""
        budget = self._options.budget
        what = "simulating" if self._options.tolerance is None else "simulating, up to"
        with bar(what, budget * self._options.draws_per_sample) as shown:
            self._sampler.on_block = partial(self._show, shown)
            self._sampler.resume()
            if (tolerance := self._options.tolerance) is not None:
                result = self._to_tolerance(tolerance)
            else:
                for look in sorted({*self._stored, budget}):
                    self._spend(look)
                result = self._look()
        assert self.fit is not None
        return with_contributions(result, self.fit, self._heads, self._scenarios)

    def _to_tolerance(self, tolerance: float) -> Result:
        """No look that a checkpoint has already gone past can stop the run."""
        spent = max(self._stored, default=0)
        for look in self._stored[:-2]:
            self._spend(look)
        useless = stopping.useless_error(tolerance, self._options.confidence)
        before = None
        for look in [*self._stored[-2:], *stopping.looks(self._options.budget, self._m, spent)]:
            self._spend(look)
            result = self._look(useless if look < self._options.budget else math.inf)
            if before is None and look > stopping.first_look(self._m):
                before = result  # its budget was not chosen by its samples
            # More samples would not lift a doubt about the simulator.
            has_warned = len(result.diagnostics.warnings) > len(self._standing)
            is_ready = look >= spent and not has_warned and self._has_explored(result)
            if is_ready and stopping.may_stop(result, before, tolerance):
                return noted(result, stopping.stop_note(result, tolerance))
            before = result
        if stopping.is_tight(result, tolerance):
            return result
        doubts = (*result.diagnostics.warnings, stopping.cap_warning(result, tolerance))
        return replace(result, diagnostics=replace(result.diagnostics, warnings=doubts))

    def _has_explored(self, result: Result) -> bool:
        assert self.fit is not None
        tail = results.least_tail(self.fit, self._heads, Scenarios.of(self.fit.given, None, None))
        return stopping.has_explored(result, tail)

    @torch.no_grad()
    def _spend(self, budget: int) -> None:
        started = time.perf_counter()
        self.fit = self._finished = None
        sampler = self._sampler
        if budget - sampler.spent < max((job.m for job in self._inherited), default=0):
            return  # an earlier version has spent it
        if self._store:
            self._store.begin(budget)
        budget -= self._probe(budget)
        simulating = time.perf_counter() - started
        if self._inherited and self._m is None and sampler.rows < _FIRST_FIT_ROWS:
            enough = sampler.spent + 2 * (_FIRST_FIT_ROWS - sampler.rows)
            simulating += sampler.spend(fill(sampler, min(enough, budget), 2))
        if budget > sampler.spent:
            simulating += sampler.spend(self._plan.requests(budget))
        if sampler.rows + 1 == self._table_rows and budget > sampler.spent:
            # The probe must not cost a table its last row, which has fewer samples instead.
            simulating += sampler.spend(fill(sampler, budget, budget - sampler.spent))
        self._times["simulate"] += simulating
        self._times["learn"] += time.perf_counter() - started - simulating

    def _probe(self, budget: int) -> int:
        """Probe the simulator if the budget allows it, and return what that takes of the budget."""
        probe = self._sampler.probe
        each = self._options.draws_per_sample
        taken = probe.taken
        room = budget - self._sampler.spent
        inputs = probe.before(
            str(budget),
            room=each * room,
            spare=each * (room - self._method.least_budget(self._m)),
            m=self._m,
            inner=self._options.inner,
            most_inputs=self._method.most_inputs,
        )
        self._method.check_inputs(inputs, self._device)
        self._sampler.on_block((probe.taken - taken) // each, True)
        return math.ceil(probe.withheld / each)

    @torch.no_grad()
    def _look(self, useless_error: float = math.inf) -> Result:
        started = time.perf_counter()
        samples, notes = self._plan.finish()
        self._times["learn"] += time.perf_counter() - started
        scenarios = Scenarios()
        if self._table is not None:
            samples, rows = merged(samples, self._table)
            scenarios = Scenarios(self._table, fitted_rows=rows)
        self._finished = self._marked(samples)
        fit, self.warnings = self._method.fit(self._finished, self._heads, self._seed)
        fit = self._with_findings(fit, notes)
        self.fit = fit

        if self._table is None and self._method.fresh_scenarios:
            more = self._sampler.fresh_scenarios
            (first,) = more(range(1))
            scenarios = Scenarios(first, more=more, useless_error=useless_error)
        self._scenarios = scenarios
        result = result_of(fit, self._heads, scenarios, self._options.confidence)
        if self._table is not None:  # which is not so of a later ``estimate``
            result = noted(result, _OF_A_TABLE)
        estimating = self._times.get("estimate", 0.0) + result.times["estimate"]
        self._times = result.times | {"estimate": estimating}
        probed = self._sampler.probe.taken
        return replace(result, times=dict(self._times), spent=result.spent + probed, probed=probed)

    def _with_findings(self, fit: Fit, notes: tuple[str, ...]) -> Fit:
        """The fit, with all that the run found out about its simulator."""
        self._standing = self._sampler.doubts
        count = 0
        if failed := self._sampler.strips.failed():
            x = failed.x if self._table is None else failed.x.unique(dim=0)
            count = len(x)
            self._standing.append(skipped_warning(fit, x, failed.by_chance, failed.first))
            self.warnings.append(DataWarning(self._standing[-1]))
        diagnostics = replace(
            fit.diagnostics,
            warnings=(*self._standing, *fit.diagnostics.warnings),
            notes=(*self._notes, *self._sampler.notes, *notes),
            failed=count,
        )
        times = self._times | {k: self._times.get(k, 0.0) + took for k, took in fit.times.items()}
        return replace(fit, diagnostics=diagnostics, times=times)

    def _doubt(self, doubt: str) -> None:
        if doubt not in self._announced:
            self._announced.add(doubt)
            warnings.warn(SimulatorWarning(doubt), stacklevel=1)

    def _show(self, shown: Bar, count: int, was_stored: bool) -> None:
        shown.advance(count * self._options.draws_per_sample, was_stored)
        if not was_stored:
            shown.remark(self._so_far)

    def _so_far(self) -> str:
        """Rough estimates, to show beside the progress bar."""
        with suppress(Exception):  # as with too few samples; a real fault is raised in its turn
            fit, _ = _GLANCE.fit(self._plan.samples(), self._heads, self._seed)
            values = results.values(fit, self._heads, Scenarios.of(fit.samples, None, None))
            return ", ".join(f"{name} ≈ {value:.3g}" for name, value in values.items())
        return ""

    def _marked(self, samples: Samples) -> Samples:
        """The samples, saying whether each is the average of a pair."""
        focused = samples.focused and self._marked(samples.focused)
        return replace(samples, antithetic=self._options.antithetic, focused=focused)


def _inner(method: Method, options: Options, table: Tensor | None) -> int | None:
    """The user's m, or the method's. Once each row of a table has been drawn, m is what grows."""
    m = options.inner or method.default_inner(options.budget)
    if options.inner is None and m is not None and table is not None:
        return max(m, options.budget // len(table))
    return m
