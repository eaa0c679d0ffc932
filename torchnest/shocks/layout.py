"""Which of a site's draws belong to which of a block's n × m samples, from their shapes alone.

It is a guess. A wrong one gives a sample the draws of another, which are as normal and as
independent of its scenario as its own. That wastes the control, and adds no bias.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


class Layout(NamedTuple):
    """``arrange`` takes the draws, end to end, to ``(n · m, steps, channels)``.

    The steps are a loop's calls, or else the first axis that is not one of samples. ``is_flat``
    says that one axis held all samples, which may have been m × n of them and not n × m.
    """

    arrange: Callable[[np.ndarray], np.ndarray]
    is_flat: bool = False


def find_layout(shapes: list[Shape], n: int, m: int) -> Layout | None:
    """The likeliest layout of calls of these ``shapes``, or None if none fits."""
    shape = shapes[0]
    calls = len(shapes)
    if shapes.count(shape) < calls:
        return _side_by_side(shapes, n, m) or _in_chunks(shapes, n, m)
    if not math.prod(shape):
        return None

    # Each call draws for all samples, or a loop runs over inner samples, scenarios or both.
    if layout := whole(shape, calls, n, m):
        return layout
    if n > 1 and n in shape and calls % m == 0:
        return _moved((m, calls // m, *shape), (2 + shape.index(n), 0))
    if m > 1 and m in shape and calls % n == 0:
        return _moved((n, calls // n, *shape), (0, 2 + shape.index(m)))
    if calls % (n * m) == 0:
        return _moved((n * m, calls // (n * m), *shape), (0,))
    if calls % n == 0 and len(shape) == 1 and shape[0] % m == 0:
        return _moved((n, calls // n, m, shape[0] // m), (0, 2))
    return _in_chunks(shapes, n, m)


def whole(shape: Shape, calls: int, n: int, m: int) -> Layout | None:
    """That of equal calls, if each has a draw for every sample."""
    axes = range(len(shape))
    pairs = [(i, j) for i in axes for j in axes if i != j and (shape[i], shape[j]) == (n, m)]
    if pairs:
        i, j = min(pairs, key=lambda pair: (abs(pair[1] - pair[0]), pair[1] < pair[0]))
        return _moved((calls, *shape), (1 + i, 1 + j))
    if n * m in shape:
        return _moved((calls, *shape), (1 + shape.index(n * m),), is_flat=True)
    if len(shape) == 1 and shape[0] % (n * m) == 0:
        return _moved((calls, n * m, shape[0] // (n * m)), (1,), is_flat=True)
    return None


def _moved(shape: Shape, sample_axes: tuple[int, ...], is_flat: bool = False) -> Layout:
    samples = math.prod(shape[axis] for axis in sample_axes)
    others = [size for axis, size in enumerate(shape) if axis not in sample_axes and size > 1]
    steps = others[0] if others else 1

    def arrange(draws: np.ndarray) -> np.ndarray:
        first = np.moveaxis(draws.reshape(shape), sample_axes, range(len(sample_axes)))
        return first.reshape(samples, steps, math.prod(shape) // (samples * steps))

    return Layout(arrange, is_flat)


def _side_by_side(shapes: list[Shape], n: int, m: int) -> Layout | None:
    """That of unequal calls that each have draws for every sample, as of several portfolios."""
    parts = [whole(shape, 1, n, m) for shape in shapes]
    layouts = [part for part in parts if part]
    if len(layouts) < len(parts):
        return None

    def arrange(draws: np.ndarray) -> np.ndarray:
        calls = np.split(draws, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
        columns = (part.arrange(call) for part, call in zip(layouts, calls, strict=True))
        return np.concatenate([each.reshape(n * m, -1, 1) for each in columns], 1)

    return Layout(arrange, layouts[0].is_flat)


def _in_chunks(shapes: list[Shape], n: int, m: int) -> Layout | None:
    """That of a loop over chunks of the samples or the scenarios, with any steps inside it."""
    if len({shape[1:] for shape in shapes}) > 1 or not all(shapes):
        return None
    rest = shapes[0][1:]
    by_scenario = rest[:1] == (m,)
    steps, extra = divmod(sum(shape[0] for shape in shapes), n if by_scenario else n * m)
    if extra or not steps:
        return None
    chunks = shapes[::steps]
    if [chunk for chunk in chunks for _ in range(steps)] != shapes:
        return None
    layouts = [_moved((steps, *chunk), (1, 2) if by_scenario else (1,)) for chunk in chunks]

    def arrange(draws: np.ndarray) -> np.ndarray:
        parts = np.split(draws, np.cumsum([steps * math.prod(chunk) for chunk in chunks[:-1]]))
        return np.concatenate([each.arrange(p) for each, p in zip(layouts, parts, strict=True)])

    return None if any(0 in chunk for chunk in chunks) else Layout(arrange)
