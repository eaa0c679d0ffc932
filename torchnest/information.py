"""The value of information, for health economics and other decision models."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchnest import _random
from torchnest._checks import DataWarning, probability
from torchnest._inputs import as_matrix, label_warnings
from torchnest._threads import one_thread
from torchnest.estimator import NestedEstimator
from torchnest.heads import Mean
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import measure, with_interval
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios
from torchnest.result import Estimate

__all__ = ["evppi"]


class _MeanRegret(Mean):
    value_range = (0.0, math.inf)


def evppi(
    x: Any, net_benefit: Any, *, seed: int | None = None, confidence: float = 0.95
) -> Estimate:
    """The expected value of partial perfect information, E[max_k E[NB_k | X]] − max_k E[NB_k].

    Args:
        x: Draws of the parameters that could be learnt, ``(n, d)`` or ``(n,)``.
        net_benefit: Each decision's net benefit, ``(n, decisions)``, from the same draws of all
            the parameters.
        seed: Fixes the result. None draws a new one.
        confidence: Of the interval.

    Example:
        >>> x, noise = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
        >>> net_benefit = torch.stack([torch.zeros(4000), x + noise], 1)
        >>> round(evppi(x, net_benefit, seed=0).value, 1)  # E[max(X, 0)] = 0.399
        0.4
    """
    seed = _random.resolve(seed)
    confidence = probability("confidence", confidence)
    for doubt in label_warnings(x, net_benefit=net_benefit):
        warnings.warn(doubt, DataWarning, stacklevel=2)
    x = as_matrix("x", x)
    benefit = as_matrix("net_benefit", net_benefit, x.device).detach()
    if benefit.shape[1] < 2 or len(benefit) != len(x):
        raise ValueError(
            f"net_benefit must have shape ({len(x)}, decisions), a row for each row of x and at "
            f"least two decisions; got {tuple(benefit.shape)}"
        )

    # Gains over the best decision cancel the noise that all decisions share.
    best = int(benefit.mean(0).argmax())
    differences = (benefit - benefit[:, best, None]).unbind(1)
    gains = [gain for gain in differences if gain.max() > gain.min()]  # a constant one never wins
    if not gains:
        return Estimate(0.0, 0.0, (0.0, 0.0))
    # One seed gives each fit the same rows and random signs, so their draws are joint.
    estimator = NestedEstimator({"mean": Mean()}, seed=seed)
    fits = [estimator.fit(x, gain).internal_fit() for gain in gains]
    # Shuffled, since equal scenarios borrow their residuals in the order that they come in.
    order = _random.Stream(seed, "scenarios", x.device).permutation(len(x))
    head = _MeanRegret()
    with one_thread():
        paired = _decisions([fit.paired(fit.surfaces[0], Scenarios(x[order])) for fit in fits])
        perturbed = _decisions([fit.perturbed(fit.surfaces[0], Scenarios(x)) for fit in fits])
        found = measure({"evppi": head}, paired, perturbed, seed)["evppi"]
    # To first order the error is that of the gains which the fitted decisions realise.
    realised = _realised_gains(fits, gains)
    realised_error = realised.std().item() / len(realised) ** 0.5
    estimate = with_interval(found.value, max(found.stderr, realised_error), confidence, head)

    # The best of several fits gains on noise alone, but decisions made without a draw cannot.
    proven = with_interval(realised.mean().item(), realised_error, confidence, Mean())
    if proven.interval[0] > 0:
        return estimate
    warnings.warn(
        "the EVPPI cannot be told from 0: decisions made on the fit gain no more than chance "
        "would, so its value may be all noise; use more draws",
        DataWarning,
        stacklevel=2,
    )
    return replace(estimate, interval=(0.0, estimate.interval[1]))


def _realised_gains(fits: Sequence[Fit], gains: Sequence[Tensor]) -> Tensor:
    """Each draw's gain under the decision that the other draws favour for it."""
    predicted = []
    for fit in fits:
        model = fit.surfaces[0].fitted()
        prediction = model.loo().new_empty(len(gains[0]))
        if fit.copies is not None:  # the rows that were merged have no prediction of their own
            prediction = model.evaluate(fit.samples.x, model.coefficients)
        predicted.append(prediction.index_copy(0, fit.order, model.loo()))
    zero = torch.zeros_like(gains[0])
    decided = torch.stack([zero, *predicted]).argmax(0, keepdim=True)
    return torch.stack([zero, *gains]).gather(0, decided)[0]


def _decisions(gains: Sequence[Draws | None]) -> Draws:
    """Draws with an output for each decision. The first is the best one, whose gain is 0."""
    outputs = [draws.z for draws in gains if draws is not None]
    z = torch.cat([torch.zeros_like(outputs[0]), *outputs], -2)
    return Draws(z, weights=None, random=True, combine=_regret)


def _regret(z: Tensor) -> Tensor:
    """max_k z_k − z_b: what the best decision in a scenario gains on b, the best one overall."""
    overall = z.mean(-1).argmax(-1)[..., None, None]
    return z.amax(-2) - z.take_along_dim(overall, -2)[..., 0, :]
