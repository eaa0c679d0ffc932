"""Objects as tensors and builtins, and back.

An object is stored as a record, ``{"kind": ..., field: value, ...}``. The table below is the whole
format: its kinds and fields are stored, and no name of a class or an attribute is. To rename an
attribute, write ``stored_name="new_attribute"`` here. To add, drop or reinterpret a field, raise
``VERSION`` and tell ``migrations.py`` how to fill it in for the released formats.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchnest import heads, methods
from torchnest.auto.posterior.surface import Posterior
from torchnest.auto.posterior.surprises import Repeats
from torchnest.inference.fit import Fit
from torchnest.inference.surface import Surface
from torchnest.models.gp import LowRankGP
from torchnest.models.kernel import Features, Nystrom
from torchnest.models.polynomial import Polynomial
from torchnest.models.ridge import KernelRidge, LowRankRidge
from torchnest.models.splines import Splines
from torchnest.models.trend import Trends, WithTrends
from torchnest.models.warp import Warp
from torchnest.result import (
    Derivative,
    Diagnostics,
    Estimate,
    EstimateInParts,
    EstimateWithGradient,
    Result,
    Trial,
)
from torchnest.samples import Samples
from torchnest.storage.kernels import given_kernel, pack_kernel, unpack_kernel

VERSION = 8
CODE = {"kind": "code"}  # stands for a user's own function or head, which a file never holds


class _Kind:
    """How one class is stored.

    Each field is read from an attribute, and given back to ``cls`` as the keyword of that name.
    ``fields`` are stored under that name too, and ``renamed`` maps other stored names to theirs.
    """

    def __init__(self, cls: type, fields: str = "", /, **renamed: str) -> None:
        self.cls = cls
        self.attributes = {field: field for field in fields.split()} | renamed


def _whole(cls: type) -> _Kind:
    """The kind of a public dataclass. Its fields are all stored, since their names never change."""
    return _Kind(cls, " ".join(field.name for field in dataclasses.fields(cls)))


_KINDS = {
    # Heads
    "mean": _Kind(heads.Mean),
    "quadratic": _Kind(heads.Quadratic, "target"),
    "excess": _Kind(heads.ExpectedExcess, "threshold"),
    "exceedance": _Kind(heads.Exceedance, "threshold"),
    "var": _Kind(heads.VaR, "level"),
    "cvar": _Kind(heads.CVaR, "level"),
    # Methods
    "auto": _Kind(
        methods.Auto, "trials rank controls fresh_scenarios learn_controls focus gradients"
    ),
    "krr": _Kind(methods.KRR, "nu lengthscale regularization objective folds trials kernel rank"),
    "regression": _Kind(methods.Regression, "order", function="features"),
    "standard": _Kind(methods.Standard),
    # Any fit
    "fit": _Kind(
        Fit,
        "order copies surfaces choice method seed trace diagnostics times result",
        samples="given",
    ),
    "samples": _Kind(
        Samples,
        "x y controls counts names weights antithetic learned focused likelihood_ratios "
        "categories parts clusters stderr gradients",
    ),
    "trial": _Kind(Trial, "parameters scores"),
    "diagnostics": _whole(Diagnostics),
    "result": _whole(Result),
    "estimate": _whole(Estimate),
    "estimate in parts": _whole(EstimateInParts),
    "estimate with gradient": _whole(EstimateWithGradient),
    "derivative": _whole(Derivative),
    "surface": _Kind(Surface, "y model hyperparameters"),
    # The models that are solved again when they are read
    "kernel ridge": _Kind(KernelRidge, "x y nu lengthscale kernel regularization"),
    "low-rank ridge": _Kind(LowRankRidge, "x y nu lengthscale kernel regularization centres"),
    "polynomial": _Kind(Polynomial, "x y order", function="features"),
    # The default method's fit
    "posterior": _Kind(
        Posterior, "model hyperparameters noise replicates seed ratios clusters repeats"
    ),
    "repeats": _Kind(Repeats, "x mean stderr"),
    "low-rank model": _Kind(
        LowRankGP, "x y noise features prior covariance_root coefficients held_out loo_variance"
    ),
    "features": _Kind(Features, "splines nystrom"),
    "features with trends": _Kind(WithTrends, "splines nystrom trends"),
    "trends": _Kind(Trends, "basis coefficients"),
    "splines": _Kind(Splines, "columns centre knots transform warp", scale="inverse_scale"),
    "warp": _Kind(Warp, "columns median spread"),
    "nystrom": _Kind(Nystrom, "nu metric centres whitener"),
}
_NAMES = {kind.cls: name for name, kind in _KINDS.items()}


def pack(value: Any) -> Any:
    """Return the value in a form that ``torch.load(weights_only=True)`` can read."""
    if isinstance(value, Tensor):
        return value.detach()
    if value is None or isinstance(value, bool):
        return value
    # NumPy's numbers and strings would be refused on loading, so they become builtins.
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, tuple):
        return tuple(map(pack, value))
    if isinstance(value, list):
        return list(map(pack, value))
    if isinstance(value, dict):
        return {"kind": "mapping", "items": {pack(key): pack(item) for key, item in value.items()}}

    name = _kind_of(value)
    record: dict[str, Any] = {"kind": name}
    for field, attribute in _KINDS[name].attributes.items():
        item = getattr(value, attribute)
        if isinstance(item, Kernel):
            is_tuned = isinstance(value, KernelRidge)
            record[field] = pack_kernel(item, value.x) if is_tuned else {"kind": "given kernel"}
        else:
            record[field] = CODE if field == "function" and item is not None else pack(item)
    return record


def _kind_of(value: Any) -> str:
    # A subclass of a method only holds settings for later fits, so its base can stand for it.
    classes = type(value).__mro__ if isinstance(value, methods.Method) else [type(value)]
    for cls in classes:
        if cls in _NAMES:
            return _NAMES[cls]
    raise TypeError(
        f"cannot store a {type(value).__name__}, which could not be loaded again; "
        "use numbers, text, tensors and torchnest's own classes"
    )


def pack_head(head: nn.Module) -> Any:
    """Return the record of one of our heads. Any other head, even a subclass, counts as code."""
    return pack(head) if type(head) in _NAMES else CODE


def unpack(
    value: Any, code: Callable[..., Any] | None = None, device: torch.device | None = None
) -> Any:
    """The inverse of ``pack``. A method's only ``code`` is a regression's features, or a kernel."""
    if isinstance(value, Tensor):
        return value.to(device or value.device, copy=value.is_inference())
    if isinstance(value, tuple | list):
        return type(value)(unpack(item, code, device) for item in value)
    if not isinstance(value, dict):
        return value
    if value["kind"] == "mapping":
        return {key: unpack(item, code, device) for key, item in value["items"].items()}
    if value["kind"] == "code":
        if code is None:
            raise ValueError("this fit used your own features; pass them again as features=...")
        return code
    if value["kind"] == "given kernel":
        return given_kernel(code)
    if value["kind"] == "tuned kernel":
        return unpack_kernel(value, code, device)
    kind = _KINDS[value["kind"]]
    fields = kind.attributes.items()
    return kind.cls(**{name: unpack(value[field], code, device) for field, name in fields})
