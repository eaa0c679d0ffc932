"""Whether the samples support an estimate."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import fmean

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest.inference.draws import Draws
from torchnest.models.base import Smoother
from torchnest.models.linalg import TINY, standardizer
from torchnest.models.polynomial import Polynomial
from torchnest.result import Diagnostics
from torchnest.samples import Averages, Samples

# Chosen: when each warning is given.
_SIGNAL_STDERRS = 2.5  # the variance of E[Y | X] is within this many standard errors of 0
_TAIL_SCENARIOS = 5  # a tail holds fewer scenarios than this
_STRAY_SHARE = 0.01  # more of the draws than this lie outside a head's domain
_CONTROL_STDERRS = 5  # a control's mean is this many standard errors from 0,
_CONTROL_SAMPLES = 30  # with enough samples for that mean to be about normal

# Cost: how much is looked at, and shown.
_SLOPE_ROWS = 256
_SCALE_ROWS = 8192
_DRAWS = 8
_CONTROLS_NAMED = 5

_ROUNDING = 1e-9  # so that 5 scenarios count as 5


def diagnose(rows: Averages, model: Smoother | None) -> Diagnostics:
    """How the variance of the averages splits into signal and noise.

    Var ȳ = Var f + noise / m. Replicates measure the noise. Without them it is taken to be all
    that the leave-one-out predictions miss.
    """
    n = len(rows.y)
    total = (rows.y - rows.y.mean()).square() * n / max(n - 1, 1)
    signal = noise = r2 = None
    signals = []  # each an estimate of Var f, as the mean of one term for each row
    if model is not None:
        squares = (rows.y - model.loo()).square()
        r2 = (1 - squares.mean() / total.mean()).item() if total.any() else 1.0
        signals.append(total - squares)
        noise = (squares * rows.counts).mean().item()
    if rows.variance is not None:
        signals.append(total - rows.variance / rows.counts)
        noise = rows.variance.mean().item()

    warnings: tuple[str, ...] = ()
    if signals:
        signal = max(signals[-1].mean().item(), 0.0)
        if n > 1 and total.any() and not any(map(_is_plainly_positive, signals)):
            warnings = (
                "the samples show no signal: E[Y|X] cannot be told from a constant, so a measure "
                "of its spread means little; raise the budget, or add controls",
            )
    importance = {} if model is None else _importance(model, rows.names)
    return Diagnostics(signal, noise, r2, importance, warnings)


def _is_plainly_positive(terms: Tensor) -> bool:
    return bool(terms.mean() > _SIGNAL_STDERRS * terms.std() / len(terms) ** 0.5)


def _importance(model: Smoother, names: tuple[str, ...] | None) -> dict[str, float]:
    """Each input's share of Σ_j Var(X_j) · E[(∂f̂/∂x_j)²], largest first."""
    n, d = model.x.shape
    x = model.x[:: max(1, n // _SLOPE_ROWS)]
    _, scale = standardizer(model.x[:: max(1, n // _SCALE_ROWS)])
    try:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            (slopes,) = torch.autograd.grad(model.evaluate(x, model.coefficients).sum(), x)
    except RuntimeError:
        if isinstance(model, Polynomial) and model.features:  # a user's, perhaps in NumPy
            return {}
        raise
    squares = (slopes / scale).where(scale > 0, 0.0).square().mean(0)
    shares = (squares / squares.sum().clamp_min(TINY)).tolist()
    pairs = zip(names or map(str, range(d)), shares, strict=True)
    return dict(sorted(pairs, key=lambda pair: -pair[1]))


def control_warnings(samples: Samples) -> Iterator[str]:
    """A message if the mean of any control is plainly not zero."""
    count = samples.counts.sum()
    if samples.controls is None or count < _CONTROL_SAMPLES:
        return
    mean = samples.controls.sum((0, 1)) / count
    mean_square = torch.linalg.vector_norm(samples.controls, dim=(0, 1)).square() / count
    stderr = ((mean_square - mean.square()).clamp_min(0) / count).sqrt()
    if off := (mean.abs() > _CONTROL_STDERRS * stderr).nonzero()[:, 0].tolist():
        yield (
            f"the mean of control {', '.join(map(str, off[:_CONTROLS_NAMED]))} (counting from 0) "
            f"is not zero: it is {mean[off[0]]:.3g}, over {_CONTROL_STDERRS} standard errors "
            "away, which biases the estimates; subtract its exact mean given x, or leave it out"
        )


def head_warnings(heads: Heads, paired: Draws, n: int) -> Iterator[str]:
    """A message for each head whose domain the draws leave, or whose tail has few of n rows."""
    z = paired.loss[0, :_DRAWS]
    for name, head in heads.items():
        if (share := head.outside_domain(z).double().mean().item()) > _STRAY_SHARE:
            what = "eta is not finite" if head.is_average else "the head is not defined"
            yield (
                f"{name}: {what} at {share:.0%} of the plausible values of E[Y|X], which were "
                "moved to the edge of its domain; check that E[Y|X] stays inside it"
            )
        tails = [head.deciding_tail(draw, None) for draw in z]
        known = [float(tail) for tail in tails if tail is not None]
        if known and (in_tail := n * fmean(known)) < _TAIL_SCENARIOS - _ROUNDING:
            yield (
                f"{name}: too few scenarios in the tail (about {in_tail:.2g} of {n:,}), so the "
                "estimate and its error are unreliable; use more scenarios, or a less extreme "
                "level or threshold"
            )
