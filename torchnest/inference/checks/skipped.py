"""What a result says of the scenarios that failed to simulate."""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from torchnest._data.quantiles import upper_tail
from torchnest.inference.fit import Fit
from torchnest.models.linalg import by_rows, standardizer

_TAIL = 0.05  # Chosen: the share of the losses that counts as a tail, at each end.
_CHANCE = 1e-3  # Chosen: of saying that failures crowd a tail, when they fall anywhere.


def skipped_warning(fit: Fit, failed: Tensor, by_chance: int, first: str) -> str:
    """The warning of a run that skipped failures.

    Args:
        fit: That of the other samples.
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
    samples = fit.pooled
    at_failed = _predicted(fit, failed)
    at_fitted = _predicted(fit, samples.x)
    places = []
    is_crowded = False
    for side, name in ((1, "highest"), (-1, "lowest")):
        edge, _ = upper_tail(side * at_fitted, 1 - _TAIL, samples.weights)
        places.append(f"{int((side * at_failed > edge).sum()) or 'none'} in the {name} {_TAIL:.0%}")
        is_crowded |= _are_high(side * at_failed, side * at_fitted)
    verdict = (
        "they lean to one end more than chance would, so that tail is extrapolated and may be "
        "understated"
        if is_crowded
        else "chance could explain that"
    )
    return f"the fit puts {' and '.join(places)} of the losses (the tails), and {verdict}"


def _are_high(some: Tensor, others: Tensor) -> bool:
    """Fisher's test: with p the share of all that lie as high as each, −Σ log p is Gamma(k).

    The ranks are among the scenarios that were drawn, so a focused run has no more false alarms.
    """
    ordered = torch.cat([some, others]).sort().values
    shares = 1 - torch.searchsorted(ordered, some).double() / len(ordered)
    return bool(special.gammaincc(len(some), -shares.log().sum().item()) < _CHANCE)


def _predicted(fit: Fit, x: Tensor) -> Tensor:
    """By the fit, or without one by a plane through the inner averages."""
    if (model := fit.surfaces[0].model) is not None:
        return model.evaluate(x, model.coefficients)
    samples = fit.pooled
    centre, inverse_scale = standardizer(samples.x)
    u = (samples.x - centre) * inverse_scale
    slopes = torch.linalg.pinv(u.T @ u, hermitian=True) @ (u.T @ samples.mean)
    return by_rows(lambda rows: (rows - centre) * inverse_scale @ slopes, x, width=len(slopes))
