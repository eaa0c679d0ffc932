"""Kernel ridge regression, exactly and at low rank."""

import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchnest._checks import positive
from torchnest._runtime.memory import fits_memory
from torchnest._runtime.threads import threads_for
from torchnest.models.any_kernel import NystromKernel, check_kernel, matern_kernel, matrix, own_copy
from torchnest.models.base import FixedNoiseGP
from torchnest.models.linalg import by_rows, gram, inverse_root, over_rows, times_upper
from torchnest.models.settings import exact_solves
from torchnest.samples import as_samples

# Cost: the n × n matrices that are held at once.
_SOLVE_MATRICES = 1.1  # by a solve, which factorises in place
_LOO_MATRICES = 2.1  # by leave-one-out, which copies parts of the factor

# Derived: 1 − h is at least about nλ, so this is reached only by rounding. A larger floor would
# shrink the held-out errors of a fit that interpolates, and a search would then choose that fit.
LEAST_GAP = 1e-15

_KERNEL_ROWS = 64  # Cost: the rows of a kernel matrix that are worked out at once.
_GPU_KERNEL_ROWS = 512  # Cost: the same on a GPU.
_INVERSE_BLOCKS = 8  # Cost: with fewer, more zeros are solved for; with more, more is copied.


def check_exact_size(n: int, device: torch.device, matrices: float = _SOLVE_MATRICES) -> None:
    """Refuse an exact fit of n rows if it would not fit in memory."""
    remedy = 'use KRR(rank=...) or method="auto", which are low-rank, or fewer scenarios'
    what = f"an exact fit of {n:,} rows ({n:,} × {n:,} matrices)"
    fits_memory(what, matrices * n**2, device, remedy)


class SingularError(ValueError):
    """R + nλI is not positive definite in float64."""


