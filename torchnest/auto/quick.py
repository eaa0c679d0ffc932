"""A first look at the samples, for the controls and the pilot: the fixed trials, and no search."""

from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import fit_additive
from torchnest.auto.noise import Noise, model_noise
from torchnest.auto.rank import solve
from torchnest.auto.search import search_matern
from torchnest.auto.sweep import Candidate, lowest
from torchnest.samples import Averages


def quick_residuals(rows: Averages, seed: int) -> Tensor:
    """The leave-one-out residuals of the tuning rows, in the units of y."""
    noise, best = _tune(rows, seed)
    return best.residual * noise.weighted_fit.data.scale


def quick_predictions(rows: Averages, seed: int) -> Tensor:
    """The leave-one-out predictions of all rows."""
    noise, best = _tune(rows, seed)
    model, _ = solve(noise.weighted_fit, noise.precision_after(best), best, rank=None)
    return model.loo()


def _tune(rows: Averages, seed: int) -> tuple[Noise, Candidate]:
    noise = model_noise(fit_additive(rows))
    return noise, lowest(search_matern(noise.weighted_fit, len(constants.FIRST_TRIALS), seed))
