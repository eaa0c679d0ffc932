"""What a result says of the scenarios that failed to simulate."""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from torchnest._data.quantiles import upper_tail
from torchnest.inference.fit import Fit
from torchnest.models.linalg import standardizer

_TAIL = 0.05  # Chosen: the share of the losses that counts as a tail, at each end.
_CHANCE = 1e-3  # Chosen: how often failures that fall at random may be said to crowd a tail.


def skipped_warning(fit: Fit, failed: Tensor, by_chance: int, first: str) -> str:
    """The warning of a run that skipped failures.

    Args:
        fit: The fit to the samples that did not fail.
        failed: The scenarios in which a sample failed.
        by_chance: The failures in a scenario that passed with other draws.
        first: The first error, in words.
    """
    parts = []
    if len(failed):
        parts.append(
            f"{len(failed):,} scenario{'s' * (len(failed) > 1)} failed, and the failed samples "
            f"were skipped; {_places(fit, failed)}"
        )
    if by_chance:
        parts.append(
            f"in {by_chance:,} case{'s' * (by_chance > 1)} a scenario failed with some draws and "
            "passed with others, so if it is large draws that fail, every risk is understated"
        )
    return "; ".join([*parts, f"the first failure was {first}"])


def _places(fit: Fit, failed: Tensor) -> str:
    """Where the predicted losses of the failed scenarios lie among those of the fitted ones."""
    losses = _predicted(fit, torch.cat([failed, fit.pooled.x]))
    places = []
    is_crowded = False
    for z, name in ((losses, "highest"), (-losses, "lowest")):
        at_failed, at_fitted = z.tensor_split([len(failed)])
        edge, _ = upper_tail(at_fitted, 1 - _TAIL, fit.pooled.weights)
        places.append(f"{int((at_failed > edge).sum()) or 'none'} in the {name} {_TAIL:.0%}")
        # Fisher's test: if p is the share of all that lie as high as a failure, −Σ log p is
        # Gamma(k). The ranks are among the scenarios drawn, so focus causes no false alarms.
        p = 1 - torch.searchsorted(z.sort().values, at_failed).double() / len(z)
        is_crowded |= bool(special.gammaincc(len(p), -p.log().sum().item()) < _CHANCE)
    verdict = (
        "they lean to one end more than chance would, so that tail is extrapolated and may be "
        "understated"
        if is_crowded
        else "chance could explain that"
    )
    return f"the fit puts {' and '.join(places)} of the losses (the tails), and {verdict}"


def _predicted(fit: Fit, x: Tensor) -> Tensor:
    """The losses by the fit or, without one, by a plane through the inner averages."""
    if fit.surfaces[0].model is not None:
        return fit.surfaces[0].predict(x)
    centre, inverse_scale = standardizer(fit.pooled.x)
    u = (fit.pooled.x - centre) * inverse_scale
    slopes = torch.linalg.pinv(u.T @ u, hermitian=True) @ (u.T @ fit.pooled.mean)
    return x @ (slopes * inverse_scale)
