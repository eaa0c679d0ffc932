"""A few quasi-Newton steps on a tensor.

``torch.optim`` imports the compiler, which takes as long as a fit, and SciPy's BLAS threads
compete with torch's.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.models.linalg import TINY


def minimize(
    objective: Callable[[Tensor], Tensor], start: Tensor, evaluations: int, tolerance: float
) -> Tensor:
    """BFGS with backtracking, until a step gains less than ``tolerance``."""

    @torch.enable_grad()
    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        point = point.detach().requires_grad_()
        value = objective(point.view(start.shape))
        return value.detach(), torch.autograd.grad(value, point)[0]

    point = start.flatten()
    value, slope = evaluate(point)
    eye = torch.eye(len(point), dtype=point.dtype, device=point.device)
    inverse = None  # B, the estimate of the inverse Hessian
    step = -constants.FIRST_STEP * point.norm() * slope / slope.norm().clamp_min(TINY)
    for _ in range(evaluations - 1):
        new_value, new_slope = evaluate(point + step)
        if not new_value < value:
            step = step / constants.BACKTRACK
            continue
        point = point + step
        if value - new_value < tolerance:
            break
        change = new_slope - slope
        value = new_value
        slope = new_slope
        if (curvature := step @ change) > 0:
            # B ← (I − s cᵀ / sᵀc) B (I − c sᵀ / sᵀc) + s sᵀ / sᵀc, for the step s and the change c
            inverse = eye * curvature / (change @ change) if inverse is None else inverse
            update = eye - torch.outer(step, change) / curvature
            inverse = update @ inverse @ update.T + torch.outer(step, step) / curvature
        step = step if inverse is None else -inverse @ slope
    return point.view(start.shape)
