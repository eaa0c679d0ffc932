"""Step 7. Solve on all rows, with as many centres of the Matérn part as its tails need.

    S = (ΦᵀPΦ / σ² + V⁻¹)⁻¹,    μ = S ΦᵀPy / σ²

The variances are learnt again at each rank, from those of the search. The rank doubles until half
of it gives nearly the same tail means of the fit. With every row as a centre the solve is exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit, Standardized
from torchnest.auto.sweep import Candidate, deviance, hyperparameters
from torchnest.heads import CVaR
from torchnest.models.clusters import LEVERAGE_GAP, companions
from torchnest.models.constants import LEVEL_VARIANCE
from torchnest.models.evidence import LEAST_NOISE, Moments, Variances, maximize_evidence
from torchnest.models.gp import LowRankGP, leave_one_out, moments_of
from torchnest.models.kernel import Features, Nystrom
from torchnest.models.linalg import TINY
from torchnest.models.splines import Part
from torchnest.samples import collapsed


@dataclass(frozen=True, eq=False)
class Solved:
    model: LowRankGP
    hyperparameters: dict[str, float]
    warnings: tuple[str, ...]
    variances: Variances


def solve_or_drop(
    additive: AdditiveFit,
    precision: Tensor,
    candidate: Candidate,
    alone: Candidate,
    rank: int | None,
) -> Solved:
    """Solve the candidate, or the additive part ``alone`` if that is as good at the full rank.

    The search uses few centres, so a short length scale can win it by chance. With all its centres,
    such a kernel would then fit the noise.
    """
    solved = solve(additive, precision, candidate, rank)
    if candidate is alone:
        return solved
    data = additive.data
    k = data.tuning_rows
    residual = (solved.model.y - solved.model.loo())[:k] / data.scale
    if deviance(residual * precision[:k].sqrt()) < alone.deviance:
        return solved
    return solve(additive, precision, alone, rank)


def solve(
    additive: AdditiveFit, precision: Tensor, candidate: Candidate, rank: int | None
) -> Solved:
    """The model of all rows. A given ``rank`` is kept, and taken to be enough."""
    data = additive.data
    x = data.rows.x
    n = len(x)
    metric = candidate.metric / candidate.lengthscale
    variances = _starting_variances(additive.variances, precision, candidate)
    is_given = rank is not None
    rank, most = _rank_range(n, rank) if candidate.signal_to_noise else (0, 0)
    # A large fit tries the small ranks on a part of its rows, which is cheaper.
    rows = n if n <= 2 * constants.RANK_ROWS else constants.RANK_ROWS

    while True:
        rows = n if rank == most else rows
        centres = data.splines.standardize(x[:rank])
        features = Features(data.splines, Nystrom.of(centres, metric, candidate.nu))
        layout = data.splines.layout(rank)
        moments = moments_of(features, x[:rows], data.y[:rows], precision[:rows])
        moments = replace(moments, n=rows / design_effect_of(additive, rows))
        variances = maximize_evidence(moments, layout, variances)
        prior = variances.prior(layout)
        mean, covariance_root = moments.solve(prior, variances.noise)
        is_settled = is_given or rank in (0, n)
        is_settled = is_settled or _is_settled(features, x, moments, prior, variances.noise, mean)
        if rank < most and not is_settled:
            rank = min(2 * rank, most)
        elif rows < n:
            rows = n
        else:
            break

    model = in_units_of_y(data, features, variances.noise / precision, prior, mean, covariance_root)
    for _ in range(3):  # which takes 1 − h from 1e-16 to past the least gap, 1e-8
        # Rounding swamps the residual of a row that is all but interpolated. With a little more
        # noise it is still fitted as closely as matters, and its f̂₋ᵢ is the same.
        is_swamped = model.noise < 2 * LEVERAGE_GAP * model.loo_variance
        if not is_swamped.any():
            break
        precision = precision.where(~is_swamped, precision / 1000)
        solution = moments_of(features, x, data.y, precision).solve(prior, variances.noise)
        model = in_units_of_y(data, features, variances.noise / precision, prior, *solution)

    signal_to_noise = (variances.parts[Part.MATERN] / variances.noise).item() if rank else 0.0
    reported = hyperparameters(candidate, signal_to_noise, n) | {"rank": rank}
    unsettled = (
        f"the fit had not settled at its largest rank, {rank:,}, so it may miss fine detail in "
        f"the tails; compare with method=Auto(rank={min(2 * rank, n)})"
    )
    return Solved(model, reported, () if is_settled else (unsettled,), variances)


def design_effect_of(additive: AdditiveFit, rows: int) -> float:
    """The design effect of the first ``rows``. It grows with the size of their clusters."""
    clusters = additive.data.rows.clusters
    if clusters is None or additive.design_effect == 1:
        return 1.0
    growth = companions(clusters[:rows]) / max(companions(clusters[: len(additive.residual)]), TINY)
    return 1 + min((additive.design_effect - 1) * growth, companions(clusters[:rows]))


def _rank_range(n: int, given: int | None) -> tuple[int, int]:
    """The first rank to try, and the last."""
    if given:
        return min(n, given), min(n, given)
    affordable = 2 ** int(math.log2(constants.MOST_WORK / n) / 2)
    most = min(n, constants.MOST_RANK, max(affordable, 2 * constants.FIRST_RANK))
    return most if n <= constants.EXACT_ROWS else min(constants.FIRST_RANK, most), most


def _starting_variances(additive: Variances, precision: Tensor, candidate: Candidate) -> Variances:
    """The candidate's σ², with each part's variance in the ratio to σ² that the search had."""
    squares = candidate.residual.square()
    noise = (squares * precision[: len(squares)]).mean().clamp_min(LEAST_NOISE)
    parts = additive.parts * noise / additive.noise
    parts[Part.LEVEL] = LEVEL_VARIANCE
    parts[Part.MATERN] = candidate.signal_to_noise * noise
    return Variances(parts, additive.relevance, noise)


def _is_settled(
    features: Features, x: Tensor, moments: Moments, prior: Tensor, noise: Tensor, mean: Tensor
) -> bool:
    """Whether half the rank gives the same tail means, to a fraction of their standard errors.

    The mean of a tail of probability t has an error of about σ / √(nt). Tail means on both sides
    stand for any head, so the fit does not depend on which are asked for.
    """
    width = features.width - features.rank // 2
    halved, _ = moments.leading(width).solve(prior[:width], noise)
    both = torch.stack([mean, nn.functional.pad(halved, (0, len(mean) - width))])
    fits = features.combine(x[-constants.SAMPLE_ROWS :], both)
    fits = torch.stack([fits, -fits])
    moves = [CVaR(1 - t)(fits).diff().abs().max() * t**0.5 for t in constants.SETTLED_TAILS]
    error = ((noise + constants.SETTLED_OUTER_VARIANCE) / moments.n).sqrt()
    return bool(torch.stack(moves).max() < constants.SETTLED_STDERRS * error)


def in_units_of_y(
    data: Standardized,
    features: Features,
    noise: Tensor,
    prior: Tensor,
    mean: Tensor,
    covariance_root: Tensor,
    left_out: tuple[Tensor, Tensor] | None = None,
) -> LowRankGP:
    """The solved model, with the standardisation of y undone. ``left_out`` may give f̂₋ᵢ and v_i."""
    held_out, variance = left_out or leave_one_out(
        features, data.rows.x, data.y, noise, mean, covariance_root, data.rows.clusters
    )
    coefficients = mean * data.scale
    coefficients[0] += data.centre
    return LowRankGP(
        data.rows.x,
        data.rows.y,
        noise=collapsed(noise * data.scale**2),
        features=features,
        prior=prior * data.scale**2,
        covariance_root=covariance_root * data.scale,
        coefficients=coefficients,
        held_out=held_out * data.scale + data.centre,
        loo_variance=variance * data.scale**2,
    )
