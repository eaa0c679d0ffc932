"""The checked samples, and their averages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnest._data.categories import Categories, encode, indicator_name
from torchnest._data.inputs import as_loss, as_matrix, as_tensor, as_weights, column_names, finite

__all__ = ["Samples"]

Parts = dict[str, Tensor]

_BY_ROW = (
    "x", "y", "controls", "counts", "weights", "learned", "likelihood_ratios", "clusters", "stderr",
    "gradients",
)  # fmt: skip
_ROUNDING = 1e-9  # The parts may miss their sum by this share of the largest of them.
_LONG_COLUMN = 2**16  # Cost: a shorter column takes too little memory to matter.
_LEAST_REPLICATES = 10  # Chosen: fewer degrees of freedom say too little of the noise.
_KNOWN_NOISE = 1000  # Chosen: an average of known error counts as one of at least so many samples,
_MOST_PRECISE = 1e-4  # and that error is at least this share of the largest.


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
        learned: The control that a run learnt for each sample, ``(n, m)``, or None.
        focused: The other rows of a run, which it drew where its heads look, or None. Unlike these
            rows, they are not a sample of the outer law.
        likelihood_ratios: The weights with which these rows and the focused ones together stand
            for the outer law, ``(n,)``, or None without focused rows. A ratio of 0 marks a row that
            repeats the scenario of another, to check a surprising average.
        categories: The levels of each text column of a frame, or None. In its place, ``x`` has an
            indicator for each level, named as in ``"regime=calm"``.
        parts: Maps the name of each part of ``y`` to its samples, ``(n, m)``; or None.
        clusters: A number for each row, ``(n,)``, which rows that are not independent share; or
            None. They were declared, or found from resampled draws or from a run's shared shocks.
        stderr: Where ``y`` holds averages, the known standard error of each, ``(n,)``; or None.
        gradients: The slopes ∂ȳ/∂x of each row, ``(n, d)``, with NaN where one is unknown; or None.

    Examples:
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
    learned: Tensor | None = None
    focused: Samples | None = None
    likelihood_ratios: Tensor | None = None
    categories: Categories | None = None
    parts: Parts | None = None
    clusters: Tensor | None = None
    stderr: Tensor | None = None
    gradients: Tensor | None = None

    @cached_property
    def mean(self) -> Tensor:
        """The inner averages ȳ, ``(n,)``."""
        return self.y.detach().sum(1) / self.counts


@dataclass(frozen=True, eq=False)
class Averages:
    """All that a regression sees of the samples.

    Attributes:
        x: The scenarios, ``(n, d)``.
        y: The inner averages ȳ, ``(n,)``.
        counts: The number of inner samples behind each average, ``(n,)``.
        variance: That of one inner sample in each row, ``(n,)``, or None with too few replicates.
        names: The names of the columns of ``x``, or None.
        clusters: The cluster of each row, ``(n,)``, or None.
        gradients: The slopes ∂ȳ/∂x of each row, ``(n, d)``, or None.
    """

    x: Tensor
    y: Tensor
    counts: Tensor
    variance: Tensor | None
    names: tuple[str, ...] | None
    clusters: Tensor | None = None
    gradients: Tensor | None = None

    @classmethod
    def of(cls, samples: Samples) -> Averages:
        """The averages of the samples as they are, without subtracting any controls."""
        if samples.stderr is None:
            counts, variance = collapsed(samples.counts), _variance(samples)
        else:
            counts, variance = _of_known_errors(samples.stderr)
        others = samples.names, samples.clusters, samples.gradients
        return cls(samples.x, samples.mean, counts, variance, *others)

    def select(self, rows: Tensor | slice) -> Averages:
        """Some of the rows."""
        tables = {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}
        chosen: dict[str, Any] = {name: table[rows] for name, table in tables.items()}
        return replace(self, **chosen)


def _of_known_errors(stderr: Tensor) -> tuple[Tensor, Tensor]:
    """Counts m_i and one variance, with variance / m_i = stderr_i², as if from many samples."""
    largest = stderr.max()
    relative = (stderr / largest).nan_to_num(1.0).clamp_min(_MOST_PRECISE)
    return _KNOWN_NOISE / relative.square(), (_KNOWN_NOISE * largest.square()).expand_as(stderr)


def collapsed(column: Tensor) -> Tensor:
    """The column, for reading only. If long and all equal, it takes the memory of one."""
    is_even = len(column) > _LONG_COLUMN and (column == column[:1]).all()
    return column[:1].clone().expand_as(column) if is_even else column


def _variance(samples: Samples) -> Tensor | None:
    """Σ_j (y_ij − ȳ_i)² / (m_i − 1), or the pooled variance where a row has no replicate."""
    dof = samples.counts - 1
    if dof.sum() < min(_LEAST_REPLICATES, len(dof)):
        return None
    deviations = samples.y.detach() - samples.mean[:, None]
    deviations.masked_fill_(~filled_cells(samples.counts, samples.y.shape[1]), 0)
    squares = deviations.square_().sum(1)
    return torch.where(dof > 0, squares / dof.clamp_min(1), squares.sum() / dof.sum())


def select(samples: Samples, rows: Tensor) -> Samples:
    """Some of the rows, without any focused ones beside them."""
    rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows  # once for all tables
    tables = {name: getattr(samples, name) for name in _BY_ROW}
    chosen = {name: table[rows] for name, table in tables.items() if table is not None}
    parts = each_part(samples.parts, lambda y: y[rows])
    return replace(samples, focused=None, parts=parts, **chosen)


def count_samples(samples: Samples | None) -> int:
    """The number of inner samples, with those of any focused rows. A pair counts as two."""
    if samples is None:
        return 0
    each = 2 if samples.antithetic else 1
    return each * int(samples.counts.sum()) + count_samples(samples.focused)


def is_repeat(samples: Samples) -> Tensor:
    """Which rows a run drew only to check the surprising average of another."""
    ratios = samples.likelihood_ratios
    return torch.zeros_like(samples.counts, dtype=torch.bool) if ratios is None else ratios == 0


def each_part(parts: Parts | None, function: Callable[[Tensor], Tensor]) -> Parts | None:
    """The ``function`` of each part's samples, or None for a loss that has no parts."""
    return None if parts is None else {name: function(y) for name, y in parts.items()}


