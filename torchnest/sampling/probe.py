"""A few small calls that show how a simulator treats its seed, before the budget is spent.

Each call has one scenario in all its rows. Were the samples of a row independent, all orders of
them would be equally likely. So a row repeats another with a chance of at most one over the number
of its distinct orders, however discrete the loss. The calls go on only while rows do repeat: from
seed to seed, which shows a fixed seed, or within a call, which shows shared draws.

A simulator that does not repeat itself from the same seed may hold a generator, of which each
worker process has a copy. Each copy then begins with the probe's first calls, and none may agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest.sampling.blocks import Drawer, Job, Outcome
from torchnest.sampling.executors import Workers
from torchnest.sampling.repeats import repeat_their_noise
from torchnest.sampling.strips import Strips

_EVIDENCE = math.log(1e6)  # Chosen: minus the logarithm of the chance of a false alarm.
_ROUNDING = 1e-5  # Chosen: the share of their size by which float32 results may differ.
_SCENARIOS = 8  # Cost: of a call of outer,
_OUTER_CALLS = 12  # and the most such calls.
_WITNESSES = 4  # Chosen: the scenarios in which rows must repeat, since strata can do so in one.
_INNER = 4  # Chosen: the m of a call, unless the user's is as small,
_SMALL_INNER = range(2, _INNER + 1)
_CALL = 12  # and its samples. Derived: so many distinct ones have more than 10⁶ orders.
_USUAL_CALLS = 3  # Derived: one seed, another, and the first again.
_SHARE = 0.25  # Cost: of the budget, the most for those calls, and for what is then held back,
_SUSPECT_SHARE = 0.5  # and the most for calls that go on agreeing.
_RESERVE = 72  # Derived: samples that refuse a fixed seed with one loss in a row of up to eight.
# Derived: a chance failure hits a call and spares its halves at most one time in four.
_BROKEN_CALLS = math.ceil(_EVIDENCE / math.log(4))
_QUIET_SAMPLES = 60  # Chosen: of a function's scenarios, whose losses differ and have no noise.
_SEEDS = 2**20  # Derived: more than the samples of any call, to keep a function's seeds apart.

_REMEDY = (
    "take all randomness from the generator or the seed that is passed in, as "
    "numpy_rng(generator) or default_rng(seed) do"
)
_UNRELIABLE = f"so the estimates and their errors are unreliable; {_REMEDY}"
_FIXED = (
    "the simulator repeats its inner draws from call to call, as a fixed seed would, so its "
    f"samples are not independent; {_REMEDY}"
)
_SHARED = (
    "the scenarios of one call seem to share their inner draws, so the errors are understated; "
    "draw them for each scenario, with the size (len(x), m)"
)
_COPIED = (
    "the workers repeat each other's draws: each has a copy of a random generator that the "
    f"simulator or its module holds; {_REMEDY}"
)
_MAY_BE_COPIED = (
    "the simulator does not repeat itself from a seed, and the run could not check that its "
    f"workers do not repeat each other's draws; {_REMEDY}"
)
_QUIET = (
    "inner repeats its sample whatever the seed; unless its randomness is nil or rare, all "
    f"scenarios share one inner draw, {_UNRELIABLE}"
)

_Call = tuple[Tensor, int, int]  # its rows, its m, and the number of its seed


@dataclass
class _Findings:
    """What the probe has seen so far. A checkpoint keeps these fields."""

    inputs: int = 0
    dtypes: tuple[torch.dtype, ...] = (torch.float64,)  # as in ``Job``
    m: int = 0  # of the calls, or 0 if none has been made
    taken: int = 0  # inner samples, of which a pair is two
    seeds: int = 0  # that have been used
    reserve: int = 0  # samples held back for a second probe,
    for_copies: int = 0  # and for the first calls of the workers' copies
    has_noise: bool = False
    has_tried_extreme: bool = False
    repeats: bool = True  # itself, from the same seed
    doubts: tuple[str, ...] = ()
    # Draws that did not come from the seed, as "outer" and "inner", and the calls that led to them.
    signature: dict[str, Tensor] = field(default_factory=dict)
    opening: tuple[_Call, ...] = ()


class Probe:
    """The calls are made by a worker. Their samples are discarded, and count in the budget.

    Args:
        drawer: The simulator.
        workers: They share the ``drawer``.
        table: The scenarios, if the simulator has a table.
        remember: Makes a finding, or takes it from a checkpoint.
        on_doubt: Is told of each doubt about the simulator.
    """

    def __init__(
        self,
        drawer: Drawer,
        workers: Workers,
        table: Tensor | None,
        remember: Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]],
        on_doubt: Callable[[str], None],
    ) -> None:
        self._drawer = drawer
        self._workers = workers
        self._table = table
        self._remember = remember
        self._on_doubt = on_doubt
        self._found = _Findings()
        self._signatures: list[dict[str, Tensor]] = []  # of the workers' copies
        self._is_quiet = False

    @property
    def dtypes(self) -> tuple[torch.dtype, ...]:
        return self._found.dtypes

    @property
    def taken(self) -> int:
        """The inner samples that it has drawn, of which a pair is two."""
        return self._found.taken + len(self._signatures) * _size(self._found.opening)

    @property
    def withheld(self) -> int:
        """Those, and all that it may yet draw."""
        return self._found.taken + self._found.reserve + self._found.for_copies

    @property
    def doubts(self) -> list[str]:
        is_unsure = self._workers.copies > 1 and not self._found.repeats and not self._compares()
        return [*self._found.doubts, *[_MAY_BE_COPIED] * is_unsure, *[_QUIET] * self._is_quiet]

    def before(
        self, name: str, room: int, spare: int, m: int | None, inner: int | None, most_inputs: float
    ) -> int:
        """Probe, unless that has been done, and return the number of inputs.

        Args:
            name: Tells this occasion from the run's others.
            room: The samples that are about to be spent,
            spare: and how many of them a fit could do without.
            m: The run's, if it is known,
            inner: and the user's.
            most_inputs: With more, no inner sample is drawn.
        """

        def probe() -> dict[str, Any]:
            usual, most = (min(int(share * room), spare) for share in (_SHARE, _SUSPECT_SHARE))
            x = self._table
            if x is not None:
                order = seeding.Stream(self._drawer.seed, "probe", x.device).permutation(len(x))
                x = x[order[:_SCENARIOS]]
            (found,) = self._workers.map(_first, [(x, inner, usual, most, most_inputs)])
            if found.m and not found.has_noise:
                wanted = _reserve(m or found.m, self._drawer.one_by_one)
                found.reserve = max(min(wanted, usual - found.taken), 0)
            needed = self._workers.copies * _size(found.opening)
            found.for_copies = needed if found.taken + found.reserve + needed <= most else 0
            return dict(vars(found))

        if not self._found.m:
            self._found = _Findings(**self._remember(f"probe-before-{name}", probe))
            self._announce()
        return self._found.inputs

    def after(self, strips: Strips) -> None:
        """Probe again if the first scenarios had no noise, once a request shows where some is."""
        found = self._found
        if not self._drawer.one_by_one and repeat_their_noise([each.y for each in strips.blocks()]):
            raise ValueError(_FIXED)
        if found.has_noise or not (found.reserve or self._drawer.one_by_one):
            return
        noise, extreme = _telling_rows(strips)
        replicated = sum(each.y.numel() for each in strips.blocks() if each.y.shape[1] > 1)
        is_flat = noise is None and extreme is not None
        self._is_quiet = self._drawer.one_by_one and is_flat and replicated >= _QUIET_SAMPLES
        if found.reserve and (row := noise or (None if found.has_tried_extreme else extreme)):

            def probe() -> dict[str, Any]:
                task = replace(found), *row, noise is not None
                return dict(vars(self._workers.map(_second, [task])[0]))

            self._found = _Findings(**self._remember(f"probe-after-{strips.spent}", probe))
        self._announce()

    def draw(self, jobs: list[Job], keep: Callable[[int, Outcome], None]) -> None:
        """Have the workers draw blocks, and compare their copies where that is needed."""
        found = self._found
        if not self._compares() or len(self._signatures) >= self._workers.copies:
            self._workers.run(Drawer.draw, [(job,) for job in jobs], keep)
            return

        def compare(k: int, drawn: tuple[dict[str, Tensor], Outcome]) -> None:
            signature, outcome = drawn
            if signature:
                others = [found.signature, *self._signatures]
                self._signatures.append(signature)
                for other in others:
                    if any(other[key].cpu().equal(signature[key].cpu()) for key in other):
                        raise ValueError(_COPIED)
            keep(k, outcome)

        self._workers.run(_open_and_draw, [(job, found) for job in jobs], compare)

    def _compares(self) -> bool:
        found = self._found
        if not found.signature or (copies := self._workers.copies) < 2:
            return False
        return copies * _size(found.opening) <= found.for_copies

    def _announce(self) -> None:
        for doubt in self.doubts:
            self._on_doubt(doubt)


# What a worker does.


def _first(
    drawer: Drawer, x: Tensor | None, inner: int | None, usual: int, most: int, most_inputs: float
) -> _Findings:
    drawer.is_fresh = False
    found = _Findings()
    if x is None:
        x = _look_at_outer(drawer, found)[0]
    found.inputs = x.shape[1]
    m = 2 if drawer.antithetic else inner if inner and inner in _SMALL_INNER else _INNER
    calls = _Calls(drawer, found, most)
    if found.inputs > most_inputs or _USUAL_CALLS * calls.rows(m) * m > usual:
        return found
    if inner and inner != m and not (drawer.antithetic or drawer.one_by_one):
        try:
            y = calls.make(x[:1], m, tolerates=False)
        except Exception:  # the simulator may be written for the user's m alone
            m = inner
            y = calls.make(x[:1], m)
    else:
        y = calls.make(x[:1], m)
    found.m = m
    if y is not None and _varies(y):
        _examine(calls, x[:_WITNESSES], y)
        _sign(calls)
    return found


def _second(drawer: Drawer, found: _Findings, x: Tensor, m: int, has_noise: bool) -> _Findings:
    """``x`` is a scenario of a block with that m, in which it ``has_noise`` or an extreme loss."""
    limit = found.taken + found.reserve
    calls = _Calls(drawer, found, limit)
    y = calls.make(x, found.m)
    if has_noise and (y is None or not _varies(y)) and not (drawer.antithetic or drawer.one_by_one):
        # Of fixed paths, the one that has a loss may come only with the block's own m.
        calls = _Calls(drawer, found, limit, has_one_row=True)
        y = calls.make(x, m)
    if y is not None and _varies(y):
        _examine(calls, x, y)
    found.has_tried_extreme = True
    found.reserve = 0 if has_noise or found.has_noise else limit - found.taken
    return found


def _open_and_draw(drawer: Drawer, job: Job, found: _Findings) -> tuple[dict[str, Tensor], Outcome]:
    """A block; and from a copy that is still fresh, what it draws in the probe's first calls."""
    signature = {}
    if drawer.is_fresh:
        drawer.is_fresh = False
        if not (drawer.one_by_one and drawer.simulator.draw is None):
            signature["outer"] = _look_at_outer(drawer, _Findings())
        drawn = [_draw(drawer, call, found.dtypes).block.samples.y for call in found.opening]
        if drawn:
            signature["inner"] = _of_first_seed(found.opening, drawn)
    return {key: signature[key] for key in found.signature if signature}, drawer.draw(job)


