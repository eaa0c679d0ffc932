"""The Matérn kernel of any smoothness."""

import math
from functools import lru_cache, reduce
from typing import Any

import gpytorch
import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchnest._checks import positive
from torchnest.models.linalg import CACHE_FACTOR, TINY, in_chunks

# The table of values, in log r². With quintics its error is below 1e-13.
_STEP = 1 / 32
_DEGREE = 5
_FLAT = -42  # 1 − k is about r^(2 min(ν, 1)), and so rounds to 0 below e to this power
_FAR = (100, 1000)  # k is negligible past r² = 100 + 1000 / ν
_LARGE_NU = 21.0  # above it the Bessel function overflows near 0, so a quadrature is used instead
_GAMMA_NODES = (-14, 10, 61)  # its first and last node, in units of 1 / √ν, and their number
_GAUSSIAN_NU = 1e14  # above it the kernel is the Gaussian, to rounding

# These keep results out of the denormal range, where arithmetic crawls, and gradients finite.
_LEAST_EXPONENT = -80
_SQUARED_RANGE = (1e-36, 150.0**2)

_FEW = 8  # with no more rows or inputs, direct differences are as quick as a matrix product
_CLOSE = 1e-3  # a pair is close if its squared distance is below this share of its squared norms


class MaternKernel(gpytorch.kernels.Kernel):
    """k(x, x′) = 2^(1−ν) z^ν K_ν(z) / Γ(ν) with z = √(2ν) ‖x − x′‖ / ℓ, for any ν > 0.

    It maps ``(..., n, d)`` and ``(..., m, d)`` to ``(..., n, m)``, and is differentiable in both
    and in ℓ.

    Args:
        nu: The smoothness ν. ``math.inf`` is the Gaussian kernel.
        **kwargs: Those of any GPyTorch kernel, such as ``ard_num_dims``.

    Examples:
        >>> x = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> kernel = MaternKernel(0.5)
        >>> kernel.lengthscale = 1.0
        >>> round(kernel(x).to_dense()[0, 1].item(), 4)  # exp(-1)
        0.3679
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = positive("nu", nu, finite=False)
        self.double()

    def _set_lengthscale(self, value: Tensor | float) -> None:
        # GPyTorch would pass a Python float through float32.
        raw = self.raw_lengthscale
        super()._set_lengthscale(torch.as_tensor(value, dtype=raw.dtype, device=raw.device))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise ValueError("last_dim_is_batch is not supported; put that axis first")
        scale = self.lengthscale.to(x1.dtype)
        if diag:
            squared = ((x1 - x2) / scale).square().sum(-1)
        elif scale.shape[-1] == 1:
            squared = squared_distances(x1, x2) / scale.square()
        else:
            centre = x2.detach().mean(-2, keepdim=True)
            squared = squared_distances((x1 - centre) / scale, (x2 - centre) / scale)
        return matern(squared, self.nu)


def squared_distances(x1: Tensor, x2: Tensor) -> Tensor:
    """‖x1_i − x2_j‖², accurate for close pairs and at any offset."""
    if is_traced(x1):
        # A graph cannot pick out the close pairs, and ONNX has no cdist. One input at a time
        # keeps the memory to that of the result.
        pairs = zip(x1.unsqueeze(-2).unbind(-1), x2.unsqueeze(-3).unbind(-1), strict=True)
        return reduce(torch.add, ((a - b).square() for a, b in pairs))
    if x1.ndim == x2.ndim == 2 and min(x1.shape) > _FEW and not x1.is_meta:
        centre = x2.detach().mean(0)
        a = x1 - centre
        b = x2 - centre
        norms = a.square().sum(1, keepdim=True) + b.square().sum(1)
        squared = torch.addmm(norms, a, b.T, alpha=-2)
        # The product form cancels for close pairs, so those are worked out directly.
        i, j = (squared < _CLOSE * norms).nonzero(as_tuple=True)
        if len(i) * x1.shape[1] <= squared.numel():
            return squared.index_put_((i, j), (x1[i] - x2[j]).square().sum(1))
    return torch.cdist(x1, x2, compute_mode="donot_use_mm_for_euclid_dist").square()


def is_traced(x: Tensor) -> bool:
    """Whether torch is recording a graph, or x is within a transform such as ``vmap``."""
    return torch.compiler.is_compiling() or torch.func.debug_unwrap(x) is not x


def matern(squared: Tensor, nu: float, table: Tensor | None = None) -> Tensor:
    """The correlation at squared distances r², in units of the length scale.

    A module that is to be exported keeps ``table_of(nu)`` as a buffer, and passes it as ``table``.
    """
    table = table_of(nu, squared.device) if table is None else table
    # Each value takes many operations, which are several times faster within the cache.
    values = in_chunks(lambda each: _matern(each, nu, table), squared.flatten(), CACHE_FACTOR)
    return values.view(squared.shape)


def _matern(squared: Tensor, nu: float, table: Tensor | None) -> Tensor:
    if nu > _GAUSSIAN_NU:
        return squared.mul(-0.5).clamp_min_(_LEAST_EXPONENT).exp_()
    if table is None:
        least, most = _SQUARED_RANGE  # vmap has no rule for clamp_, which would apply both
        z = squared.mul(2 * nu).clamp_min_(least).clamp_max_(most).sqrt_()
        return _half_integer(z, int(nu))
    position = (squared.double().clamp_min(TINY).log() - _start(nu)) / _STEP
    position = position.clamp(0, table.shape[1] - 1)
    cell = position.detach().nan_to_num().long()
    offset = position - cell
    value = table[0].index_select(0, cell)
    for coefficients in table[1:]:
        value = torch.addcmul(coefficients.index_select(0, cell), value, offset)
    return value.masked_fill(squared == 0, 1.0).to(squared.dtype)


def _half_integer(z: Tensor, p: int) -> Tensor:
    """ν = p + 1/2: a polynomial of degree p times exp(−z)."""
    decay = z.neg().exp_()
    if p == 0:
        return decay
    terms: Any = [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p + 1)]
    if torch.compiler.is_compiling():  # an export to ONNX rounds Python's numbers to float32
        terms = z.new_tensor(terms).unbind()
    polynomial = (z * terms[p]).add_(terms[p - 1])
    for term in reversed(terms[: p - 1]):
        polynomial.mul_(z).add_(term)
    return polynomial.mul_(decay)


def table_of(nu: float, device: torch.device) -> Tensor | None:
    """The table of the correlation, or None if it has a closed form at this ν."""
    if nu > _GAUSSIAN_NU or (nu % 1 == 0.5 and nu < _LARGE_NU):
        return None
    # The tensors that an export makes hold no data, so they must stay out of the cache.
    return (_table.__wrapped__ if torch.compiler.is_compiling() else _table)(nu, device)


def _start(nu: float) -> float:
    """The log r² at which the table starts."""
    return max(_FLAT / min(nu, 1), math.log(TINY))


@lru_cache(maxsize=8)
def _table(nu: float, device: torch.device) -> Tensor:
    """The coefficients of piecewise polynomials in log r², ``(degree + 1, cells)``.

    Torch has no Bessel function of general order, and a look-up runs on any device.
    """
    edges = np.arange(_start(nu), math.log(_FAR[0] + _FAR[1] / nu), _STEP)
    nodes = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    values = _reference(np.exp(edges + _STEP * nodes[:, None]), nu)
    coefficients = np.linalg.solve(np.vander(nodes), values - values[0])
    coefficients[-1] += values[0]
    with torch.inference_mode(False):  # the cached tensor may meet autograd later
        return torch.as_tensor(coefficients, device=device)


def _reference(squared: np.ndarray, nu: float) -> np.ndarray:
    """The correlation by SciPy, which is exact but slow."""
    if nu < _LARGE_NU:
        z = np.sqrt(2 * nu * squared)
        return 2 / special.gamma(nu) * (z / 2) ** nu * special.kve(nu, z) * np.exp(-z)
    # The mean of exp(−ν r² / 2t) over t ~ Gamma(ν), by the trapezoid rule in u = log(t / ν).
    u = np.linspace(*_GAMMA_NODES) / math.sqrt(nu)
    weights = np.exp(nu * (u - np.expm1(u)))
    return np.exp(-squared[..., None] / 2 * np.exp(-u)) @ (weights / weights.sum())
