"""A map that pulls in the tails of heavy-tailed inputs: x ↦ asinh((x − median) / spread).

Standardised as it is, such an input has nearly all its rows in one spot, and a few far ones set
its slope. The map is a line near the median, and a logarithm far from it.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchnest.models import constants

_LARGEST = 1e30  # far from overflow when squared, and within float32, in which ONNX keeps it


@dataclass(frozen=True, eq=False)
class Warp:
    columns: Tensor  # (k,) the columns of x that are mapped
    median: Tensor  # (k,)
    spread: Tensor  # (k,) the distance between the quartiles

    @classmethod
    def of(cls, x: Tensor) -> Warp | None:
        """The map for the heavy-tailed columns of the shuffled ``x``, or None if it has none."""
        rows = x[: constants.QUANTILE_ROWS].T.sort().values
        n = rows.shape[1]
        lower, median, upper = rows[:, [n // 4, n // 2, 3 * n // 4]].T
        spread = upper - lower
        is_heavy = x[: constants.SHAPE_ROWS].std(0) > constants.HEAVY_DEVIATION * spread
        columns = (is_heavy & (spread > 0)).nonzero()[:, 0]
        return cls(columns, median[columns], spread[columns]) if len(columns) else None

    def __call__(self, x: Tensor) -> Tensor:
        # ONNX Runtime has no asinh of its own in float64. For any s > 0,
        #     asinh z = ± (log s + log(|z| / s + √((z / s)² + 1 / s²))),
        # so s is 1 unless z is so large that its square could overflow.
        z = (x[:, self.columns] - self.median) / self.spread
        sign = 1 - 2 * (z < 0).to(z.dtype)
        s = (z.detach().abs() / _LARGEST).clamp_min(1)
        root = ((z / s).square() + s.reciprocal().square()).sqrt()
        warped = sign * (s.log() + (sign * z / s + root).log())
        return x.index_copy(1, self.columns, warped)
