"""Each part's contribution to a head θ of the total, with its error bar.

The total is estimated as if it had no parts. Its draws Z give each scenario a mass g (``euler``),
and each part has a fit h_k (``proxies``). The sums c_k = Σ_j g_j h_k(x_j) do not quite add up to θ,
so they are reconciled by generalised least squares, for the covariance Σ of their errors:

    C_k = c_k + γ_k (θ − Σ_l c_l),    γ = Σ1 / 1ᵀΣ1.

The part that is least well known takes most of the gap. Where the residuals near the scenarios show
that a fit is plainly off there, they correct it (``misfit``). Four errors add in squares:

    the proxies'    the diagonal of Σ − γγᵀ 1ᵀΣ1, which is all that θ's own error leaves of them
    the total's     the variance of C_k over the perturbed draws of Z, which move θ and g together
    the outer one   its variance over random weights of the scenarios
    the spread's    that of the part's share in what the fits miss of Z

A part also takes its share of any error that the total has beyond these, such as a method's bias.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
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
from torchnest.inference.estimates import point_estimate
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios
from torchnest.inference.surface import Surface
from torchnest.models.linalg import TINY
from torchnest.parts.euler import Ranked, has_contributions
from torchnest.parts.misfit import local_error
from torchnest.parts.proxies import Proxies
from torchnest.result import Estimate, EstimateInParts, Result, noted
from torchnest.samples import filled_cells

_DRAWS = 96  # Derived: each error is then good to 1 / √(2 · 96), about 7%.
_KEPT_SCENARIOS = 2**12  # Cost: about as many stand for all in the errors.
_SHARE_PRIOR = 0.5  # Chosen: how far a part's share of the spread may be from that of the noise.
_NEIGHBOUR_ERROR = 0.5  # Chosen: the share by which a correction from nearby rows may be off.
# Calibrated (study.py parts): what the fits miss is shared out as if it were normal, which may be
# off by this share of it.
_SHAPE_ERROR = 0.15
_ROUNDING = 1e-9  # of the parts' variances, so that γ is defined where their errors cancel


@one_thread()
@torch.no_grad()
def with_contributions(result: Result, fit: Fit, heads: Heads, scenarios: Scenarios) -> Result:
    """The ``result`` of the other arguments, with the contributions of any parts."""
    if fit.given.parts is None:
        return result
    started = time.perf_counter()
    if scenarios.first is not None:  # one batch gives the shares, and all of them gave the total
        scenarios, *_ = scenarios.batches(result.scenarios // len(scenarios.first))
    estimates = dict(result.estimates)
    additive = {name: head for name, head in heads.items() if has_contributions(head)}
    for surface, group in fit.groups(additive, scenarios):
        for name, found in _allocate(fit, surface, group, scenarios, result).items():
            total = result[name]
            parts = dict(zip(fit.given.parts, found, strict=True))
            estimates[name] = EstimateInParts(total.value, total.stderr, total.interval, parts)
    if len(additive) < len(heads):
        result = noted(
            result, "Only the mean, VaR, CVaR and excess are shared out among the parts."
        )
    times = result.times | {"parts": time.perf_counter() - started}
    return replace(result, estimates=estimates, times=times)


@dataclass(frozen=True, eq=False)
class _Losses:
    """What is known of the total and its parts, over all scenarios and over those that are kept."""

    z: Tensor  # (draws, scenarios), by which the scenarios are ranked
    parts: Tensor  # (scenarios, parts)
    spread: Tensor  # what z has beyond the fits
    perturbed: Tensor | None = None  # (draws, kept)


class _ProxyError(NamedTuple):
    """For one head, each ``(parts,)``."""

    gamma: Tensor
    correction: Tensor
    variance: Tensor  # what is left once the sum is known


def _allocate(
    fit: Fit, surface: Surface, heads: Heads, scenarios: Scenarios, result: Result
) -> dict[str, list[Estimate]]:
    stream = Stream(fit.seed, "parts", fit.order.device)
    paired = fit.paired(surface, scenarios)
    z = paired.loss.flatten(0, 1)
    weights = probabilities(z, paired.weights)
    kept, chances = _tail_sample(z[0], weights, stream)
    kept_weights = weights[kept] / chances

    averages, with_noise = _by_part(fit)
    # A row that stands for copies of itself is repeated in the draws.
    rows = torch.arange(len(averages), device=averages.device)
    if scenarios.first is None and fit.copies is not None and len(rows) < z.shape[1]:
        rows = rows.repeat_interleave(fit.copies)
    if surface.model is None:
        losses = _Losses(z, averages[rows], torch.zeros_like(z))
        gamma = _shares_of_controls(averages, surface.y)
        # The averages have no bias, and their noise is in the outer error.
        zero = torch.zeros_like(gamma)
        errors = [_ProxyError(gamma, zero, zero)] * len(heads)
        tilt = tilt_variance = zero
    else:
        counts = fit.pooled.counts[fit.order]
        proxies = Proxies(surface.model, averages, counts, fit.clusters)
        losses, x, prediction = _losses(surface, proxies, averages, z, scenarios, rows, kept)
        own_rows = rows[kept] if scenarios.first is None else None
        # Ranked without the spread, which holds the rows' own noise.
        smooth = Ranked.of((losses.z - losses.spread)[:1, kept], kept_weights)
        masses = torch.cat([smooth.masses(head) for head in heads.values()])
        errors = _proxy_errors(proxies, x, prediction, masses, own_rows)
        tilt, tilt_variance = _tilt(proxies.residuals, with_noise, counts, losses.spread)

    # Random weights with the variance of those of the 1 / chance scenarios that each stands for.
    log_variance = chances.log1p()
    factors = (stream.normal(_DRAWS, len(kept)) * log_variance.sqrt() - log_variance / 2).exp()
    if paired.clusters is not None:  # whose scenarios rise and fall together
        together = stream.normal(_DRAWS, int(paired.clusters.max()) + 1)[:, paired.clusters[kept]]
        factors = (together * log_variance.sqrt() - log_variance / 2).exp()
    varied = [] if losses.perturbed is None else [(losses.perturbed, kept_weights)]
    if scenarios.fitted_rows is None:
        varied.append((losses.z[:1, kept], kept_weights * factors))
    sources = [(each, Ranked.of(each, their_weights)) for each, their_weights in varied]
    ranked = Ranked.of(losses.z, weights)
    sizes = averages.std(0) / averages.std(0).max().clamp_min(TINY) * (averages.shape[1] > 1)

    found = {}
    for (name, head), (gamma, correction, variance) in zip(heads.items(), errors, strict=True):
        total = result[name]
        g = ranked.masses(head)
        missed = (g * losses.spread).sum(1).mean()
        values = g.mean(0) @ losses.parts + correction + missed * tilt
        of_batch = point_estimate(head, paired).item()
        values += gamma * (of_batch - values.sum())
        variance = variance + missed.square() * (tilt_variance + (_SHAPE_ERROR * sizes).square())
        with_total = torch.zeros_like(variance)
        for each, its_ranks in sources:
            g = its_ranks.masses(head)
            sums = g @ losses.parts[kept]
            sums += gamma * ((g * each).sum(1) - sums.sum(1))[:, None]
            sums -= sums.mean(0)
            variance += sums.square().mean(0)
            with_total += sums.sum(1) @ sums
        loadings = with_total / with_total.sum().clamp_min(TINY)
        beyond = (total.stderr**2 - with_total.sum() / _DRAWS).clamp_min(0)
        variance += beyond * loadings.abs().maximum(gamma.abs()).square()
        # Other batches move the total by outer error, and each part so far as it goes with that.
        values += loadings * (total.value - of_batch)
        figures = zip(values.tolist(), variance.sqrt().tolist(), loadings.tolist(), strict=True)
        found[name] = [_estimate(*each, total, result.confidence) for each in figures]
    return found


def _by_part(fit: Fit) -> tuple[Tensor, Tensor]:
    """In each row, the parts' averages, and their noise's covariance with that of their sum."""
    samples = fit.pooled
    assert samples.parts is not None
    filled = filled_cells(samples.counts, samples.y.shape[1])
    deviations = (samples.y.detach() - samples.mean[:, None]) * filled
    averages = torch.stack([y.sum(1) for y in samples.parts.values()], 1)
    products = torch.stack([(y * deviations).sum(1) for y in samples.parts.values()], 1)
    counts = samples.counts[:, None]
    with_noise = products / counts / (counts - 1).clamp_min(1)
    return (averages / counts)[fit.order], with_noise[fit.order]


def _losses(
    surface: Surface,
    proxies: Proxies,
    averages: Tensor,
    z: Tensor,
    scenarios: Scenarios,
    rows: Tensor,
    kept: Tensor,
) -> tuple[_Losses, Tensor, Tensor]:
    """The losses, with the ``kept`` scenarios and their predicted totals.

    A part with little noise can be fitted better than the total is. The scenarios are then ranked
    by a total that moves towards the sum of the proxies, as far as held-out rows bear that out.
    """
    model = surface.fitted()
    over_fitted = scenarios.first is None
    blocks = []
    start = 0
    for x in [model.x[rows]] if over_fitted else scenarios:
        f = model.loo()[rows] if over_fitted else model.evaluate(x, model.coefficients)
        own = kept[(kept >= start) & (kept < start + len(x))] - start
        blocks.append((f, proxies(x, f), x[own]))
        start += len(x)
    prediction, parts, x = map(torch.cat, zip(*blocks, strict=True))
    if not isinstance(surface, Posterior):
        return _Losses(z, parts, torch.zeros_like(z)), x, prediction[kept]

    first = slice(constants.TUNING_ROWS)
    held_out = model.loo()[first] + surface.calibration(model.loo()[first])
    gain = (averages - proxies.residuals)[first].sum(1) - held_out
    step = (gain @ (model.y[first] - held_out) / (gain @ gain).clamp_min(TINY)).clamp(0, 1)
    centre = prediction + surface.calibration(prediction)
    shift = step * (parts.sum(1) - centre)
    spread = z - centre
    spread *= (1 - shift.square().mean() / spread.square().mean().clamp_min(TINY)).relu().sqrt()

    if over_fitted:
        perturbed = surface.perturbed(None, rows[kept], _DRAWS)
    else:
        perturbed = surface.perturbed(x, torch.arange(len(x), device=x.device), _DRAWS)
    losses = _Losses(centre + shift + spread, parts, spread, perturbed + shift[kept])
    return losses, x, prediction[kept]


def _tail_sample(z: Tensor, shares: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
    """Some scenarios and their chances, which fall with the probability of the tail beyond them."""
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
) -> list[_ProxyError]:
    """For each row g of the ``masses``. Scenarios that were fitted have their ``own_rows``."""
    rows = proxies.nearest(x) if own_rows is None else own_rows
    found = []
    for g, covariance in zip(masses, proxies.covariance(x, prediction, masses), strict=True):
        variances = covariance.diagonal()
        with_sum = covariance.sum(1) + _ROUNDING * variances + TINY
        gamma = with_sum / with_sum.sum()
        residuals = proxies.residuals - gamma * proxies.residuals.sum(1, keepdim=True)
        correction, its_variance = local_error(residuals, rows, g)
        if own_rows is None:
            its_variance += (_NEIGHBOUR_ERROR * correction).square()
        left = (variances - gamma * with_sum).clamp_min(0)
        variance = left + its_variance + (gamma * correction.sum()) ** 2
        found.append(_ProxyError(gamma, correction, variance))
    return found


def _shares_of_controls(averages: Tensor, controlled: Tensor) -> Tensor:
    """γ for raw averages: each part's share in what controls took off their sum."""
    removed = averages.sum(1) - controlled
    slopes = removed @ (averages - averages.mean(0)) / (removed @ removed).clamp_min(TINY)
    if removed.norm() <= _ROUNDING * averages.norm():
        slopes = torch.zeros_like(slopes)
    spreads = averages.std(0) + TINY  # a part that is fixed takes none of the rest
    return slopes + (1 - slopes.sum()) * spreads / spreads.sum()


