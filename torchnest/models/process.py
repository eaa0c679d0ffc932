"""What is known of f after a fit, as a Gaussian process in the units of y.

Scenarios here have the shape ``(..., k, d)``, with any batch dimensions in front. Covariances are
lazy, so that the variances of k scenarios do not need a k × k matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from linear_operator.operators import (
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from torchnest.models.base import FixedNoiseGP
from torchnest.models.linalg import TINY, batched
from torchnest.models.ridge import LEAST_GAP, KernelRidge, LowRankRidge

# Chosen: shares that are added to each variance, so that close scenarios have a Cholesky factor.
_JITTER = 1e-9  # of the variance itself
_ROUNDING = 1e-13  # of a prior variance from which nearly all is subtracted
_JITTER_TRIES = 8  # Chosen: if those fail, GPyTorch adds from 1e-8 to 0.1 of it, with a warning.


class Process(ABC):
    """A normal distribution of f, and the noise with which f is observed."""

    model: FixedNoiseGP  # the fit that it comes from
    removed_noise = 0.0  # the variance that controls took out of a fitted average

    def mean(self, x: Tensor) -> Tensor:
        """The mean of f(x), ``(..., k)``."""
        return batched(lambda rows: self.model.evaluate(rows, self.model.coefficients), x)

    @abstractmethod
    def covariance(self, a: Tensor, b: Tensor) -> LinearOperator:
        """The covariance of f(a) with f(b). Both have the same batch dimensions."""

    @abstractmethod
    def noise(self, x: Tensor) -> Tensor:
        """The noise of an average like the fitted ones, but without controls, ``(..., k)``."""

    def joint_covariance(self, x: Tensor) -> LinearOperator:
        """The covariance of f(x) with itself, made positive definite in spite of rounding."""
        covariance = self.covariance(x, x)
        jitter = _JITTER * covariance.diagonal().detach()
        return SumLinearOperator(covariance, DiagLinearOperator(jitter))


class RidgeProcess(Process):
    """The Gaussian process whose posterior mean is a kernel ridge regression.

    Its prior has the kernel s²k and the noise s²nλ, for the model's ``scale`` s². The covariance is

        s² (k(a, b) − k(a, X) (R + nλI)⁻¹ k(X, b)),    or at low rank
        s² (k(a, b) − φ(a)ᵀ (I − S) φ(b)).

    The second keeps the prior variance of all that the features φ leave out. Either holds only if
    the kernel suits f, so it is multiplied by an ``inflation``, which ``widen`` measures.
    """

    model: KernelRidge

    def __init__(self, model: KernelRidge) -> None:
        self.model = model
        self.inflation = 1.0

    @torch.no_grad()
    def widen(self, reference: Process, rows: Tensor) -> None:
        """Raise the variance to the squared error that a ``reference`` expects at some fitted rows.

        Each row is left out, to stand for a new scenario. With the reference's mean m and variance
        u, and this process's variance w and leverage h at the row,

            inflation = mean((f̂₋ᵢ − m)² + u) / mean(w + s²nλ h² / (1 − h)),    and at least 1.
        """
        model, x = self.model, self.model.x[rows]
        error = (model.loo()[rows] - reference.mean(x)).square()
        error += reference.covariance(x, x).diagonal()
        variance = self.covariance(x, x).diagonal().clamp_min(0)
        if isinstance(model, LowRankRidge):
            explained = (model.whitened(x) @ model.covariance_root).square().sum(1) * model.scale
        else:
            explained = variance
        leverage = explained / (model.scale * model.noise[rows]).clamp_min(TINY)
        variance = variance + explained * leverage / (1 - leverage).clamp_min(LEAST_GAP)
        variance = variance.minimum(model.scale * model.base_kernel(x, diag=True))
        if variance.any():
            self.inflation = max((error.sum() / variance.sum()).item(), 1.0)

    def covariance(self, a: Tensor, b: Tensor) -> LinearOperator:
        left = batched(self.model.whitened, a)
        right = left if b is a else batched(self.model.whitened, b)
        if isinstance(self.model, LowRankRidge):
            root = self.model.covariance_root
            left = left - left @ root @ root.T
        prior = self.model.base_kernel(a, b)
        return SumLinearOperator(prior, products(-left, right)) * (
            self.inflation * self.model.scale
        )

    def joint_covariance(self, x: Tensor) -> LinearOperator:
        rounding = (
            _ROUNDING * self.inflation * self.model.scale * self.model.base_kernel(x, diag=True)
        )
        return SumLinearOperator(super().joint_covariance(x), DiagLinearOperator(rounding.detach()))

    def noise(self, x: Tensor) -> Tensor:
        variance = self.model.scale * self.model.noise.mean() + self.removed_noise
        return variance.expand(x.shape[:-1])


class Conditioned(Process):
    """A ``prior`` with mean m and covariance C, after the observations y = f(X) + noise.

    With LLᵀ = C(X, X) + diag(noise) and w(a) = C(a, X) L⁻ᵀ, it has the mean and the covariance

        m(a) + w(a) L⁻¹(y − m(X)),    C(a, b) − w(a) w(b)ᵀ.

    The rows that the prior was fitted on are not needed again.
    """

    def __init__(self, prior: Process, x: Tensor, y: Tensor, noise: Tensor) -> None:
        self.model = prior.model
        self.prior = prior
        self.x = x
        covariance = prior.joint_covariance(x).to_dense() + noise.diag_embed()
        self.lower = cholesky(covariance)
        residual = (y - prior.mean(x))[..., None]
        self.residual = torch.linalg.solve_triangular(self.lower, residual, upper=False)

    def mean(self, x: Tensor) -> Tensor:
        return self.prior.mean(x) + (self._whitened(x) @ self.residual)[..., 0]

    def covariance(self, a: Tensor, b: Tensor) -> LinearOperator:
        explained = products(-self._whitened(a), self._whitened(b))
        return SumLinearOperator(self.prior.covariance(a, b), explained)

    def joint_covariance(self, x: Tensor) -> LinearOperator:
        whitened = self._whitened(x)
        return SumLinearOperator(self.prior.joint_covariance(x), products(-whitened, whitened))

    def noise(self, x: Tensor) -> Tensor:
        return self.prior.noise(x)

    def _whitened(self, x: Tensor) -> Tensor:
        cross = self.prior.covariance(x, self.x.expand(*x.shape[:-2], -1, -1)).to_dense()
        return torch.linalg.solve_triangular(self.lower.mT, cross, upper=True, left=False)


def cholesky(covariance: Tensor) -> Tensor:
    """The Cholesky factor. GPyTorch's jitter is a fixed number, so the units are removed first."""
    unit = covariance.detach().diagonal(0, -2, -1).abs().mean(-1)[..., None, None] + TINY
    return psd_safe_cholesky(covariance / unit, max_tries=_JITTER_TRIES) * unit.sqrt()


def products(left: Tensor, right: Tensor) -> LinearOperator:
    """The inner product of each row of ``left`` with each row of ``right``."""
    return MatmulLinearOperator(left, right.mT)
