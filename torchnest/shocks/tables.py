"""From a block's sites to a few small tables, with a row for each sample.

A long run of steps is reduced to its projections on the first few orthonormal polynomials of time.
If the steps are independent standard normals then so are the projections, provided that the number
of steps does not depend on the draws. To make sure of that, a table's name holds the pattern of its
draws, and a table is used only if every block has one of that name.

A name is "KIND READING #SITE". The reading gives the law, the number of draws and the layout.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchnest.shocks.layout import Layout, find_layouts
from torchnest.shocks.sites import Site

# The kinds of table, with which their names begin. Each is (n, m, rows, channels).
SCORES = "scores"  # independent standard normals
INNOVATIONS = "innovations"
POOLED = "pooled"  # sums over a sample's draws, each with a mean of zero given the scenario

_WIDTH = (16, 512)  # Cost: the least and the most numbers that one table keeps of a sample.
_CELLS = 2**27  # Cost: within that range, the numbers that it keeps of all samples together.
_FULL_TABLES = 3  # Cost: all tables together are at most as wide as this many.
_POLYNOMIALS = 8  # Chosen: the most polynomials of time that are kept for each channel.
_MANY_CHANNELS = 64  # Chosen: fewer are kept if all channels would have more numbers than this.
_LEAST_POLYNOMIALS = 3  # Chosen: but a level, a trend and a bend are kept wherever there is room.
_SHORT = 12  # Chosen: a run of no more steps is kept as it is.
_POOLED = (4, 2048)  # Cost: the least and the most draws of a sample that are counted into bins.
# Chosen: the edges of those bins, in tenths of a score.
_EDGES = np.array([-29, -24, -20, -16, -11, -5, 0, 5, 11, 16, 20, 24, 29])
_CHANCES = np.diff(ndtr(_EDGES / 10), prepend=0, append=1)
_TENTHS = np.arange(_EDGES[0], _EDGES[-1] + 2)  # each stands for the scores that round up to it
_BIN_OF_TENTH = np.eye(len(_CHANCES))[np.searchsorted(_EDGES, _TENTHS)]
_COUNTED_AT_ONCE = 2**18  # Cost: so many draws are counted together, and stay in the cache.

Tables = dict[str, Tensor]


def table_width(budget: int) -> int:
    """The most numbers that one table keeps of a sample."""
    least, most = _WIDTH
    return min(max(_CELLS // budget, least), most)


def tabulate(sites: Sequence[Site], n: int, m: int, width: int) -> Tables:
    """The tables of a block of n × m samples, in the order of the sites."""
    tables: Tables = {}
    room = _FULL_TABLES * width
    layouts = [find_layouts(site.shapes, n, m) for site in sites]
    for k, site in enumerate(sites):
        earlier = [(sites[j], layout) for j in reversed(range(k)) for layout in layouts[j]]
        readings = [_of_counted(site, *counter) for counter in earlier]
        readings += [_of_regular(site, layout, width) for layout in layouts[k]]
        rooms = [room]
        for reading in readings:  # a run keeps only one of them, so each has the same room
            rooms.append(room)
            for name, table in reading:
                if table[0].numel() <= rooms[-1]:
                    rooms[-1] -= table[0].numel()
                    table = table.float().contiguous().unflatten(0, (n, m))
                    tables.setdefault(f"{name} #{k}", table)
        room = min(rooms)
    return tables


def _of_regular(site: Site, layout: Layout, width: int) -> Iterator[tuple[str, Tensor]]:
    """The tables of a site that has as many draws for one sample as for another."""
    scores, innovations = site.draws()
    scores = layout.arrange(scores)
    samples, steps, channels = scores.shape
    merged = tuple(site.merged) if max(site.merged) > 1 else (1,) * steps
    pattern = f"{site.law} {sum(merged)}×{channels} by {layout.rule}"

    yield f"{SCORES} {pattern}", _reduced(scores, merged, width)
    if innovations is not None:
        yield f"{INNOVATIONS} {pattern}", _reduced(layout.arrange(innovations), merged, width)
    least, most = _POOLED
    if least <= sum(merged) * channels <= most and max(merged) == 1:
        owners = torch.arange(samples, device=scores.device)[:, None]
        yield f"{POOLED} {pattern}", _bins(scores.transpose(0, 1), owners, samples)[:, None]


def _of_counted(site: Site, counter: Site, layout: Layout) -> Iterator[tuple[str, Tensor]]:
    """The table of a site that draws as many numbers as an earlier ``counter`` drew, like claims.

    The sums of a random number of draws are not normal, but their mean is still zero.
    """
    counts = counter.counts()
    if counts is None or counts.sum() != site.size or max(site.merged) > 1:
        return
    scores, innovations = site.draws()
    counts = counts.to(scores.device)
    owners = torch.repeat_interleave(counts, output_size=site.size)
    summed = [scores] if innovations is None else [scores, innovations]
    columns = [torch.segment_reduce(each.double(), "sum", lengths=counts) for each in summed]
    columns += _bins(scores[None], owners, len(counts)).unbind(1)
    table = torch.stack([layout.arrange(column).sum((1, 2)) for column in columns], 1)
    yield f"{POOLED} counted {site.law} by {layout.rule}", table[:, None]


def _bins(scores: Tensor, owners: Tensor, size: int) -> Tensor:
    """How many more of each owner's scores lie in each bin than are expected to.

    The ``owners`` broadcast to each step of the ``scores``, which are ``(steps, ...)``. The scores
    are first counted by tenths, because rounding is several times faster than a search.
    """
    low, high = int(_TENTHS[0]), int(_TENTHS[-1])
    counts = scores.new_zeros(size * len(_TENTHS))
    zeros = (owners * len(_TENTHS) - low).expand_as(scores[0]).contiguous()
    for steps in scores.split(max(_COUNTED_AT_ONCE // max(zeros.numel(), 1), 1)):
        cells = (10 * steps).ceil_().clamp_(low, high).long().add_(zeros).flatten()
        counts.scatter_add_(0, cells, counts.new_ones(1).expand(len(cells)))
    counts = counts.view(size, -1).double() @ counts.new_tensor(_BIN_OF_TENTH).double()
    return counts - counts.sum(1, keepdim=True) * counts.new_tensor(_CHANCES)


def _reduced(draws: Tensor, merged: tuple[int, ...], width: int) -> Tensor:
    """At most ``width`` numbers of each sample. Each step is the sum of some ``merged`` calls."""
    _, steps, channels = draws.shape
    # One long axis may as well be of products or of obligors as of time, so it is kept whole.
    is_short = steps <= _SHORT and steps * channels <= _MANY_CHANNELS
    if max(merged) == 1 and steps * channels <= width and (channels == 1 or is_short):
        return draws
    if channels > width:
        draws = draws @ draws.new_tensor(_polynomials((1,) * channels, _POLYNOMIALS))
        channels = _POLYNOMIALS
    wanted = min(max(_MANY_CHANNELS // channels, _LEAST_POLYNOMIALS), _POLYNOMIALS)
    kept = min(wanted, width // channels, steps)
    basis = draws.new_tensor(_polynomials(merged, kept))
    return torch.tensordot(basis.T, draws.transpose(0, 1), 1).transpose(0, 1)


def in_time(table: Tensor) -> tuple[Tensor, Tensor]:
    """Split a long run of steps into its polynomials of time, and the detail that they leave."""
    steps, channels = table.shape[-2:]
    if channels > 1 or steps <= _SHORT:
        return table, table[..., :0, 0]
    basis = table.new_tensor(_polynomials((1,) * steps, _POLYNOMIALS))
    smooth = table[..., 0] @ basis
    return smooth[..., None], table[..., 0] - smooth @ basis.T


@lru_cache
def _polynomials(merged: tuple[int, ...], kept: int) -> np.ndarray:
    """Weights ``(steps, kept)`` that take sums of ``merged`` standard normals to standard ones."""
    time = (np.cumsum(merged) - np.divide(merged, 2)) / sum(merged)
    root = np.sqrt(merged)[:, None]
    basis, triangle = np.linalg.qr(root * np.polynomial.legendre.legvander(2 * time - 1, kept - 1))
    return (basis * np.sign(triangle.diagonal()) / root).astype(np.float32)