def factor(kernel: Kernel, x: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of A = k(x, x) + diag(noise). It adds no jitter, which would change λ."""
    if _has_gradients([x, noise, *kernel.parameters()]):
        return _unless_singular(*torch.linalg.cholesky_ex(matrix(kernel, x, x) + noise.diag()))
    return factor_in_place(lambda rows, columns: matrix(kernel, x[rows], x[columns]), noise)


def factor_in_place(block: Callable[[slice, slice], Tensor], noise: Tensor) -> Tensor:
    """That factor, made within one n × n table. ``block(rows, columns)`` gives part of k(x, x)."""
    # A factorisation reads only half of the matrix. LAPACK would copy one that is stored by rows,
    # so the upper half is filled in and then transposed.
    upper = noise.diag()
    step = _KERNEL_ROWS if noise.is_cpu else _GPU_KERNEL_ROWS
    for start in range(0, len(noise), step):
        rows = slice(start, start + step)
        upper[rows, start:] += block(rows, slice(start, None))
    lower, failed = upper.T, noise.new_empty((), dtype=torch.int32)
    return _unless_singular(*torch.linalg.cholesky_ex(lower, out=(lower, failed)))


def _unless_singular(lower: Tensor, failed: Tensor) -> Tensor:
    if not lower.is_meta and failed:
        raise SingularError(
            "the kernel matrix is singular at this regularization; "
            "raise regularization, or lower nu or lengthscale"
        )
    return lower


def solve_factored(lower: Tensor, y: Tensor) -> Tensor:
    """α = A⁻¹ȳ, for the Cholesky factor of A. Torch's ``cholesky_solve`` would copy the factor."""
    half = torch.linalg.solve_triangular(lower, y[:, None], upper=False)
    return torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0]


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

    R is the kernel matrix of the scenarios. Give either ``nu`` and ``lengthscale``, for the Matérn
    kernel, or a ``kernel``.

    Calling the model gives the posterior of f, in the units of y. For that, the kernel and the
    noise are both multiplied by the ``scale`` that makes ȳ most likely, which leaves f̂ as it is.

    Args:
        x: The scenarios, ``(n, d)`` or ``(n,)``.
        y: Their inner averages, ``(n,)``, or inner samples ``(n, m)`` to be averaged.
        nu: The smoothness ν.
        lengthscale: ℓ, in the units of ``x``.
        kernel: Any GPyTorch kernel. The model works on its own copy, in float64.
        regularization: λ.

    Examples:
        >>> x = torch.linspace(0, 1, 50)
        >>> model = KernelRidge(x, x**2, nu=2.5, lengthscale=1.0, regularization=1e-9)
        >>> round(model.predict([0.5]).item(), 3), model.loo().shape
        (0.25, torch.Size([50]))
    """

    _square_matrices = _SOLVE_MATRICES
    # The results of the latest solve, and copies of all that it depended on.
    _solved: tuple[dict[str, Tensor], list[Tensor]] | None = None

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        nu: float | None = None,
        lengthscale: float | None = None,
        kernel: Kernel | None = None,
        regularization: float,
    ) -> None:
        samples = as_samples(x, y)
        x = samples.x
        n = len(x)
        check_exact_size(n, x.device, self._square_matrices)
        if kernel is not None:
            check_kernel(kernel, nu, lengthscale)
            kernel = own_copy(kernel, x)
        elif nu is None or lengthscale is None:
            raise TypeError("KernelRidge needs both nu and lengthscale, or else a kernel")
        else:
            kernel = matern_kernel(nu, positive("lengthscale", lengthscale), x.device)
        noise = x.new_full((n,), n * positive("regularization", regularization))
        super().__init__(x, samples.y.mean(1), noise, kernel)
        self._given = (nu, lengthscale, regularization)
        self._names = samples.names

    # These are read-only. To change the model, change its ``covar_module`` or its ``likelihood``.
    nu = property(lambda self: self._given[0])
    lengthscale = property(lambda self: self._given[1])
    regularization = property(lambda self: self._given[2])

    @property
    def kernel(self) -> Kernel | None:
        """The model's copy of the kernel that was given, or None if none was."""
        return self.base_kernel if self.nu is None else None

    @property
    def base_kernel(self) -> Kernel:
        """The k of the prediction, f̂(x) = k(x, centres) · coefficients."""
        return self.covar_module

    @property
    def centres(self) -> Tensor:
        return self.x

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        super().set_train_data(inputs, targets, strict)
        if len(self.noise) != len(self.y):  # GPyTorch would fall back to no noise at all
            self.likelihood.noise = self.y.new_full(self.y.shape, len(self.y) * self.regularization)

    @property
    def coefficients(self) -> Tensor:  # type: ignore[override]
        return self._cached("coefficients")

    @property
    def scale(self) -> Tensor:
        """s² = ȳᵀ(R + nλI)⁻¹ȳ / n, the maximum likelihood estimate in ȳ ~ N(0, s²(R + nλI))."""
        return self._cached("scale")

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> Any:
        with exact_solves():
            output = super().__call__(*inputs, **kwargs)
            if self.prediction_strategy is None:  # the output is the prior
                return output
            # The ``scale`` from GPyTorch's own solve, which saves a second one.
            scale = (self.y * self.prediction_strategy.mean_cache).mean(-1)[..., None, None]
            covariance = output.lazy_covariance_matrix * scale
        return gpytorch.distributions.MultivariateNormal(output.mean, covariance)

    def whitened(self, x: Tensor) -> Tensor:
        """k(x, X) L⁻ᵀ, for the Cholesky factor L of R + nλI. That factor is then kept."""
        lower = self._cached("factor")
        return torch.linalg.solve_triangular(lower, self._basis(x).T, upper=False).T

    def loo(self) -> Tensor:
        """The prediction for each row from all the others, ``(n,)``. The ridge stays nλ."""
        return self._cached("loo").clone()

    def assume_loo(self, held_out: Tensor) -> None:
        """Let ``loo`` return a close approximation until the model changes. It saves cubic work."""
        self._cached("coefficients")
        assert self._solved is not None
        self._solved[0]["loo"] = held_out

    def _cached(self, name: str) -> Tensor:
        """One result of a solve. It is solved again after any change, and to carry gradients."""
        state = self._state()
        if _has_gradients(state):
            return self._solve_for(name)[name]
        results, former_state = self._solved or ({}, state)
        if name not in results or not all(map(_same, state, former_state)):
            with torch.inference_mode(False), torch.no_grad():
                results = self._solve_for(name)
                self._solved = results, [part.clone() for part in state]
        return results[name]

    def _solve_for(self, name: str) -> dict[str, Tensor]:
        """The coefficients and the scale, and on request the costly ``"loo"`` or ``"factor"``."""
        if name == "loo":
            check_exact_size(len(self.x), self.x.device, _LOO_MATRICES)
        with threads_for(len(self.x) ** 3):
            lower = factor(self.covar_module, self.x, self.noise)
            held_out = {"loo": leave_one_out(lower, self.y)} if name == "loo" else {}
        coefficients = solve_factored(lower, self.y)
        results = {"coefficients": coefficients, "scale": (self.y * coefficients).mean()}
        return results | held_out | ({"factor": lower} if name == "factor" else {})

    def _state(self) -> list[Tensor]:
        """All that a solve depends on."""
        kernel = self.base_kernel
        nu = self.y.new_tensor([part.nu for part in kernel.modules() if hasattr(part, "nu")])
        return [self.x, self.y, self.noise, nu, *kernel.parameters(), *kernel.buffers()]

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        is_fitted = x is self.centres and not _has_gradients(self._state())
        if is_fitted and coefficients is self.coefficients:
            return self.y - self.noise * coefficients  # Rα = ȳ − nλα, without making R again
        return super().evaluate(x, coefficients)

    def _basis(self, x: Tensor) -> Tensor:
        return matrix(self.base_kernel, x, self.centres)

    def solve(self, y: Tensor) -> Tensor:
        return solve_factored(factor(self.covar_module, self.x, self.noise), y)


