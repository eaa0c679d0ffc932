"""Each part's contribution to a head θ of the total loss, with its error bar.

The total is estimated as if it had no parts. Its draws Z give each scenario j a mass g_j
(``euler.py``), and each part k has a quick fit h_k, its proxy (``proxies.py``). The sums
c_k = Σ_j g_j h_k(x_j) do not quite add up to θ. They are reconciled by generalised least squares,
for the covariance Σ of their errors, so that the least well known part takes most of the gap:

    C_k = c_k + γ_k (θ − Σ_l c_l),    γ = Σ1 / 1ᵀΣ1.

Where nearby residuals show that a proxy is plainly off, they correct it (``misfit.py``). The
variance of C_k is the sum of four:

    from the proxies    the diagonal of Σ − γγᵀ 1ᵀΣ1, which is what remains once θ is known
    from the total      the variance over the perturbed draws of Z, which move θ and g together
    from the scenarios  the variance over random weights of the scenarios
    from the spread     that of the part's share in the variation of Z that no fit captures

A part also takes its share of any further error that the total has, such as a method's bias.
"""

from __future__ import annotations

import time
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchnest._data.weights import probabilities
from torchnest._head import Heads
from torchnest._runtime.seeding import Stream
from torchnest._runtime.threads import one_thread
from torchnest.auto import constants
from torchnest.auto.posterior.surface import Posterior
from torchnest.inference.draws import Draws, draws_for
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios
from torchnest.models.linalg import TINY
from torchnest.parts.euler import Ranked, has_contributions
from torchnest.parts.misfit import local_error
from torchnest.parts.proxies import Proxies
from torchnest.result import Estimate, EstimateInParts, Result, noted
from torchnest.samples import filled_cells

_DRAWS = 96  # Derived: each error is then good to 1 / √(2 · 96), about 7%.
_KEPT_SCENARIOS = 2**12  # Cost: about so many scenarios stand for all in the errors.
_MOST_SCENARIOS = 2**20  # Cost: the most fresh scenarios behind the shares.
_SHARE_PRIOR = 0.5  # Chosen: how far a part's share of the spread may be from that of the noise.
_NEIGHBOUR_ERROR = 0.5  # Chosen: the share by which a correction from nearby rows may be off.
# Calibrated (study.py parts): what the fits miss is shared out as if it were normal, which may be
# off by this share of it.
_SHAPE_ERROR = 0.15
_ROUNDING = 1e-9  # A share of the parts' variances, so that γ is defined if their errors cancel.


class _Split(NamedTuple):
    """The total loss and its parts in each scenario.

    Attributes:
        z: Draws of the total, by which the scenarios are ranked, ``(draws, scenarios)``.
        parts: The fitted loss of each part, ``(scenarios, parts)``.
        spread: What ``z`` has beyond the fits, in the same shape.
        perturbed: The perturbed draws of the total at the kept scenarios, or None.
        tilt: The mean and the variance of each part's further share of the spread, ``(2, parts)``.
        errors: For each head, ``(3, parts)``: γ, a correction of each proxy's sum, and the variance
            that the proxies leave.
    """

    z: Tensor
    parts: Tensor
    spread: Tensor
    perturbed: Tensor | None
    tilt: Tensor
    errors: list[Tensor]


