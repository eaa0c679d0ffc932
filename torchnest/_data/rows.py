"""Finds the rows that have the same scenario, as those of a run on a fixed table can."""

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums


def first_rows(x: Tensor, wanted: Tensor) -> Tensor:
    """For each row of ``wanted``, the number of the first equal row of ``x``, or −1 if none is."""
    distinct, ids = torch.cat([x, wanted]).unique(dim=0, return_inverse=True)
    places = torch.arange(len(x), device=x.device)
    firsts = ids.new_full((len(distinct),), -1)
    firsts.scatter_reduce_(0, ids[: len(x)], places, "amin", include_self=False)
    return firsts[ids[len(x) :]]


def group_means(values: Tensor, group: Tensor) -> Tensor:
    """For each row, the mean of ``values`` over its group. The rows are on the last axis."""
    sums = group_sums(values.movedim(-1, 0), group).movedim(0, -1)
    return (sums / group.bincount())[..., group]
