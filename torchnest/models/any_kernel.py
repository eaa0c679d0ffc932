"""Any GPyTorch kernel as a source of dense float64 matrices, and its Nyström approximation."""

import copy
from contextlib import nullcontext
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchnest.models.linalg import batched, inverse_root, times_upper
from torchnest.models.matern import MaternKernel
from torchnest.models.settings import exact_solves

_JITTER = 1e-13  # Chosen: a few hundred rounding errors, and far below the least λ of a search.


def check_kernel(kernel: Any, nu: float | None, lengthscale: float | None) -> None:
    """Refuse what is not one GPyTorch kernel, and the Matérn settings beside it."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as RBFKernel(), got {kernel!r}")
    if kernel.batch_shape:
        raise ValueError("kernel must be one kernel and not a batch; leave out its batch_shape")
    if nu is not None or lengthscale is not None:
        raise ValueError(
            "nu and lengthscale belong to the default Matérn kernel; "
            "leave them out, and set them on your own kernel"
        )


def own_copy(kernel: Kernel, x: Tensor) -> Kernel:
    """A copy in float64 on the device of x, in evaluation mode so that it has no dropout."""
    kernel = copy.deepcopy(kernel).double().to(x.device).eval()
    try:
        with torch.no_grad():
            matrix(kernel, x[:2], x[:2])
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"the kernel fails on float64 scenarios with {x.shape[1]} inputs ({error}); check its "
            "ard_num_dims and active_dims, and make any network that it uses an attribute of it"
        ) from error
    return kernel


def matern_kernel(nu: float, lengthscale: float, device: torch.device) -> MaternKernel:
    """The kernel of the published method."""
    with torch.device(device):
        kernel = MaternKernel(nu)
    kernel.lengthscale = lengthscale
    return kernel


def matrix(kernel: Kernel, a: Tensor, b: Tensor, diag: bool = False) -> Tensor:
    """k(a, b) as a tensor, or with ``diag`` only its diagonal."""
    if type(kernel) is MaternKernel and kernel.active_dims is None:
        return kernel.forward(a, b, diag=diag)  # which needs no lock, so threads can share a pass
    with exact_solves():
        return kernel(a, b, diag=diag).to_dense()


def traced_matrix(kernel: Kernel, a: Tensor, b: Tensor) -> Tensor:
    """k(a, b), without the shortcuts of GPyTorch that stop ``torch.export`` and ``vmap``."""
    # torch.compile cannot enter a lock, and its graph will not read GPyTorch's settings.
    lock = nullcontext() if torch.compiler.is_dynamo_compiling() else exact_solves()
    with lock, settings.trace_mode(), settings.lazily_evaluate_kernels(False), _NoShortcuts():
        return kernel(a, b).to_dense()


class _NoShortcuts(TorchFunctionMode):
    """Keeps a kernel from asking whether its arguments are equal, or have few rows.

    GPyTorch and ``cdist`` ask only to save work, and a graph has to serve all arguments.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.equal:
            return False
        if func is torch.cdist:
            kwargs = {**(kwargs or {}), "compute_mode": "use_mm_for_euclid_dist"}
        return func(*args, **(kwargs or {}))


class NystromKernel(Kernel):
    """The approximation of a ``base_kernel`` k that is exact at some ``centres``.

    It is φ(x)·φ(x′), with φ(x) = k(x, centres) W and WWᵀ = k(centres, centres)⁻¹.
    """

    def __init__(self, base_kernel: Kernel, centres: Tensor) -> None:
        with torch.device(centres.device):  # GPyTorch makes its constraints on the default one
            super().__init__()
        self.base_kernel = base_kernel
        self.centres = centres

    def whitener(self) -> Tensor:
        """The upper triangle W."""
        inner = matrix(self.base_kernel, self.centres, self.centres)
        # The jitter is a share of the mean, since a linear kernel's diagonal is 0 at the origin.
        jitter = _JITTER * inner.diagonal().mean()
        return inverse_root(inner + jitter.expand(len(inner)).diag())

    def features(self, x: Tensor, whitener: Tensor) -> Tensor:
        """φ(x), ``(..., rank)``."""
        kernel, centres = self.base_kernel, self.centres
        return batched(lambda rows: times_upper(matrix(kernel, rows, centres), whitener), x)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        whitener = self.whitener()
        left, right = self.features(x1, whitener), self.features(x2, whitener)
        return (left * right).sum(-1) if diag else left @ right.mT
