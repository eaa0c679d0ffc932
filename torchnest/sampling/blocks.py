"""Simulation in seeded blocks, so that one seed gives the same samples however it is run."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnest._data.inputs import as_loss, as_matrix, as_tensor
from torchnest._runtime import seeding
from torchnest._runtime.global_rng import Loan, seeded_globals
from torchnest.samples import Parts, Samples, as_samples, each_part, joined_parts
from torchnest.sampling import failures
from torchnest.sampling.parcels import process_token
from torchnest.shocks.recorder import Recorder
from torchnest.simulators._function import FunctionSimulator, sample_seeds


@dataclass(frozen=True)
class Job:
    """One block to draw: m inner samples for a strip of scenarios that has ``depth`` already."""

    strip: int
    depth: int
    rows: int | Tensor  # the strip's scenarios, or how many to draw
    m: int
    origin: int = 0  # for scenarios that a policy gave, the rows that were drawn before them
    first: int = 0  # the samples of the run that come before it
    dtypes: tuple[torch.dtype, ...] = (torch.float64,)  # of x, to try in turn while inner raises
    purpose: str = "block"  # which keeps the probe's seeds apart
    has_one_generator: bool = False  # for outer and inner, as blocks had before version 5

    @property
    def n(self) -> int:
        return self.rows if isinstance(self.rows, int) else len(self.rows)

    @property
    def name(self) -> str:
        suffix = f"-{self.origin}" if self.origin else ""
        return f"{self.strip}-{self.depth}-{self.n}x{self.m}{suffix}"


class Block(NamedTuple):
    """What is kept of a job."""

    samples: Samples  # y is NaN where a sample failed
    shocks: dict[str, Tensor]  # the tables of ``shocks/tables.py``, each (n, m, rows, channels)
    failure: str = ""  # the first, in words
    is_sole: bool = False  # whether it had the global generators to itself
    dtypes: tuple[torch.dtype, ...] = ()  # that in which inner took x, or all that it was given

    def to(self, device: torch.device) -> Block:
        samples = self.samples
        if samples.x.device == device:
            return self
        controls = None if samples.controls is None else samples.controls.to(device)
        parts = each_part(samples.parts, lambda part: part.to(device))
        moved = with_gaps(samples.x.to(device), samples.y.to(device), controls, parts)
        shocks = {name: table.to(device) for name, table in self.shocks.items()}
        return self._replace(samples=moved, shocks=shocks)


class Outcome(NamedTuple):
    """A block, and what else was seen as it was drawn."""

    block: Block
    error: Exception | None  # that of the first failure
    used_globals: bool  # known only of a replay


class _Attempt(NamedTuple):
    samples: Samples
    shocks: dict[str, Tensor]
    error: Exception | None = None
    dtype: torch.dtype | None = None  # of x, if a whole call returned


@dataclass(eq=False)
class Drawer:
    """A simulator, and how a run calls it. Each worker has a copy.

    Attributes:
        seed: That of the run.
        controls: Whether to ask for the simulator's own controls.
        width: The most numbers that a table of shocks keeps of a sample, or 0 to record none.
        antithetic: Whether a sample is the average of a pair.
        skips: Whether to go on after a failure.
        is_fresh: Whether this copy has yet to make the probe's first calls.
    """

    simulator: Any
    seed: int
    device: torch.device
    controls: bool = False
    width: int = 0
    antithetic: bool = False
    skips: bool = False
    is_fresh: bool = True
    _home: str = field(default_factory=process_token)
    _dtype: torch.dtype = field(default_factory=torch.get_default_dtype)

    @property
    def one_by_one(self) -> bool:
        """Whether each sample has a call and a seed of its own."""
        return isinstance(self.simulator, FunctionSimulator)

    def scenarios(self, n: int, seed: int) -> Tensor:
        return self.scenarios_and_dtype(n, seed)[0]

    @torch.no_grad()
    def scenarios_and_dtype(self, n: int, seed: int) -> tuple[Tensor, torch.dtype]:
        with self._seeded(seed):
            return self._outer(n, seed, seeding.generator(seed, self.device))

    @torch.no_grad()
    def draw(self, job: Job, is_replay: bool = False) -> Outcome:
        seed = seeding.derive(self.seed, job.purpose, job.strip, job.depth)
        generator = seeding.generator(seed, self.device)
        with self._seeded(seed, is_replay) as loan:
            if isinstance(job.rows, int):
                x, _ = self._outer(job.rows, seed, generator)
            else:
                x = job.rows.to(self.device)
            if self.one_by_one:
                found = self._one_by_one(x, job)
            else:
                outer_seed = seed if isinstance(job.rows, int) else None
                if not job.has_one_generator:
                    # A simulator may start a generator of its own from this one's initial seed.
                    seed = seeding.derive(seed, "inner")
                    generator = seeding.generator(seed, self.device)
                name = "inner_with_controls" if self.controls else "inner"
                call = failures.Call(name, x, job.m, seed, outer_seed, self.antithetic, job.dtypes)
                found = self._at_once(call, generator)
        failure = failures.in_words(found.error) if found.error else ""
        dtypes = (found.dtype,) if found.dtype else job.dtypes
        block = Block(found.samples, found.shocks, failure, loan.is_sole, dtypes)
        is_sent = found.error and process_token() != self._home
        error = failures.portable(found.error) if found.error and is_sent else found.error
        return Outcome(block, error, loan.was_drawn_from)

    def _seeded(self, seed: int, watches: bool = False) -> AbstractContextManager[Loan]:
        is_in_a_worker = process_token() != self._home
        return seeded_globals(seed, self._dtype if is_in_a_worker else None, watches)

    def _outer(self, n: int, seed: int, generator: torch.Generator) -> tuple[Tensor, torch.dtype]:
        try:
            drawn = self.simulator.outer(n, generator)
            x = as_matrix("simulator.outer(n, generator)", drawn, self.device)
        except Exception as error:
            failures.of_outer(error, n, seed)
            raise
        if len(x) != n:
            raise ValueError(f"simulator.outer must return shape ({n}, d), got {tuple(x.shape)}")
        return x, _float_dtype(drawn)

    def _one_by_one(self, x: Tensor, job: Job) -> _Attempt:
        scenarios = x.cpu().numpy()
        y = [math.nan] * (job.n * job.m)
        parts: dict[str, list[float]] = {}
        names = None
        error = None
        for k, seed in enumerate(sample_seeds(self.seed, job.first, len(y))):
            scenario = scenarios[k // job.m]
            try:
                value = self.simulator.sample(scenario, seed)
                own = value if isinstance(value, dict) else {}
                y[k] = failures.finite(sum(own.values()) if own else value)
            except Exception as failure:
                error = error or failures.of_sample(failure, scenario, seed)
                if not self.skips:
                    break
                continue
            names = same_parts(names, own)
            for name, part in own.items():
                parts.setdefault(name, [math.nan] * len(y))[k] = part

        def table(values: list[float]) -> Tensor:
            return x.new_tensor(values).view(job.n, job.m)

        tables = {name: table(values) for name, values in parts.items()}
        return _Attempt(with_gaps(x, table(y), None, tables or None), {}, error)

    def _at_once(self, call: failures.Call, generator: torch.Generator) -> _Attempt:
        try:
            returned, recorder, dtype = self._in_its_dtype(call, generator)
        except Exception as error:
            return self._by_halves(call, error)

        samples = _checked(call, returned)
        tables = recorder.tables(self.width).items()
        shocks = {k: torch.as_tensor(table, device=self.device) for k, table in tables}
        if len(bad := samples.y.isnan().any(1).nonzero()):
            not_finite = ValueError(f"simulator.{call.name} gave NaN or infinity")
            return _Attempt(samples, shocks, call.blame(not_finite, int(bad[0])), dtype)
        return _Attempt(samples, shocks, None, dtype)

    def _in_its_dtype(
        self, call: failures.Call, generator: torch.Generator
    ) -> tuple[Any, Recorder, torch.dtype]:
        """With the scenarios in the first of the call's dtypes that the simulator takes."""
        first, *others = call.dtypes
        state = generator.get_state()
        try:
            return *self._recorded(call, call.x.to(first), generator), first
        except Exception as error:
            if not others:
                raise
            refusal = failures.in_words(error)
        try:
            return self._in_its_dtype(call._replace(dtypes=(*others,)), generator.set_state(state))
        except Exception as error:
            if failures.in_words(error) != refusal:  # either may be the one to mend
                error.add_note(f"with x in {first}, the error was {refusal}")
            raise

    def _recorded(
        self, call: failures.Call, x: Tensor, generator: torch.Generator
    ) -> tuple[Any, Recorder]:
        # A pair at a time, so that we need not know how more would be laid out. Either way it is a
        # copy, since a simulator may advance its scenarios in place.
        rows, m = (x.repeat_interleave(call.m, 0), 2) if self.antithetic else (x.clone(), call.m)
        recorder = Recorder(generator, len(x), call.m, seeding.derive(call.seed, "recorder"))
        with recorder if self.width else nullcontext():
            return getattr(self.simulator, call.name)(rows, m, generator), recorder

    def _by_halves(self, call: failures.Call, error: Exception) -> _Attempt:
        """A call that raised, again in halves, which finds the scenarios that are to blame."""
        if len(call.x) == 1:
            return _Attempt(_lost(call.x, call.m), {}, call.blame(error, 0))
        halves = []
        found = None
        for k, x in enumerate(call.x.tensor_split(2)):
            if found and not self.skips:
                halves.append(_lost(x, call.m))
                continue
            seed = seeding.derive(call.seed, "half", k)
            with self._seeded(seed):
                smaller = call._replace(x=x, seed=seed, outer_seed=None)
                half = self._at_once(smaller, seeding.generator(seed, self.device))
            halves.append(half.samples)
            found = found or half.error
        y = torch.cat([half.y for half in halves])
        samples = with_gaps(call.x, y, joined_controls(halves, 0), joined_parts(halves, torch.cat))
        return _Attempt(samples, {}, found or call.blame(error, None))


