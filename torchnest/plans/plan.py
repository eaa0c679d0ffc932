"""The default method's way to spend a budget: a pilot, plain scenarios, rare ones and focused ones.

Round r draws n_r scenarios with q_r times their own density, and q = 1 for plain ones. Together
the rows are a sample of a mixture, so each stands for the outer law with the weight

    w_i = Σ_r n_r / Σ_r n_r q_r(x_i)        (the balance heuristic of Veach and Guibas, 1995).

No row is chosen or weighted by its own inner samples, so their noise keeps its mean of zero. Before
each focused round, the surprises that matter are simulated again. Those rows get the weight 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._runtime.seeding import Stream
from torchnest.auto.additive import fit_additive
from torchnest.auto.averages import averages_and_repeats
from torchnest.auto.interim import interim_posterior
from torchnest.auto.order import shuffled_rows
from torchnest.auto.posterior.surface import Posterior
from torchnest.auto.sweep import Candidate
from torchnest.controls.batch import calls
from torchnest.controls.control import Learned, learn
from torchnest.controls.dependence import share_noise
from torchnest.plans import constants
from torchnest.plans.exploration import tail_edges
from torchnest.plans.focus import Density, choose, next_round, on_rare_scenarios
from torchnest.plans.interaction import follows_calls, rounds_disagree
from torchnest.plans.pilot import later_inner, pilot
from torchnest.samples import Averages, Samples, pooled, select
from torchnest.sampling.policy import GivenScenarios, NewScenarios, Plan, Policy, fill
from torchnest.sampling.sampler import Sampler

Decision = dict[str, Tensor]  # a round's scenarios "x", and the fields of its density

_SHARED_NOISE = (
    "The scenarios of one call of the simulator share part of their noise, and the errors allow "
    "for that. Draws of their own, or a small block, would make the errors smaller."
)
_INTERACTION = (
    "the loss of a scenario seems to depend on the others in its call of inner, as with x - "
    "x.mean(0); use constants in place of such statistics, or run with method=tn.Auto(focus=False)"
)


@dataclass(frozen=True, eq=False)
class _InterimFit:
    """A quick fit to the samples so far, which guides the next round."""

    order: Tensor  # the rows that it fitted
    rows: Averages  # their averages, in that order
    posterior: Posterior
    kernel: Candidate

    def predictions(self, x: Tensor) -> Tensor:
        """Predict the run's rows, in the order drawn. A fitted row is left out of its own."""
        return self.posterior.predict(x).index_copy_(0, self.order, self.posterior.model.loo())


