"""The kernels that the published method's search chooses among."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from torchnest.models.any_kernel import matern_kernel
from torchnest.models.linalg import TINY
from torchnest.tuning._exact import matern_ranges

_REACH = 30  # Chosen: a kernel's parameter is searched up to this factor beyond its first values.

Point = dict[str, float]


@dataclass(frozen=True)
class Family:
    """A set of kernels.

    Attributes:
        settings: Maps a point to the arguments that give its kernel to ``KernelRidge``.
        ranges: The range of each coordinate. If there are none, only the ``starts`` are tried.
        starts: The first points to try.
    """

    settings: Callable[[Point], dict[str, Any]]
    ranges: Mapping[str, tuple[float, float]]
    starts: Sequence[Point] = field(default_factory=list)

    def kernel(self, point: Point, device: torch.device) -> Kernel:
        settings = self.settings(point)
        return settings.get("kernel") or matern_kernel(**settings, device=device)

    def parameters(self, point: Point) -> Point:
        """The hyperparameters of the point's kernel, as a result reports them."""
        settings = self.settings(point)
        return hyperparameters(settings["kernel"]) if "kernel" in settings else settings


def matern_family(x: Tensor, nu: float | None, lengthscale: float | None) -> Family:
    """The Matérn kernels, with ν and ℓ free unless they are given."""
    given = {"nu": nu, "lengthscale": lengthscale}
    ranges = {name: ends for name, ends in matern_ranges(x).items() if given[name] is None}
    return Family(lambda point: {name: point.get(name, given[name]) for name in given}, ranges)


def listed_family(kernels: Sequence[Kernel]) -> Family:
    """The family of just these kernels. A point holds the index of one."""
    starts: list[Point] = [{"index": k} for k in range(len(kernels))]
    return Family(lambda point: {"kernel": kernels[int(point["index"])]}, {}, starts)


def free_family(first: Sequence[Kernel]) -> Family:
    """The kernels whose free parameters lie around those of the ``first`` ones."""
    values = torch.stack([torch.cat([t.flatten() for t in coordinates(k)]) for k in first]).exp()
    names = [f"parameter {k}" for k in range(values.shape[1])]
    lows, highs = (values.amin(0) / _REACH).tolist(), (values.amax(0) * _REACH).tolist()

    def settings(point: Point) -> dict[str, Any]:
        kernel = copy.deepcopy(first[0])
        logs = values.new_tensor([point[name] for name in names]).log()
        assign(kernel, logs.split([raw.numel() for raw in free_parameters(kernel)]))
        return {"kernel": kernel}

    starts = [dict(zip(names, row, strict=True)) for row in values.unique(dim=0).tolist()]
    return Family(settings, dict(zip(names, zip(lows, highs, strict=True), strict=True)), starts)


def on_scale_of(kernel: Kernel, x: Tensor) -> Kernel:
    """A copy whose free length scales are typical distances of x, whatever its units."""
    kernel = copy.deepcopy(kernel)

    def rescale(part: Kernel, spread: Tensor) -> None:
        if isinstance(part, ScaleKernel):  # it only repeats the active_dims of its base kernel
            rescale(part.base_kernel, spread)
            return
        spread = spread if part.active_dims is None else spread[part.active_dims]
        if part.has_lengthscale and part.raw_lengthscale.requires_grad:
            is_ard = part.raw_lengthscale.numel() == len(spread)
            distance = spread * len(spread) ** 0.5 if is_ard else spread.norm()
            if part.raw_lengthscale_constraint.check(distance):
                part.lengthscale = distance.expand_as(part.raw_lengthscale)
        if isinstance(part, AdditiveKernel | ProductKernel):
            for inner in part.kernels:
                rescale(inner, spread)

    deviations = x.std(0)
    rescale(kernel, deviations.where(deviations > 0, 1.0))
    return kernel


def hyperparameters(kernel: Kernel) -> Point:
    """The values of a kernel's constrained parameters. A network's weights are left out."""
    named = {}
    for name, raw, constraint in kernel.named_parameters_and_constraints():
        if constraint is not None:
            values = constraint.transform(raw).flatten().tolist()
            for k, value in enumerate(values):
                named[name.replace("raw_", "") + (f"[{k}]" if len(values) > 1 else "")] = value
    return named


# Both searches move a coordinate t for each free number, on which equal steps have similar effects.
# If the number has only a lower bound, it is that bound plus exp(t). Otherwise t is its raw value.


def free_parameters(kernel: Kernel) -> dict[Tensor, Any]:
    """Each parameter that requires a gradient, with its constraint or None."""
    named = kernel.named_parameters_and_constraints()
    return {raw: constraint for _, raw, constraint in named if raw.requires_grad}


def coordinates(kernel: Kernel) -> Iterator[Tensor]:
    """The t of each free parameter."""
    for raw, constraint in free_parameters(kernel).items():
        if _has_only_lower_bound(constraint):
            excess = constraint.transform(raw.detach()) - constraint.lower_bound
            yield excess.clamp_min(TINY).log()
        else:
            yield raw.detach().clone()


def assign(kernel: Kernel, all_t: Sequence[Tensor]) -> list[Tensor]:
    """Set the free parameters from their t. The result is their raw values, as functions of t."""
    values = []
    for (raw, constraint), flat in zip(free_parameters(kernel).items(), all_t, strict=True):
        value = flat.view_as(raw)
        if _has_only_lower_bound(constraint):
            value = constraint.inverse_transform(constraint.lower_bound + value.exp())
        elif constraint is not None and not constraint.enforced:
            value = value.clamp(constraint.lower_bound, constraint.upper_bound)
        raw.data.copy_(value.detach())
        values.append(value)
    return values


def _has_only_lower_bound(constraint: Any) -> bool:
    if constraint is None:
        return False
    return bool(constraint.lower_bound.isfinite().all() and constraint.upper_bound.isinf().all())
