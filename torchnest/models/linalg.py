"""Dense products that use symmetry or triangularity, which torch's own do not; and chunks."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

TINY = 1e-300  # a floor for a denominator that may be 0

_BLOCK = 256  # narrower products lose more to overhead than they save
_CHUNK_CELLS = 2**20  # Cost: 8 MiB in float64.
_ROWS_AT_ONCE = 2**14  # Cost: with a number for each band or hinge, they stay in the cache.
_JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)  # of the diagonal, tried in turn on a singular matrix
_ROUNDINGS = 4  # by which the values of a constant column may differ


def row_chunks(x: Tensor, width: int) -> tuple[Tensor, ...]:
    """Rows in chunks whose ``width`` derived columns stay within a few megabytes.

    Collect their results with ``joined`` or ``summed``, never in a list. A small result that is
    kept can lie in the space of its chunk's large ones, which malloc then cannot use again.
    """
    return x.split(max(_BLOCK, _CHUNK_CELLS // max(width, 1)))


def joined(parts: Iterable[Tensor], n: int) -> Tensor:
    """``torch.cat(parts, -1)``, which has n columns, without holding all the parts beside it."""
    parts = iter(parts)
    first = next(parts)
    if first.shape[-1] == n:
        return first
    if first.requires_grad:  # the backward pass would copy the whole for each part
        return torch.cat([first, *parts], -1)
    whole = first.new_empty(*first.shape[:-1], n)
    start = 0
    for part in chain([first], parts):
        whole[..., start : start + part.shape[-1]] = part
        start += part.shape[-1]
    return whole


def summed(parts: Iterable[Tensor]) -> Tensor:
    """The sum of one or more parts, without holding them all."""
    parts = iter(parts)
    return sum(parts, next(parts))


def by_rows(function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
    """``function(*columns)``, a chunk of rows at a time. The rows are its result's last axis."""
    return joined(_of_chunks(function, columns), len(columns[0]))


def over_rows(function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
    """``function(*columns)``, a chunk of rows at a time. Its result is a sum over the rows."""
    return summed(_of_chunks(function, columns))


def _of_chunks(function: Callable[..., Tensor], columns: Iterable[Tensor]) -> Iterator[Tensor]:
    return map(function, *(column.split(_ROWS_AT_ONCE) for column in columns))


def gram(a: Tensor) -> Tensor:
    """aᵀa in little more than half the work."""
    k = a.shape[1]
    if k <= 2 * _BLOCK:
        return a.T @ a
    left, right = a.tensor_split([k // 2], 1)
    corner = right.T @ left
    return torch.cat([torch.cat([gram(left), corner.T], 1), torch.cat([corner, gram(right)], 1)])


def times_upper(a: Tensor, upper: Tensor) -> Tensor:
    """a @ upper, skipping the zeros of the triangle."""
    if len(upper) <= 2 * _BLOCK:
        return a @ upper
    ends = range(_BLOCK, len(upper) + _BLOCK, _BLOCK)
    return torch.cat([a[:, :end] @ upper[:end, end - _BLOCK : end] for end in ends], 1)


def invert_lower(lower: Tensor) -> Tensor:
    """The inverse of a lower triangle, by halves: [A 0; B C]⁻¹ = [A⁻¹ 0; −C⁻¹BA⁻¹ C⁻¹]."""
    n = len(lower)
    if n <= _BLOCK // 2:
        eye = torch.eye(n, dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, eye, upper=False)
    k = n // 2
    inverse = lower.new_zeros(n, n)
    inverse[:k, :k] = top = invert_lower(lower[:k, :k])
    inverse[k:, k:] = bottom = invert_lower(lower[k:, k:])
    inverse[k:, :k] = -times_upper((lower[k:, :k] @ top).T, bottom.T).T
    return inverse


def inverse_root(matrix: Tensor, jitter: float = 0.0) -> Tensor:
    """The upper triangle U with UUᵀ = matrix⁻¹.

    The diagonal is raised by ``jitter`` times itself, and further if rounding requires it.
    """
    for extra in (jitter, *_JITTERS):
        raised = matrix.clone()
        raised.diagonal().mul_(1 + max(extra, jitter))
        lower, failed = torch.linalg.cholesky_ex(raised)
        if not failed:
            return invert_lower(lower).T
    raise ValueError("the samples span too many orders of magnitude to fit; rescale x or y")


def standardizer(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's centre and the factor to unit variance, which is 0 for a constant column."""
    low, high = x.aminmax(dim=0)
    # Relative tests, so that tiny units count and the rounding of a constant does not.
    rounding = torch.finfo(x.dtype).eps * torch.maximum(high.abs(), low.abs())
    varies = high - low > _ROUNDINGS * rounding
    span = torch.where(varies, high - low, 1.0)
    chunks = row_chunks(x, x.shape[1])
    mean = summed(((rows - low) / span).sum(0) for rows in chunks) / len(x)
    centre = low + mean * span
    squares = summed(((rows - centre) / span).square_().sum(0) for rows in chunks)
    return centre, torch.where(varies, (squares / len(x)).rsqrt() / span, 0.0)