def inverse(order: Tensor) -> Tensor:
    """``order.argsort()`` for a permutation, without the sort."""
    places = torch.empty_like(order)
    places[order] = torch.arange(len(order), device=order.device)
    return places


def pooled(samples: Samples) -> Samples:
    """The one weighted table that a method fits.

    Its rows are the plain ones and then the focused ones. A learnt control is its last control.
    """
    if (focused := samples.focused) is not None:
        pairs = {name: (getattr(samples, name), getattr(focused, name)) for name in _BY_ROW}
        whole = {name: pair for name, pair in pairs.items() if all(t is not None for t in pair)}
        tables: dict[str, Any] = {"gradients": None} | {k: torch.cat(v) for k, v in whole.items()}
        others = focused.parts or {}
        parts = samples.parts and {k: torch.cat([y, others[k]]) for k, y in samples.parts.items()}
        samples = replace(samples, focused=None, parts=parts, **tables)
        samples = replace(samples, weights=samples.likelihood_ratios)
    if samples.learned is None:
        return samples
    own = [] if samples.controls is None else [samples.controls]
    return replace(
        samples, controls=torch.cat([*own, samples.learned[..., None]], -1), learned=None
    )


def checked_samples(given: Samples, device: torch.device | None, copy_x: bool = True) -> Samples:
    """Samples whose attributes a user has supplied, checked and moved to the ``device``.

    The attributes may still be in any form that ``fit`` takes, such as lists or data frames.
    """
    samples = as_samples(given.x, given.y, given.controls, given.counts, device, copy_x=copy_x)
    x, y, parts = samples.x, samples.y, samples.parts
    if given.parts is not None:
        split = as_samples(x, given.parts, counts=samples.counts, copy_x=False)
        parts = split.parts
        size = max(part.abs().max() for part in (parts or {}).values())
        if split.y.shape != y.shape or (split.y - y).abs().max() > _ROUNDING * size:
            raise ValueError("the parts do not add up to y; change both, or set parts to None")
    if (learned := given.learned) is not None:
        learned = finite("learned", as_tensor("learned", learned, x.device))
        if learned.shape != y.shape:
            raise ValueError(f"learned must have the shape of y, {tuple(y.shape)}, or be None")
    weights = as_weights(given.weights, x)
    if given.focused is not None and weights is not None:
        raise ValueError(
            "samples with focused rows take no weights; pass them to estimate(weights=...) instead"
        )
    return replace(
        samples,
        names=given.names or samples.names,
        categories=given.categories or samples.categories,
        parts=parts,
        weights=None if weights is None else weights.detach(),
        antithetic=given.antithetic,
        learned=learned,
        focused=given.focused and checked_samples(given.focused, x.device),
        likelihood_ratios=as_weights(given.likelihood_ratios, x),
        clusters=None if given.clusters is None else given.clusters.to(x.device, torch.long),
        stderr=_as_stderr(given.stderr, samples),
        gradients=_as_gradients(given.gradients, samples),
    )


