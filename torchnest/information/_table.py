"""What an analysis of the value of information returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from torchnest._runtime.display import (
    as_html,
    as_json,
    as_text,
    estimate_cells,
    estimate_titles,
    printable,
)
from torchnest._runtime.optional import optional


@dataclass(frozen=True)
class Information:
    """What one piece of information is worth, for each person, in the units of net benefit.

    Attributes:
        measure: ``"EVPI"``, ``"EVPPI"`` or ``"EVSI"``.
        group: The parameters of an EVPPI; otherwise empty.
        size: The sample size of an EVSI; otherwise None.
        wtp: The willingness to pay, or None if net benefits were given.
        value: The estimate.
        stderr: Its standard error.
        interval: Its confidence interval. That of an EVPPI or an EVSI starts at 0 if the value
            cannot be told from 0.

    Examples:
        >>> import numpy as np
        >>> import torchnest as tn
        >>> gain = np.linspace(-1, 1, 100)
        >>> net_benefit = np.column_stack([np.zeros(100), gain])
        >>> (row,) = tn.value_of_information(gain, net_benefit, groups=[])
        >>> row.label, round(row.value, 2)  # E[max(gain, 0)] = 1 / 4
        ('EVPI', 0.25)
    """

    measure: str
    group: tuple[str, ...]
    size: int | None
    wtp: float | None
    value: float
    stderr: float
    interval: tuple[float, float]

    @property
    def label(self) -> str:
        """Such as ``"EVPPI of cost, risk"``."""
        if self.size is not None:
            return f"{self.measure} of n = {self.size:,}"
        return f"{self.measure} of {', '.join(self.group)}" if self.group else self.measure


@dataclass(frozen=True, repr=False)
class InformationTable(Sequence[Information]):
    """A sequence of ``Information``: the EVPI, each group's EVPPI, and each size's EVSI.

    Attributes:
        rows: The same, as a tuple. Each of those has a row for every willingness to pay, in the
            order given.
        n: The draws.
        confidence: Of the intervals.
        seed: The seed that repeats this result.
        warnings: Every warning about the fits and the estimates.
        decisions: Those that were compared, by the names or the numbers of their columns.

    Examples:
        >>> import numpy as np
        >>> import torchnest as tn
        >>> gain = np.linspace(0, 1, 100)
        >>> effects = np.column_stack([np.zeros(100), gain])
        >>> costs = np.column_stack([np.zeros(100), np.full(100, 50)])
        >>> table = tn.value_of_information(
        ...     gain, effects=effects, costs=costs, wtp=[100, 200], groups=[]
        ... )
        >>> [(row.label, row.wtp, round(row.value)) for row in table]
        [('EVPI', 100.0, 13), ('EVPI', 200.0, 6)]
    """

    rows: tuple[Information, ...]
    n: int
    confidence: float
    seed: int
    warnings: tuple[str, ...]
    decisions: tuple[str, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            raise TypeError("the rows are found by position; to find them by name, use to_frame()")
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON can hold it."""
        return as_json(asdict(self))

    def to_frame(self) -> Any:
        """A pandas frame: measure, group, size, wtp, value, stderr, lower and upper."""
        columns = ["measure", "group", "size", "wtp", "value", "stderr", "lower", "upper"]
        rows = [
            [r.measure, ", ".join(r.group), r.size, r.wtp, r.value, r.stderr, *r.interval]
            for r in self.rows
        ]
        frame = optional("pandas", "pandas").DataFrame(rows, columns=columns)
        return frame.astype({"size": "Int64", "wtp": float})

    def __repr__(self) -> str:
        return as_text(information_cells(self), self._footer())

    def _repr_html_(self) -> str:
        return as_html(information_cells(self), self._footer())

    def _footer(self) -> list[str]:
        compared = ", ".join(map(printable, self.decisions))
        done = f"{self.n:,} draws, seed {self.seed}; decisions: {compared}"
        return [done, *(f"Warning: {w}" for w in self.warnings)]


def information_cells(table: InformationTable) -> list[list[str]]:
    """The table that is printed, row by row."""
    has_wtp = any(row.wtp is not None for row in table)
    titles = ["information", "wtp"] if has_wtp else ["information"]
    cells = [[*titles, *estimate_titles(table.confidence)]]
    for row in table:
        wtp = [f"{row.wtp:,.10g}"] if has_wtp else []
        cells.append([row.label, *wtp, *estimate_cells(row.value, row.stderr, row.interval)])
    return cells
