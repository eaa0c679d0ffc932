"""The rounds that look for the best decision. They are a run, with a policy of their own.

The first round tries decisions all over the feasible set. Each later one fits all samples so far,
tries the decisions that ``proposal`` gives, and picks their scenarios by the head's influence. The
fit needs no weights for that choice, since no row is chosen by its own inner samples.
"""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._runtime import seeding
from torchnest._runtime.devices import simulator_device
from torchnest._runtime.progress import bar
from torchnest._runtime.threads import one_thread
from torchnest.decisions import outer
from torchnest.decisions.feasible import FeasibleSet
from torchnest.decisions.fit import fit_jointly
from torchnest.decisions.minimum import Round
from torchnest.decisions.posterior import RiskPosterior
from torchnest.decisions.proposal import Proposals
from torchnest.decisions.simulation import JointSimulation, Make, made, with_decision
from torchnest.decisions.summary import summary
from torchnest.methods import Auto
from torchnest.result import Progress
from torchnest.running import Options, Run
from torchnest.sampling.fingerprint import digest
from torchnest.sampling.policy import GivenScenarios, Policy
from torchnest.simulators._function import FunctionSimulator
from torchnest.simulators._table import as_table

_ROUND_ENDS = (0.2, 0.32, 0.47, 0.68, 1.0)  # Chosen: the share spent after each round.
_DECISIONS = (160, 20)  # Cost: a search tries the first, and the second for each entry.
_SMALL = 2000  # Chosen: a search with fewer samples needs scenarios more than replicates.
_RANKS = (128, 256)  # Cost: of the fits between the rounds, and of the last.
_POOLS = (2**14, 2**15)  # Cost: the scenarios over which those fits' risks are taken.
_POOL_PER_SAMPLE = 24  # Cost: a small search has only so many for each of its samples.
_CHOICES = (2**10, 8)  # Cost: the least scenarios to pick from for a decision, and for each row.
_CHOICES_WITH_ATOMS = 2**13  # Chosen: so many give a chance of 1% to about a tenth of itself.
_COMPARED = 8  # Cost: the decisions whose scenarios are compared, to see if the outer law moves.

Stored = dict[str, Any]  # what a checkpoint keeps of a round, or of the end of the search


