"""Step 8. The distribution of Z = f(X) given the samples.

A fit is biased and too smooth. So its predictions are calibrated against their own leave-one-out
residuals, in mean and in variance. Heads are then applied to draws of

    Z = f̂ + g(f̂) + c r̃ + √(1 − b) κ φ(x)ᵀδβ,    r̃_i = √p_i (r_i − g(f̂₋ᵢ)).

    f̂   the prediction; at a fitted scenario, the leave-one-out prediction
    g   the ``calibration``, which makes the mean of the residuals zero at every prediction
    r̃   the row's own residual, with p_i relative to its bin; a new scenario takes the residual
        of one of its ``donors``
    δβ  a draw of the error of the ``coefficients``

The factors κ, b and c give Z the right variance in each of the ``bins``. There r̃ has the variance
T, of which e² belongs to f and the rest is noise (see ``roughness``). The model expects e² to be v,
the variance of φᵀδβ. Where e² is smaller, κ² = e² / v scales the smooth draws down. Where it is
larger, f is rougher than the model can draw, and the residual supplies the difference:

    b = (e² − v) / (T − v),    c² = b + (1 − b) κ² h²,    so that  c² T + (1 − b) κ² (1 − h) v = e².

h is the row's leverage, and 0 for a new scenario. With b = 0 and κ = 1 this is the Gaussian
posterior. As b rises to 1 so does c, and Z falls back on the inner averages.

After a focused run, the calibration, the bins and the donors count each row by its likelihood
ratio. A few residuals may be far too large for all this. ``surprises`` finds them, and those that
are ``confirmed`` as signal are left out of the above and enter the draws directly.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from torchnest._data.rows import group_means
from torchnest._data.weights import probabilities
from torchnest._runtime.seeding import Stream
from torchnest._runtime.threads import one_thread
from torchnest.auto import constants
from torchnest.auto.posterior.bins import Bins, interpolate, local_weights, membership
from torchnest.auto.posterior.calibration import Calibration
from torchnest.auto.posterior.coefficients import draw_errors, refitted_rows
from torchnest.auto.posterior.confirmed import Confirmed
from torchnest.auto.posterior.convexity import Convexity
from torchnest.auto.posterior.donors import Donors, Strata, stratify
from torchnest.auto.posterior.pointwise import CalibratedProcess
from torchnest.auto.posterior.roughness import draw_shares
from torchnest.auto.posterior.surprises import Repeats, find_surprises
from torchnest.inference.checks.samples import averages_vary_too_little
from torchnest.inference.surface import Surface, Surprises
from torchnest.models.gp import LowRankGP
from torchnest.models.linalg import CACHE_FACTOR, TINY, by_rows
from torchnest.samples import Averages, collapsed

_NEARLY_ONE = 1 - 1e-12  # so that rounding cannot take an interpolated b past 1
_LEAST_SQUARE = 1e-24  # so that c has a gradient where it is 0
_LEFT_OUT = 1e-12  # the weight of a row that does not count, by which a variance is divided
_MEAN_SIZE = (2 / math.pi) ** 0.5  # Derived: E|ε| of a standard normal.


class Posterior(Surface):
    """The posterior of Z. Only its arguments are stored, and the rest is computed from them.

    Args:
        model: The solved model.
        hyperparameters: The model's hyperparameters, as a result reports them.
        noise: The variance of each row's average, var_i / m_i, or None if nothing measures it.
        replicates: m_i − 1. The ``noise`` of a row that has none is not used.
        seed: The seed of the draws.
        ratios: The likelihood ratios of the rows of a focused run, or None.
        clusters: The cluster of each row, or None.
        repeats: The scenarios that a run simulated again, or None.
        draws: The number of perturbed draws.
    """

    model: LowRankGP
    random = True

    def __init__(
        self,
        model: LowRankGP,
        hyperparameters: dict[str, float],
        noise: Tensor | None,
        replicates: Tensor,
        seed: int,
        ratios: Tensor | None,
        clusters: Tensor | None,
        repeats: Repeats | None,
        draws: int = constants.DRAWS,
    ) -> None:
        super().__init__(model.y, model, hyperparameters)
        self.noise = noise
        self.replicates = replicates
        self.seed = seed
        self.ratios = ratios
        self.clusters = clusters
        self.repeats = repeats
        self._confirmed_rows = torch.zeros(0, dtype=torch.long, device=model.y.device)

        stream = self._stream()
        bins = self._bins(stream)
        self.knots = bins.knots
        prediction = model.loo()
        v = model.loo_variance

        # Each residual in a bin holds about as much of f, so a noisier one counts for less.
        precision = model.noise.min() / model.noise
        precision /= interpolate(bins.mean(precision), self.knots, prediction).clamp_min_(TINY)

        # Correct the mean. Confirmed surprises would distort the correction, so if there are any,
        # it is made again without them.
        self.convexity = Convexity(model)
        self.calibration = self._calibration(bins, precision, stream)
        self.surprises = self._surprises(bins, precision)
        if self.surprises is not None and self.surprises.is_confirmed.any():
            self._confirmed_rows = self.surprises.rows[self.surprises.is_confirmed]
            bins = self.bins
            self.calibration = self._calibration(bins, precision, stream)
            expected = self._expected()[self.surprises.rows]
            self.surprises = self.surprises._replace(expected=expected)
        residual = (model.y - self._expected()).index_fill_(0, self._confirmed_rows, 0.0)
        self.residual = residual * precision.sqrt()

        # Draw the errors of the coefficients and of that correction.
        residual = residual[: refitted_rows(model, clusters)] * (model.y != prediction).any()
        self.errors, refit_residuals = draw_errors(model, residual, clusters, draws, stream)
        self.calibration_errors = self.calibration.draw_errors(refit_residuals, stream)

        # Split the variance of the residuals into signal and noise.
        self.total = bins.mean(self.residual.square()).clamp_min(TINY)  # T
        smooth = bins.mean(precision * v)
        self.model_share = (smooth / self.total).clamp(TINY, constants.MOST_MODEL_SHARE)
        self.share, self.shares = draw_shares(
            bins,
            self.residual,
            modelled=smooth,
            noise=None if noise is None else precision * noise,
            replicates=replicates,
            precision=precision,
            stream=stream,
        )

    @classmethod
    def of(
        cls,
        model: LowRankGP,
        hyperparameters: dict[str, float],
        rows: Averages,
        seed: int,
        ratios: Tensor | None = None,
        repeats: Repeats | None = None,
        draws: int = constants.DRAWS,
    ) -> Posterior:
        """The posterior of a model of these ``rows``."""
        # Inner samples that depend on each other say nothing of the noise in their average.
        noise = None
        if rows.variance is not None and not averages_vary_too_little(rows, model):
            noise = rows.variance / rows.counts
        replicates = collapsed(rows.counts - 1)
        given = seed, ratios, rows.clusters, repeats, draws
        return cls(model, hyperparameters, noise, replicates, *given)

    @property
    def bins(self) -> Bins:
        """The bins. They hold two numbers for each row, so they are made again and not kept."""
        return self._bins(self._stream())

    def paired(self, blocks: Iterable[Tensor] | None, count: int, dy: Tensor | None) -> Tensor:
        """Z for δβ and for −δβ, with all else at its best estimate."""
        # Opposite draws cancel to first order, so a few suffice where scenarios are many.
        least, most = constants.PAIRS
        least = 1 if len(self.y) > constants.PAIRED_VALUES else least
        errors = self.errors[: min(max(constants.PAIRED_VALUES // count, least), most)]
        coefficients = self.coefficients(dy)
        held_out = self.model.loo()
        residual = self.residual
        change = None
        if dy is not None:
            # Approximately: f̂₋ᵢ moves as the fit does, and r̃ takes the rest of the change of ȳ.
            refitted = self.evaluate(None, coefficients - coefficients.detach())
            held_out = held_out + refitted
            change = dy - refitted
            residual = residual + change

        if blocks is None:
            spread = self.model.evaluate(self.model.x, errors)
            convexity = self.convexity.held_out
            z = by_rows(self._sides, held_out, convexity, residual, self._leverage(), spread.T)
            if len(self._confirmed_rows):
                self._confirmed().at_fitted(z, slice(None), dy)
            return z

        stacked = torch.cat([coefficients[None], self.convexity.coefficients, errors])
        sides = []
        for block, x in enumerate(blocks):
            (prediction,), squared, spread = self.model.evaluate(x, stacked).tensor_split([1, 3])
            convexity = self.convexity(squared)
            donors, places = self._places(x, prediction)
            borrowed = residual[donors.rows(places)]
            leverage = torch.zeros_like(borrowed)
            z = by_rows(self._sides, prediction, convexity, borrowed, leverage, spread.T)
            if len(self._confirmed_rows):
                calibrated = prediction + self.calibration(prediction, convexity)
                self._confirmed().at_new(z, prediction, calibrated, block, change)
            sides.append(z)
        return torch.cat(sides, -1)

    def perturbed(self, x: Tensor | None, rows: Tensor, draws: int | None = None) -> Tensor:
        """Z for a draw of each of δβ, g, e² and any borrowed r̃."""
        scenarios = (self.model.x if x is None else x)[rows]
        stacked = torch.cat([self.convexity.coefficients, self.errors[:draws]])
        values, spread = self.model.evaluate(scenarios, stacked).tensor_split([2])
        prediction = self.model.loo()[rows] if x is None else values[0]
        convexity = self.convexity.held_out[rows] if x is None else self.convexity(values)
        calibrated = prediction + self.calibration(prediction, convexity)
        member = membership(self.knots, prediction)
        kappa, b = (each @ member for each in self._mix(self.share))
        if x is None:
            leverage, residuals = kappa * self._leverage(rows), self.residual[rows, None]
        else:
            stream = Stream(self.seed, "residuals", rows.device)
            donors, places = self._places(scenarios, prediction)
            leverage = torch.zeros_like(kappa)
            residuals = self.residual[donors.resampled_rows(places, len(spread), stream)].T

        # The error that a whole bin shares comes from the noise in its mean of ȳ, so κ scales only
        # the deviations from it. That error and the calibration's are both of low rank.
        shared = spread @ member.T / member.sum(1).clamp_min(TINY)
        kappas, bs = self._mix(self.shares[: len(spread)])
        common = torch.cat([shared, self.calibration_errors[:draws]], 1)
        basis = self.calibration.basis(prediction, convexity)

        def of_chunk(spread: Tensor, member: Tensor, basis: Tensor, *by_row: Tensor) -> Tensor:
            b, leverage, residuals, calibrated = by_row
            features = torch.column_stack([member, torch.ones_like(b), basis])
            z = (common @ features.T).addcmul_(kappas @ member.T, spread.T - shared @ member.T)
            # c needs only a few digits, and a square root is several times faster in float32.
            c = _own_share(bs.float() @ member.T.float(), leverage.float())
            return z.mul_((1 - b).sqrt()).addcmul_(c.double(), residuals.T).add_(calibrated)

        columns = spread.T, member.T, basis, b, leverage, residuals, calibrated
        z = by_rows(of_chunk, *columns, width=CACHE_FACTOR * len(spread))
        if len(self._confirmed_rows) and x is None:
            self._confirmed().at_fitted(z, rows)
        elif len(self._confirmed_rows):
            self._confirmed().at_new(z, prediction, calibrated, block=0, change=None)
        return z

    def surprise_shares(self, x: Tensor, weights: Tensor | None) -> Tensor:
        return self._confirmed().shares_among(self.predict(x), weights)

    def own_shift(self, rows: Tensor) -> Tensor:
        """The shift s = b² (1 − c) r̃ / 2 of rows whose own values matter, as in a fixed table.

        Shrinking a residual by c is right if the unfitted part of f is normal. If that part has a
        heavy tail, a large residual is all signal and should not be shrunk. The samples cannot
        tell which holds, so a rough row goes half way, and may be wrong by as much.

        Rows in clusters are not merged, so each also moves to the mean of all rows of its scenario.
        """
        (same, k), expected = self._scenarios, self._expected()
        c, s = self._own_shares(k)
        drawn = expected + self._own_shares(1)[0] * self.residual
        return (group_means(expected + c * self.residual + s, same) - drawn)[rows]

    def own_errors(self, rows: Tensor) -> Tensor:
        """c ε + s ξ, for a draw ε of each row's noise, and one standard normal ξ for all.

        The rows of a cluster also share one draw of the size of their mean residual. What a
        scenario shows in other clusters too belongs to f, and is left out of that mean.
        """
        (same, k), stream = self._scenarios, Stream(self.seed, "own rows", rows.device)
        c, s = self._own_shares(k)
        noise = interpolate(self.total * (1 - self.share).relu(), self.knots, self.model.loo())
        if self.noise is not None:
            noise = self.noise.where(self.replicates > 0, noise)
        deviation = c * (group_means(noise, same) / k).sqrt()
        errors = stream.normal(constants.DRAWS, len(rows)) * deviation[rows]
        errors.addcmul_(stream.normal(constants.DRAWS, 1), group_means(s, same)[rows])
        if (clusters := self.clusters) is not None:
            left = self.residual - (1 - 1 / k) * group_means(self.residual, same)
            normals = stream.normal(constants.DRAWS, int(clusters.max()) + 1)[:, clusters]
            errors += group_means(normals * c * group_means(left, clusters), same)[:, rows]
        return errors

    def process(self) -> CalibratedProcess:
        # A variance counts the uncertainty of e² too, so it takes the mean of the draws.
        roughness = (self.shares - self.model_share).clamp_min(0).mean(0) * self.total
        noise = (1 - self.shares.mean(0)) * self.total
        parts = self.calibration, self.convexity, self.knots
        return CalibratedProcess(self.model, *parts, roughness, noise)

    def standard_residuals(self) -> Tensor | None:
        centred = self.residual - self.residual.mean()
        return centred.div_(centred.std()) if centred.std() > 0 else None

    def _expected(self) -> Tensor:
        """f̂₋ᵢ + g(f̂₋ᵢ) of every row."""
        return self.calibration(self.model.loo(), self.convexity.held_out).add_(self.model.loo())

    def _surprises(self, bins: Bins, precision: Tensor) -> Surprises | None:
        expected = self._expected()
        # The mean size of the residuals gives a deviation that a few large ones hardly move.
        sizes = bins.mean((self.y - expected).abs_().mul_(precision.sqrt())) / _MEAN_SIZE
        scale = interpolate(sizes, self.knots, self.model.loo()).div_(precision.sqrt())
        noise = torch.full_like(self.y, torch.nan)
        if self.noise is not None:
            noise = self.noise.sqrt().where(self.replicates > 0, noise)
        shares = probabilities(self.y, self.ratios)
        stream = Stream(self.seed, "surprises", self.y.device)
        x, y = self.model.x, self.y
        fitted = self.model.loo().lerp(y, self._leverage())
        return find_surprises(
            x, y, fitted, expected, scale, noise, self.replicates, shares, self.repeats, stream
        )

    def _confirmed(self) -> Confirmed:
        assert self.surprises is not None
        return Confirmed(self.surprises, self.knots, self.model.loo(), self.ratios)

    def _own_shares(self, k: Tensor | int) -> tuple[Tensor, Tensor]:
        """The factor c and the shift s of every row, for a mean of k independent residuals."""
        kappa, b = interpolate(torch.stack(self._mix(self.share)), self.knots, self.model.loo())
        b = b / (b + (1 - b) / k)
        c = _own_share(b, kappa * self._leverage())
        return c, b.square() * (1 - c) * self.residual / 2

    @cached_property
    def _scenarios(self) -> tuple[Tensor, Tensor]:
        """A number for each row's scenario, and in how many clusters that scenario was drawn."""
        same = self.model.x.unique(dim=0, return_inverse=True)[1]
        pairs = torch.stack([same, same if self.clusters is None else self.clusters])
        return same, pairs.unique(dim=1)[0].bincount()[same].double()

    def _stream(self) -> Stream:
        return Stream(self.seed, "posterior", self.model.x.device)

    def _leverage(self, rows: Tensor | slice = slice(None)) -> Tensor:
        return by_rows(
            lambda v, noise: v / (v + noise), self.model.loo_variance[rows], self.model.noise[rows]
        )

    def _bins(self, stream: Stream) -> Bins:
        # Equal scenarios differ in f̂₋ᵢ only through their own residuals. Sorting them by that would
        # tie the bins to the noise, so their positions are jittered.
        position = self.model.loo_variance.sqrt().mul_(constants.POSITION_JITTER)
        position.mul_(stream.normal(len(position))).add_(self.model.loo())
        return Bins.of(position, self._leverage(), self._omega(position))

    def _omega(self, position: Tensor) -> Tensor:
        """How much each row counts in the bins and in the calibration."""
        ratios = self.ratios
        omega = torch.ones_like(position) if ratios is None else local_weights(position, ratios)
        return omega.index_fill_(0, self._confirmed_rows, _LEFT_OUT)

    def _calibration(self, bins: Bins, precision: Tensor, stream: Stream) -> Calibration:
        prediction = self.model.loo()
        v = self.model.loo_variance
        residual = (self.y - prediction).index_fill_(0, self._confirmed_rows, 0.0)
        pooled = bins.pooled_variance(residual.square().mul_(precision))
        variance = interpolate(pooled, self.knots, prediction).div_(precision).add_(v)
        variance /= self._omega(bins.position)
        missed = (v.mean() / (v.mean() + prediction.var() + TINY)).item()
        refitted = refitted_rows(self.model, self.clusters)
        convexity = self.convexity.held_out
        return Calibration(prediction, convexity, residual, variance, missed, stream, refitted)

    @cached_property
    @one_thread()
    @torch.inference_mode(False)  # what is kept may meet autograd later
    def _donors(self) -> tuple[Strata | None, Donors]:
        """The donors and any strata of theirs, which only new scenarios need."""
        stratified = None
        if self._mix(self.share)[1].max() > constants.STRATA_ROUGHNESS:
            variance = interpolate(self.total, self.knots, self.model.loo())
            sizes = self.residual.abs() * (1 - self._leverage()) / variance.sqrt()
            stratified = stratify(self.model.x, sizes)
        strata, stratum = stratified or (None, torch.zeros_like(self.y, dtype=torch.long))
        return strata, Donors(self.bins.position, stratum, self.ratios)

    def _sides(
        self,
        prediction: Tensor,
        convexity: Tensor,
        residual: Tensor,
        leverage: Tensor,
        spread: Tensor,
    ) -> Tensor:
        """Z for each sign of the ``spread`` ``(scenarios, pairs)``, as ``paired`` gives it."""
        kappa, b = interpolate(torch.stack(self._mix(self.share)), self.knots, prediction)
        centre = prediction + self.calibration(prediction, convexity)
        centre = centre + _own_share(b, kappa * leverage) * residual
        spread = spread.T * (kappa * (1 - b).sqrt())
        return torch.stack([centre + spread, centre - spread])

    def _mix(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """κ and b in each bin, for the share e² / T."""
        kappa = (share / self.model_share).clamp_max(1).sqrt()
        b = (share - self.model_share) / (1 - self.model_share)
        return kappa, b.clamp(0, _NEARLY_ONE)

    def _places(self, x: Tensor, prediction: Tensor) -> tuple[Donors, Tensor]:
        """The donors, and the place among them of each new scenario's."""
        strata, donors = self._donors
        stratum = strata(x) if strata else torch.zeros_like(prediction, dtype=torch.long)
        return donors, donors.places(prediction.detach(), stratum)


def _own_share(b: Tensor, leverage: Tensor) -> Tensor:
    """The factor c of a row's residual, for κh = ``leverage``."""
    square = leverage.square()
    return torch.addcmul(square + _LEAST_SQUARE, b, 1 - square).sqrt()
