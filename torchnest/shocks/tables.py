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
# Chosen: the edges of those bins, as scores.
_EDGES = np.array([-2.9, -2.4, -2, -1.6, -1.1, -0.5, 0, 0.5, 1.1, 1.6, 2, 2.4, 2.9])
_CHANCES = np.diff(ndtr(_EDGES), prepend=0, append=1)

Tables = dict[str, np.ndarray]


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
                if table[0].size <= rooms[-1]:
                    rooms[-1] -= table[0].size
                    table = table.astype(np.float32, order="C").reshape(n, m, *table.shape[1:])
                    tables.setdefault(f"{name} #{k}", table)
        room = min(rooms)
    return tables


def _of_regular(site: Site, layout: Layout, width: int) -> Iterator[tuple[str, np.ndarray]]:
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
        owners = np.arange(samples).repeat(steps * channels)
        yield f"{POOLED} {pattern}", _bins(scores.ravel(), owners, samples)[:, None]


def _of_counted(site: Site, counter: Site, layout: Layout) -> Iterator[tuple[str, np.ndarray]]:
    """The table of a site that draws as many numbers as an earlier ``counter`` drew, like claims.

    The sums of a random number of draws are not normal, but their mean is still zero.
    """
    counts = counter.counts()
    if counts is None or counts.sum() != site.size or max(site.merged) > 1:
        return
    owners = np.arange(len(counts)).repeat(counts)
    scores, innovations = site.draws()
    summed = [scores] if innovations is None else [scores, innovations]
    columns = [np.bincount(owners, each, len(counts)) for each in summed]
    columns += list(_bins(scores, owners, len(counts)).T)
    table = np.stack([layout.arrange(column).sum((1, 2)) for column in columns], 1)
    yield f"{POOLED} counted {site.law} by {layout.rule}", table[:, None]


def _bins(scores: np.ndarray, owners: np.ndarray, size: int) -> np.ndarray:
    """How many more of each owner's scores lie in each bin than are expected to."""
    bins = np.zeros(len(scores), np.int8)
    for edge in _EDGES.astype(scores.dtype):
        bins += scores > edge
    counts = np.bincount(owners * len(_CHANCES) + bins, minlength=size * len(_CHANCES))
    counts = counts.reshape(size, -1)
    return counts - counts.sum(1, keepdims=True) * _CHANCES


def _reduced(draws: np.ndarray, merged: tuple[int, ...], width: int) -> np.ndarray:
    """At most ``width`` numbers of each sample. Each step is the sum of some ``merged`` calls."""
    _, steps, channels = draws.shape
    # One long axis may as well be of products or of obligors as of time, so it is kept whole.
    is_short = steps <= _SHORT and steps * channels <= _MANY_CHANNELS
    if max(merged) == 1 and steps * channels <= width and (channels == 1 or is_short):
        return draws
    if channels > width:
        draws = draws @ _polynomials((1,) * channels, _POLYNOMIALS)
        channels = _POLYNOMIALS
    wanted = min(max(_MANY_CHANNELS // channels, _LEAST_POLYNOMIALS), _POLYNOMIALS)
    kept = min(wanted, width // channels, steps)
    return _polynomials(merged, kept).T @ draws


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
