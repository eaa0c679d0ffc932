"""The rows of a report's tables, as text."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from torchnest._runtime.display import Rows, estimate_cells, estimate_titles, rounded
from torchnest.result import Estimate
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


def gradient_rows(gradient: Mapping[str, Estimate], confidence: float) -> Rows:
    """A row for each derivative of a head. A large tensor shows only its largest ones."""
    rows = []
    for name, each in gradient.items():
        fields = each.value, each.stderr, *each.interval
        table = torch.stack([torch.as_tensor(field, dtype=torch.float64) for field in fields], -1)
        places = list(np.ndindex(table.shape[:-1]))
        largest = table[..., 0].abs().flatten().argsort(descending=True)[:_ENTRIES_SHOWN]
        for place in (places[k] for k in sorted(largest.tolist())):
            value, stderr, low, high = table[place].tolist()
            label = f"{name}{list(place)}" if place else name
            rows.append([label, *estimate_cells(value, stderr, (low, high))])
        if rest := len(places) - len(largest):
            rows.append([f"{name}: {rest:,} smaller entries are not shown", "", "", ""])
    return [["parameter", *estimate_titles(confidence)], *rows]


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
