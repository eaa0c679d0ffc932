"""The rows of a report's tables, as text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from torchnest._runtime.display import Rows, estimate_cells, estimate_titles, rounded
from torchnest.decisions.minimum import Minimum, in_words
from torchnest.result import Derivative, Estimate
from torchnest.validation import Validation

_ENTRIES_SHOWN = 12  # of the derivatives in one tensor
_COLUMNS = 8  # the most that fit across a printed page, beside the number of a point
_INPUT_STEPS = 100  # An input has the decimals of an error of its range over this number.


def estimate_rows(
    title: str,
    estimates: Iterable[tuple[str, Estimate]],
    confidence: float,
    units: Mapping[str, str] | None = None,
) -> Rows:
    """A row for each named estimate. Any ``units``, by name, get a last column."""
    rows = [[name, *estimate_cells(e.value, e.stderr, e.interval)] for name, e in estimates]
    titles = [title, *estimate_titles(confidence)]
    if units and any(units.values()):
        return [[*titles, "unit"], *([*row, units[row[0]]] for row in rows)]
    return [titles, *rows]


def gradient_rows(gradient: Mapping[str, Derivative], confidence: float) -> Rows:
    """A row for each derivative of a head. A large tensor shows only its largest ones."""
    rows = []
    for name, derivative in gradient.items():
        entries = derivative.entries()
        largest = sorted(entries, key=lambda index: -abs(entries[index].value))[:_ENTRIES_SHOWN]
        for index, each in entries.items():
            if index in largest:
                cells = estimate_cells(each.value, each.stderr, each.interval)
                rows.append([name + index, *cells, derivative.method])
        if rest := len(entries) - len(largest):
            rows.append([f"{name}: {rest:,} smaller entries are not shown", "", "", "", ""])
    return [["parameter", *estimate_titles(confidence), "found by"], *rows]


def round_rows(best: Minimum) -> Rows:
    """A row for each round of a search."""
    rows = [["inner samples", "best decision", "risk by the search's fit"]]
    for spent, decision, value in best.history:
        rows.append([f"{spent:,}", in_words(decision), rounded(value, best.estimate.stderr)])
    return rows


def point_tables(
    checked: Validation, labels: Mapping[str, str], most: int | None = None
) -> Iterator[Rows]:
    """The figures and the inputs of each point, largest error first, in tables that fit a page.

    Args:
        checked: The validation.
        labels: What the page calls those inputs that it renames.
        most: How many points to show. By default, all.
    """
    points = checked.points
    shown = sorted(range(len(points)), key=lambda k: -abs(points[k]["error"]))[:most]
    columns = [["point", *(f"{k + 1:,}" for k in shown)]]
    for name in points[0]:
        if name != "stderr" or any(point[name] for point in points):
            columns.append([name, *(rounded(points[k][name], checked.mae) for k in shown)])
    for name, values in (checked.inputs or {}).items():
        cells: list[Any] = [values[k] for k in shown]
        if not isinstance(cells[0], str):
            step = np.ptp(values).item() / _INPUT_STEPS
            cells = [rounded(each, step) for each in cells]
        columns.append([labels.get(name, name), *cells])
    for first in range(1, len(columns), _COLUMNS):
        yield list(zip(columns[0], *columns[first : first + _COLUMNS], strict=True))
