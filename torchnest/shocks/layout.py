"""Matches the draws of a site to the n × m samples of a block, from the shapes of its calls.

The match is a guess. A wrong guess gives a sample the draws of another sample. Those are just as
normal, and just as independent of its scenario, so the control is then useless but not biased.

In a small block, n or n · m may equal the number of steps or of assets by chance. So a block is
read in every way that fits, and the run keeps the way that fits all its blocks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]

FLAT = "flat"  # marks a rule in which one axis holds all samples, as n × m or else as m × n


class Layout(NamedTuple):
    """One way to give each sample its draws.

    Attributes:
        arrange: Takes the draws of all calls, end to end, to ``(n · m, steps, channels)``. The
            steps are the calls of a loop, or else the first axis that is not one of samples.
        rule: The name of the layout, which is the same for any n and m.
    """

    arrange: Callable[[Tensor], Tensor]
    rule: str


def find_layouts(shapes: list[Shape], n: int, m: int) -> list[Layout]:
    """The layouts that fit calls of these ``shapes``, the likeliest first."""
    shape = shapes[0]
    calls = len(shapes)
    if shapes.count(shape) < calls:
        layouts = [*_side_by_side(shapes, n, m), *_in_chunks(shapes, n, m)]
    elif math.prod(shape):
        layouts = [*whole(shape, calls, n, m), *_looped(shape, calls, n, m)]
        layouts += _in_chunks(shapes, n, m)
    else:
        layouts = []
    by_rule: dict[str, Layout] = {}
    for layout in layouts:
        by_rule.setdefault(layout.rule, layout)
    return list(by_rule.values())


def whole(shape: Shape, calls: int, n: int, m: int) -> Iterator[Layout]:
    """The layouts of equal calls that each draw for every sample."""
    axes = range(len(shape))
    pairs = [(i, j) for i in axes for j in axes if i != j and (shape[i], shape[j]) == (n, m)]
    for i, j in sorted(pairs, key=lambda pair: (abs(pair[1] - pair[0]), pair[1] < pair[0])):
        yield _moved((calls, *shape), (1 + i, 1 + j), f"axes {i} and {j}")
    for i in _axes(shape, n * m):
        yield _moved((calls, *shape), (1 + i,), f"{FLAT} axis {i}")
    if len(shape) == 1 and shape[0] % (n * m) == 0:
        yield _moved((calls, n * m, shape[0] // (n * m)), (1,), f"{FLAT} axis 0")


def _looped(shape: Shape, calls: int, n: int, m: int) -> Iterator[Layout]:
    """The layouts of a loop over the inner samples, over the scenarios, or over both."""
    has_both_axes = shape.count(m) > (m == n)  # then the loop is over steps, though m divides them
    if calls == m or (calls % m == 0 and not has_both_axes):
        for i in _axes(shape, n):
            yield _moved((m, calls // m, *shape), (2 + i, 0), f"inner loop, axis {i}")
    if calls % n == 0:
        for i in _axes(shape, m):
            yield _moved((n, calls // n, *shape), (0, 2 + i), f"outer loop, axis {i}")
    if calls % (n * m) == 0:
        yield _moved((n * m, calls // (n * m), *shape), (0,), "both loops")
    if calls % n == 0 and len(shape) == 1 and shape[0] % m == 0:
        yield _moved((n, calls // n, m, shape[0] // m), (0, 2), "outer loop, axis 0")


def _axes(shape: Shape, size: int) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length == size]


def _moved(shape: Shape, sample_axes: tuple[int, ...], rule: str) -> Layout:
    """The layout of draws that have this ``shape``, with the samples along these axes."""
    samples = math.prod(shape[axis] for axis in sample_axes)
    others = [size for axis, size in enumerate(shape) if axis not in sample_axes and size > 1]
    steps = others[0] if others else 1

    def arrange(draws: Tensor) -> Tensor:
        first = draws.reshape(shape).movedim(sample_axes, tuple(range(len(sample_axes))))
        return first.reshape(samples, steps, math.prod(shape) // (samples * steps))

    return Layout(arrange, rule)


def _side_by_side(shapes: list[Shape], n: int, m: int) -> Iterator[Layout]:
    """The layouts of unequal calls that each draw for every sample, as for several portfolios."""
    fitting = [{each.rule: each for each in whole(shape, 1, n, m)} for shape in shapes]
    if not all(fitting):
        return
    shared = [rule for rule in fitting[0] if all(rule in each for each in fitting)]
    choices = [[each[rule] for each in fitting] for rule in shared]
    sizes = [math.prod(shape) for shape in shapes]
    for layouts in choices or [[next(iter(each.values())) for each in fitting]]:
        yield Layout(partial(_joined, layouts, sizes, 1), f"side by side, {layouts[0].rule}")


def _in_chunks(shapes: list[Shape], n: int, m: int) -> Iterator[Layout]:
    """The layouts of a loop over chunks of scenarios or of samples, with any steps inside it.

    Their rules are those of ``whole``, since a small block is a single chunk.
    """
    if len({shape[1:] for shape in shapes}) > 1 or not all(s and 0 not in s for s in shapes):
        return
    ways = [(n, (1, 2), "axes 0 and 1")] if shapes[0][1:2] == (m,) else []
    for size, sample_axes, rule in [*ways, (n * m, (1,), f"{FLAT} axis 0")]:
        steps, extra = divmod(sum(shape[0] for shape in shapes), size)
        chunks = shapes[:: steps or 1]
        if not extra and [chunk for chunk in chunks for _ in range(steps)] == shapes:
            layouts = [_moved((steps, *chunk), sample_axes, rule) for chunk in chunks]
            sizes = [steps * math.prod(chunk) for chunk in chunks]
            yield Layout(partial(_joined, layouts, sizes, 0), rule)


def _joined(layouts: list[Layout], sizes: list[int], axis: int, draws: Tensor) -> Tensor:
    """Arrange each part by its own layout, and join them as samples (axis 0) or as steps (1)."""
    pairs = zip(layouts, draws.split(sizes), strict=True)
    arranged = [layout.arrange(part) for layout, part in pairs]
    if axis:
        return torch.cat([each.flatten(1) for each in arranged], 1)[..., None]
    # The steps stay first in memory, where the calls of a loop put them, since that copies fastest.
    return torch.cat([each.transpose(0, 1) for each in arranged], 1).transpose(0, 1)
