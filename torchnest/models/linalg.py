"""Passes over many rows in bounded memory, and the linear algebra that all fits share.

A pass goes through ``by_rows`` if it has a result for each row, and through ``over_rows`` if it
sums over them. Neither keeps the results of its chunks in a list. A small tensor that is kept can
lie amid the freed large ones of its chunk, and the allocator then cannot use that space again.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain, pairwise

import torch
from torch import Tensor

from torchnest._runtime.progress import bar
from torchnest._runtime.threads import in_parallel

TINY = 1e-300  # a floor for a denominator that may be 0
CACHE_FACTOR = 8  # Cost: a width this much larger gives chunks that stay in the cache.

_CHUNK_CELLS = 2**20  # Cost: the numbers in one working table of a chunk, 8 MiB in float64.
_GPU_CHUNK_CELLS = 2**25  # Cost: the same on a GPU, which pays for each operation that it starts.
_USUAL_WIDTH = 64  # Cost: the numbers that a pass is assumed to work out for each row.
_BLOCK = 256  # Cost: a product of fewer rows is mostly overhead.
_BLOCK_COLUMNS = 64  # Cost: so is one of fewer columns.
_MOST_BLOCKS = 8  # Cost: with these, a triangle takes only an eighth more than its least work.
_JITTERS = (1e-13, 1e-10, 1e-7, 1e-4)  # shares of the diagonal, tried in turn on a singular matrix
_ROUNDINGS = 4  # the values of a constant column may differ by this many rounding errors


def row_chunks(x: Tensor, width: int) -> tuple[Tensor, ...]:
    """The rows of x, in chunks for which a table of ``width`` columns suits their device."""
    cells = _CHUNK_CELLS if x.device.type == "cpu" else _GPU_CHUNK_CELLS
    rows = max(_BLOCK, cells // max(width, 1))
    return x.split(rows) if len(x) > rows else (x,)


def by_rows(
    function: Callable[..., Tensor], *columns: Tensor, width: int = _USUAL_WIDTH, task: str = ""
) -> Tensor:
    """``function(*columns)``, worked out for a chunk of rows at a time.

    Args:
        function: Takes a chunk of each column. The rows are the *last* axis of its result.
        *columns: Tensors whose first axis is the rows.
        width: About how many numbers the function works out for each row.
        task: The name of a long pass. A named pass shares its chunks among the caller's threads,
            and shows a progress bar if it is slow.
    """
    n = len(columns[0])
    parts = _map_chunks(function, columns, width, task)
    first = next(parts)
    if first.shape[-1] == n:
        return first
    if first.requires_grad:  # the backward pass of the copies below would be quadratic in n
        return torch.cat([first, *parts], -1)
    whole = first.new_empty(*first.shape[:-1], n)
    for place, part in zip(whole.split(first.shape[-1], -1), chain([first], parts), strict=True):
        place.copy_(part)
    return whole


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, width: int) -> Tensor:
    """``by_rows`` for code that torch may trace. A graph for any number of rows has one chunk."""
    return function(x) if torch.compiler.is_compiling() else by_rows(function, x, width=width)


def batched(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A function of a table of rows, applied to scenarios with batch dimensions."""
    return function(x.flatten(0, -2)).unflatten(0, x.shape[:-1])


def over_rows(
    function: Callable[..., Tensor], *columns: Tensor, width: int = _USUAL_WIDTH, task: str = ""
) -> Tensor:
    """The sum of ``function(*columns)`` over chunks of rows. The arguments are as for by_rows."""
    parts = _map_chunks(function, columns, width, task)
    return reduce(Tensor.add_, parts, next(parts).clone())


def _map_chunks(
    function: Callable[..., Tensor], columns: Sequence[Tensor], width: int, task: str
) -> Iterator[Tensor]:
    chunks = list(zip(*(row_chunks(column, width) for column in columns), strict=True))
    if not task or len(chunks) == 1:
        yield from (function(*chunk) for chunk in chunks)
        return
    with bar(task, len(chunks)) as shown:
        for result in in_parallel(lambda chunk: function(*chunk), chunks, columns[0].device):
            yield result
            shown.advance(1)


def times_upper(a: Tensor, upper: Tensor) -> Tensor:
    """``a @ upper`` for an upper triangle, skipping its zeros. Torch has no triangular product."""
    if len(ends := _block_ends(upper)) == 1:
        return a @ upper
    return torch.cat([a[:, :end] @ upper[:end, start:end] for start, end in ends], 1)


def gram(a: Tensor) -> Tensor:
    """aᵀa, from the blocks on one side of its diagonal. Torch has no symmetric product."""
    if len(ends := _block_ends(a)) == 1:
        return a.T @ a
    product = a.new_empty(a.shape[1], a.shape[1])
    for start, end in ends:
        product[:end, start:end] = block = a[:, :end].T @ a[:, start:end]
        product[start:end, :start] = block[:start].T
    return product


def _block_ends(a: Tensor) -> list[tuple[int, int]]:
    """The columns at which each block of a product starts and ends. A GPU is faster with one."""
    width = a.shape[1]
    count = min(max(width // _BLOCK_COLUMNS, 1), _MOST_BLOCKS) if a.is_cpu else 1
    return list(pairwise(width * k // count for k in range(count + 1)))


def inverse_root(matrix: Tensor, jitter: float = 0.0, *, retries: bool = True) -> Tensor:
    """The upper triangle U with UUᵀ = matrix⁻¹.

    The diagonal is raised by ``jitter`` times itself, and further if rounding requires it. To find
    that out waits for a GPU. Without ``retries`` nothing waits, and a failure gives no finite U.
    """
    for extra in (jitter, *_JITTERS):
        raised = matrix.clone()
        raised.diagonal().mul_(1 + max(extra, jitter))
        lower, failed = torch.linalg.cholesky_ex(raised)
        if not (retries and failed):
            identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
            return torch.linalg.solve_triangular(lower, identity.div_(failed == 0), upper=False).T
    raise ValueError("the samples span too many orders of magnitude to fit; rescale x or y")


def standardizer(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean, and the factor that gives it unit variance, or 0 if it is constant."""
    n, d = x.shape
    low, high = x.aminmax(dim=0)
    # The test is relative, so that tiny units count as variation and rounding errors do not.
    rounding = torch.finfo(x.dtype).eps * torch.maximum(high.abs(), low.abs())
    varies = high - low > _ROUNDINGS * rounding
    span = torch.where(varies, high - low, 1.0)
    centre = low + over_rows(lambda rows: ((rows - low) / span).sum(0), x, width=d) / n * span
    squares = over_rows(lambda rows: ((rows - centre) / span).square_().sum(0), x, width=d)
    return centre, torch.where(varies, (squares / n).rsqrt() / span, 0.0)
