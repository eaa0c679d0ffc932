"""Clusters of rows that are not independent: from a user's labels, or from resampled draws.

A cluster is held as a number from 0 for each row. None means that every row is on its own.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

LEAST_CLUSTERS = 5  # Chosen: as many as the rows that the default method needs.

# Chosen: a column holds resampled draws only if it repeats this many of its values.
_LEAST_REPEATED = 10
# Chosen: the largest cluster, as a share of the rows. A value that is more common than this is an
# atom of the input's law, as 0 often is, and not a resampled draw.
_LARGEST_CLUSTER = 0.1
# Chosen: a gap is narrow beside its neighbour below this ratio, times the share of repeated values.
_NARROW = 1 / 8
_SCREENED_ROWS = 2**14  # Cost: of a larger table, only columns with ties in these rows are sorted.
_SMALL_TABLE = 2**20  # Cost: a GPU fills so many cells in the time that it takes to start on them.


def clusters_of(x: Tensor, labels: Any, first: Iterable[int] = ()) -> Tensor | None:
    """Number the clusters that ``labels`` name or, without labels, the resampled draws in ``x``."""
    return _resampled(x, first) if labels is None else _labelled(x, labels)


def _labelled(x: Tensor, labels: Any) -> Tensor | None:
    """Number a user's labels, which may be numbers, text or dates."""
    array = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels)
    if array.shape not in ((len(x),), (len(x), 1)):
        raise ValueError(
            f"clusters must have shape ({len(x)},), one label for each row; got {array.shape}"
        )
    numbers: dict[Any, int] = {}
    clusters = [numbers.setdefault(label, len(numbers)) for label in array.ravel().tolist()]
    for label, number in numbers.items():
        if str(label).strip() in ("", "None", "nan", "NaT", "<NA>"):
            raise ValueError(
                f"clusters has no label in row {clusters.index(number)} (counting from 0); give "
                "every row one, and a row that stands alone a label of its own"
            )
    if len(numbers) == len(x):
        return None
    if len(numbers) < LEAST_CLUSTERS:
        raise ValueError(
            f"clusters has only {len(numbers)} different labels, and an error bar needs at least "
            f"{LEAST_CLUSTERS} independent clusters; if they are groups that differ in their "
            "losses, give them as an input instead"
        )
    return torch.tensor(clusters, device=x.device)


def _resampled(x: Tensor, first: Iterable[int]) -> Tensor | None:
    """Find the clusters of rows that share a resampled draw in any column.

    Columns that were resampled apart from each other would chain all rows into one cluster. So
    they are joined one by one, starting with the columns ``first``, while the clusters stay small.
    """
    n, d = x.shape
    # Only these rows, and the columns that have ties in them, are copied from a GPU.
    rows = np.random.default_rng(0).choice(n, min(n, _SCREENED_ROWS), replace=False)
    screened = x[torch.as_tensor(rows, device=x.device)].numpy(force=True)
    ties = (np.diff(np.sort(screened, 0), axis=0) == 0).sum(0)
    has_ties = (ties >= _LEAST_REPEATED) & (screened % 1 != 0).any(0)  # dates and counts are whole

    clusters = np.arange(n)
    for j in dict.fromkeys([*first, *range(d)]):
        if has_ties[j] and (draws := _draws(x[:, j].numpy(force=True))) is not None:
            edges = sparse.coo_array((np.ones(n), (clusters, n + draws)), shape=(3 * n, 3 * n))
            joined = sparse.csgraph.connected_components(edges, directed=False)[1][clusters]
            if np.bincount(joined).max() <= _LARGEST_CLUSTER * n:
                clusters = np.unique(joined, return_inverse=True)[1]
    return torch.as_tensor(clusters, device=x.device) if clusters.max() + 1 < n else None


def _draws(column: np.ndarray) -> np.ndarray | None:
    """Number each row's draw, if the column repeats draws of a continuous law.

    The gaps between such draws are exponential, so the smaller of two neighbouring gaps is under r
    times the larger with the chance 2r / (1 + r). A grid has no such narrow gaps. Nor has a column
    whose ties come from rounding, even if it was transformed afterwards.
    """
    values, draws, counts = np.unique(column, return_inverse=True, return_counts=True)
    is_atom = counts > _LARGEST_CLUSTER * len(column)
    is_repeated = (counts > 1) & ~is_atom
    if is_repeated.sum() < _LEAST_REPEATED:
        return None
    gaps = np.diff(values)
    ratios = np.minimum(gaps[1:], gaps[:-1]) / np.maximum(gaps[1:], gaps[:-1])
    r = _NARROW * is_repeated.mean()
    if (ratios < r).mean() < r / (1 + r):  # half of what continuous draws would give
        return None
    return np.where(is_atom[draws], len(values) + np.arange(len(column)), draws)


def group_sums(values: Tensor, group: Tensor, groups: int | None = None) -> Tensor:
    """Add up the rows of ``values`` within each group, such as a cluster.

    ``group`` numbers each row's group from 0. By default the last of the ``groups`` has a row.
    """
    groups = groups or int(group.max()) + 1
    if not values.is_cpu and values.ndim == 1 and groups * len(values) <= _SMALL_TABLE:
        # To add in a fixed order, a GPU would first sort the rows, which takes far longer.
        is_member = group == torch.arange(groups, device=group.device)[:, None]
        return values.where(is_member, 0).sum(1)
    sums = values.new_zeros(groups, *values.shape[1:])
    return sums.index_put_((group,), values, accumulate=True)