class AutoPlan(Plan):
    """The plan of the default method.

    Args:
        drawn: The samples so far.
        m: The user's inner samples for each scenario, or None.
        seed: The seed of the run.
        focus: The heads to focus on, or None for plain scenarios alone.
        learns: Whether to learn a control.
        check: Refuses samples that cannot be fitted, before more of the budget is spent.
    """

    def __init__(
        self,
        drawn: Sampler,
        m: int | None,
        seed: int,
        focus: Heads | None,
        learns: bool,
        check: Callable[[Samples], None],
    ) -> None:
        self._drawn = drawn
        self._m = m
        self._seed = seed
        self._heads = focus
        self._learns = learns
        self._check = check
        self._rounds: dict[int, tuple[_InterimFit | None, Density]] = {}  # by their first rows
        # The latest interim fit that started from nothing: its samples, control and kernel.
        self._start: tuple[int, Learned, Candidate] | None = None

    def requests(self, budget: int) -> Policy:
        drawn = self._drawn
        start = drawn.spent
        has_rounds = self._heads is not None
        interim = None
        if self._m is not None:
            m = self._m
        elif start:
            interim = self._interim_fit()
            m = self._inner(interim, budget)
        else:
            m = yield from pilot(drawn, budget, self._seed, self._check, has_rounds)

        ends = (start + int(end * (budget - start)) for end in constants.ROUND_ENDS)
        plain, rare, *focused = ends
        rows = drawn.rows + (budget - drawn.spent) // m
        if self._heads is None or rows < constants.FOCUS_LEAST_ROWS:
            yield from fill(drawn, budget, m)
            return

        # A hidden region is found by many scenarios, and not by many samples of each.
        few = self._m or min(m, max(m // 2, constants.PILOT_INNER[0]))
        yield from fill(drawn, plain, few)
        yield from self._explore(min(rare - plain, budget - drawn.spent) // few, few)

        is_small_step = budget <= constants.SMALL_GROWTH * start
        for end in focused[-1:] if is_small_step else focused:
            if interim is None or not is_small_step:
                interim = self._interim_fit()
                m = self._m or self._inner(interim, budget)
            if (rows := (end - drawn.spent) // m) > 0:
                yield from self._focus(interim, self._heads, rows, m)

    def samples(self) -> Samples:
        return self._split(self._weighted(self._drawn.samples()))

    def finish(self) -> tuple[Samples, tuple[str, ...]]:
        samples = self._drawn.samples()
        self._check(samples)
        learned = self._learn(samples, quick=False)
        notes = [f"No control was learnt: {learned.obstacle}."] if learned.obstacle else []
        samples = replace(samples, learned=learned.control)
        if (clusters := self._dependent_calls(samples)) is not None:
            notes.append(_SHARED_NOISE)
        samples = self._weighted(replace(samples, clusters=clusters))
        self._refuse_interaction(samples)
        return self._split(samples), tuple(notes)

    def _refuse_interaction(self, samples: Samples) -> None:
        """Raise an error if the scenarios of a call plainly affect each other's losses."""
        # Only the first fit is sure not to have learnt from a focused call.
        first = next((interim for interim, _ in self._rounds.values() if interim), None)
        if first is None or samples.likelihood_ratios is None:
            return
        order = shuffled_rows(samples, self._seed)
        y = samples.y if samples.learned is None else samples.y - samples.learned
        y, fitted = (y.sum(1) / samples.counts)[order], first.predictions(samples.x)[order]
        is_plain = self._drawn.origins()[order] == 0
        disagree = rounds_disagree(y, fitted, samples.likelihood_ratios[order], is_plain)
        if disagree and follows_calls(y, fitted, self._drawn.calls()[order]):
            raise ValueError(_INTERACTION)

    def _dependent_calls(self, samples: Samples) -> Tensor | None:
        """The call of the simulator that drew each row, if the rows of a call share noise."""
        if not (blocks := self._drawn.recorded()):
            return None
        order = shuffled_rows(samples, self._seed)
        rows, _ = averages_and_repeats(pooled(samples), order, self._seed)
        additive = fit_additive(rows)
        residual = rows.y - additive.predict(rows.x)
        together = calls(blocks, torch.arange(len(samples.x), device=order.device))
        tested = [residual]
        if self._drawn.has_table and samples.y.shape[1] > 1:
            # What the fit misses of f can hide shared noise, and adds no error on a table, whose
            # rows have their own samples. The difference of two samples of a row holds none of f.
            y = samples.y if samples.learned is None else samples.y - samples.learned
            tested.append(((y[:, 0] - y[:, 1]) * (samples.counts > 1))[order])
        groups = together[order], self._drawn.origins()[order], rows.counts
        return together if any(share_noise(each, *groups) for each in tested) else None

    def _learn(self, samples: Samples, quick: bool) -> Learned:
        if not self._learns:
            return Learned()
        return learn(samples, self._drawn.recorded(), self._seed, quick=quick)

    def _interim_fit(self) -> _InterimFit:
        samples = self._drawn.samples()
        self._check(samples)
        if self._start and self._drawn.spent <= constants.SMALL_GROWTH * self._start[0]:
            _, learned, kernel = self._start
            control = learned.extend(samples, self._drawn.recorded())
            if control is None:
                control = self._learn(samples, quick=True).control
            return self._fit(self._weighted(replace(samples, learned=control)), kernel)
        learned = self._learn(samples, quick=True)
        interim = self._fit(self._weighted(replace(samples, learned=learned.control)))
        self._start = self._drawn.spent, learned, interim.kernel
        return interim

    def _fit(self, samples: Samples, earlier: Candidate | None = None) -> _InterimFit:
        order = shuffled_rows(samples, self._seed)
        rows, repeats = averages_and_repeats(pooled(samples), order, self._seed)
        ratios = None if samples.likelihood_ratios is None else samples.likelihood_ratios[order]
        posterior, kernel = interim_posterior(rows, self._seed, ratios, repeats, earlier)
        return _InterimFit(order, rows, posterior, kernel)

    def _inner(self, interim: _InterimFit, budget: int) -> int:
        def decide() -> dict[str, Tensor]:
            is_plain = self._drawn.origins()[interim.order] == 0
            rows = interim.rows.select(is_plain)
            residual = rows.y - interim.posterior.model.loo()[is_plain]
            m = later_inner(rows, residual, budget, has_rounds=self._heads is not None)
            return {"m": residual.new_tensor(m)}

        return int(self._drawn.remember(f"{self._drawn.rows}-of-{budget}", decide)["m"])

    def _explore(self, rows: int, m: int) -> Policy:
        """A round of rare scenarios, which needs no fit."""

        def decide() -> Decision:
            pool = next(candidates := self._drawn.candidates())
            # Its rows then reach about as far into the tails as the fresh scenarios will.
            parts = on_rare_scenarios(
                pool, self._tail_edges(pool), share=1.0, most=constants.RARE_CANDIDATES / rows
            )
            return self._choose(parts, None, candidates, rows)

        if rows > 0:
            yield self._round(None, self._drawn.remember(f"{self._drawn.rows}+{rows}", decide), m)

    def _focus(self, interim: _InterimFit, heads: Heads, rows: int, m: int) -> Policy:
        """Simulate the surprises again, and spend the rest of the ``rows`` on a focused round."""
        # A surprise is repeated in rows of the round's own m, which the simulator may depend on.
        times = math.ceil(constants.REPEAT_SAMPLES / m)

        def decide() -> Decision:
            pool = next(candidates := self._drawn.candidates())
            parts, unsettled = next_round(interim.posterior, heads, pool, self._tail_edges(pool))
            again = unsettled[: int(constants.REPEAT_SHARE * rows / times)].repeat(times, 1)
            if not parts:
                return {"again": again}
            chosen = self._choose(parts, interim.posterior, candidates, rows - len(again))
            return chosen | {"again": again}

        # A checkpoint keeps the decision, so that its blocks serve other heads too.
        decision = self._drawn.remember(f"{self._drawn.rows}+{rows}", decide)
        if len(again := decision.pop("again")):
            yield GivenScenarios(again, m)
        yield (
            self._round(interim, decision, m) if decision else NewScenarios(rows - len(again), m, m)
        )

    def _tail_edges(self, pool: Tensor) -> Tensor:
        """The edges of the inputs' tails, which one pool fixes for all rounds."""
        known = (density.edges for _, density in self._rounds.values())
        edges = next((each for each in known if each is not None), None)
        return tail_edges(pool) if edges is None else edges

    def _choose(
        self, parts: Decision, posterior: Posterior | None, candidates: Iterable[Tensor], rows: int
    ) -> Decision:
        device = next(iter(parts.values())).device
        stream = Stream(self._seed + self._drawn.rows, "focus", device)
        return parts | choose(Density(**parts), posterior, candidates, rows, stream)

    def _round(self, interim: _InterimFit | None, decision: Decision, m: int) -> GivenScenarios:
        x = decision.pop("x")
        self._rounds[self._drawn.rows] = interim, Density(**decision)
        return GivenScenarios(x, m)

    def _inherit_rounds(self, samples: Samples, origin: Tensor) -> None:
        """An earlier release stored each round's density, but not the fit behind it."""
        for first in origin.unique().tolist():
            if first not in self._rounds and (stored := self._drawn.inherited_rounds.get(first)):
                before = int((origin == first).nonzero()[0])
                rows = select(samples, torch.arange(before, device=origin.device))
                blocks = [block for block in self._drawn.recorded() if block.rows[0] < before]
                learned = learn(rows, blocks, self._seed, quick=True) if self._learns else Learned()
                interim = self._fit(replace(rows, learned=learned.control))
                self._rounds[first] = interim, Density(stored["knots"], stored["values"])

    def _weighted(self, samples: Samples) -> Samples:
        """The samples with their likelihood ratios, unless all are plain."""
        origin = self._drawn.origins()
        if not origin.any():
            return samples
        if self._drawn.inherited_rounds:
            self._inherit_rounds(samples, origin)
        is_counted = torch.isin(origin, origin.new_tensor([0, *self._rounds]))  # not the repeats
        (counted,) = is_counted.nonzero(as_tuple=True)
        x = samples.x[counted]
        mixture = (origin == 0).sum().expand(len(x))
        for first, (interim, density) in self._rounds.items():
            prediction = None if interim is None else interim.predictions(samples.x)[counted]
            mixture = mixture + (origin == first).sum() * density(x, prediction)
        ratios = torch.zeros_like(samples.counts)
        ratios[counted] = len(x) / mixture.to(x.dtype)
        return replace(samples, likelihood_ratios=ratios)

    def _split(self, samples: Samples) -> Samples:
        """The public form of the samples: the plain rows, with all others in ``focused``."""
        is_plain = self._drawn.origins() == 0
        if is_plain.all():
            return samples
        return replace(select(samples, is_plain), focused=select(samples, ~is_plain))
