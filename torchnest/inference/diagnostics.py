"""How much of the samples is signal, and which inputs carry it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._data.categories import by_column
from torchnest._data.weights import probabilities
from torchnest._head import Heads
from torchnest._runtime.display import number
from torchnest.inference.fit import is_mean
from torchnest.models.base import Smoother
from torchnest.models.linalg import TINY, standardizer
from torchnest.models.polynomial import Polynomial
from torchnest.result import Diagnostics
from torchnest.samples import Averages, Samples, select

# Var E[Y | X] draws a warning if neither estimate of it is this many standard errors above 0.
_REPLICATE_STDERRS = 2.5  # Chosen.
_PREDICTED_STDERRS = 1.25  # Calibrated (study.py calibration): most flat f stay below it.
_BOUND_STDERRS = 2  # Derived: the warning gives the upper end of a 95% interval.

# Cost: the rows behind an input's mean slope, and behind its standard deviation.
_SLOPE_ROWS = 256
_SCALE_ROWS = 8192


def diagnose(
    samples: Samples, order: Tensor, rows: Averages, model: Smoother | None, heads: Heads
) -> Diagnostics:
    """How the variance of the averages splits into signal and noise.

        Var ȳ = Var f + noise / m

    Replicates measure the noise. Without them, it is taken to be all that the leave-one-out
    predictions miss.

    Args:
        samples: The pooled samples.
        order: The rows of the samples that were fitted.
        rows: The averages of those rows, less any controls.
        model: Their fit, or None.
        heads: A lack of signal draws a warning unless these are all means, which need none.
    """
    n = len(rows.y)
    ratios = None if samples.likelihood_ratios is None else samples.likelihood_ratios[order]
    # Rows count by their likelihood ratios after a focused run, and by any known precisions.
    precision = 1.0 if samples.stderr is None else rows.counts
    shares = probabilities(rows.y, ratios if samples.stderr is None else rows.counts)
    total = (rows.y - shares @ rows.y).square() * n / max(n - 1, 1)
    signal = noise = r2 = None
    terms = None  # their mean estimates Var f
    has_signal = False
    if model is not None:
        squares = (rows.y - model.loo()).square()
        r2 = (1 - (shares @ squares) / (shares @ total)).item() if total.any() else 1.0
        noise = (shares @ (squares * rows.counts)).item()
        terms = total - squares
        has_signal = is_plainly_positive(terms * precision, _PREDICTED_STDERRS)
    if rows.variance is not None:
        terms = total.addcdiv(rows.variance, rows.counts, value=-1)
        has_signal |= is_plainly_positive(terms * precision, _REPLICATE_STDERRS)
        known = samples.stderr
        noise = (shares @ rows.variance if known is None else known.square().mean()).item()

    warnings: tuple[str, ...] = ()
    if terms is not None:
        signal = max((shares @ terms).item(), 0.0)
        is_flat = n > 1 and total.any() and not has_signal
        if is_flat and not all(is_mean(head, rows.y) for head in heads.values()):
            # Without replicates, all of Var ȳ could be a signal that the fit cannot find.
            margin = _BOUND_STDERRS * (shares * (terms - shares @ terms)).norm().item()
            most = (shares @ total).item() if rows.variance is None else signal + margin
            warnings = (
                "the samples show no signal: E[Y|X] cannot be told from a constant, so a measure "
                "of its spread means little; its standard deviation could be anything up to about "
                f"{number(most**0.5, 2)}; raise the budget, or add controls",
            )
    importance = {} if model is None else _importance(model, rows.names, shares)
    importance = by_column(importance, samples.categories)
    removed = None if samples.controls is None else _removed(select(samples, order), rows, model)
    return Diagnostics(signal, noise, r2, importance, warnings, removed)


def _removed(samples: Samples, rows: Averages, model: Smoother | None) -> float | None:
    """The share of the noise's variance that controls took out of the samples that were drawn."""
    raw = Averages.of(samples)
    if raw.variance is not None and rows.variance is not None:
        before, after = raw.variance.mean(), rows.variance.mean()
    elif model is not None:
        before, after = ((each.y - model.loo()).square().mean() for each in (raw, rows))
    else:
        return None
    return max(1 - (after / before).item(), 0.0) if before else 0.0


def is_plainly_positive(terms: Tensor, stderrs: float) -> bool:
    """Whether the mean of the ``terms`` lies more than so many standard errors above 0."""
    terms = terms / terms.abs().max().clamp_min(TINY)  # so that their squares cannot overflow
    return bool(terms.mean() > stderrs * terms.std() / len(terms) ** 0.5)


def _importance(
    model: Smoother, names: tuple[str, ...] | None, weights: Tensor
) -> dict[str, float]:
    """Each input's share of Σ_j Var(X_j) · E[(∂f̂/∂x_j)²]."""
    n, d = model.x.shape
    rows = slice(None, None, max(1, n // _SLOPE_ROWS))
    _, scale = standardizer(model.x[:: max(1, n // _SCALE_ROWS)])
    try:
        with torch.enable_grad():
            x = model.x[rows].clone().requires_grad_()
            (slopes,) = torch.autograd.grad(model.evaluate(x, model.coefficients).sum(), x)
    except RuntimeError:
        if isinstance(model, Polynomial) and model.features:  # a user's, perhaps in NumPy
            return {}
        raise
    squares = weights[rows] @ (slopes / scale).where(scale > 0, 0.0).square()
    shares = (squares / squares.sum().clamp_min(TINY)).tolist()
    return dict(zip(names or map(str, range(d)), shares, strict=True))
