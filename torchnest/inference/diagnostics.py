"""Whether the samples support an estimate."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchnest.heads import Exceedance, ExpectedExcess, _Quantile
from torchnest.inference.estimates import outside_domain
from torchnest.models.base import Smoother
from torchnest.models.linalg import standardizer
from torchnest.models.polynomial import Polynomial
from torchnest.result import Diagnostics
from torchnest.samples import Samples

_TAIL_SCENARIOS = 5


def diagnose(samples: Samples, model: Smoother | None) -> Diagnostics:
    y, n = samples.mean, len(samples.mean)
    total = (y - y.mean()).square() * n / max(n - 1, 1)
    signal = noise = r2 = None
    evidence = []
    warnings: tuple[str, ...] = ()
    if model is not None:
        squares = (y - model.loo()).square()
        r2 = (1 - squares.mean() / total.mean()).item() if total.any() else 1.0
        evidence.append(total - squares)
        noise = (squares * samples.counts).mean().item()
    if samples._variance is not None:
        evidence.append(total - samples._variance / samples.counts)
        noise = samples._variance.mean().item()
    if evidence:
        signal = max(evidence[-1].mean().item(), 0.0)
        if n > 1 and total.any() and not any(e.mean() > 2.5 * e.std() / n**0.5 for e in evidence):
            warnings = (
                "the samples show no signal: E[Y|X] cannot be told from a constant, so a measure "
                "of its spread means little; raise the budget, or add controls",
            )
    importance = {} if model is None else _importance(model, samples.names)
    return Diagnostics(signal, noise, r2, importance, warnings)


def _importance(model: Smoother, names: tuple[str, ...] | None) -> dict[str, float]:
    d = model.x.shape[1]
    x = model.x[:: max(1, len(model.x) // 256)]
    _, scale = standardizer(model.x[:: max(1, len(model.x) // 8192)])
    try:
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            (slopes,) = torch.autograd.grad(model._combine(x, model.coefficients).sum(), x)
    except RuntimeError:
        if isinstance(model, Polynomial) and model.features:  # a user's, perhaps in NumPy
            return {}
        raise
    squares = (slopes / scale).where(scale > 0, 0.0).square().mean(0)
    shares = (squares / squares.sum().clamp_min(1e-300)).tolist()
    pairs = zip(names or map(str, range(d)), shares, strict=True)
    return dict(sorted(pairs, key=lambda pair: -pair[1]))


def head_warnings(name: str, head: nn.Module, z: Tensor, n: int) -> list[str]:
    """Doubts about one head, given values of Z and the ``n`` scenarios behind them."""
    if isinstance(head, _Quantile):
        tail = min(head.level, 1 - head.level)
    elif isinstance(head, Exceedance | ExpectedExcess):
        tail = (z >= head.threshold).double().mean().item()
        tail = min(tail, 1 - tail) if isinstance(head, Exceedance) else tail
    elif (outside := outside_domain(head, z).double().mean().item()) > 0.01:
        return [
            f"{name}: eta is not finite at {outside:.0%} of the plausible values of E[Y|X], which "
            "were moved to the edge of its domain; check that E[Y|X] stays inside it"
        ]
    else:
        return []
    if tail * n >= _TAIL_SCENARIOS - 1e-9:
        return []
    return [
        f"{name}: too few scenarios in the tail (about {tail * n:.2g} of {n:,}), so the estimate "
        "and its error are unreliable; use more scenarios, or a less extreme level or threshold"
    ]