def _float_dtype(drawn: Any) -> torch.dtype:
    """That of what ``outer`` returned, if it is a float's, and otherwise float64."""
    if isinstance(drawn, list | tuple):
        drawn = drawn[0]
    if isinstance(drawn, Tensor):
        return drawn.dtype if drawn.is_floating_point() else torch.float64
    narrower = {"float32": torch.float32, "float16": torch.float16}
    return narrower.get(np.asarray(drawn).dtype.name, torch.float64)


def same_parts(known: set[str] | None, given: Iterable[str]) -> set[str]:
    """The names of the parts, which are those ``known`` from any earlier samples."""
    if known is not None and known != set(given):
        raise ValueError(
            f"the simulator must always return the same parts, but gave {sorted(known)} and then "
            f"{sorted(given)}; return 0 for a part that has no loss"
        )
    return set(given)


def joined_controls(blocks: list[Samples], axis: int, width: int = 0) -> Tensor | None:
    """Those of some blocks, end to end. One whose every call raised has none, and gets zeros."""
    width = max([width, *(b.controls.shape[2] for b in blocks if b.controls is not None)])
    if not width:
        return None
    each = [b.y.new_zeros(*b.y.shape, width) if b.controls is None else b.controls for b in blocks]
    return torch.cat(each, axis)


