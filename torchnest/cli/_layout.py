"""Find the table in the rows of a text file or a sheet, among titles, empty rows and margins."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice, zip_longest
from typing import Any, NamedTuple

from torchnest.cli._numbers import is_empty, looks_numeric

Row = Sequence[Any]
Rows = dict[int, Row]  # by their numbers, as an editor shows them
IsAsked = Callable[[str], bool]  # whether a cell names a column that the user asked for

PREVIEW = 200  # Cost: the header and the delimiter are looked for in this many rows.
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}


class Cells(NamedTuple):
    """A table whose cells are still as the file has them.

    Attributes:
        columns: The name and the cells of each column.
        rows: The number of each row, as an editor shows it.
        skipped: The numbers of the rows that were skipped because all their cells are empty.
        delimiter: That of a text file.
    """

    columns: Sequence[tuple[str, Sequence[Any]]]
    rows: Sequence[int]
    skipped: Sequence[int] = ()
    delimiter: str = ""


def width(row: Row) -> int:
    """Count the cells up to the last that is not empty."""
    return next((k for k in range(len(row), 0, -1) if not is_empty(row[k - 1])), 0)


def preview(rows: Rows) -> Rows:
    """Return the first rows that are not empty."""
    return dict(islice(((number, row) for number, row in rows.items() if width(row)), PREVIEW))


def has_asked_name(row: Row, is_asked: IsAsked) -> bool:
    return any(is_asked(str(cell)) for cell in row if not is_empty(cell))


def find_header(rows: Rows, is_asked: IsAsked) -> int | None:
    """Return the number of the row that names the columns, if there is one.

    Titles are narrower than the table, so only rows of its full width count. Above the first row of
    data, one with a name that the user asked for is preferred, and otherwise the last row of text.
    """
    rows = preview(rows)
    widths = Counter(map(width, rows.values()))
    full = max(widths, key=lambda each: (widths[each], each), default=0)
    named = None
    text = None
    for number, row in rows.items():
        if width(row) < full:
            continue
        numeric = sum(map(looks_numeric, row))
        is_mostly_text = 2 * numeric < sum(not is_empty(cell) for cell in row)
        if has_asked_name(row, is_asked) and not (numeric and named):
            named = number
        elif is_mostly_text and not (numeric and text):
            text = number
        elif numeric and (named or text):
            break
    return named or text


def find_table(rows: Rows, is_asked: IsAsked, delimiter: str = "") -> Cells:
    """Cut out the header and the rows below it, and refuse a layout that could be misread."""
    filled = {number: row for number, row in rows.items() if width(row)}
    if not filled:
        raise ValueError("is empty; it needs a row of column names, and then rows of numbers")
    start = find_header(filled, is_asked)
    if start is None:
        raise ValueError(
            f"row {min(filled)}: found no row that names every column; add one above the data"
        )
    header = filled[start]
    body = {number: row for number, row in filled.items() if number > start}
    if not body:
        raise ValueError("has no rows of numbers below its names; add them, with commas or tabs")
    for number, row in body.items():
        if width(row) > width(header):
            raise ValueError(
                f"row {number}, column {width(row)}: a value beyond the last named column; "
                "name that column, or put quotes around numbers that hold the separator"
            )
    if any(str(cell).strip(" :").casefold() in _TOTALS for cell in body[max(body)]):
        raise ValueError(f"row {max(body)}: this looks like a row of totals; delete it")

    columns = [
        (f"unnamed {k}" if is_empty(cells[0]) else " ".join(str(cells[0]).split()), cells[1:])
        for k, cells in enumerate(zip_longest(header, *body.values()), 1)
        if width(cells)
    ]
    skipped = [number for number in rows if number > start and number not in body]
    return Cells(columns, list(body), skipped, delimiter)
