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
    """Refuse an exact fit of n rows if it would not fit in memory."""
    remedy = 'use method="auto", which is low-rank at this size, or fewer scenarios'
    what = f"an exact fit of {n:,} rows ({n:,} × {n:,} matrices)"
    fits_memory(what, _MATRICES * n**2, device, remedy)


class SingularError(ValueError):
    """R + nλI is not positive definite in float64."""


def lower_triangle(like: Tensor, block: Callable[[slice, int], Tensor]) -> Tensor:
    """The lower half of a kernel matrix, which is all that a factorisation reads.

    ``block(rows, end)`` gives those rows of the matrix, up to the column ``end``.
    """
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


def solve_factored(lower: Tensor, y: Tensor) -> Tensor:
    """α = A⁻¹ȳ, for the Cholesky factor of A."""
    return torch.cholesky_solve(y[:, None], lower)[:, 0]


def _inverse_diagonal(lower: Tensor) -> Tensor:
    """(A⁻¹)_ii = ‖L⁻¹e_i‖², for a block of columns at a time.

    L⁻¹e_i is zero above row i. Skipping those zeros takes half the time of ``cholesky_inverse``.
    """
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
    return y - solve_factored(lower, y) / _inverse_diagonal(lower)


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

    # The results of the latest solve, and copies of all that it depended on.
    _solved: tuple[dict[str, Tensor], list[Tensor]] | None = None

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
        return self._cached("coefficients")

    def loo(self) -> Tensor:
        """The prediction for each row from all the others, ``(n,)``. The ridge stays nλ."""
        return self._cached("loo").clone()

    def _cached(self, name: str) -> Tensor:
        """One result of a solve. It is solved again after any change, and to carry gradients."""
        state = self._state()
        if self._has_gradients():
            return self._solve_for(name)[name]
        results, former_state = self._solved or ({}, state)
        if name not in results or not all(map(_same, state, former_state)):
            with torch.inference_mode(False), torch.no_grad():
                results = self._solve_for(name)
                self._solved = results, [part.clone() for part in state]
        return results[name]

    def _solve_for(self, name: str) -> dict[str, Tensor]:
        """The coefficients, and only if they are asked for, the costlier held-out predictions."""
        lower = self._factor()
        held_out = {"loo": leave_one_out(lower, self.y)} if name == "loo" else {}
        return {"coefficients": solve_factored(lower, self.y), **held_out}

    def _state(self) -> list[Tensor]:
        """All that a solve depends on."""
        kernel = self.covar_module
        return [self.x, self.y, self.noise, kernel.lengthscale, self.y.new_tensor(kernel.nu)]

    def _has_gradients(self) -> bool:
        return torch.is_grad_enabled() and any(part.requires_grad for part in self._state())

    def _factor(self) -> Tensor:
        x = self.x
        if self._has_gradients():
            return factor(self._basis(x).clone(), self.noise)
        kernel = lower_triangle(x, lambda rows, end: self.covar_module.forward(x[rows], x[:end]))
        return factor(kernel, self.noise)

    def _basis(self, x: Tensor) -> Tensor:
        return self.covar_module.forward(x, self.x)

    def solve(self, y: Tensor) -> Tensor:
        return solve_factored(self._factor(), y)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)
