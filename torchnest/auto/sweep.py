"""One trial of step 5: the leave-one-out fit with a Matérn part, at all its variances at once.

Rows are scaled by √p, and the additive part keeps its prior. Alone, it gives y a covariance whose
inverse is I − H, in units of σ². Matérn features M, whose coefficients have the variance ρσ²,
make the inverse

    A⁻¹ = (I − H) − L diag(1 / (e + 1/ρ)) Lᵀ                              (Woodbury)

where Mᵀ(I − H)M = U diag(e) Uᵀ and L = (I − H)MU. The leave-one-out residuals are

    r_i = (A⁻¹y)_i / (A⁻¹)_ii,

so one eigendecomposition serves every ρ. The paper's λ is 1 / (nρ). Where rows come in
clusters, each residual leaves out its whole cluster, or a narrow kernel would fit their noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit
from torchnest.models.clusters import LEVERAGE_GAP, leave_clusters_out
from torchnest.models.kernel import Nystrom, correlation, project
from torchnest.models.linalg import TINY, gram

# Below this share of its former (A⁻¹)_ii, rounding swamps a row's residual.
_INTERPOLATED = {torch.float64: 1e-6, torch.float32: 1e-2}
_SINGLE_GAP = 1e-2  # float32 is not divided by anything smaller
_SPARSE_CENTRES = 4  # with so many rows to a centre, hardly any is interpolated
_ROUNDINGS = 8  # the rounding errors in a sum of squares
_LEAST_SQUARE = 1e-12  # fits that are closer than this count as equal


@dataclass(frozen=True, eq=False)
class Candidate:
    """A Matérn part, and the leave-one-out fit that it gives at its best ρ."""

    nu: float
    lengthscale: float
    metric: Tensor  # as in Nystrom, and scaled so that typical distances are 1
    signal_to_noise: float  # ρ; 0 for no Matérn part
    coefficients: Tensor  # on the correlations with the centres
    residual: Tensor  # of the standardised averages, not scaled by √p
    deviance: float  # less the search's penalty, if there is no Matérn part


def lowest(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.deviance)


def hyperparameters(candidate: Candidate, signal_to_noise: float, n: int) -> dict[str, float]:
    """The paper's three, as a result reports them."""
    return {
        "nu": candidate.nu,
        "lengthscale": candidate.lengthscale,
        "regularization": 1 / (n * signal_to_noise) if signal_to_noise else math.inf,
    }


class Sweep:
    """Trials of Matérn parts on top of one additive fit, whose first rows are the centres."""

    def __init__(self, additive: AdditiveFit) -> None:
        self.u = additive.design.u
        self._centres = self.u[: constants.FIRST_RANK]
        self._root_precision = additive.design.root_precision
        self._clusters = additive.design.clusters
        self._additive_residual = additive.residual
        hat_root = additive.hat_root
        y = additive.data.y[: len(self.u)] * self._root_precision
        alpha = y - hat_root @ (y @ hat_root)  # (I − H) y
        diagonal = (1 - hat_root.norm(dim=1).square()).clamp_min(LEVERAGE_GAP)  # of I − H
        # A trial only ranks kernels, so float32 will do unless some row may be nearly interpolated.
        is_safe = len(y) > _SPARSE_CENTRES * len(self._centres) and diagonal.min() > _SINGLE_GAP
        self._dtype = torch.float32 if is_safe and self._clusters is None else torch.float64
        self._hat_root, self._alpha, self._diagonal = (
            each.to(self._dtype) for each in (hat_root, alpha, diagonal)
        )
        low, high = constants.SWEEP_DECADES
        grid = torch.logspace(low, high, 2 * (high - low) + 1, dtype=y.dtype, device=y.device)
        self._signal_to_noise = grid / len(y)

    def __call__(self, metric: Tensor, nu: float, lengthscale: float) -> Candidate:
        nystrom = Nystrom.of(self._centres, metric / lengthscale, nu)
        features = self._features(nystrom)  # M
        overlap = self._hat_root.T @ features
        product = gram(features).double()
        # Rounding must not pass for a direction that costs nothing.
        product.diagonal().mul_(1 + _ROUNDINGS * torch.finfo(self._dtype).eps)
        values, vectors = torch.linalg.eigh(product - gram(overlap.double()))  # e, U
        projection = (self._alpha @ features).double() @ vectors  # Lᵀy
        left = features.addmm_(self._hat_root, overlap, alpha=-1) @ vectors.to(self._dtype)  # L

        # From here, a row for each ρ.
        gain = 1 / (values.clamp_min(0) + 1 / self._signal_to_noise[:, None])
        alpha = self._alpha - (gain * projection).to(left) @ left.T  # A⁻¹y
        diagonal = self._diagonal - gain.to(left) @ left.square().T  # of A⁻¹
        residuals = (alpha / diagonal).double()
        is_sound = diagonal.amin(1) > _INTERPOLATED[self._dtype] * self._diagonal.min()
        if self._clusters is not None:
            for j in is_sound.nonzero()[:, 0].tolist():
                root = torch.cat([self._hat_root, left * gain[j].sqrt()], 1)  # of I − A⁻¹
                residuals[j] = leave_clusters_out(alpha[j], root.__getitem__, self._clusters)
        deviances = deviance(residuals).where(is_sound, math.inf)
        deviances, ratios = torch.stack([deviances, self._signal_to_noise]).tolist()
        k = deviances.index(min(deviances))
        return Candidate(
            nu,
            lengthscale,
            metric,
            signal_to_noise=ratios[k],
            coefficients=nystrom.whitener @ (vectors @ (gain[k] * projection)),
            residual=residuals[k] / self._root_precision,
            deviance=deviances[k],
        )

    def _features(self, nystrom: Nystrom) -> Tensor:
        """M. The whitener magnifies rounding errors, so a large one is applied in float64."""
        u = self.u
        if self._dtype == torch.float32 and nystrom.whitener.abs().max() < 1 / _SINGLE_GAP:
            u, nystrom = u.float(), nystrom.in_float32()
        return nystrom(u).to(self._dtype).mul_(self._root_precision[:, None].to(self._dtype))

    def without_matern(self) -> Candidate:
        """The additive part alone. Its ν and ℓ, and its even metric, are where a search starts."""
        residual = self._additive_residual
        return Candidate(
            *constants.FIRST_TRIALS[0],
            metric=self.normalized(self.u.new_ones(self.u.shape[1])),
            signal_to_noise=0.0,
            coefficients=self.u.new_empty(0),
            residual=residual / self._root_precision,
            deviance=deviance(residual).item(),
        )

    def normalized(self, metric: Tensor) -> Tensor:
        """The metric, scaled so that the mean squared distance between two rows is 1."""
        mean_square = 2 * project(self.u, metric).square().sum(1).mean()
        return metric / mean_square.clamp_min(TINY).sqrt()

    @torch.enable_grad()
    def slopes(self, candidate: Candidate) -> Tensor:
        """The gradient of the candidate's Matérn part at some of the rows, ``(rows, d)``."""
        u = self.u[-constants.SLOPE_ROWS :].clone().requires_grad_()
        metric = candidate.metric / candidate.lengthscale
        kernel = correlation(project(u, metric), project(self._centres, metric), candidate.nu)
        return torch.autograd.grad((kernel @ candidate.coefficients).sum(), u)[0]


def deviance(residual: Tensor) -> Tensor:
    return residual.shape[-1] * residual.square().mean(-1).clamp_min(_LEAST_SQUARE).log()
