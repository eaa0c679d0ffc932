"""A fit as tensors and builtins, and back.

An object is stored as its class's name and the arguments of its constructor, which it keeps as
attributes of the same names. Those names are the file format: changing one needs a new version.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchnest import heads, methods
from torchnest.inference.fit import Fit
from torchnest.inference.link import Link
from torchnest.inference.posterior import Posterior
from torchnest.inference.surface import Surface
from torchnest.models.lowrank import LowRankGP
from torchnest.models.polynomial import Polynomial
from torchnest.models.ridge import KernelRidge
from torchnest.models.splines import Splines
from torchnest.models.structured import Features, Nystrom
from torchnest.result import Diagnostics, Trial
from torchnest.samples import Samples

_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(
            heads.Mean,
            heads.Quadratic,
            heads.ExpectedExcess,
            heads.Exceedance,
            heads.VaR,
            heads.CVaR,
        ),
        *(methods.Auto, methods.KRR, methods.Regression, methods.Standard),
        *(KernelRidge, Polynomial, LowRankGP, Features, Nystrom, Splines),
        *(Fit, Samples, Surface, Posterior, Link, Diagnostics, Trial),
    )
}
_CODE = {"class": "code"}  # stands for a user's own function or head


def pack(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach()
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str):
        return str(value)  # not a NumPy string, which torch.load would refuse
    if isinstance(value, tuple):
        return tuple(map(pack, value))
    if isinstance(value, dict):
        return {"class": "dict", "fields": {pack(key): pack(item) for key, item in value.items()}}
    if type(value) not in _CLASSES.values():
        return _CODE
    parameters = inspect.signature(type(value).__init__).parameters.values()
    names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)][1:]
    return {"class": type(value).__name__, "fields": {k: pack(getattr(value, k)) for k in names}}


def unpack(
    value: Any, features: Callable[..., Any] | None, device: torch.device | None = None
) -> Any:
    """The inverse of ``pack``. The only code in a method or a fit is a regression's features."""
    if isinstance(value, Tensor):
        return value.to(device or value.device, copy=value.is_inference())
    if isinstance(value, tuple):
        return tuple(unpack(item, features, device) for item in value)
    if not isinstance(value, dict):
        return value
    if value["class"] == "code":
        if features is None:
            raise ValueError("this fit used your own features; pass them again as features=...")
        return features
    fields = {key: unpack(item, features, device) for key, item in value["fields"].items()}
    return fields if value["class"] == "dict" else _CLASSES[value["class"]](**fields)


def unpack_settings(
    packed: dict[str, Any], given: Mapping[str, nn.Module], features: Callable[..., Any] | None
) -> dict[str, Any]:
    """An estimator's heads, method and seed, with ``given`` heads for those that held code."""
    settings = packed["fields"]
    stored = settings["heads"]["fields"]
    if unknown := [name for name in given if name not in stored]:
        raise ValueError(f"the file has no head named {unknown}; its heads are {list(stored)}")
    if missing := [name for name, head in stored.items() if head == _CODE and name not in given]:
        raise ValueError(
            f"the heads {missing} hold your own code, which a file does not; "
            f"pass them again, as load(path, heads={{{missing[0]!r}: ...}})"
        )
    return {
        "heads": {k: given[k] if k in given else unpack(head, None) for k, head in stored.items()},
        "method": unpack(settings["method"], features),
        "seed": settings["seed"],
    }