def _lost(x: Tensor, m: int) -> Samples:
    return with_gaps(x, x.new_full((len(x), m), math.nan), None)


def with_gaps(x: Tensor, y: Tensor, controls: Tensor | None, parts: Parts | None = None) -> Samples:
    """A block's samples, unchecked: its counts include those that failed, which are NaN in y."""
    return Samples(x, y, controls, x.new_full((len(x),), y.shape[1]), parts=parts)


def _checked(call: failures.Call, returned: Any) -> Samples:
    """What a call returned, with NaN in y for any sample that is not finite."""
    name = f"simulator.{call.name}"
    x, m = (call.x.repeat_interleave(call.m, 0), 2) if call.antithetic else (call.x, call.m)
    if call.name == "inner":
        returned = returned, None
    elif not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(
            f"{name} must return the pair (y, controls), got {type(returned).__name__}"
        )
    y, parts = as_loss(f"the result of {name}", returned[0], x.device)
    if y.shape != (len(x), m) and not (m == 1 and y.shape == (len(x),)):
        raise ValueError(f"{name} must return shape (n, m) = ({len(x)}, {m}), got {tuple(y.shape)}")
    y = y.view(len(x), m)
    is_finite = y.isfinite()

    controls = None
    if returned[1] is not None:
        try:
            given = as_tensor("controls", returned[1], x.device)
            controls = as_samples(x, y.nan_to_num(0, 0, 0), given.nan_to_num(0, 0, 0)).controls
        except ValueError as error:
            raise ValueError(f"in a block from {name}, {error}") from None
        is_finite &= given.reshape(len(x), m, -1).isfinite().all(-1)
    samples = with_gaps(call.x, y.where(is_finite, math.nan), controls, parts)
    if not call.antithetic:
        return samples

    def averaged(table: Tensor) -> Tensor:
        return (table.sum(1) / 2).unflatten(0, (len(call.x), call.m))

    controls = None if controls is None else averaged(controls)
    return with_gaps(call.x, averaged(samples.y), controls, each_part(parts, averaged))
