"""A few quasi-Newton steps on a tensor.

``torch.optim`` imports the compiler, which takes as long as a fit, and SciPy's BLAS threads
compete with torch's.
"""

from collections.abc import Callable

import torch
from torch import Tensor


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
    inverse, step = None, -0.02 * point.norm() * slope / slope.norm().clamp_min(1e-300)
    for _ in range(evaluations - 1):
        new_value, new_slope = evaluate(point + step)
        if not new_value < value:
            step = step / 3
            continue
        change, gain = new_slope - slope, value - new_value
        point, value, slope = point + step, new_value, new_slope
        if gain < tolerance:
            break
        if (curvature := step @ change) > 0:
            inverse = eye * curvature / (change @ change) if inverse is None else inverse
            update = eye - torch.outer(step, change) / curvature
            inverse = update @ inverse @ update.T + torch.outer(step, step) / curvature
        step = step if inverse is None else -inverse @ slope
    return point.view(start.shape)
