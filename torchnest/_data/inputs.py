"""The only place where a user's arrays, lists and frames become tensors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnest._data.categories import Categories, as_frame, encode_like, position
from torchnest._data.weights import checked_weights
from torchnest._runtime.devices import has_float64

_PADDING = "where scenarios have unequal numbers of samples, pad the rows and pass counts"


def as_tensor(
    name: str, data: Any, device: torch.device | None = None, *, copy: bool = True
) -> Tensor:
    """Return ``data`` as a float64 tensor, still in its autograd graph.

    ``name`` is what an error calls it. Without ``copy``, it may share the caller's memory.
    """
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(_ragged(name))
        data = torch.stack(list(data))
    if not isinstance(data, Tensor):
        data = torch.from_numpy(_as_array(name, data, copy))
    elif data.is_complex() or data.is_sparse:
        raise TypeError(f"{name} must be a dense tensor of real numbers, got {data.type()}")
    elif not has_float64(device or data.device):
        raise TypeError(
            f"{name} is on {device or data.device}, which has no float64, and the solves need it; "
            f"pass {name}.cpu()"
        )
    else:  # The move comes first, since the device that it leaves may have no float64.
        data = data.to(device or data.device).to(torch.float64, copy=copy)
    if data.ndim == 0:
        raise ValueError(f"{name} must have one row for each scenario, got a single number")
    if data.numel() == 0:
        missing = "rows" if len(data) == 0 else "columns"
        raise ValueError(f"{name} is empty: shape {tuple(data.shape)} has no {missing}; give some")
    return data.to(device or data.device).contiguous()


def _as_array(name: str, data: Any, copy: bool) -> np.ndarray:
    if data is None:
        raise TypeError(f"{name} is None; give a tensor, an array, a list or a data frame")
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float), np.nan)
    data = as_frame(data)
    columns = getattr(data, "dtypes", []) if hasattr(data, "columns") else []
    dtypes = [*columns, getattr(data, "dtype", None)]
    try:
        if any(map(_is_not_real, dtypes)) or _is_not_real(np.asarray(data).dtype):
            raise TypeError("it holds complex numbers or dates")
        if hasattr(data, "iloc"):
            data = data.to_numpy(dtype=np.float64, na_value=np.nan)
        if not copy and _can_share(data):
            return data
        return np.array(np.asarray(data), np.float64, order="C")  # pyarrow itself would not copy
    except (TypeError, ValueError) as error:
        if "sequence" in str(error):  # NumPy's word for a row where a number should be
            raise TypeError(_ragged(name)) from None
        raise TypeError(
            f"{name} must be a rectangular array of real numbers ({error}); "
            "turn dates into numbers, and give text as a column of a data frame to fit"
        ) from None


def _can_share(data: Any) -> bool:
    """Whether torch can use an array's memory as it is."""
    if not isinstance(data, np.ndarray) or data.dtype != np.float64 or not data.flags.behaved:
        return False
    return all(stride >= 0 and stride % data.itemsize == 0 for stride in data.strides)


def _is_not_real(dtype: Any) -> bool:
    """Whether a type of NumPy, pandas or Polars holds complex numbers, dates or durations."""
    is_temporal = getattr(dtype, "is_temporal", None)
    return getattr(dtype, "kind", "f") in "cmM" or (is_temporal is not None and is_temporal())


def _ragged(name: str) -> str:
    message = f"{name} has rows of different lengths; give a rectangular array"
    return f"{message}: {_PADDING}" if name == "y" else message


def finite(name: str, data: Tensor, names: tuple[str, ...] | None = None) -> Tensor:
    """Return ``data``, or say where it has NaN or infinity. ``names`` are its columns'."""
    if not data.sum().isfinite() and len(bad := (~data.isfinite()).nonzero()):
        row, *rest = bad[0].tolist()
        column = ""
        if rest:
            column = f", column {names[rest[0]]!r}" if names else f", column {rest[0]}"
        may_be_padding = name == "y" and rest and rest[0] > 0
        padding = f"; or, {_PADDING}" if may_be_padding else ""
        raise ValueError(
            f"{name} has NaN or infinity in row {row}{column} (counting from 0; {len(bad)} such "
            f"values in all); it must be finite, so repair or remove those rows{padding}"
        )
    return data


