"""One call of ``run``: it spends the budget in stages, fits the samples and applies the heads.

A run without a tolerance has a single stage. One with a tolerance fits after every stage, and stops
when the intervals are tight enough. A resumed run first goes through the checkpoint's stages.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchnest._checks import DataWarning, integer, probability
from torchnest._head import Heads
from torchnest._runtime import seeding
from torchnest._runtime.files import StrPath
from torchnest._runtime.progress import Bar, bar
from torchnest._runtime.threads import one_thread
from torchnest.gradients.guards import Guard, guard_run
from torchnest.gradients.pools import Pools
from torchnest.gradients.sensitivities import (
    Sensitivities,
    check_options,
    checked_names,
    least_samples,
)
from torchnest.inference import results
from torchnest.inference.checks.skipped import skipped_warning
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import GROUPS, Scenarios
from torchnest.methods import Auto, Method
from torchnest.methods._intervals import reference_fit, result_of
from torchnest.parts import with_contributions
from torchnest.plans import stopping
from torchnest.result import Progress, Result, noted
from torchnest.samples import Samples
from torchnest.sampling import gradients
from torchnest.sampling.checkpoint import Checkpoint, Settings, locked
from torchnest.sampling.duplicates import merged
from torchnest.sampling.executors import Workers
from torchnest.sampling.fingerprint import digest
from torchnest.sampling.policy import Policy, fill
from torchnest.sampling.sampler import Sampler
from torchnest.sampling.simulation import Simulation
from torchnest.shocks.tables import table_width
from torchnest.simulators import Simulator
from torchnest.simulators._function import FunctionSimulator
from torchnest.simulators._protocol import has_batch_statistics
from torchnest.simulators._table import Table, as_table

_ROUGH_FIT = Auto(trials=1, rank=32)  # Cost: it gives the values of a ``Progress``.
_FIRST_FIT_ROWS = 50  # Chosen: the fewest scenarios from which a plan chooses m for the rest.
_OF_A_TABLE = "The heads refer to the table of scenarios, so its own sampling adds no error."
_NO_DRAWS = "No control was learnt: the checkpoint's blocks hold no draws."
_NOT_FOCUSED = "No scenario was focused, as a BatchNorm is in training mode; call eval() on it."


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
    callback: Callable[[Progress], object] | None
    scenarios: Any = None
    wrt: str | Sequence[str] | None = None

    @property
    def draws_per_sample(self) -> int:
        return 2 if self.antithetic else 1

    def checked(self) -> Options:
        """These options after a check. ``budget`` and ``inner`` now count a pair as one sample."""
        inner = None if self.inner is None else integer("inner", self.inner)
        if inner and inner % self.draws_per_sample:
            raise ValueError(f"inner must be even for antithetic pairs, got {inner}")
        if self.on_failure not in ("raise", "skip"):
            raise ValueError(f'on_failure must be "raise" or "skip", got {self.on_failure!r}')
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of one argument, got {self.callback!r}")
        return replace(
            self,
            budget=integer("budget", self.budget) // self.draws_per_sample,
            inner=inner and inner // self.draws_per_sample,
            confidence=probability("confidence", self.confidence),
            tolerance=None if self.tolerance is None else probability("tolerance", self.tolerance),
            block=None if self.block is None else integer("block", self.block),
            antithetic=bool(self.antithetic),
        )

    def recorded(self, simulator: Simulator) -> dict[str, Any]:
        """The options that were given, as ``Result.settings`` lists them."""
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
    """One call of ``run``. The constructor refuses whatever can be refused before any work.

    Args:
        simulator: The user's simulator.
        method: How the samples are drawn and fitted.
        heads: The risk measures to estimate.
        seed: The estimator's seed. With None, the run takes the checkpoint's or draws one.
        devices: The device of the simulator, and the device of the fit.
        options: The other arguments of ``run``, already checked.
        stack: It holds the checkpoint's lock and the workers' payload until the run ends.
        simulation_of: Makes the ``Simulation``, from that class's arguments.

    Attributes:
        fit: The fit of the latest stage, or None if that stage has not been fitted.
        warnings: The warnings of that fit.
        guard: It refuses the gradients that the last fit would get wrong.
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
        simulation_of: Callable[..., Simulation] = Simulation,
    ) -> None:
        simulator_device, device = devices
        if method.gradients and isinstance(simulator, FunctionSimulator):
            raise ValueError(f"a function of one scenario has no gradient; {gradients.REMEDY}")
        self._whole_budget = options.budget * options.draws_per_sample
        self._wrt = checked_names(options.wrt, simulator, simulator_device)
        check_options(self._wrt, self._whole_budget, options.on_failure)
        if self._wrt:  # half of the budget is kept for the derivatives
            options = replace(options, budget=options.budget // 2)
        simulator, fixed = _without_table(simulator, options, device)
        table = fixed.x if fixed else None
        if table is not None:
            method.check_table(table)

        checkpoint = None
        if options.checkpoint is not None:
            stack.enter_context(locked(Path(options.checkpoint)))
            checkpoint = Checkpoint(Path(options.checkpoint), simulator, device)
        settings = _settings(simulator, simulator_device, table, method, seed, options, checkpoint)
        method.check_budget(options.budget, settings.inner, options.antithetic, device)
        if self._wrt:  # whose scenarios the default method ranks
            Auto().check_budget(options.budget, settings.inner, options.antithetic, device)
        settings = checkpoint.adopt(settings) if checkpoint else settings
        simulation = simulation_of(
            simulator,
            settings.seed,
            simulator_device,
            controls=settings.controls,
            width=table_width(settings.budget) if settings.record else 0,
            antithetic=settings.antithetic,
            skips=options.on_failure == "skip",
            has_table=table is not None,
            gradients=settings.gradients,
        )
        workers = stack.enter_context(Workers(options.executor, simulation))
        self._sampler = Sampler(
            simulation, workers, device, settings.block, checkpoint, fixed, settings.for_workers
        )
        if not isinstance(method, Auto) and self._sampler.inherited_rounds:
            raise ValueError(
                f'the checkpoint {options.checkpoint} has focused rounds, which method="'
                f'{method.name}" cannot weight; use method="auto", or another folder'
            )

        can_learn = method.learn_controls and not simulation.is_function
        self._notes = [_NO_DRAWS] if can_learn and not settings.record else []
        focus = heads if settings.focus and method.focus and method.fresh_scenarios else None
        if focus and has_batch_statistics(simulator):
            focus = None
            self._notes.append(_NOT_FOCUSED)
        learns = can_learn and settings.record
        self._plan = method.plan(self._sampler, settings.inner, settings.seed, focus, learns)
        self._simulation, self._workers = simulation, workers
        self._method = method
        self._heads = heads
        self._options = options
        self._settings = settings
        self._device = device
        self._table = table
        self._checkpoint = checkpoint
        self._inherited = checkpoint.inherited if checkpoint else []
        self._times = {"simulate": 0.0, "learn": 0.0}
        self._lasting_warnings: list[str] = []  # about the simulator, which no sample would lift
        self._fitted_samples: Samples | None = None
        self._scenarios = Scenarios()  # over which the heads were last applied
        self.fit: Fit | None = None
        self.warnings: list[Warning] = []
        self.guard: Guard | None = None

    def samples(self) -> Samples | None:
        """All that has been drawn, whether or not the run has failed."""
        return self._fitted_samples or (self._plan.samples() if self._sampler.example else None)

    @one_thread()
    def result(self) -> Result:
        """Do the run, and return its estimates."""
        budget, tolerance = self._options.budget, self._options.tolerance
        what = "simulating" if tolerance is None else "simulating, up to"
        with bar(what, budget * self._options.draws_per_sample) as shown:
            self._sampler.on_block = partial(self._show, shown)
            if (callback := self._options.callback) is not None:
                self._sampler.on_round = lambda: callback(self._progress())
            self._sampler.resume()
            if tolerance is not None:
                result = self._to_tolerance(tolerance)
            else:
                for stage in sorted({*self._stored_stages(), budget}):
                    self._spend(stage)
                result = self._estimate()
        assert self.fit is not None
        result = with_contributions(result, self.fit, self._heads, self._scenarios)
        return self._with_gradients(result, self.fit)

    def _with_gradients(self, result: Result, fit: Fit) -> Result:
        """The result with any derivatives, which take about as many samples again."""
        dtype = self._sampler.monitor.findings.dtype or torch.float64
        self.guard = guard_run(fit, self._simulation, dtype)
        if not self._wrt:
            return result
        fit = fit if isinstance(self._method, Auto) else reference_fit(fit, self._heads)
        least = least_samples(len(self._wrt))
        samples = min(max(result.spent, least), self._whole_budget - result.spent)
        pools = Pools(fit, self._heads, self._table, dtype, samples)
        sensitivities = Sensitivities(self._simulation, self._workers, pools, samples)
        return sensitivities.added_to(result, self._wrt, self._sampler.remember)

    def _stored_stages(self) -> list[int]:
        """The checkpoint's stages within this budget. Enough inherited samples count as a stage."""
        stages = self._checkpoint.history.stages if self._checkpoint else []
        paid = sum(job.size for job in self._inherited)
        inherited = [paid] if paid >= stopping.first_stage(self._settings.inner) else []
        return [*inherited, *(stage for stage in stages if stage <= self._options.budget)]

    def _to_tolerance(self, tolerance: float) -> Result:
        """Run until the tolerance is met, but not before all stored samples have been used."""
        budget, m = self._options.budget, self._settings.inner
        stored = self._stored_stages()
        spent = max(stored, default=0)
        for stage in stored[:-2]:  # the rule for stopping needs only the last two estimates
            self._spend(stage)
        useless = stopping.useless_error(tolerance, self._options.confidence)
        before = None
        for stage in [*stored[-2:], *stopping.stages(budget, m, spent)]:
            self._spend(stage)
            result = self._estimate(useless if stage < budget else math.inf)
            if before is None and stage > stopping.first_stage(m):
                # The stopping rule needs an earlier stage only so that lucky samples cannot choose
                # when to stop. An earlier call fixed this budget, so its own result may serve.
                before = result
            has_warned = len(result.diagnostics.warnings) > len(self._lasting_warnings)
            is_ready = stage >= spent and not has_warned and self._has_explored(result)
            if is_ready and stopping.may_stop(result, before, tolerance):
                return noted(result, stopping.stop_note(result, tolerance))
            before = result
        return stopping.at_the_cap(result, tolerance)

    def _has_explored(self, result: Result) -> bool:
        assert self.fit is not None
        tail = results.least_tail(self.fit, self._heads, Scenarios.of(self.fit.given, None, None))
        return stopping.has_explored(result, tail)

    @torch.no_grad()
    def _spend(self, stage: int) -> None:
        """Simulate until the run has spent ``stage`` samples in all, including the probe's."""
        started = time.perf_counter()
        self.fit = self._fitted_samples = None
        sampler = self._sampler
        if stage - sampler.spent < max((job.m for job in self._inherited), default=0):
            return  # an earlier release has spent this stage
        if self._checkpoint:
            self._checkpoint.begin(stage)
        budget = stage - self._probe(stage)
        simulating = time.perf_counter() - started
        simulating += sampler.spend(self._requests(budget), stage)
        self._times["simulate"] += simulating
        self._times["learn"] += time.perf_counter() - started - simulating

    def _requests(self, budget: int) -> Policy:
        """The plan's requests, and any that inherited blocks or a table need around them."""
        sampler = self._sampler
        if self._inherited and self._settings.inner is None and sampler.rows < _FIRST_FIT_ROWS:
            # The plan takes inherited rows for its pilot, so there must be enough of them to fit.
            enough = sampler.spent + 2 * (_FIRST_FIT_ROWS - sampler.rows)
            yield from fill(sampler, min(enough, budget), 2)
        if budget > sampler.spent:
            yield from self._plan.requests(budget)
        lacks_a_row = self._table is not None and sampler.rows + 1 == len(self._table)
        if lacks_a_row and budget > sampler.spent:
            # The probe must not cost a table its last row, so that row gets the samples left over.
            yield from fill(sampler, budget, budget - sampler.spent)

    def _probe(self, stage: int) -> int:
        """Probe the simulator if the stage has room, and return the samples that checks take."""
        monitor, method, m = self._sampler.monitor, self._method, self._settings.inner
        each = self._options.draws_per_sample
        taken = monitor.taken
        room = each * (stage - self._sampler.spent)
        spare = room - each * method.least_budget(m)
        monitor.before_stage(stage, room, spare, m, self._options.inner, method.most_inputs)
        assert monitor.findings.x is not None
        method.check_inputs(monitor.findings.x.shape[1], self._device)
        self._sampler.on_block((monitor.taken - taken) // each, True)
        return math.ceil(monitor.withheld / each)

    @torch.no_grad()
    def _estimate(self, useless_error: float = math.inf) -> Result:
        """Fit all samples so far, and apply the heads. ``Scenarios`` explains ``useless_error``."""
        started = time.perf_counter()
        samples, notes = self._plan.finish()
        self._times["learn"] += time.perf_counter() - started
        table = self._table if isinstance(self._method, Auto) else None
        self._fitted_samples = samples = samples if table is None else merged(samples, table)
        fit, self.warnings = self._method.fit(samples, self._heads, self._settings.seed)
        self.fit = self._with_findings(fit, notes, has_merged=table is not None)

        started = time.perf_counter()
        self._scenarios = Scenarios() if table is None else Scenarios.of_table(table, fit)
        if table is None and self._method.fresh_scenarios:
            more = self._sampler.fresh_scenarios(GROUPS, fit.surfaces[0].predict)
            self._scenarios = Scenarios(more(0), more=more, useless_error=useless_error)
        result = result_of(self.fit, self._heads, self._scenarios, self._options.confidence)
        if table is not None:  # the note is not the fit's, as it is not true of a later estimate
            result = noted(result, _OF_A_TABLE)
        estimating = self._times.get("estimate", 0.0) + time.perf_counter() - started
        self._times = result.times | {"estimate": estimating}
        probed = self._sampler.monitor.taken
        return replace(result, times=dict(self._times), spent=result.spent + probed, probed=probed)

    def _with_findings(self, fit: Fit, notes: tuple[str, ...], has_merged: bool) -> Fit:
        """The fit, with the run's times and all that it found out about the simulator."""
        self._lasting_warnings = self._sampler.monitor.warnings
        count = 0
        if failures := self._sampler.failures():
            x = failures.x.unique(dim=0) if has_merged else failures.x
            count = len(x)
            text = skipped_warning(fit, x, failures.by_chance, failures.first)
            self._lasting_warnings.append(text)
            self.warnings.append(DataWarning(text))
        diagnostics = replace(
            fit.diagnostics,
            warnings=(*self._lasting_warnings, *fit.diagnostics.warnings),
            notes=(*self._notes, *self._sampler.monitor.notes, *notes, *fit.diagnostics.notes),
            failed=count,
        )
        times = self._times | {k: self._times.get(k, 0.0) + took for k, took in fit.times.items()}
        return replace(fit, diagnostics=diagnostics, times=times)

    def _show(self, shown: Bar, size: int, was_stored: bool) -> None:
        shown.advance(size * self._options.draws_per_sample, was_stored)
        if not was_stored:
            shown.remark(self._remark)

    def _remark(self) -> str:
        return ", ".join(f"{name} ≈ {value:.3g}" for name, value in self._progress().values.items())

    @torch.no_grad()
    def _progress(self) -> Progress:
        """How far the run has come, for a callback or for the text beside the progress bar."""
        values = {}
        # There may be too few samples as yet. A real fault is raised by the final fit.
        with suppress(Exception):
            samples = replace(self._plan.samples(), gradients=None)  # which would be slow to fit
            fit, _ = _ROUGH_FIT.fit(samples, self._heads, self._settings.seed)
            found = results.values(fit, self._heads, Scenarios.of(fit.samples, None, None))
            values = {name: value.item() for name, value in found.items()}
        each = self._options.draws_per_sample
        spent = each * self._sampler.spent + self._sampler.monitor.taken
        return Progress(spent, each * self._options.budget, values)


def _without_table(
    simulator: Simulator, options: Options, device: torch.device
) -> tuple[Simulator, Table | None]:
    """The simulator, and the run's table of scenarios, which the workers do not need."""
    given = options.scenarios
    table = None if given is None else as_table("scenarios", given, device)
    if not isinstance(simulator, FunctionSimulator):
        return simulator, table
    if options.antithetic:
        raise ValueError(
            "a function of one seed gives no antithetic pairs; return a pair's average from it, "
            "and leave antithetic out"
        )
    if table is None and simulator.table is not None:
        table = Table(simulator.table.to(device), simulator.names, simulator.categories)
    if table is None and simulator.draw is None:
        raise TypeError("there are no scenarios; give from_function an outer, or run scenarios=")
    return replace(simulator, table=None), table


def _settings(
    simulator: Simulator,
    device: torch.device,
    table: Tensor | None,
    method: Method,
    seed: int | None,
    options: Options,
    checkpoint: Checkpoint | None,
) -> Settings:
    """The settings that a call asks for. Those that it leaves open are the checkpoint's."""
    before = checkpoint.settings if checkpoint else None
    budget = (before or options).budget
    m = options.inner or method.default_inner(budget)
    if m and not options.inner and table is not None:
        m = max(m, budget // len(table))  # so that no row of the table is drawn twice
    return Settings(
        seed=seeding.resolve(checkpoint.seed if checkpoint and seed is None else seed),
        budget=options.budget,
        inner=m,
        controls=bool(method.controls) and hasattr(simulator, "inner_with_controls"),
        block=options.block or (before.block if before else None),
        antithetic=options.antithetic,
        device=device.type,
        table=None if table is None else digest(table)[:12],
        focus=method.focus and method.fresh_scenarios,
        record=method.learn_controls,
        for_workers=options.executor is not None,
        gradients=method.gradients,
    )