class LowRankRidge(KernelRidge):
    """Kernel ridge regression with the Nyström kernel of some ``centres``, in memory linear in n.

    With the features Φ of that kernel, the weights of the features have the posterior

        S = (ΦᵀΦ / nλ + I)⁻¹,    μ = S Φᵀȳ / nλ,

    and the coefficients of k(x, centres) are Wμ. The other arguments are those of ``KernelRidge``.
    """

    _square_matrices = 0  # no table is larger than the samples, or than a chunk of rows

    def __init__(self, x: Any, y: Any, *, centres: Tensor, **settings: Any) -> None:
        super().__init__(x, y, **settings)
        self.covar_module = NystromKernel(self.covar_module, centres.clone()).eval()

    @property
    def base_kernel(self) -> Kernel:
        return self.covar_module.base_kernel

    @property
    def centres(self) -> Tensor:
        return self.covar_module.centres

    @property
    def covariance_root(self) -> Tensor:
        """The upper triangle U with UUᵀ = S, so that a variance costs only the rank."""
        return self._cached("covariance_root")

    def whitened(self, x: Tensor) -> Tensor:
        """The features φ(x) = k(x, centres) W."""
        return self.covar_module.features(x, self._cached("whitener"))

    def _solve_for(self, name: str) -> dict[str, Tensor]:
        whitener = self.covar_module.whitener()
        chunks: dict[str, Any] = {"width": len(whitener), "task": "fitting"}
        data = self.x, self.y, self.noise

        def products(x: Tensor, y: Tensor, noise: Tensor) -> Tensor:
            table = torch.cat([self.covar_module.features(x, whitener), y[:, None]], 1)
            return gram(table / noise.sqrt()[:, None])

        def held_out(x: Tensor, y: Tensor, noise: Tensor) -> Tensor:
            # f̂₋ᵢ = ȳ_i − (ȳ_i − f̂_i) / (1 − h_i), with the leverage h_i = φ_iᵀSφ_i / nλ
            features = self.covar_module.features(x, whitener)
            leverage = times_upper(features, root).square().sum(1) / noise
            return y - (y - features @ mean) / (1 - leverage).clamp_min(LEAST_GAP)

        sums = over_rows(products, *data, **chunks)
        root = inverse_root(sums[:-1, :-1] + torch.ones_like(sums[-1, :-1]).diag())
        mean = root @ (sums[-1, :-1] @ root)
        loo = {"loo": by_rows(held_out, *data, **chunks)} if name == "loo" else {}
        # n s² = (ȳᵀȳ − ȳᵀΦμ) / nλ. It is at least ‖μ‖², which bounds the effect of rounding.
        scale = (sums[-1, -1] - sums[-1, :-1] @ mean).maximum(mean @ mean) / len(self.y)
        results = {"coefficients": whitener @ mean, "scale": scale}
        return results | {"whitener": whitener, "covariance_root": root} | loo

    def solve(self, y: Tensor) -> Tensor:
        whitener, root = self.covar_module.whitener(), self.covariance_root
        sums = over_rows(lambda x, z: z @ self._basis(x), self.x, y / self.noise, width=len(root))
        return whitener @ (root @ (sums @ whitener @ root))


def _has_gradients(parts: list[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(part.requires_grad for part in parts)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)
