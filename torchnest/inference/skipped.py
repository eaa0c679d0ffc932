"""What a result says of the scenarios that failed to simulate."""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._quantiles import upper_tail
from torchnest.inference.fit import Fit
from torchnest.models.linalg import row_chunks, standardizer

_TAIL = 0.05  # Chosen: the share of the losses that counts as a tail, at each end.
_STDERRS = 3  # Chosen: by which a tail's failures must pass its share of all.


def skipped_warning(fit: Fit, failed: Tensor, first: str) -> str:
    """How many scenarios ``failed``, whether they lay in a tail, and the ``first`` error."""
    if not len(failed):
        return f"a call of the simulator failed, and its scenarios were drawn again: {first}"
    samples = fit.pooled
    at_failed = _predicted(fit, failed)
    at_fitted = _predicted(fit, samples.x)
    places = []
    is_crowded = False
    for side, name in ((1, "highest"), (-1, "lowest")):
        edge, _ = upper_tail(side * at_fitted, 1 - _TAIL, samples.weights)
        count = int((side * at_failed > edge).sum())
        # A focused run draws more than its share of scenarios there, and so has more that fail.
        share = ((side * at_fitted > edge).sum().item() + count) / (len(at_fitted) + len(failed))
        expected = share * len(failed)
        is_crowded |= count > expected + _STDERRS * (expected * (1 - share)) ** 0.5
        places.append(f"{count or 'none'} in the {name} {_TAIL:.0%}")
    verdict = (
        "which is more than chance would, so that tail is extrapolated and may be understated"
        if is_crowded
        else "which chance could explain"
    )
    return (
        f"{len(failed):,} scenario{'s' * (len(failed) > 1)} failed, and the failed samples were "
        f"skipped; the fit puts {' and '.join(places)} of the losses (the tails), {verdict}; "
        f"the first failure was {first}"
    )


def _predicted(fit: Fit, x: Tensor) -> Tensor:
    """By the fit, or without one by a plane through the inner averages."""
    if (model := fit.surfaces[0].model) is not None:
        return model.evaluate(x, model.coefficients)
    samples = fit.pooled
    centre, inverse_scale = standardizer(samples.x)
    u = (samples.x - centre) * inverse_scale
    slopes = torch.linalg.pinv(u.T @ u, hermitian=True) @ (u.T @ samples.mean)
    return torch.cat([(rows - centre) * inverse_scale @ slopes for rows in row_chunks(x, len(u.T))])