def _as_gradients(gradients: Any, samples: Samples) -> Tensor | None:
    """The slope of each row in each column of the ``samples``' x. An indicator's is NaN."""
    if gradients is None:
        return None
    n, d = samples.x.shape
    names = samples.names or ()
    indicators = {
        indicator_name(k, v) for k, each in (samples.categories or {}).items() for v in each
    }
    numeric = [j for j in range(d) if not names or names[j] not in indicators]
    if names and (given := column_names(gradients)):
        if lacking := [names[j] for j in numeric if given.count(names[j]) != 1]:
            raise ValueError(
                f"gradients must have each numeric column of x once, by its name, but "
                f"{lacking[0]!r} is missing or repeated; give NaN for unknown slopes"
            )
        gradients = gradients[[gradients.columns[given.index(names[j])] for j in numeric]]
    slopes = as_tensor("gradients", gradients, samples.x.device).detach()
    slopes = slopes[:, None] if slopes.ndim == 1 else slopes
    if slopes.shape != (n, len(numeric)):
        raise ValueError(
            f"gradients must have shape ({n}, {len(numeric)}), the slope of each row's average in "
            f"each numeric column of x, got {tuple(slopes.shape)}; average those of a row's samples"
        )
    table = slopes.new_full((n, d), torch.nan)
    table[:, numeric] = slopes
    return table


def _as_stderr(stderr: Any, samples: Samples) -> Tensor | None:
    """The known standard error of each of the ``samples``' averages, from ``(n,)`` or one."""
    if stderr is None:
        return None
    n, m = samples.y.shape
    if m > 1 or samples.controls is not None:
        raise ValueError(
            "stderr is for a y that holds one finished average in each row; with inner samples "
            "or controls, leave it out, and the noise is measured from them"
        )
    return standard_errors(stderr, n, samples.x.device)


def standard_errors(stderr: Any, n: int, device: torch.device) -> Tensor:
    """A user's standard errors of n values, ``(n,)``, from one for each or one for all."""
    given = [stderr] if np.ndim(stderr) == 0 else stderr
    values = finite("stderr", as_tensor("stderr", given, device).detach().flatten())
    if len(values) not in (1, n) or (values < 0).any():
        raise ValueError(
            f"stderr must be one number or {n}, one for each row, and none negative; got "
            f"{len(values)}, of which the least is {values.min():g}"
        )
    return values.expand(n).clone()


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

    def averaged(table: Tensor) -> Tensor:
        mask = filled if table.ndim == 2 else filled[..., None]
        return (table[row, first] + table[row, second]) * mask / 2

    controls = None if samples.controls is None else averaged(samples.controls)
    y, parts = averaged(samples.y), each_part(samples.parts, averaged)
    return replace(samples, y=y, controls=controls, counts=counts, antithetic=True, parts=parts)


def scenarios_alone(x: Any) -> Samples:
    """Checked scenarios, each with one inner sample of 0 that the caller is to replace."""
    x, categories = encode(x)
    matrix = as_matrix("x", x).detach()
    zeros = matrix.new_zeros(len(matrix), 1)
    return Samples(matrix, zeros, None, zeros[:, 0] + 1, column_names(x), categories=categories)


def as_samples(
    x: Any,
    y: Any,
    controls: Any = None,
    counts: Any = None,
    device: torch.device | None = None,
    *,
    copy_x: bool = True,
) -> Samples:
    """The arguments of ``fit``, checked. Without ``copy_x``, x may share the caller's memory."""
    x, categories = encode(x)
    names = column_names(x)
    x = as_matrix("x", x, device, copy=copy_x).detach()
    y, parts = as_loss("y", y, x.device)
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
    parts = each_part(parts, lambda part: part.where(filled, 0.0))
    for name, part in (parts or {}).items():
        finite(f"the part {name!r} of y", part)
    # Masking only if needed, since its graph can be run backward just once.
    y = finite("y", y if filled.all() else y.where(filled, 0.0))
    return Samples(x, y, controls, counts, names, categories=categories, parts=parts)
