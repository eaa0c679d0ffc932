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
    rounded,
)
from torchnest._runtime.optional import optional
from torchnest.result import Estimate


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
        population_value: The value for the whole population, or None if none was given.
        study_cost: The cost of an EVSI's study, or None if none was given.
        enbs: That study's expected net benefit of sampling, which is its value for the population
            less its cost; or None.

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
    population_value: Estimate | None = None
    study_cost: float | None = None
    enbs: Estimate | None = None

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
        population: The discounted number of people over the whole horizon, or None.
        best_decisions: The one with the highest mean net benefit, at each willingness to pay.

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
    population: float | None = None
    best_decisions: tuple[str, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            raise TypeError("the rows are found by position; to find them by name, use to_frame()")
        return self.rows[index]

    def __len__(self) -> int:
        return len(self.rows)

    def best_size(self, wtp: float | None = None) -> int:
        """The size of study that has the highest ENBS, or 0 if none is worth its cost.

        Args:
            wtp: The willingness to pay, if the table has several.

        Examples:
            >>> import numpy as np
            >>> import torchnest as tn
            >>> gain = np.random.default_rng(0).normal(size=500)
            >>> table = tn.value_of_information(
            ...     gain, np.column_stack([np.zeros(500), gain]), sizes=[1, 10, 100],
            ...     study=lambda gain, size, rng: rng.normal(gain, size**-0.5),
            ...     population=1000, study_cost=(50, 2), seed=0,
            ... )
            >>> table.best_size()
            10
        """
        by_price = self._enbs()
        if not by_price:
            raise ValueError("the table has no ENBS; give a study, a population and a study_cost")
        if wtp is None and len(by_price) == 1:
            (wtp,) = by_price
        if wtp not in by_price:
            raise ValueError(f"choose a wtp from {list(by_price)}, got {wtp!r}")
        by_size = {0: 0.0} | by_price[wtp]  # no study costs nothing, and gains nothing
        return max(by_size, key=by_size.__getitem__)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON can hold it, with the ``"best_sizes"`` of any study."""
        best = [{"wtp": wtp, "size": self.best_size(wtp)} for wtp in self._enbs()]
        return as_json(asdict(self) | {"best_sizes": best})

    def to_frame(self) -> Any:
        """A pandas frame: measure, group, size, wtp, value, stderr, lower and upper.

        Any ``population_value``, ``enbs`` and ``study_cost`` follow. The errors of the first two
        have names such as ``enbs_stderr``, ``enbs_lower`` and ``enbs_upper``.
        """
        frame = optional("pandas", "pandas").DataFrame(map(_record, self.rows))
        return frame.astype({"size": "Int64", "wtp": float})

    def __repr__(self) -> str:
        return "\n\n".join(as_text(*section) for section in self._sections())

    def _repr_html_(self) -> str:
        return "".join(as_html(*section) for section in self._sections())

    def _sections(self) -> list[tuple[list[list[str]], list[str]]]:
        """The tables that are printed, each with the lines below it."""
        compared = ", ".join(map(printable, self.decisions))
        footer = [f"{self.n:,} draws, seed {self.seed}; decisions: {compared}"]
        footer += notes(self) + [f"Warning: {w}" for w in self.warnings]
        if not self._enbs():
            return [(information_cells(self), footer)]
        return [(information_cells(self), []), (enbs_cells(self), footer)]

    def _enbs(self) -> dict[float | None, dict[int, float]]:
        """The ENBS of each size, at each willingness to pay."""
        by_price: dict[float | None, dict[int, float]] = {}
        for row in self.rows:
            if row.size and row.enbs:
                by_price.setdefault(row.wtp, {})[row.size] = row.enbs.value
        return by_price


def _record(row: Information) -> dict[str, Any]:
    """One row of the frame."""
    record = asdict(row) | {"group": ", ".join(row.group)}
    record = {name: record[name] for name in ("measure", "group", "size", "wtp", "value", "stderr")}
    record["lower"], record["upper"] = row.interval
    for name, estimate in {"population_value": row.population_value, "enbs": row.enbs}.items():
        if estimate:
            record[name], record[f"{name}_stderr"] = estimate.value, estimate.stderr
            record[f"{name}_lower"], record[f"{name}_upper"] = estimate.interval
    return record | {"study_cost": row.study_cost} if row.enbs else record


def information_cells(table: InformationTable) -> list[list[str]]:
    """The table of values that is printed, row by row."""
    titles = ["information", *_wtp_title(table), *estimate_titles(table.confidence)]
    cells = [[*titles, "for the population"] if table.population else titles]
    for row in table:
        cells.append(
            [*_labels(row, row.label), *estimate_cells(row.value, row.stderr, row.interval)]
        )
        if total := row.population_value:
            cells[-1].append(rounded(total.value, total.stderr))
    return cells


def enbs_cells(table: InformationTable) -> list[list[str]]:
    """The table of the studies' costs and net benefits, row by row."""
    titles = ["study", *_wtp_title(table), "cost", "ENBS", *estimate_titles(table.confidence)[1:]]
    return [titles] + [
        [
            *_labels(row, f"n = {row.size:,}"),
            f"{row.study_cost:,.10g}",
            *estimate_cells(row.enbs.value, row.enbs.stderr, row.enbs.interval),
        ]
        for row in table
        if row.enbs
    ]


def notes(table: InformationTable) -> list[str]:
    """Sentences that give the best decision, any population, and the best size of any study."""
    # A net benefit is linear in the willingness to pay, so each decision is best over one range.
    prices: dict[str, list[float | None]] = {}
    for wtp, name in sorted(zip((row.wtp for row in table), table.best_decisions, strict=False)):
        prices.setdefault(printable(name), []).append(wtp)
    ranges = ", and ".join(name + _at(each[0], each[-1]) for name, each in prices.items())
    sentences = [f"On present knowledge, the best decision is {ranges}."] if ranges else []
    if not table.population:
        return sentences
    sentences.append(f"The population is {table.population:,.0f} people, after any discounting.")
    for best in table.to_dict()["best_sizes"]:
        where = _at(best["wtp"])
        if not best["size"]:
            sentences.append(f"No study of these sizes is worth its cost{where}.")
            continue
        is_largest = best["size"] == max(row.size or 0 for row in table)
        advice = " A larger study may be better still." if is_largest else ""
        sentences.append(f"The best of these sizes{where} is {best['size']:,}.{advice}")
    return sentences


def _at(*ends: float | None) -> str:
    """Words for a willingness to pay, or for the two ends of a range of them."""
    written = dict.fromkeys(f"{wtp:,.10g}" for wtp in ends if wtp is not None)
    return f" at a wtp of {' to '.join(written)}" if written else ""


def _wtp_title(table: InformationTable) -> list[str]:
    return [] if table[0].wtp is None else ["wtp"]


def _labels(row: Information, name: str) -> list[str]:
    return [name] if row.wtp is None else [name, f"{row.wtp:,.10g}"]
