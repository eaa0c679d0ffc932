"""The default method's way to spend a budget: a pilot, plain scenarios, and then focused ones.

Round r draws n_r scenarios with q_r times their own density, and q = 1 for plain ones. Together
the rows are a sample of a mixture, so each stands for the outer law with the weight

    w_i = Σ_r n_r / Σ_r n_r q_r(x_i)        (the balance heuristic of Veach and Guibas, 1995).

No row is chosen or weighted by its own inner samples, so their noise keeps its mean of zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.controls import controlled_averages
from torchnest.auto.focus import Density, best_density, choose, predict
from torchnest.auto.learning.control import Learned, learn
from torchnest.auto.order import shuffled_rows
from torchnest.auto.pilot import later_inner, pilot
from torchnest.auto.posterior import Posterior
from torchnest.auto.quick import quick_posterior
from torchnest.samples import Averages, Samples, pooled, select
from torchnest.sampling.policy import Drawn, Focus, GivenScenarios, NewScenarios, Plan, Policy, fill


@dataclass(frozen=True, eq=False)
class _Look:
    """A quick fit to the samples so far, less a quick control."""

    rows: Averages  # in the order in which they were drawn
    posterior: Posterior
    held_out: Tensor  # f̂₋ᵢ of those rows

    def predictions(self, x: Tensor) -> Tensor:
        """Of its own rows, which are the first, and of any later ones."""
        return torch.cat([self.held_out, predict(self.posterior, x[len(self.held_out) :])])


class AutoPlan(Plan):
    """The plan of the default method.

    Args:
        drawn: The samples so far.
        m: The user's inner samples for each scenario, or None.
        seed: Of the run.
        focus: What to focus on, or None for plain scenarios alone.
        learns: Whether to learn a control.
        check: Refuses samples that cannot be fitted, before more of the budget is spent.
    """

    def __init__(
        self,
        drawn: Drawn,
        m: int | None,
        seed: int,
        focus: Focus | None,
        learns: bool,
        check: Callable[[Samples], None],
    ) -> None:
        self._drawn = drawn
        self._m = m
        self._seed = seed
        self._target = focus
        self._learns = learns
        self._check = check
        self._rounds: dict[int, tuple[_Look, Density]] = {}  # by their first rows

    def requests(self, budget: int) -> Policy:
        drawn = self._drawn
        start = drawn.spent
        has_rounds = self._target is not None
        look = None
        if self._m is not None:
            m = self._m
        elif start:
            look = self._look()
            m = self._inner(look, budget)
        else:
            m = yield from pilot(drawn, budget, self._seed, self._check, has_rounds)

        plain, *focused = (start + int(end * (budget - start)) for end in constants.ROUND_ENDS)
        rows = drawn.rows + (budget - drawn.spent) // m
        if self._target is None or rows < constants.FOCUS_LEAST_ROWS:
            yield from fill(drawn, budget, m)
            return
        yield from fill(drawn, plain, m)
        is_small_step = budget <= constants.ONE_ROUND_GROWTH * start
        for end in focused[-1:] if is_small_step else focused:
            if look is None or not is_small_step:
                look = self._look()
                m = self._m or self._inner(look, budget)
            if (rows := (end - drawn.spent) // m) > 0:
                yield self._focus(look, self._target.heads, rows, m)

    def samples(self) -> Samples:
        return self._split(self._drawn.samples())

    def finish(self) -> tuple[Samples, tuple[str, ...]]:
        samples = self._drawn.samples()
        self._check(samples)
        learned = self._learn(samples, quick=False)
        notes = (f"No control was learnt: {learned.obstacle}.",) if learned.obstacle else ()
        return self._split(replace(samples, learned=learned.control)), notes

    def _learn(self, samples: Samples, quick: bool) -> Learned:
        if not self._learns:
            return Learned()
        return learn(samples, self._drawn.recorded(), self._seed, quick=quick)

    def _look(self) -> _Look:
        samples = self._drawn.samples()
        self._check(samples)
        samples = pooled(replace(samples, learned=self._learn(samples, quick=True).control))
        order = shuffled_rows(samples, self._seed)
        rows = controlled_averages(select(samples, order), self._seed)
        posterior = quick_posterior(rows, self._seed)
        return _Look(
            rows.select(order.argsort()), posterior, posterior.model.loo()[order.argsort()]
        )

    def _inner(self, look: _Look, budget: int) -> int:
        def decide() -> dict[str, Tensor]:
            is_plain = self._drawn.origins() == 0
            rows = look.rows.select(is_plain)
            residual = rows.y - look.held_out[is_plain]
            m = later_inner(rows, residual, budget, has_rounds=self._target is not None)
            return {"m": residual.new_tensor(m)}

        return int(self._drawn.remember(f"{self._drawn.rows}-of-{budget}", decide)["m"])

    def _focus(self, look: _Look, heads: Heads, rows: int, m: int) -> NewScenarios | GivenScenarios:
        posterior = look.posterior
        first = self._drawn.rows

        def decide() -> dict[str, Tensor]:
            candidates = self._drawn.candidates()
            pool = next(candidates)
            if (density := best_density(posterior, heads, pool)) is None:
                return {}
            stream = Stream(self._seed + first, "focus", pool.device)
            x = choose(posterior, density, chain([pool], candidates), rows, stream)
            return {"x": x, "knots": density.knots, "values": density.values}

        # A checkpoint keeps the decision, so that its blocks serve other heads too.
        if not (decision := self._drawn.remember(f"{first}+{rows}", decide)):
            return NewScenarios(rows, m, expected_m=m)
        self._rounds[first] = look, Density(decision["knots"], decision["values"])
        return GivenScenarios(decision["x"], m)

    def _split(self, samples: Samples) -> Samples:
        """The plain rows, with the focused ones beside them."""
        origin = self._drawn.origins()
        is_plain = origin == 0
        if is_plain.all():
            return samples
        mixture = is_plain.sum() + sum(
            (origin == first).sum() * density(look.predictions(samples.x))
            for first, (look, density) in self._rounds.items()
        )
        samples = replace(samples, likelihood_ratios=len(origin) / mixture)
        return replace(select(samples, is_plain), focused=select(samples, ~is_plain))
