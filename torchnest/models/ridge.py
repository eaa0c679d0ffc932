"""Exact kernel ridge regression."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnest._checks import positive
from torchnest._runtime.memory import fits_memory
from torchnest.models.base import FixedNoiseGP
from torchnest.models.matern import MaternKernel
from torchnest.samples import as_samples

_MATRICES = 6  # of n × n numbers, that a search holds at once
_KERNEL_ROWS = 64  # Cost: the rows of a kernel matrix that are worked out at once.
_INVERSE_BLOCKS = 8  # Cost: with fewer, more zeros are solved for; with more, more is copied.


def check_exact_size(n: int, device: torch.device) -> None:
    remedy = 'use method="auto", which is low-rank at this size, or fewer scenarios'
    what = f"an exact fit of {n:,} rows ({n:,} × {n:,} matrices)"
    fits_memory(what, _MATRICES * n**2, device, remedy)


class SingularError(ValueError):
    """R + nλI is not positive definite in float64."""


def lower_triangle(like: Tensor, block: Callable[[slice, int], Tensor]) -> Tensor:
    """All that a factorisation reads of a kernel matrix, from ``block(rows, end of columns)``."""
    kernel = like.new_zeros(len(like), len(like))
    for start in range(0, len(like), _KERNEL_ROWS):
        end = start + _KERNEL_ROWS
        kernel[start:end, :end] = block(slice(start, end), end)
    return kernel


def factor(kernel: Tensor, noise: Tensor | float) -> Tensor:
    """The Cholesky factor of kernel + noise · I, overwriting ``kernel``. Jitter would change λ."""
    kernel.diagonal().add_(noise)
    lower, failed = torch.linalg.cholesky_ex(kernel)
    if not lower.is_meta and failed:
        raise SingularError(
            "the kernel matrix is singular at this regularization; "
            "raise regularization, or lower nu or lengthscale"
        )
    return lower


def _alpha(lower: Tensor, y: Tensor) -> Tensor:
    """α = A⁻¹ȳ = L⁻ᵀL⁻¹ȳ, for the Cholesky factor L of A. ``cholesky_solve`` would copy L."""
    half = torch.linalg.solve_triangular(lower, y[:, None], upper=False)
    return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0]


def _inverse_diagonal(lower: Tensor) -> Tensor:
    """(A⁻¹)_ii = ‖L⁻¹e_i‖², for a block of columns at a time. L⁻¹e_i is zero above row i."""
    n = len(lower)
    width = math.ceil(n / _INVERSE_BLOCKS)
    squares = []
    for start in range(0, n, width):
        rows = n - start
        units = torch.eye(rows, min(width, rows), dtype=lower.dtype, device=lower.device)
        columns = torch.linalg.solve_triangular(lower[start:, start:], units, upper=False)
        squares.append(columns.square().sum(0))
    return torch.cat(squares)


def leave_one_out(lower: Tensor, y: Tensor) -> Tensor:
    """ȳ_i − α_i / (A⁻¹)_ii, which does not cancel at small λ as the hat-matrix form does."""
    return y - _alpha(lower, y) / _inverse_diagonal(lower)


class KernelRidge(FixedNoiseGP):
    """f̂(x) = k(x, X) (R + nλI)⁻¹ ȳ: an ``ExactGP`` with zero mean and fixed noise nλ.

    R is the Matérn matrix of the scenarios.

    Args:
        x: The scenarios, ``(n, d)`` or ``(n,)``.
        y: Their inner averages, ``(n,)``, or inner samples ``(n, m)`` to be averaged.
        nu: The smoothness ν.
        lengthscale: ℓ, in the units of ``x``.
        regularization: λ.

    Examples:
        >>> x = torch.linspace(0, 1, 50)
        >>> model = KernelRidge(x, x**2, nu=2.5, lengthscale=1.0, regularization=1e-9)
        >>> round(model.predict([0.5]).item(), 3), model.loo().shape
        (0.25, torch.Size([50]))
    """

    _held_out: Tensor | None = None  # those of the cached solve; an earlier pickle has none

    def __init__(
        self, x: Any, y: Any, *, nu: float, lengthscale: float, regularization: float
    ) -> None:
        samples = as_samples(x, y)
        x = samples.x
        n = len(x)
        check_exact_size(n, x.device)
        with torch.device(x.device):
            kernel = MaternKernel(nu)
        kernel.lengthscale = positive("lengthscale", lengthscale)
        noise = x.new_full((n,), n * positive("regularization", regularization))
        super().__init__(x, samples.y.mean(1), noise, kernel)
        self._given = (nu, lengthscale, regularization)
        self._names = samples.names
        self._cache: tuple[list[Tensor], Tensor] | None = None

    # As given, and read-only: changes go through ``covar_module`` and ``likelihood``.
    nu = property(lambda self: self._given[0])
    lengthscale = property(lambda self: self._given[1])
    regularization = property(lambda self: self._given[2])

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        super().set_train_data(inputs, targets, strict)
        if len(self.noise) != len(self.y):  # GPyTorch would fall back to no noise at all
            self.likelihood.noise = self.y.new_full(self.y.shape, len(self.y) * self.regularization)

    @property
    def coefficients(self) -> Tensor:  # type: ignore[override]
        if self._has_gradients():
            return self.solve(self.y)
        if not self._is_cached():
            self._solve_and_cache(with_loo=False)
        assert self._cache is not None
        return self._cache[1]

    def loo(self) -> Tensor:
        """The prediction for each row from all the others, ``(n,)``. The ridge stays nλ."""
        if self._has_gradients():
            return leave_one_out(self._factor(), self.y)
        if not self._is_cached() or self._held_out is None:
            self._solve_and_cache(with_loo=True)
        assert self._held_out is not None
        return self._held_out.clone()

    def _key(self) -> list[Tensor]:
        """All that a solve depends on."""
        kernel = self.covar_module
        return [self.x, self.y, self.noise, kernel.lengthscale, self.y.new_tensor(kernel.nu)]

    def _has_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(part.requires_grad for part in self._key())

    def _is_cached(self) -> bool:
        return self._cache is not None and all(map(_same, self._key(), self._cache[0]))

    def _solve_and_cache(self, with_loo: bool) -> None:
        with torch.inference_mode(False), torch.no_grad():
            lower = self._factor()
            coefficients = _alpha(lower, self.y).clone()
            self._held_out = leave_one_out(lower, self.y) if with_loo else None
            self._cache = [part.clone() for part in self._key()], coefficients

    def _factor(self) -> Tensor:
        x = self.x
        if self._has_gradients():
            return factor(self._basis(x).clone(), self.noise)
        kernel = lower_triangle(x, lambda rows, end: self.covar_module.forward(x[rows], x[:end]))
        return factor(kernel, self.noise)

    def _basis(self, x: Tensor) -> Tensor:
        return self.covar_module.forward(x, self.x)

    def solve(self, y: Tensor) -> Tensor:
        return _alpha(self._factor(), y)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)
