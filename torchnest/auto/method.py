"""The default method, from samples to posteriors."""

from __future__ import annotations

import time

from torchnest._head import Heads
from torchnest.auto.additive import fit_additive
from torchnest.auto.averages import averages_and_repeats
from torchnest.auto.choice import choose, head_trials
from torchnest.auto.noise import weigh
from torchnest.auto.order import shuffle
from torchnest.auto.posterior.surface import Posterior
from torchnest.auto.rank import solve_or_drop
from torchnest.auto.search import search_matern
from torchnest.auto.trend import with_slopes
from torchnest.inference.fit import Solution
from torchnest.samples import Samples


def fit(samples: Samples, heads: Heads, *, trials: int, rank: int | None, seed: int) -> Solution:
    """Fit E[Y | X], with a posterior for each Matérn part that a head chooses."""
    # 1. Order the rows at random, so that the first few can stand for all, and merge copies.
    # Rows that repeat a surprise are set apart: they check the fit, so they must not be in it.
    order, copies = shuffle(samples, seed)
    ratios = None if samples.likelihood_ratios is None else samples.likelihood_ratios[order]

    # 2. Subtract the controls, and average each scenario's inner samples.
    rows, repeats = averages_and_repeats(samples, order, seed)

    # 3. Fit the additive part: a level, and a slope and a curve for each input.
    started = time.perf_counter()
    additive = fit_additive(rows)

    # 4. Model the noise, so that noisy rows count for less.
    additive, precision = weigh(additive)

    # 5. Search for the Matérn part, which takes up what the additive part leaves. The rows of a
    # focused run depend on the heads anyway, so there the heads' trials replace some plain ones.
    steered = head_trials(trials)
    candidates = search_matern(additive, trials if ratios is None else trials - steered, seed)

    # 6. Search on for the heads' T-dependent scores, and let each head choose by its own.
    best, chosen, trace = choose(heads, candidates, additive, ratios, steered, seed)
    winners = list(dict.fromkeys([best, *chosen.values()]))
    tuning_time = time.perf_counter() - started

    # 7. Solve on all rows, at a rank past which the tails no longer move.
    solved = [solve_or_drop(additive, precision, each, candidates[0], rank) for each in winners]
    # If the rows have slopes, their trend joins each fit that it clearly improves.
    first, solved = with_slopes(additive, precision, solved)
    of_head = {name: solved[winners.index(candidate)] for name, candidate in chosen.items()}
    solved = list(dict.fromkeys([first, *of_head.values()]))
    del additive, precision  # two numbers for each row, as step 8 needs the most memory

    # 8. Calibrate each fit on its own residuals, and draw from its posterior.
    surfaces = [
        Posterior.of(s.model, s.hyperparameters, rows, seed, ratios, repeats) for s in solved
    ]

    return Solution(
        rows,
        tuple(surfaces),
        choice={name: solved.index(each) for name, each in of_head.items()},
        trace=tuple(trace),
        order=order,
        copies=copies,
        warnings=solved[0].warnings,
        times={"tune": tuning_time},
    )
