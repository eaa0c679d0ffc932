"""Interim fits, which guide the controls and the plan of a run.

They take the steps of ``method.fit`` with only the fixed trials, so they need no BoTorch search.
"""

from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit, fit_additive
from torchnest.auto.noise import weigh
from torchnest.auto.posterior.surface import Posterior
from torchnest.auto.posterior.surprises import Repeats
from torchnest.auto.rank import solve
from torchnest.auto.search import search_matern
from torchnest.auto.sweep import Candidate, lowest
from torchnest.samples import Averages


def interim_residuals(rows: Averages, seed: int) -> Tensor:
    """The leave-one-out residuals of the tuning rows, in the units of y."""
    additive, _, best = _tune(rows, seed)
    return best.residual * additive.data.scale


def interim_predictions(rows: Averages, seed: int) -> Tensor:
    """The leave-one-out predictions of all rows."""
    return solve(*_tune(rows, seed), rank=None).model.loo()


def interim_posterior(
    rows: Averages,
    seed: int,
    ratios: Tensor | None,
    repeats: Repeats | None,
    earlier: Candidate | None,
) -> tuple[Posterior, Candidate]:
    """The posterior at the first rank, with few draws; and the kernel that it has.

    Given the kernel of an ``earlier`` fit, it only improves on that one, and tries no others.
    """
    additive, precision, best = _tune(rows, seed, earlier)
    solved = solve(additive, precision, best, rank=constants.FIRST_RANK)
    given = rows, seed, ratios, repeats, constants.INTERIM_DRAWS
    return Posterior.of(solved.model, solved.hyperparameters, *given), best


def _tune(
    rows: Averages, seed: int, earlier: Candidate | None = None
) -> tuple[AdditiveFit, Tensor, Candidate]:
    additive, precision = weigh(fit_additive(rows))
    trials = 1 if earlier else len(constants.FIRST_TRIALS)
    return additive, precision, lowest(search_matern(additive, trials, seed, earlier))