class Search(Run):
    """The search of one call of ``minimize``. The other arguments are those of a ``Run``.

    Args:
        make: The user's function from a decision to its simulator.
        feasible: The decisions that may be tried.
        heads: The one head, under its name.

    Attributes:
        history: The best decision after each round.
    """

    def __init__(
        self,
        make: Make,
        feasible: FeasibleSet,
        heads: Heads,
        seed: int | None,
        options: Options,
        stack: ExitStack,
    ) -> None:
        anchor = feasible.anchor.tolist()
        simulator = made(make, anchor)
        devices = (device := simulator_device(simulator, None, options.scenarios)), device
        # The probe takes its rows from any table, and a row starts with a decision.
        self._given_table = None
        if options.scenarios is not None:
            self._given_table = as_table("scenarios", options.scenarios, device).x
            options = replace(options, scenarios=with_decision(anchor, self._given_table))
        elif isinstance(simulator, FunctionSimulator) and simulator.table is not None:
            table = with_decision(anchor, simulator.table)
            simulator = FunctionSimulator(simulator.function, None, table)

        # Every decision gets as many samples as a block holds, so no block has two decisions.
        self._decisions = _DECISIONS[0] + _DECISIONS[1] * len(anchor)
        m = _inner(options.budget, options.inner)
        size = min(options.budget // self._decisions, options.block or options.budget)
        # A checkpoint has fixed the block already, for the budget of its first call.
        resumes = options.checkpoint and any(Path(options.checkpoint).glob("block-*"))
        options = replace(options, block=None if resumes else m * max(size // m, 1))
        simulation = partial(JointSimulation, make=make, anchor=anchor)
        super().__init__(simulator, Auto(), heads, seed, devices, options, stack, simulation)
        self._feasible = feasible
        (self._head,) = heads.values()
        self._rounds: list[Stored] = []
        self.history: list[Round] = []

    @property
    def seed(self) -> int:
        return self._settings.seed

    @property
    def spent(self) -> int:
        """The inner samples that the search has drawn, with those of its checks."""
        return self._options.draws_per_sample * self._sampler.spent + self._sampler.monitor.taken

    @property
    def has_few_scenarios(self) -> bool:
        """Whether most rows repeat the scenario of another, as those of a discrete law do."""
        x = self._sampler.samples().x[:, len(self._feasible.anchor) :]
        return 2 * len(x.unique(dim=0)) < len(x)

    @one_thread()
    @torch.no_grad()
    def choose(self) -> Stored:
        """Do the search, and return the ``summary`` of its last fit, with its value's stderr."""
        sampler, budget = self._sampler, self._options.budget
        self._check_problem()
        with bar("searching", budget * self._options.draws_per_sample) as shown:
            sampler.on_block = partial(self._show, shown)
            sampler.resume()
            for stage in sorted({*self._stored_stages(), budget}):
                self._spend(stage)
            found = sampler.remember(f"choice-{sampler.rows}", self._choice)
            self._record(found)
        if failures := sampler.failures():
            found["warnings"].append(
                f"the search skipped samples in {len(failures.x):,} of {sampler.rows:,} scenarios, "
                "so it may have favoured decisions whose large losses failed; the first failure "
                f"was {failures.first}"
            )
        return found

    def _check_problem(self) -> None:
        """Refuse a checkpoint whose rounds were chosen for another problem."""
        asked = self._feasible.settings | {"head": [repr(self._head), digest(self._head)]}
        stored = self._sampler.remember("problem", lambda: asked)
        if self._checkpoint and (changed := [k for k in asked if asked[k] != stored[k]]):
            raise self._checkpoint.refusal(f"a different choice of {' and '.join(changed)}")

    def _requests(self, budget: int) -> Policy:
        sampler, size = self._sampler, self._settings.block
        assert size is not None
        m = _inner(self._settings.budget, self._settings.inner)
        start = sampler.spent
        for end in _ROUND_ENDS:
            blocks = int(start + end * (budget - start) - sampler.spent) // size
            if blocks > 0:
                # A small ``block`` gives each decision several blocks, and not more decisions.
                each = math.ceil(2 * blocks / self._decisions)
                plan = partial(self._round, blocks // each, each * size // m)
                self._rounds.append(sampler.remember(f"{sampler.rows}+{blocks}", plan))
                if sampler.rows:
                    self._record(self._rounds[-1])
                yield GivenScenarios(self._rounds[-1]["x"], m)

    def _round(self, count: int, rows: int) -> Stored:
        """So many decisions, each with so many ``rows``."""
        feasible, seed = self._feasible, self._round_seed()
        plan: Stored
        if self._rounds:
            posterior, proposals = self._fit_all(is_last=False)
            radius = proposals.radius(np.array(self._rounds[-1]["radius"]))
            decisions = proposals.next_decisions(radius, count)
            best = proposals.best
            plan = {"value": proposals.value, "pairs": posterior.fit.pairs}
            is_moving, least = "quantiles" in self._rounds[0], self._rounds[0]["choices"]
        else:
            posterior, best, radius = None, feasible.anchor, feasible.scale / 2
            plan = {"pairs": []}
            decisions = feasible.spread(count, np.random.default_rng(seed))
            compared = torch.stack(self._pools([best, *decisions[:_COMPARED]], _CHOICES[0], "own"))
            moves = (compared != compared[0]).any(0).any(0)
            is_moving = bool(moves.any())
            has_atoms = (moves & outer.has_atoms(compared[0])).any()
            plan["choices"] = least = _CHOICES_WITH_ATOMS if has_atoms else _CHOICES[0]
        plan |= {"best": best.tolist(), "radius": radius.tolist()}

        stream = seeding.Stream(seed, "scenarios", self._device)
        n = max(least, _CHOICES[1] * rows)
        if is_moving:
            pools = self._pools(decisions, n, "own")
            plan["quantiles"] = torch.stack([outer.quantiles(x) for x in pools])
        else:
            (shared,) = self._pools([best], max(self._pool_size(False), n), f"shared {seed}")
            pools = [shared[stream.integers(len(shared), n)] for _ in decisions]
        chosen = []
        for decision, pool in zip(decisions, pools, strict=True):
            x = with_decision(decision, pool[stream.permutation(n)])
            chosen.append(x[stream.choices(posterior.chances(x), rows)] if posterior else x[:rows])
        return plan | {"x": torch.cat(chosen), "decisions": x.new_tensor(decisions)}

    def _choice(self) -> Stored:
        posterior, proposals = self._fit_all(is_last=True)
        return summary(proposals, self._feasible) | {"stderr": posterior.stderr(proposals.best)}

    def _fit_all(self, is_last: bool) -> tuple[RiskPosterior, Proposals]:
        samples, feasible, seed = self._sampler.samples(), self._feasible, self._round_seed()
        d = len(feasible.anchor)
        start, pairs = np.array(self._rounds[-1]["best"]), self._rounds[-1]["pairs"]
        fit = fit_jointly(samples, self._sampler.recorded(), d, pairs, _RANKS[is_last], self.seed)
        (x,) = self._pools([start], self._pool_size(is_last), "pool")
        posterior = RiskPosterior.of(self._head, fit, x, seeding.Stream(seed, "draws", x.device))
        tried = torch.cat([each["decisions"] for each in self._rounds])
        if "quantiles" in self._rounds[0]:
            tables = torch.cat([each["quantiles"] for each in self._rounds])
            regression = outer.QuantileRegression(tried, tables, x.new_tensor(feasible.scale))
            posterior = posterior.moving(regression, start, seeding.Stream(seed, "ties", x.device))
        worked = set(map(tuple, samples.x[:, :d].tolist()))
        has_worked = np.array([tuple(each) in worked for each in tried.tolist()])
        tries = tried.cpu().numpy(), has_worked
        return posterior, Proposals(posterior, feasible, start, *tries, seed)

    def _pools(self, decisions: Any, n: int, purpose: str) -> list[Tensor]:
        """n scenarios for each decision, all from the same random numbers."""
        if (table := self._given_table) is not None:
            stream = seeding.Stream(self.seed, purpose, self._device)
            chances = table.new_full((len(table),), 1 / len(table))
            return [table[stream.choices(chances, n)]] * len(decisions)
        tasks = [(decision.tolist(), n, purpose) for decision in decisions]
        return [x.to(self._device) for x in self._workers.map(JointSimulation.scenarios_at, tasks)]

    def _pool_size(self, is_last: bool) -> int:
        return min(_POOLS[is_last], _POOL_PER_SAMPLE * self._settings.budget)

    def _round_seed(self) -> int:
        return seeding.derive(self.seed, "round", self._sampler.rows)

    def _record(self, found: Stored) -> None:
        decision = torch.tensor(found["best"], dtype=torch.float64, device="cpu")
        self.history.append(Round(self.spent, decision, found["value"]))
        if self._options.callback is not None:
            self._options.callback(self._progress())

    def _progress(self) -> Progress:
        values = dict.fromkeys(self._heads, self.history[-1].value) if self.history else {}
        return Progress(self.spent, self._options.draws_per_sample * self._options.budget, values)


def _inner(budget: int, given: int | None) -> int:
    """The m of a search. It grows with a large budget, to keep the fits quick."""
    return given or (1 if budget < _SMALL else max(2, math.isqrt(budget // _SMALL)))