def as_matrix(
    name: str, data: Any, device: torch.device | None = None, *, copy: bool = True
) -> Tensor:
    """Return a finite ``(n, k)`` tensor, from data of the shape ``(n, k)`` or ``(n,)``."""
    matrix = as_tensor(name, data, device, copy=copy)
    if matrix.ndim > 2:
        raise ValueError(f"{name} must have shape (n,) or (n, k), got {tuple(matrix.shape)}")
    return finite(name, matrix.reshape(len(matrix), -1), column_names(data))


def as_loss(name: str, y: Any, device: torch.device) -> tuple[Tensor, dict[str, Tensor] | None]:
    """Return the inner samples of the loss and, if ``y`` maps names to parts, those of each part.

    The loss is then the sum of the parts, and all have the shape ``(n, m)``. A part that has one
    value for each scenario is the same in all of its samples.
    """
    if not isinstance(y, Mapping):
        return as_tensor(name, y, device), None
    if not y or not all(isinstance(key, str) for key in y):
        raise TypeError(f'{name} must map the names of parts to their samples, as {{"life": y}}')
    parts = {key: as_tensor(f"the part {key!r} of {name}", each, device) for key, each in y.items()}
    parts = {key: each[:, None] if each.ndim == 1 else each for key, each in parts.items()}
    widest = max(parts, key=lambda key: parts[key].shape[1])
    n, m = parts[widest].shape[:2]
    for key, each in parts.items():
        if each.shape not in ((n, m), (n, 1)):
            raise ValueError(
                f"the part {key!r} of {name} has shape {tuple(each.shape)}, but needs ({n}, {m}), "
                "as all parts do; give each its value in every inner sample"
            )
    total = sum(parts.values(), parts[widest].new_zeros(()))
    return total, {str(key): each.detach().expand(n, m) for key, each in parts.items()}


def column_names(data: Any) -> tuple[str, ...] | None:
    data = as_frame(data)
    return tuple(map(str, data.columns)) if hasattr(data, "columns") else None


def as_scenarios(
    x: Any,
    fitted: Tensor,
    names: tuple[str, ...] | None = None,
    categories: Categories | None = None,
) -> Tensor:
    """Return new scenarios with the columns and the device of the ``fitted`` ones."""
    x = encode_like(x, categories, names)
    if names and (given := column_names(x)) and given != names:
        x = x[[x.columns[position(name, given)] for name in names]]
    x = as_matrix("x", x, fitted.device)
    if x.shape[1] != (d := fitted.shape[1]):
        raise ValueError(f"x has {x.shape[1]} columns but the fit has {d}; give shape (n, {d})")
    return x


def as_weights(weights: Any, x: Tensor) -> Tensor | None:
    """Return one checked weight for each scenario of ``x``, from ``(n,)`` or a single column."""
    if weights is None:
        return None
    weights = as_tensor("weights", weights, x.device)
    weights = weights[:, 0] if weights.shape == (len(x), 1) else weights
    return checked_weights(weights, len(x), x.device)


def label_warnings(x: Any, **others: Any) -> Iterator[str]:
    """Warn of each pandas object that has the row labels of ``x`` in another order."""
    for name, other in others.items():
        if isinstance(other, Mapping):
            yield from label_warnings(x, **{f"{name}[{k!r}]": each for k, each in other.items()})
        if not (hasattr(x, "iloc") and hasattr(other, "iloc")) or x.index.equals(other.index):
            continue
        if len(x) == len(other) and set(x.index) == set(other.index):
            yield (
                f"x and {name} have the same row labels in a different order, but rows are matched "
                f"by position; to match them by label, pass {name}.loc[x.index]"
            )