@one_thread()
@torch.no_grad()
def with_contributions(result: Result, fit: Fit, heads: Heads, scenarios: Scenarios) -> Result:
    """The ``result``, with each part's contribution added to the estimates that can be shared out.

    The result must have come from this fit, these heads and these scenarios. It is returned as it
    is if the loss was not given in parts.
    """
    if fit.given.parts is None:
        return result
    started = time.perf_counter()
    if scenarios.first is not None and scenarios.more is not None:
        # Sobol points that are aligned with the total do less for its parts, which so take more.
        most = max(_MOST_SCENARIOS // len(scenarios.first), 1)
        blocks = max(scenarios.most_blocks(result.spent), result.scenarios // len(scenarios.first))
        scenarios = replace(scenarios, blocks=range(min(blocks, most)))
    estimates = dict(result.estimates)
    additive = {name: head for name, head in heads.items() if has_contributions(head)}
    for draws in draws_for(fit, additive, scenarios):
        for name, shares in _contributions(draws, result).items():
            total, parts = result[name], dict(zip(fit.given.parts, shares, strict=True))
            estimates[name] = EstimateInParts(total.value, total.stderr, total.interval, parts)
    times = result.times | {"parts": time.perf_counter() - started}
    if len(additive) < len(heads):
        note = "Only the mean, VaR, CVaR and excess are shared out among the parts."
        result = noted(result, note)
    return replace(result, estimates=estimates, times=times)


def _contributions(draws: Draws, result: Result) -> dict[str, list[Estimate]]:
    """The contributions to each head of the ``draws``, whose totals are in the ``result``."""
    stream = Stream(draws.fit.seed, "parts", draws.paired.device)
    weights = probabilities(draws.paired, draws.weights)
    kept, chances = _tail_sample(draws.paired[0, 0], weights, stream)
    kept_weights = weights[kept] / chances
    has_model = draws.surface.model is not None
    split = _by_proxies(draws, kept, kept_weights) if has_model else _by_averages(draws)

    # The errors come from draws over the kept scenarios: perturbed ones, and ones with random
    # weights. Such a weight varies as the total of the 1 / chance scenarios it stands for would.
    varied = [] if split.perturbed is None else [(split.perturbed, kept_weights)]
    if draws.scenarios.fitted_rows is None:  # a fixed table has no outer error
        normals = stream.normal(_DRAWS, len(kept))
        if draws.clusters is not None:  # the scenarios of a cluster rise and fall together
            normals = stream.normal(_DRAWS, int(draws.clusters.max()) + 1)[:, draws.clusters[kept]]
        factors = (normals * chances.log1p().sqrt() - chances.log1p() / 2).exp()
        varied.append((split.z[:1, kept], kept_weights * factors))
    sources = [(z, Ranked.of(z, their_weights)) for z, their_weights in varied]
    ranked = Ranked.of(split.z, weights)

    contributions = {}
    for (name, head), errors in zip(draws.heads.items(), split.errors, strict=True):
        total, (gamma, correction, variance) = result[name], errors
        g = ranked.masses(head)
        missed = (g * split.spread).sum(1).mean()
        values = g.mean(0) @ split.parts + correction + missed * split.tilt[0]
        values += gamma * (draws.values[name] - values.sum())
        variance = variance + missed.square() * split.tilt[1]
        with_total = torch.zeros_like(variance)  # each part's covariance with the total
        for z, its_ranks in sources:
            g = its_ranks.masses(head)
            sums = g @ split.parts[kept]
            sums += gamma * ((g * z).sum(1) - sums.sum(1))[:, None]
            sums -= sums.mean(0)
            variance += sums.square().mean(0)
            with_total += sums.sum(1) @ sums / _DRAWS
        # The parts follow the total by these slopes. So they share out what other scenarios do to
        # its value, and whatever error it has beyond those above.
        slopes = with_total / with_total.sum().clamp_min(TINY)
        values += slopes * (total.value - draws.values[name])
        beyond = (total.stderr**2 - with_total.sum()).clamp_min(0)
        variance += beyond * slopes.abs().maximum(gamma.abs()).square()
        figures = torch.stack([values, variance.sqrt(), slopes], 1).tolist()
        contributions[name] = [_estimate(each, total, result.confidence) for each in figures]
    return contributions


def _averages(fit: Fit, factor: Tensor | float = 1.0) -> Tensor:
    """The mean of each part's samples times a ``factor``, in the surfaces' rows, ``(n, parts)``."""
    sums = torch.stack([(y * factor).sum(1) for y in (fit.pooled.parts or {}).values()], 1)
    return (sums / fit.pooled.counts[:, None])[fit.order]


def _by_averages(draws: Draws) -> _Split:
    """Split the total by the parts' inner averages, for a method that fits no model.

    The averages have no bias, and the outer error holds their noise. They fail to add up to the
    total only by what controls took off it, so a part's γ is the slope of its averages on that.
    """
    averages = _averages(draws.fit)
    removed = averages.sum(1) - draws.surface.y
    slopes = removed @ (averages - averages.mean(0)) / (removed @ removed).clamp_min(TINY)
    slopes *= removed.norm() > _ROUNDING * averages.norm()
    deviations = averages.std(0) + TINY  # a part that is fixed takes none of the rest
    errors = slopes.new_zeros(3, len(slopes))
    errors[0] = slopes + (1 - slopes.sum()) * deviations / deviations.sum()
    z = draws.paired[0]
    return _Split(z, averages[draws.rows], 0 * z, None, errors[1:], [errors] * len(draws.heads))


def _by_proxies(draws: Draws, kept: Tensor, kept_weights: Tensor) -> _Split:
    """Split the total by a proxy of each part, for a method that fits a model."""
    fit, surface, model = draws.fit, draws.surface, draws.surface.fitted()
    averages = _averages(fit)
    proxies = Proxies(model, averages, fit.pooled.counts[fit.order], fit.clusters)
    is_fitted = draws.scenarios.first is None
    blocks = []
    for k, x in enumerate([model.x[draws.rows]] if is_fitted else draws.scenarios):
        f = model.loo()[draws.rows] if is_fitted else surface.predict(x)
        blocks.append((f, proxies(x, f), x[kept[kept // len(x) == k] % len(x)]))
    prediction, parts, x = map(torch.cat, zip(*blocks, strict=True))
    rows = torch.arange(len(model.x), device=x.device)[draws.rows][kept] if is_fitted else None

    z = centre = draws.paired.flatten(0, 1)
    perturbed = None
    if isinstance(surface, Posterior):
        # A curved part with little noise can be fitted better than a noisy total is. The total then
        # moves towards the sum of the proxies, as far as leave-one-out predictions bear that out.
        first = slice(constants.TUNING_ROWS)
        held_out = model.loo()[first] + surface.calibration(model.loo()[first])
        gain = (averages - proxies.residuals)[first].sum(1) - held_out
        step = (gain @ (model.y[first] - held_out) / (gain @ gain).clamp_min(TINY)).clamp(0, 1)
        centre = (prediction + surface.calibration(prediction))[None]
        shift = step * (parts.sum(1) - centre[0])
        spread = z - centre
        spread *= (1 - shift.square().mean() / spread.square().mean().clamp_min(TINY)).relu().sqrt()
        centre = centre + shift
        z = centre + spread
        places = torch.arange(len(x), device=x.device) if rows is None else rows
        perturbed = surface.perturbed(None if is_fitted else x, places, _DRAWS) + shift[kept]

    # These masses are taken without the spread, which holds the rows' own noise.
    smooth = Ranked.of(centre[:1, kept], kept_weights)
    masses = torch.cat([smooth.masses(head) for head in draws.heads.values()])
    errors = _proxy_errors(proxies, x, prediction[kept], masses, rows)
    spread = z - centre
    return _Split(z, parts, spread, perturbed, _tilt(fit, proxies.residuals, spread), errors)


def _tail_sample(z: Tensor, shares: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
    """The scenarios to keep for the errors, and the chance that each had. Tails are favoured."""
    chances = (shares > 0).double()
    if len(z) > _KEPT_SCENARIOS:
        order = z.argsort()
        own = shares[order]
        reached = own.cumsum(0)
        mass = own / reached.minimum(1 - reached + own).maximum(own).clamp_min(TINY)
        chances[order] = (mass * _KEPT_SCENARIOS / mass.sum()).clamp_max(1)
    (kept,) = (stream.levels(len(z)) < chances).nonzero(as_tuple=True)
    return kept, chances[kept]


def _proxy_errors(
    proxies: Proxies, x: Tensor, prediction: Tensor, masses: Tensor, own_rows: Tensor | None
) -> list[Tensor]:
    """The ``errors`` of a split, for each row g of ``masses``. Fitted x have their ``own_rows``."""
    rows = proxies.nearest(x) if own_rows is None else own_rows
    errors = []
    for g, covariance in zip(masses, proxies.covariance(x, prediction, masses), strict=True):
        with_sum = covariance.sum(1) + _ROUNDING * covariance.diagonal() + TINY
        gamma = with_sum / with_sum.sum()
        residuals = proxies.residuals - gamma * proxies.residuals.sum(1, keepdim=True)
        correction, variance = local_error(residuals, rows, g)
        if own_rows is None:
            variance += (_NEIGHBOUR_ERROR * correction).square()
        variance += (covariance.diagonal() - gamma * with_sum).clamp_min(0)
        errors.append(torch.stack([gamma, correction, variance + (gamma * correction.sum()) ** 2]))
    return errors


def _tilt(fit: Fit, residuals: Tensor, spread: Tensor) -> Tensor:
    """How far each part's share of the ``spread`` is from its share of the proxies' residuals r_k.

    Replicates measure it, as Cov(r_k, Σ_l r_l) less the same covariance of the noise. That is
    weighed against a normal prior about 0.

    Returns:
        The posterior mean and variance, ``(2, parts)``.
    """
    if residuals.shape[1] == 1:  # a single part has all of it
        return residuals.new_zeros(2, 1)
    squares = residuals.square().mean(0)
    prior = _SHARE_PRIOR**2 * squares / squares.sum().clamp_min(TINY)
    largest = squares / spread.square().mean().clamp_min(TINY)  # by Cauchy and Schwarz
    mean, variance = torch.zeros_like(prior), prior.maximum(prior.mean()).minimum(largest)

    samples, counts = fit.pooled, fit.pooled.counts[fit.order]
    noise = (samples.y - samples.mean[:, None]) * filled_cells(samples.counts, samples.y.shape[1])
    products = residuals * residuals.sum(1, keepdim=True)
    missed = (products - _averages(fit, noise) / (counts[:, None] - 1))[counts > 1]
    if len(missed) >= constants.LEAST_ROWS and (size := missed.sum(1).mean()) > 0:
        shares = products.sum(0) / products.sum().clamp_min(TINY)
        terms = (missed - shares * missed.sum(1, keepdim=True)) / size
        trust = variance / (variance + terms.var(0) / len(terms)).clamp_min(TINY)
        mean, variance = trust * terms.mean(0), (1 - trust) * variance
    sizes = _averages(fit).std(0)
    return torch.stack([mean, variance + (_SHAPE_ERROR * sizes / sizes.max().clamp_min(TINY)) ** 2])


def _estimate(figures: list[float], total: Estimate, confidence: float) -> Estimate:
    """A part's estimate, from its value, its standard error and its slope on the ``total``.

    The interval has the shape of the total's, or its mirror image for a part that hedges.
    """
    value, stderr, slope = figures
    least = NormalDist().inv_cdf((1 + confidence) / 2)
    arms = [max(abs(end - total.value) / (total.stderr or 1), least) for end in total.interval]
    below, above = arms if slope >= 0 else reversed(arms)
    return Estimate(value, stderr, (value - below * stderr, value + above * stderr))
