"""Calls to the user's simulator. They are seeded, so a job gives the same block on any worker."""

from __future__ import annotations

import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchnest._data.inputs import as_loss, as_matrix, as_tensor, column_names
from torchnest._runtime import seeding
from torchnest._runtime.calls import call, generator_argument
from torchnest._runtime.devices import CPU, default_device
from torchnest._runtime.global_rng import Loan, seeded_globals
from torchnest.sampling import autograd, failures
from torchnest.sampling.blocks import Block, Job, Outputs, as_outputs, check_same, joined
from torchnest.sampling.gradients import Tape
from torchnest.shocks.quasi import Intercept, Trial, find_design
from torchnest.shocks.recorder import Recorder
from torchnest.simulators._function import FunctionSimulator, sample_seeds

# Chosen: autograd is tried on so many scenarios, as one may fail for other reasons.
_TRIED_ROWS = 4


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclass(eq=False)
class Simulation:
    """A simulator, and the way in which a run calls it. Each worker process has a copy.

    Attributes:
        seed: The seed of the run.
        device: Where the simulator gets its generator and its scenarios.
        controls: Whether to ask for the simulator's own control variates.
        width: The most numbers that a table of shocks keeps of a sample, or 0 to record none.
        antithetic: Whether a sample is the average of a pair.
        skips: Whether to go on after a failure.
        has_table: Whether a fixed table of scenarios takes the place of ``outer``.
        gradients: Whether to take the slopes of the loss in the scenarios.
        is_probed: Whether this copy has made the calls of the probe.
    """

    simulator: Any
    seed: int
    device: torch.device
    controls: bool = False
    width: int = 0
    antithetic: bool = False
    skips: bool = False
    has_table: bool = False
    gradients: bool = False
    is_probed: bool = False
    # Whether each method that has worked needs autograd. The probe's copy of this object shares it.
    _needs_autograd: dict[str, bool] = field(default_factory=dict)
    _callers_process: tuple[str, int] = field(default_factory=_this_process)
    _callers_dtype: torch.dtype = field(default_factory=torch.get_default_dtype)
    _callers_device: torch.device = field(default_factory=default_device)

    @property
    def is_function(self) -> bool:
        """Whether the simulator is a function that is called once for each sample."""
        return isinstance(self.simulator, FunctionSimulator)

    @torch.no_grad()
    def scenarios(self, n: int, seed: int, intercept: Intercept | None = None) -> Tensor:
        """n scenarios without inner samples, ``(n, d)``. Their draws may be intercepted."""
        with self.seeded(seed):
            return self._outer(n, seeding.generator(seed, self.device), intercept)[0]

    def quasi_random(self, n: int) -> Trial | None:
        """How Sobol points can replace the draws of n scenarios, or None if they cannot."""
        return find_design(self.scenarios, n, seeding.derive(self.seed, "design", n))

    @torch.no_grad()
    def draw(self, job: Job, is_replay: bool = False, is_trial: bool = False) -> Block:
        """The block of a job. The error of a failed sample is returned in it, and not raised."""
        generator = seeding.generator(job.seed, self.device)
        has_autograd = is_trial or self._needs_autograd.get(self._method)  # None if not yet known
        with self.seeded(job.seed, is_replay) as usage:
            x, names = self._outer(job.n, generator) if job.x is None else (job.x, None)
            x = x.to(self.device)
            if not job.has_one_generator:
                # A simulator may seed a generator of its own with this one's initial seed. With
                # one seed for both, it would then draw the same numbers in outer and in inner.
                generator = seeding.generator(seeding.derive(job.seed, "inner"), self.device)
            with autograd.enabled(self.simulator) if has_autograd else nullcontext():
                block = self._each(job, x) if self.is_function else self._at_once(job, x, generator)
        if not (block.error and block.y.isnan().all()):
            self._needs_autograd.setdefault(self._method, bool(has_autograd))
        elif has_autograd is None:
            few = job if job.n <= _TRIED_ROWS else replace(job, n=_TRIED_ROWS, x=x[:_TRIED_ROWS])
            failure = self.draw(few, is_trial=True).failure
            if self._needs_autograd.get(self._method):
                return self.draw(job, is_replay)
            if few is job and failure != failures.in_words(block.error):
                block.error.add_note(f"with autograd on, the error was {failure}")
        if error := block.error:
            failure = failures.in_words(error)  # before a traceback is added to its notes
            error = failures.portable(error) if self._is_in_a_worker else error
            block = replace(block, failure=failure, error=error)
        return replace(block, is_sole=usage.is_sole, used_globals=usage.was_drawn_from, names=names)

    @property
    def _is_in_a_worker(self) -> bool:
        return _this_process() != self._callers_process

    @property
    def _method(self) -> str:
        return "inner_with_controls" if self.controls else "inner"

    @cached_property
    def _relies_on_globals(self) -> bool:
        """Whether one of the methods takes no generator."""
        counts = {self._method: 2} if self.has_table else {"outer": 1, self._method: 2}
        methods = [(getattr(self.simulator, name, None), count) for name, count in counts.items()]
        return not all(generator_argument(*each) for each in methods)

    @contextmanager
    def seeded(self, seed: int, watches: bool = False) -> Iterator[Loan]:
        """The context of every call to the simulator."""
        dtype = self._callers_dtype if self._is_in_a_worker else None
        # A default device belongs to one thread, so a worker would not have the caller's.
        default = nullcontext() if self._callers_device == CPU else self.device
        with default, seeded_globals(seed, dtype, watches, self._relies_on_globals) as usage:
            yield usage

    def _outer(
        self, n: int, generator: torch.Generator, intercept: Intercept | None = None
    ) -> tuple[Tensor, tuple[str, ...] | None]:
        """The scenarios of one call, and the names of their inputs if they have any."""
        has_autograd = self._needs_autograd.get("outer")
        mode = autograd.enabled(self.simulator) if has_autograd else nullcontext()
        try:
            with mode, intercept(generator) if intercept else nullcontext():
                drawn = call(self.simulator.outer, n, generator=generator)
            x = as_matrix("simulator.outer(n, generator)", drawn, self.device).detach()
            self._needs_autograd.setdefault("outer", False)
        except Exception as error:
            if has_autograd is None:  # if this fails too, the run stops
                self._needs_autograd["outer"] = True
                with self.seeded(seed := generator.initial_seed()):
                    return self._outer(n, generator.manual_seed(seed), intercept)
            failures.of_outer(error, self.simulator, n, generator, self.is_function)
            raise
        if len(x) != n:
            raise ValueError(f"simulator.outer must return shape ({n}, d), got {tuple(x.shape)}")
        return x, column_names(drawn)

    def _each(self, job: Job, x: Tensor) -> Block:
        """Call a function of one scenario once for each sample."""
        scenarios = x.cpu().numpy()
        y = [math.nan] * job.size
        parts: dict[int, dict[str, float]] = {}  # of each sample that succeeded
        first_error = None
        for k, seed in enumerate(sample_seeds(self.seed, job.first, job.size)):
            try:
                value = self.simulator.sample(scenarios[k // job.m], seed)
                loss = sum(value.values()) if isinstance(value, dict) else value
                if not math.isfinite(loss):
                    raise ValueError(f"inner(scenario, seed) gave NaN or infinity ({loss})")
                y[k], parts[k] = loss, value if isinstance(value, dict) else {}
            except Exception as error:
                first_error = first_error or failures.of_sample(error, scenarios[k // job.m], seed)
                if not self.skips:
                    break
        check_same("parts", (tuple(sorted(names)) for names in parts.values()))
        # A failed sample takes the parts of the first one. They are never read, as its loss is NaN.
        names = next(iter(parts.values()), {})
        columns = [[parts.get(k, names)[name] for k in range(job.size)] for name in names]
        loss, *tables = (x.new_tensor(column).view(job.n, job.m) for column in (y, *columns))
        outputs = as_outputs(loss, None, dict(zip(names, tables, strict=True)))
        return Block(job, x, outputs, error=first_error)

    def _at_once(self, job: Job, x: Tensor, generator: torch.Generator) -> Block:
        """Call a vectorised simulator once for the whole block."""
        seed = generator.initial_seed()
        state = generator.get_state()
        # Pairs are asked for one to a row, so that we need not know how several would be laid out.
        copies, m = (job.m, 2) if self.antithetic else (1, job.m)
        inner = partial(call, getattr(self.simulator, self._method), generator=generator)
        tape = Tape(inner, self.controls) if self.gradients else None
        errors: list[Exception] = []
        for dtype in [job.dtype] if job.dtype else _exact_dtypes(x):
            # The simulator gets a copy, because it may advance its scenarios in place.
            rows = x.to(dtype).repeat_interleave(copies, 0)
            generator.set_state(state)
            try:
                # Like the generator, the global ones start afresh for each dtype.
                with self.seeded(seed) if self._relies_on_globals else nullcontext():
                    recorder = Recorder(generator, job.n, job.m, seeding.derive(seed, "recorder"))
                    with recorder if self.width else nullcontext():
                        returned = (tape or inner)(rows, m)
            except Exception as error:
                errors.append(error)
                continue
            outputs = self._checked(returned, job.n * copies, m)
            if self.antithetic:
                outputs = {k: v.mean(1).unflatten(0, (job.n, job.m)) for k, v in outputs.items()}
            tables = recorder.tables(self.width).items()
            shocks = {name: table.to(self.device) for name, table in tables}
            block = Block(replace(job, dtype=dtype), x, outputs, shocks, recorder.draws)
            if tape:
                block = replace(block, gradients=tape.slopes(job.n, is_probe=job.first < 0))
            if len(bad := block.y.isnan().any(1).nonzero()):
                not_finite = ValueError(f"simulator.{self._method} gave NaN or infinity")
                return self._blamed(block, not_finite, seed, int(bad[0]))
            return block
        if failures.in_words(errors[0]) != failures.in_words(errors[-1]):
            errors[-1].add_note(f"with x in float64, the error was {failures.in_words(errors[0])}")
        return self._by_halves(job, x, errors[-1], seed)

    def _by_halves(self, job: Job, x: Tensor, error: Exception, seed: int) -> Block:
        """Repeat a call that raised on each half of its scenarios, to find those that fail.

        A call that ran out of memory has not failed if its halves pass.
        """
        if job.n == 1:
            lost = Block(job, x, {"y": x.new_full((1, job.m), math.nan)})
            return self._blamed(lost, error, seed, 0)
        if is_too_large := failures.is_out_of_memory(error):
            error.__traceback__ = None  # whose frames still hold the memory
        halves: list[Block] = []
        for k, rows in enumerate(x.tensor_split(2)):
            if self.skips or not any(half.error for half in halves):
                smaller = replace(job, n=len(rows), x=rows, seed=seeding.derive(seed, "half", k))
                with self.seeded(smaller.seed):
                    generator = seeding.generator(smaller.seed, self.device)
                    halves.append(self._at_once(smaller, rows, generator))
        block = joined(job, x, halves)
        if is_too_large:
            block = replace(block, splits=block.splits + 1)
        return block if block.error or is_too_large else self._blamed(block, error, seed, None)

    def _blamed(self, block: Block, error: Exception, seed: int, row: int | None) -> Block:
        """The block with its error, which now says how to repeat the call."""
        m = block.job.m
        arguments = f"x.repeat_interleave({m}, 0), 2" if self.antithetic else f"x, {m}"
        error = failures.of_call(error, self.simulator, self._method, arguments, seed, block, row)
        return replace(block, error=error)

    @torch.no_grad()
    def _checked(self, returned: Any, n: int, m: int) -> Outputs:
        """What a call returned, as tensors. The loss is NaN where any output is not finite."""
        name = f"simulator.{self._method}"
        if self.controls and not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise ValueError(
                f"{name} must return the pair (y, controls), got {type(returned).__name__}"
            )
        loss, controls = returned if self.controls else (returned, None)
        y, parts = as_loss(f"the result of {name}", loss, self.device)
        if y.shape != (n, m) and not (m == 1 and y.shape == (n,)):
            raise ValueError(f"{name} must return shape (n, m) = ({n}, {m}), got {tuple(y.shape)}")
        y = y.view(n, m)
        is_finite = y.isfinite()
        if controls is not None:
            controls = as_tensor(f"the controls of {name}", controls, self.device)
            shape = tuple(controls.shape)
            lacks_m = m == 1 and len(shape) < 3 and shape[0] == n
            if len(shape) > 3 or not (shape[:2] == (n, m) or lacks_m):
                raise ValueError(f"{name} must return controls ({n}, {m}, p), got {shape}")
            controls = controls.reshape(n, m, -1)
            is_finite &= controls.isfinite().all(-1)
        return as_outputs(y.where(is_finite, math.nan), controls, parts)


def _exact_dtypes(x: Tensor) -> list[torch.dtype]:
    """The dtypes in which to offer x, in turn. A model with float32 weights refuses float64."""
    return [torch.float64, torch.float32] if x.float().double().equal(x) else [torch.float64]