class _Calls:
    """Calls of ``inner``, as long as the probe has taken no more than ``limit`` samples."""

    def __init__(
        self, drawer: Drawer, found: _Findings, limit: int, has_one_row: bool = False
    ) -> None:
        self.drawer = drawer
        self.found = found
        self.made: list[_Call] = []
        self.drawn: list[Tensor] = []
        self._limit = limit
        self._has_one_row = has_one_row or drawer.one_by_one

    def rows(self, m: int) -> int:
        """Neither 1 nor m, so that no column of x broadcasts by accident."""
        if self._has_one_row:
            return 1
        return max(_CALL // m, 3 if m in _SMALL_INNER else 2)

    def make(self, x: Tensor, m: int, tolerates: bool = True) -> Tensor | None:
        """Samples of the scenario x from a new seed; or None, if they fail or cost too much."""
        error = None
        for _ in range(_BROKEN_CALLS):
            self.found.seeds += 1
            outcome = self._make((x.repeat(self.rows(m), 1), m, self.found.seeds), tolerates)
            if outcome is None or outcome.block.samples.y.isnan().any():
                return None
            if (error := outcome.error) is None:
                return self.drawn[-1]
        # Single rows pass where several never do, so they broadcast by accident, and wrongly.
        assert error is not None
        raise error

    def again(self) -> Tensor | None:
        """The first call, with its own seed."""
        outcome = self._make(self.made[0], tolerates=True)
        return None if outcome is None or outcome.error else self.drawn[-1]

    def _make(self, call: _Call, tolerates: bool) -> Outcome | None:
        if self.found.taken + _size([call]) > self._limit:
            return None
        outcome = _draw(self.drawer, call, self.found.dtypes)
        if outcome.error and not (tolerates and self.drawer.skips):
            raise outcome.error
        self.found.taken += _size([call])
        if not outcome.error:
            self.found.dtypes = outcome.block.dtypes
            self.made.append(call)
            self.drawn.append(outcome.block.samples.y)
        return outcome


def _draw(drawer: Drawer, call: _Call, dtypes: tuple[torch.dtype, ...]) -> Outcome:
    """With the two samples of a pair apart, since their average could hide their noise."""
    x, m, seed = call
    job = Job(seed, 0, x, m, first=-seed * _SEEDS, dtypes=dtypes, purpose="probe")
    return replace(drawer, antithetic=False, width=0).draw(job)


def _look_at_outer(drawer: Drawer, found: _Findings) -> Tensor:
    """Two draws of scenarios from one seed, ``(2, n, d)``. Others show if a column is fixed."""
    seeds = [seeding.derive(drawer.seed, "probe scenarios", k) for k in range(_OUTER_CALLS)]
    x, dtype = drawer.scenarios_and_dtype(_SCENARIOS, seeds[0])
    if dtype != torch.float64 and not drawer.one_by_one:
        found.dtypes = (torch.float64, dtype)

    def like_x(seed: int) -> Tensor:
        drawn = drawer.scenarios(_SCENARIOS, seed)
        if drawn.shape != x.shape:
            raise ValueError(
                "the simulator must always return the same number of inputs, but gave "
                f"{x.shape[1]} and then {drawn.shape[1]}"
            )
        return drawn

    both = torch.stack([x, like_x(seeds[0])])
    if (unseeded := _differ(both).any(0)).any():
        found.repeats = False
        if max(_log_orders(each.flatten()) for each in both.permute(2, 0, 1)[unseeded]) > _EVIDENCE:
            found.signature["outer"] = both
    is_fixed = (x != x[0]).any(0)
    for k, seed in enumerate(seeds[1:], 1):
        is_fixed &= (like_x(seed) == x).all(0)
        if not (columns := is_fixed.nonzero().flatten().tolist()):
            break
        column = max(columns, key=lambda j: _log_orders(x[:, j]))
        if k * _log_orders(x[:, column]) > _EVIDENCE + math.log(x.shape[1]):
            found.doubts += (
                f"the simulator repeats its scenarios from call to call, in input {column} "
                f"(counting from 0), {_UNRELIABLE}",
            )
            break
    return both


def _examine(calls: _Calls, scenarios: Tensor, y: Tensor) -> None:
    """Go on from ``y``, the first samples of the first scenario, which vary."""
    found = calls.found
    found.has_noise = True
    is_fixed = not calls.drawer.one_by_one  # a function's samples have already had several seeds
    is_shared = len(y) > 1 and bool((y == y[0]).all())
    fixed = 0.0
    shared = _log_row_orders(y[1:])
    earlier: Tensor | None = y
    k = 0
    while (is_fixed or is_shared) and k < len(scenarios):
        if (later := calls.make(scenarios[k : k + 1], y.shape[1])) is None:
            break
        is_shared &= bool((later == later[0]).all())
        shared += _log_row_orders(later[1:])
        if earlier is not None:
            is_fixed &= later.equal(earlier)
            fixed += _log_row_orders(later)
        if earlier is not None and (fixed if is_fixed else shared) > _EVIDENCE:
            k += 1
            later = None
        earlier = later
    if is_fixed and fixed > _EVIDENCE:
        raise ValueError(_FIXED)
    if is_shared and shared > _EVIDENCE:
        found.doubts += (_SHARED,)
    if (again := calls.again()) is not None and _differ(torch.stack([y, again])).any():
        found.repeats = False


def _sign(calls: _Calls) -> None:
    """Keep the fewest first calls that an independent copy of the simulator would not repeat."""
    while True:
        same_seed = _of_first_seed(calls.made, calls.drawn)
        if not (unseeded := _differ(same_seed)).any():
            return
        for count in range(1, len(calls.made) + 1):
            drawn = _of_first_seed(calls.made[:count], calls.drawn)
            if _log_orders(drawn[:, unseeded].flatten()) > _EVIDENCE:
                calls.found.signature["inner"] = drawn
                calls.found.opening = tuple(calls.made[:count])
                return
        if same_seed.numel() >= _USUAL_CALLS * _CALL or calls.again() is None:
            calls.found.signature.clear()  # that of outer alone would not vouch for inner
            return


def _of_first_seed(calls: Sequence[_Call], drawn: Sequence[Tensor]) -> Tensor:
    return torch.stack([y for call, y in zip(calls, drawn, strict=False) if call[2] == calls[0][2]])


def _telling_rows(strips: Strips) -> tuple[tuple[Tensor, int] | None, tuple[Tensor, int] | None]:
    """The scenario with most noise and that with the most extreme loss, with their blocks' m."""
    blocks = list(strips.blocks())
    centre = torch.cat([block.y.flatten() for block in blocks]).nanmedian()

    def best(score: Callable[[Tensor], Tensor]) -> tuple[Tensor, int] | None:
        tops = [score(block.y).nan_to_num().max(0) for block in blocks]
        k = int(torch.stack([top.values for top in tops]).argmax())
        x = blocks[k].x[int(tops[k].indices)]
        return (x[None].clone(), blocks[k].y.shape[1]) if tops[k].values > 0 else None

    noise = best(lambda y: (y.amax(1) - y.amin(1)) * _differ(y.T))
    return noise, best(lambda y: (y - centre).abs().amax(1))


def _reserve(m: int, one_by_one: bool) -> int:
    """What a second probe may need, if just one of a block's m samples has a loss."""
    if one_by_one:
        return _CALL
    return max(_RESERVE, _CALL + m * (1 + math.ceil(_EVIDENCE / math.log(max(m, 2)))))


def _size(calls: Sequence[_Call]) -> int:
    return sum(len(x) * m for x, m, _ in calls)


def _differ(values: Tensor) -> Tensor:
    """Where they differ along the first axis, by more than rounding."""
    return values.amax(0) - values.amin(0) > _ROUNDING * values.abs().amax(0)


def _varies(y: Tensor) -> bool:
    return bool(_differ(y.flatten()))


def _log_orders(values: Tensor) -> float:
    """The logarithm of the number of their distinct orders."""
    counts = values.unique(return_counts=True)[1].tolist()
    return math.lgamma(len(values) + 1) - sum(math.lgamma(count + 1) for count in counts)


def _log_row_orders(y: Tensor) -> float:
    """Rows are taken apart, as moment matching ties their samples; single samples make one row."""
    return sum(map(_log_orders, y if y.shape[1] > 1 else y.T))
