"""A fitted function as a plain module of buffers, which can be deployed without its samples.

The arithmetic is that of ``models``, by the same functions. Only the tensors are held differently.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchnest._data.inputs import as_matrix
from torchnest.models.any_kernel import matrix, traced_matrix
from torchnest.models.base import Smoother
from torchnest.models.gp import LowRankGP
from torchnest.models.kernel import Features, correlation, project
from torchnest.models.linalg import CACHE_FACTOR, in_chunks
from torchnest.models.matern import is_traced, matern, squared_distances, table_of
from torchnest.models.polynomial import Polynomial, design
from torchnest.models.ridge import KernelRidge
from torchnest.models.splines import spline_sum, standardize
from torchnest.models.trend import WithTrends
from torchnest.models.warp import Warp
from torchnest.storage.kernels import pack_kernel, unpack_kernel

_VERSION = 1  # of the names and meanings of the buffers and the settings
_SETTINGS = "_extra_state"  # torch's key for what ``get_extra_state`` returns
_FUNCTION = "function."  # the start of the keys of a user's kernel or features
_TREND = "trend_"  # the start of the names of a trend's buffers and settings

_Buffers = dict[str, Tensor]
_Settings = dict[str, Any]


class Proxy(nn.Module):
    """The fitted E[Y | X] as a plain module, which ``NestedEstimator.proxy`` makes.

    It maps a tensor of scenarios ``(..., d)`` to predictions ``(...)``. It has no parameters, and
    no samples beyond the centres of a kernel. ``to(dtype)`` sets the dtype of the predictions. The
    arithmetic stays in float64, because a kernel's terms are large and nearly cancel.

    Examples:
        >>> import torch
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
        >>> state = estimator.fit([0, 1, 2, 3], [1, 3, 5, 7]).proxy().state_dict()  # 1 + 2x
        >>> proxy = tn.Proxy.from_state_dict(state)
        >>> round(proxy(torch.tensor([0.5])).item(), 6)
        2.0
    """

    like: Tensor  # a zero with the dtype of the predictions

    def __init__(self, settings: _Settings, buffers: _Buffers, code: Any = None) -> None:
        super().__init__()
        self.settings = settings
        for name, tensor in buffers.items():
            self.register_buffer(name, _own(tensor))
        self.function: Any = _frozen(code) if isinstance(code, nn.Module) else code
        self.eval()

    @property
    def names(self) -> list[str] | None:
        """The name of each column of x, or None if the fit was not given a data frame."""
        return self.settings["names"]

    def forward(self, x: Tensor) -> Tensor:
        d = self.settings["inputs"]
        if not isinstance(x, Tensor):
            raise TypeError(
                f"a proxy takes a tensor, got a {type(x).__name__}; convert it, with the columns "
                "in the order of proxy.names, or use the estimator's predict"
            )
        if x.shape[-1:] != (d,):
            raise ValueError(
                f"x has shape {tuple(x.shape)} but the fit has {d} columns; give (n, {d})"
            )
        values = in_chunks(self._evaluate, x.double().reshape(-1, d), self.settings["width"])
        return values.view(x.shape[:-1]).to(self.like.dtype)

    def _evaluate(self, x: Tensor) -> Tensor:
        """The predictions for a chunk of rows."""
        raise NotImplementedError

    @staticmethod
    def from_state_dict(
        state: Mapping[str, Tensor],
        *,
        features: Callable[[Tensor], Any] | None = None,
        kernel: Kernel | None = None,
    ) -> Proxy:
        """Build a proxy from its ``state_dict`` alone, as read from a safetensors file.

        Args:
            state: The ``state_dict`` of a proxy. The new one has its dtype and device.
            features: Those of a ``Regression``. A state holds no code, so yours is passed again.
            kernel: That of a ``KRR``, built as it was for the fit.

        Returns:
            The proxy.
        """
        if not isinstance(state.get(_SETTINGS), Tensor):
            raise ValueError("this is not a proxy's state; pass all of proxy.state_dict()")
        settings = _decoded(state[_SETTINGS])
        buffers = {k: v for k, v in state.items() if k != _SETTINGS and not k.startswith(_FUNCTION)}
        of_code = {
            k.removeprefix(_FUNCTION): v for k, v in state.items() if k.startswith(_FUNCTION)
        }
        code: Any = None
        if settings["kind"] == "kernel":
            x, values = buffers["checked_x"], buffers["checked_values"]
            code = unpack_kernel({"state": of_code, "x": x, "values": values}, kernel, None)
        elif settings.get("has_features"):
            if features is None:
                raise ValueError("this fit used your own features; pass them again as features=...")
            code = features
        proxy = _KINDS[settings["kind"]](settings, buffers, code)
        proxy.load_state_dict(state)  # which reaches the weights of a module of features
        return proxy

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``to(device)``, but let a change of dtype reach only the predictions."""

        def without_rounding(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted if converted.dtype == tensor.dtype else tensor.to(converted.device)

        like = fn(self.like)
        super()._apply(without_rounding, recurse)
        self.like = like
        return self

    # A graph cannot branch on a buffer, so the settings are plain values. In a state they are JSON
    # in a tensor of bytes, since safetensors holds only tensors. ν is text, which lets it be
    # infinite, and keeps ``torch.compile`` from taking it for a variable.

    def get_extra_state(self) -> Tensor:
        return torch.tensor(list(json.dumps(self.settings).encode()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        self.settings = _decoded(state)

    if TYPE_CHECKING:  # each kind of proxy has buffers of its own

        def __getattr__(self, name: str) -> Any: ...


class _Structured(Proxy):
    """The default method's splines, plus its Matérn kernel at some centres, plus any trend."""

    @staticmethod
    def parts(model: LowRankGP) -> tuple[_Settings, _Buffers, Any]:
        features, coefficients = model.features, model.coefficients
        sums = {"": (features, coefficients[None])}
        if isinstance(features, WithTrends):
            h, a, b = features.trends.coefficients[0]
            c = coefficients[-1]
            sums[""] = features.own, coefficients[None, :-1]
            sums[_TREND] = features.trends.basis, torch.stack([c * h, c * a, b])
        settings: _Settings = {"kind": "structured", "warps": bool(features.splines.warp)}
        buffers: _Buffers = {}
        for prefix, (each, rows) in sums.items():
            buffers |= {prefix + name: tensor for name, tensor in _of_sums(each, rows).items()}
            settings[prefix + "nu"] = str(each.nystrom.nu)
        if warp := features.splines.warp:  # a trend has the same one
            buffers |= {"warped": warp.columns, "median": warp.median, "spread": warp.spread}
        widths = (max(each.splines.knots.numel(), each.rank) for each, _ in sums.values())
        return settings | {"width": CACHE_FACTOR * max(widths)}, buffers, None

    def _evaluate(self, x: Tensor) -> Tensor:
        warp = Warp(self.warped, self.median, self.spread) if self.settings["warps"] else None
        values = self._sums(x, warp, "")[0]
        if _TREND + "nu" not in self.settings:
            return values
        h, a, b = self._sums(x, warp, _TREND).unbind()
        return values + h + a * b

    def _sums(self, x: Tensor, warp: Warp | None, prefix: str) -> Tensor:
        """The functions whose buffers have this ``prefix``, ``(functions, len(x))``."""

        def buffers(names: str) -> list[Any]:
            return [getattr(self, prefix + name) for name in names.split()]

        u = standardize(x, warp, *buffers("columns centre inverse_scale"))
        knots, level, linear, cubic = buffers("knots level linear cubic")
        additive = spline_sum(knots, level, linear, cubic, u)
        metric, centres, coefficients = buffers("metric centres coefficients")
        if not len(centres):
            return additive
        to_centres = correlation(project(u, metric), centres, float(self.settings[prefix + "nu"]))
        return additive + (to_centres @ coefficients).T


def _of_sums(features: Features, coefficients: Tensor) -> _Buffers:
    """The buffers of the functions that have these rows of ``coefficients`` on the ``features``."""
    splines, nystrom = features.splines, features.nystrom
    additive, of_centres = features.unwhitened(coefficients.T).tensor_split([splines.width])
    level, linear, cubic = splines.folded(additive.T)
    return {
        "columns": splines.columns,
        "centre": splines.centre,
        "inverse_scale": splines.inverse_scale,
        "knots": splines.knots,
        "level": level,
        "linear": linear,
        "cubic": cubic,
        "metric": nystrom.metric,
        "centres": nystrom.centres,
        "coefficients": of_centres,
    }


class _MaternRidge(Proxy):
    """k(x, centres) · coefficients, for the Matérn kernel of the published method."""

    @staticmethod
    def parts(model: KernelRidge) -> tuple[_Settings, _Buffers, Any]:
        kernel = model.base_kernel
        buffers = {
            "centres": model.centres,
            "coefficients": model.coefficients,
            "squared_lengthscale": kernel.lengthscale.square(),
        }
        if (table := table_of(kernel.nu, model.centres.device)) is not None:
            buffers["table"] = table
        return {"kind": "matern", "width": len(model.centres), "nu": str(kernel.nu)}, buffers, None

    def _evaluate(self, x: Tensor) -> Tensor:
        squared = squared_distances(x, self.centres) / self.squared_lengthscale
        nu, table = float(self.settings["nu"]), getattr(self, "table", None)
        return matern(squared, nu, table) @ self.coefficients


class _KernelRidge(Proxy):
    """The same for a user's kernel."""

    @staticmethod
    def parts(model: KernelRidge) -> tuple[_Settings, _Buffers, Any]:
        record = pack_kernel(model.base_kernel, model.centres)
        buffers = {
            "centres": model.centres,
            "coefficients": model.coefficients,
            "checked_x": record["x"],
            "checked_values": record["values"],
        }
        return {"kind": "kernel", "width": len(model.centres)}, buffers, model.base_kernel

    def _evaluate(self, x: Tensor) -> Tensor:
        evaluate = traced_matrix if is_traced(x) else matrix
        return evaluate(self.function, x, self.centres) @ self.coefficients


class _Polynomial(Proxy):
    """The polynomials of a regression, and any features of the user's."""

    @staticmethod
    def parts(model: Polynomial) -> tuple[_Settings, _Buffers, Any]:
        settings = {
            "kind": "polynomial",
            "width": len(model.coefficients),
            "order": model.order,
            "has_features": model.features is not None,
        }
        buffers = {"centre": model.centre, "scale": model.scale, "coefficients": model.coefficients}
        return settings, buffers, model.features

    def _evaluate(self, x: Tensor) -> Tensor:
        inputs = x
        if self.function is not None:
            extra = self.function(x)
            if not isinstance(extra, Tensor):  # a graph cannot check the values of a tensor
                extra = as_matrix("features(x)", extra)
            inputs = torch.cat([x, (extra[:, None] if extra.ndim == 1 else extra).to(x)], 1)
        basis = design(inputs, self.centre, self.scale, x.shape[1], self.settings["order"])
        return basis @ self.coefficients


_KINDS: dict[str, type[Proxy]] = {
    "structured": _Structured,
    "matern": _MaternRidge,
    "kernel": _KernelRidge,
    "polynomial": _Polynomial,
}


def proxy_of(model: Smoother, names: tuple[str, ...] | None) -> Proxy:
    """The proxy of a fitted model, whose columns have these ``names``."""
    if isinstance(model, LowRankGP):
        settings, buffers, code = _Structured.parts(model)
    elif isinstance(model, KernelRidge):
        kind = _MaternRidge if model.kernel is None else _KernelRidge
        settings, buffers, code = kind.parts(model)
    else:
        assert isinstance(model, Polynomial)
        settings, buffers, code = _Polynomial.parts(model)
    settings |= {"version": _VERSION, "inputs": model.x.shape[1], "names": names and list(names)}
    buffers["like"] = model.y.new_zeros(())
    return _KINDS[settings["kind"]](settings, buffers, code)


def _decoded(state: Tensor) -> _Settings:
    settings = json.loads(bytes(state.tolist()))
    if settings["version"] > _VERSION:
        raise ValueError("a later release of torchnest made this proxy; upgrade to read it")
    return settings


def _own(tensor: Tensor) -> Tensor:
    """A copy with a storage of its own size. A view would carry all that it is a view of."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _frozen(module: nn.Module) -> nn.Module:
    """A copy of a user's module, with buffers in place of its parameters."""
    module = copy.deepcopy(module)
    for part in module.modules():
        # A ``ScaleKernel`` shares a buffer with its base, which safetensors would refuse.
        for name, buffer in list(part.named_buffers(recurse=False)):
            setattr(part, name, _own(buffer))
        for name, parameter in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, _own(parameter))
    return module
