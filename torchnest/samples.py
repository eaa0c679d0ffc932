"""The checked samples. This is the only place where arrays, lists and frames become tensors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

__all__ = ["Samples"]


def as_tensor(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """A float64 copy of ``data`` that stays in its autograd graph."""
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(f"{name} has rows of different lengths; give a rectangular array")
        data = torch.stack(list(data))
    if not isinstance(data, Tensor):
        data = torch.from_numpy(_as_array(name, data))
    elif data.is_complex() or data.is_sparse:
        raise TypeError(f"{name} must be a dense tensor of real numbers, got {data.type()}")
    else:
        data = data.to(device or data.device, torch.float64, copy=True)
    if data.ndim == 0:
        raise ValueError(f"{name} must have one row for each scenario, got a single number")
    if data.numel() == 0:
        missing = "rows" if len(data) == 0 else "columns"
        raise ValueError(f"{name} is empty: shape {tuple(data.shape)} has no {missing}; give some")
    return data.to(device or data.device).contiguous()


def _as_array(name: str, data: Any) -> np.ndarray:
    if data is None:
        raise TypeError(f"{name} is None; give a tensor, an array, a list or a data frame")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    columns = getattr(data, "dtypes", []) if hasattr(data, "columns") else []
    kinds = [getattr(dtype, "kind", "f") for dtype in columns]
    try:
        if {"c", "m", "M"} & {*kinds, np.asarray(data).dtype.kind}:
            raise TypeError("it holds complex numbers or dates")
        if hasattr(data, "iloc"):
            data = data.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(data, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers ({error}); "
            "encode or leave out columns of text and dates"
        ) from None


def finite(name: str, data: Tensor, names: tuple[str, ...] | None = None) -> Tensor:
    if not data.sum().isfinite() and len(bad := (~data.isfinite()).nonzero()):
        row, *rest = bad[0].tolist()
        column = f", column {repr(names[rest[0]]) if names else rest[0]}" if rest else ""
        raise ValueError(
            f"{name} has NaN or infinity in row {row}{column} (counting from 0; {len(bad)} such "
            "values in all); it must be finite, so repair or remove those rows"
        )
    return data


def as_matrix(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """Finite ``(n, k)`` values from ``(n, k)`` or ``(n,)``."""
    matrix = as_tensor(name, data, device)
    if matrix.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, k), got {tuple(matrix.shape)}")
    return finite(name, matrix.reshape(len(matrix), -1), _column_names(data))


def _column_names(data: Any) -> tuple[str, ...] | None:
    return tuple(map(str, data.columns)) if hasattr(data, "columns") else None


def as_scenarios(x: Any, fitted: Tensor, names: tuple[str, ...] | None = None) -> Tensor:
    """New scenarios, with the columns and the device of the ``fitted`` ones."""
    if names and (given := _column_names(x)) and given != names:
        if wrong := [name for name in names if given.count(name) != 1]:
            raise ValueError(f"x must have each fitted column once; missing or repeated: {wrong}")
        x = x[[x.columns[given.index(name)] for name in names]]
    x = as_matrix("x", x, fitted.device)
    if x.shape[1] != (d := fitted.shape[1]):
        raise ValueError(f"x has {x.shape[1]} columns but the fit has {d}; give shape (n, {d})")
    return x


@dataclass(frozen=True, eq=False)
class Samples:
    """Scenarios and their inner samples, as float64 tensors on one device.

    ``x`` is ``(n, d)``, ``y`` is ``(n, m)`` and ``controls`` is ``(n, m, p)`` or None.
    Row i holds ``counts[i]`` samples, and zeros after them. ``names`` are the columns of ``x``.
    """

    x: Tensor
    y: Tensor
    controls: Tensor | None
    counts: Tensor
    names: tuple[str, ...] | None = None

    @property
    def _mask(self) -> Tensor:
        return _filled(self.counts, self.y.shape[1])

    @cached_property
    def mean(self) -> Tensor:
        """The inner averages ȳ, ``(n,)``."""
        return self.y.detach().sum(1) / self.counts

    @cached_property
    def _variance(self) -> Tensor | None:
        """The variance of one inner sample in each row: pooled where a row has no replicate."""
        dof = self.counts - 1
        if dof.sum() < min(10, len(dof)):
            return None
        squares = ((self.y.detach() - self.mean[:, None]) * self._mask).square().sum(1)
        return torch.where(dof > 0, squares / dof.clamp_min(1), squares.sum() / dof.sum())

    def _rows(self, index: Tensor | slice) -> Samples:
        controls = None if self.controls is None else self.controls[index]
        x, y, counts = self.x[index], self.y[index], self.counts[index]
        return replace(self, x=x, y=y, controls=controls, counts=counts)


def _filled(counts: Tensor, m: int) -> Tensor:
    return torch.arange(m, device=counts.device) < counts[:, None]


def as_samples(
    x: Any, y: Any, controls: Any = None, counts: Any = None, device: torch.device | None = None
) -> Samples:
    names = _column_names(x)
    x = as_matrix("x", x, device).detach()
    y = as_tensor("y", y, x.device)
    if y.ndim > 2:
        raise ValueError(f"y must have shape (n,) or (n, m), got {tuple(y.shape)}")
    if len(x) != len(y):
        raise ValueError(
            f"x has {len(x)} rows but y has {len(y)}; give one row of each for every scenario"
        )
    y = y.reshape(len(y), -1)
    n, m = y.shape
    counts = x.new_full((n,), m) if counts is None else as_tensor("counts", counts, x.device)
    if counts.shape != (n,) or not ((counts >= 1) & (counts <= m) & (counts % 1 == 0)).all():
        raise ValueError(f"counts must be {n} whole numbers from 1 to {m}, one for each row of y")
    filled = _filled(counts, m)
    if controls is not None:
        controls = as_tensor("controls", controls, x.device).detach()
        if m == 1 and controls.ndim < 3:
            controls = controls.reshape(len(controls), 1, -1)
        if controls.shape[:2] != (n, m) or controls.ndim > 3:
            raise ValueError(
                f"controls must have shape (n, m, p) = ({n}, {m}, p), got {tuple(controls.shape)}"
            )
        controls = finite("controls", controls.reshape(n, m, -1).where(filled[..., None], 0.0))
    # Masking only if needed, since its graph can be run backward just once.
    return Samples(
        x, finite("y", y if filled.all() else y.where(filled, 0.0)), controls, counts, names
    )