def _tilt(
    residuals: Tensor, with_noise: Tensor, counts: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor]:
    """How far each part's share of what the fits miss is from its share of the residuals.

    Replicates measure it, as Cov(r_k, r) less the noise's covariance. That is weighed against a
    normal prior about 0, and this returns the posterior's mean and variance.
    """
    products = residuals * residuals.sum(1, keepdim=True)
    squares = residuals.square().mean(0)
    prior = _SHARE_PRIOR**2 * squares / squares.sum().clamp_min(TINY)
    largest = squares / spread.square().mean().clamp_min(TINY)  # by Cauchy and Schwarz
    prior = prior.maximum(prior.mean()).minimum(largest) * (len(prior) > 1)
    missed = (products - with_noise)[counts > 1]
    if len(missed) < constants.LEAST_ROWS or (size := missed.sum(1).mean()) <= 0:
        return torch.zeros_like(prior), prior
    shares = products.sum(0) / products.sum().clamp_min(TINY)
    terms = (missed - shares * missed.sum(1, keepdim=True)) / size
    trust = prior / (prior + terms.var(0) / len(terms)).clamp_min(TINY)
    return trust * terms.mean(0), (1 - trust) * prior


def _estimate(
    value: float, stderr: float, loading: float, total: Estimate, confidence: float
) -> Estimate:
    """The interval has the shape of the total's, or its mirror image for a part that hedges."""
    least = NormalDist().inv_cdf((1 + confidence) / 2)
    below, above = (
        max(abs(end - total.value) / (total.stderr or 1), least) for end in total.interval
    )
    if loading < 0:
        below, above = above, below
    return Estimate(value, stderr, (value - below * stderr, value + above * stderr))
