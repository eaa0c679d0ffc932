"""The checked samples. This is the only place where arrays, lists and frames become tensors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnest._weights import checked_weights

__all__ = ["Samples"]

_LEAST_REPLICATES = 10  # Chosen: fewer degrees of freedom say too little of the noise.
_PADDING = "where scenarios have unequal numbers of samples, pad the rows and pass counts"


def as_tensor(name: str, data: Any, device: torch.device | None = None) -> Tensor:
    """A float64 copy of ``data`` that stays in its autograd graph."""
    if isinstance(data, list | tuple) and data and all(isinstance(row, Tensor) for row in data):
        if len({row.shape for row in data}) > 1:
            raise ValueError(_ragged(name))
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
    dtypes = [*columns, getattr(data, "dtype", None)]
    try:
        if any(map(_is_not_real, dtypes)) or _is_not_real(np.asarray(data).dtype):
            raise TypeError("it holds complex numbers or dates")
        if hasattr(data, "iloc"):
            data = data.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(data, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        if "sequence" in str(error):  # NumPy's word for a row where a number should be
            raise TypeError(_ragged(name)) from None
        raise TypeError(
            f"{name} must be a rectangular array of real numbers ({error}); "
            "encode or leave out columns of text and dates"
        ) from None


def _is_not_real(dtype: Any) -> bool:
    """Whether a type of NumPy, pandas or Polars holds complex numbers, dates or durations."""
    is_temporal = getattr(dtype, "is_temporal", None)
    return getattr(dtype, "kind", "f") in "cmM" or (is_temporal is not None and is_temporal())


def _ragged(name: str) -> str:
    message = f"{name} has rows of different lengths; give a rectangular array"
    return f"{message}: {_PADDING}" if name == "y" else message


def finite(name: str, data: Tensor, names: tuple[str, ...] | None = None) -> Tensor:
    if not data.sum().isfinite() and len(bad := (~data.isfinite()).nonzero()):
        row, *rest = bad[0].tolist()
        column = f", column {repr(names[rest[0]]) if names else rest[0]}" if rest else ""
        padding = f"; or, {_PADDING}" if name == "y" and rest and rest[0] else ""
        raise ValueError(
            f"{name} has NaN or infinity in row {row}{column} (counting from 0; {len(bad)} such "
            f"values in all); it must be finite, so repair or remove those rows{padding}"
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


def as_weights(weights: Any, x: Tensor) -> Tensor | None:
    """One for each scenario of ``x``, from ``(n,)`` or a single column."""
    if weights is None:
        return None
    weights = as_tensor("weights", weights, x.device)
    weights = weights[:, 0] if weights.shape == (len(x), 1) else weights
    return checked_weights(weights, len(x), x.device)


def label_warnings(x: Any, **others: Any) -> Iterator[str]:
    """A message for each pandas object that has the row labels of ``x`` in another order."""
    for name, other in others.items():
        if not (hasattr(x, "iloc") and hasattr(other, "iloc")) or x.index.equals(other.index):
            continue
        if len(x) == len(other) and set(x.index) == set(other.index):
            yield (
                f"x and {name} have the same row labels in a different order, but rows are matched "
                f"by position; to match them by label, pass {name}.loc[x.index]"
            )


@dataclass(frozen=True, eq=False)
class Samples:
    """Scenarios and their inner samples, as float64 tensors on one device.

    Attributes:
        x: The scenarios, ``(n, d)``.
        y: The inner samples, ``(n, m)``. Row i holds ``counts[i]`` of them, and then zeros.
        controls: The control variates of each sample, ``(n, m, p)``, or None.
        counts: The number of inner samples in each row, ``(n,)``.
        names: The names of the columns of ``x``, or None.
        weights: Those of the scenarios, ``(n,)``, or None for equal ones.
        antithetic: Whether each sample in ``y`` and ``controls`` is the average of a pair.

    Example:
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard")
        >>> estimator.fit([0, 1], [[1, 3], [4, 6]]).samples.mean.tolist()
        [2.0, 5.0]
    """

    x: Tensor
    y: Tensor
    controls: Tensor | None
    counts: Tensor
    names: tuple[str, ...] | None = None
    weights: Tensor | None = None
    antithetic: bool = False

    @cached_property
    def mean(self) -> Tensor:
        """The inner averages ȳ, ``(n,)``."""
        return self.y.detach().sum(1) / self.counts


@dataclass(frozen=True, eq=False)
class Averages:
    """All that a regression sees of the samples."""

    x: Tensor  # (n, d)
    y: Tensor  # (n,) the inner averages ȳ
    counts: Tensor  # (n,) the inner samples behind each
    variance: Tensor | None  # (n,) of one inner sample; None with too few replicates
    names: tuple[str, ...] | None

    @classmethod
    def of(cls, samples: Samples) -> Averages:
        return cls(samples.x, samples.mean, samples.counts, _variance(samples), samples.names)


def _variance(samples: Samples) -> Tensor | None:
    """Σ_j (y_ij − ȳ_i)² / (m_i − 1), or the pooled variance where a row has no replicate."""
    dof = samples.counts - 1
    if dof.sum() < min(_LEAST_REPLICATES, len(dof)):
        return None
    deviations = samples.y.detach() - samples.mean[:, None]
    squares = (deviations * filled_cells(samples.counts, samples.y.shape[1])).square().sum(1)
    return torch.where(dof > 0, squares / dof.clamp_min(1), squares.sum() / dof.sum())


def select(samples: Samples, rows: Tensor) -> Samples:
    controls = None if samples.controls is None else samples.controls[rows]
    return Samples(samples.x[rows], samples.y[rows], controls, samples.counts[rows], samples.names)


def filled_cells(counts: Tensor, m: int) -> Tensor:
    """Which cells of an ``(n, m)`` table hold a sample."""
    return torch.arange(m, device=counts.device) < counts[:, None]


def pair_up(samples: Samples) -> Samples:
    """The averages of antithetic pairs, which are independent of each other as samples are not.

    A row's pairs are neighbours, or its two halves: whichever differ more, as mirrored draws do.
    """
    if len(odd := (samples.counts % 2).nonzero()):
        raise ValueError(
            f"antithetic pairs need an even number of inner samples, but row {int(odd[0])} "
            f"(counting from 0) has {int(samples.counts[odd[0]])}; give both samples of each pair"
        )
    counts = samples.counts / 2
    filled = filled_cells(counts, samples.y.shape[1] // 2)
    pair = torch.arange(filled.shape[1], device=counts.device) * filled
    row = torch.arange(len(counts), device=counts.device)[:, None]
    y = samples.y.detach()
    first, second = max(
        [(2 * pair, 2 * pair + 1), (pair, pair + counts.long()[:, None])],
        key=lambda ends: ((y[row, ends[0]] - y[row, ends[1]]) * filled).norm().item(),
    )

    def averaged(table: Tensor, filled: Tensor) -> Tensor:
        return (table[row, first] + table[row, second]) * filled / 2

    controls = None if samples.controls is None else averaged(samples.controls, filled[..., None])
    y = averaged(samples.y, filled)
    return replace(samples, y=y, controls=controls, counts=counts, antithetic=True)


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
    filled = filled_cells(counts, m)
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
