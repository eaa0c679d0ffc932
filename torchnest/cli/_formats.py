"""From the bytes of a file to named columns of raw cells."""

from __future__ import annotations

import codecs
import csv
import io
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from torchnest._runtime.optional import optional
from torchnest.cli._numbers import UNCOMPUTED, is_empty, looks_numeric

_Rows = list[tuple[int, Sequence[Any]]]  # each with its number in the file
_Wanted = Callable[[str], bool]  # whether a cell names a column that the user asked for

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932",
    "gb18030", "cp949", "cp950", "cp850", "mac-roman",
)  # fmt: skip
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}
_PREVIEW = 200  # Cost: the rows in which the header and the delimiter are looked for,
_PREVIEW_CHARACTERS = 2**22  # and the most text that is split to get them.
_UTF16_BYTES = 2**12  # Cost: those in which zeros give away UTF-16 without its mark,
_NAME_BYTES = 2**16  # and those in which a code page must spell the names.


@dataclass(frozen=True)
class Cells:
    names: list[str]
    columns: list[Any]  # each a sequence of cells
    rows: Sequence[int]  # their numbers, as an editor shows them
    delimiter: str = ""
    header: int = 0  # the number of the row of names
    unfilled: Sequence[int] = ()  # the rows of the table that have cells, and no value in any


def read_cells(
    path: Path, wanted: _Wanted, names: list[str], encoding: str | None, sheet: str | None
) -> Cells:
    """The format comes from the content, since exports are often named wrongly."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check the path") from None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old or encrypted Excel file; save it as xlsx or CSV")
    if not data.startswith((b"PAR1", b"PK\x03\x04")):
        return _delimited(_decode(data, encoding, names), wanted)
    try:
        if data.startswith(b"PAR1"):
            return _parquet(io.BytesIO(data))
        if all(name.endswith(".npy") for name in zipfile.ZipFile(io.BytesIO(data)).namelist()):
            return _npz(io.BytesIO(data))
        sheets = _sheets(io.BytesIO(data))
    except ImportError:
        raise
    except Exception as error:  # a parser of arbitrary bytes can raise anything
        raise ValueError(
            f"is not a readable xlsx, Parquet or npz file ({error}); export it again"
        ) from None
    cells = _table(_choose_sheet(sheets, sheet, wanted), wanted)
    gaps = set(range(cells.rows[0], cells.rows[-1])).difference(cells.rows)
    return replace(cells, unfilled=sorted(gaps))


def _parquet(file: io.BytesIO) -> Cells:
    table = optional("pyarrow.parquet", "files").ParquetFile(file).read(use_threads=False)
    columns = [column.to_pylist() for column in table.columns]
    return Cells(table.column_names, columns, range(1, table.num_rows + 1))


def _npz(file: io.BytesIO) -> Cells:
    columns: dict[str, list[Any]] = {}
    for name, array in np.load(file, allow_pickle=False).items():
        if array.ndim > 2:
            raise ValueError(f"the array {name!r} has more than two axes")
        if array.ndim == 2:
            columns |= {f"{name}[{k}]": column.tolist() for k, column in enumerate(array.T)}
        elif array.ndim == 1:
            columns[name] = array.tolist()
    if len(lengths := {len(column) for column in columns.values()}) != 1:
        raise ValueError(f"its arrays must have one length, not {sorted(lengths)}")
    return Cells(list(columns), list(columns.values()), range(1, lengths.pop() + 1))


def _sheets(file: io.BytesIO) -> dict[str, _Rows]:
    load = optional("openpyxl", "files").load_workbook
    sheets = {}
    for sheet in load(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some writers state too few rows
        rows = list(sheet.iter_rows(values_only=True))
        if any(None in row for row in rows):
            rows = list(_with_uncomputed(sheet, load(file, read_only=True)[sheet.title]))
        sheets[sheet.title] = _filled(enumerate(rows, 1))
    return {title: rows for title, rows in sheets.items() if rows}


def _with_uncomputed(values: Any, formulas: Any) -> Iterator[list[Any]]:
    """A sheet's rows, in which a formula that no spreadsheet has run does not pass for a gap."""
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            # One that gave empty text has the type "str".
            UNCOMPUTED
            if cell.value is None and cell.data_type != "str" and source.data_type == "f"
            else cell.value
            for cell, source in zip(row, written, strict=True)
        ]


def _choose_sheet(sheets: dict[str, _Rows], name: str | None, wanted: _Wanted) -> _Rows:
    if name is not None and len(sheets) > 1:
        found = [rows for title, rows in sheets.items() if title.casefold() == name.casefold()]
    elif len(sheets) > 1:
        found = [
            rows for rows in sheets.values() if any(_has(row, wanted) for _, row in rows[:_PREVIEW])
        ]
    else:
        found = list(sheets.values()) or [[]]
    if len(found) != 1:
        raise ValueError(f"has the sheets {list(sheets)}; choose one of them with --sheet")
    return found[0]


def _decode(data: bytes, encoding: str | None, names: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and (head := data[:_UTF16_BYTES]).count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"cannot be decoded ({error}); give the right --encoding") from None

    # Digits are the same in every code page, so take the one that spells the names asked for.
    def spelt(page: str) -> int:
        head = data[:_NAME_BYTES].decode(page, "replace").casefold()
        return sum(name.strip().casefold() in head for name in names)

    return data.decode(max(_CODE_PAGES, key=spelt), "replace")


def _delimited(text: str, wanted: _Wanted) -> Cells:
    if "\0" in text:
        raise ValueError("is not a text file; give CSV, TSV, xlsx, Parquet or npz")
    text = text.lstrip("\ufeff").rstrip("\x1a")

    def merit(delimiter: str) -> tuple[bool, float, float]:
        preview: _Rows = []
        with suppress(ValueError):  # to a wrong delimiter, a long row is one cell that is too long
            preview.extend(islice(_split(text[:_PREVIEW_CHARACTERS], delimiter), _PREVIEW))
        preview = _filled(preview)
        start = _header(preview, wanted)
        if start is None:
            return False, 0, 0
        header = preview[start][1]
        body = [row for _, row in preview[start + 1 :]] or [[""]]
        even = sum(_extent(row) == _extent(header) for row in body) / len(body)
        numeric = sum(map(looks_numeric, body[0])) / len(body[0])
        return _extent(header) > 1, round(even, 1), numeric

    delimiter = max("\t;,|", key=merit)
    rows = list(_split(text, delimiter))
    cells = _table(_filled(rows), wanted, delimiter)
    has_cells = {number for number, row in rows if len(row) > 1 and number > cells.header}
    return replace(cells, unfilled=sorted(has_cells.difference(cells.rows)))


def _split(text: str, delimiter: str) -> Iterator[tuple[int, Sequence[Any]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; look for an unclosed quote") from None


def _filled(rows: Iterable[tuple[int, Sequence[Any]]]) -> _Rows:
    return [(number, row) for number, row in rows if not all(map(is_empty, row))]


def _extent(row: Sequence[Any]) -> int:
    return next((k for k in range(len(row), 0, -1) if not is_empty(row[k - 1])), 0)


def _has(row: Sequence[Any], wanted: _Wanted) -> bool:
    return any(wanted(str(cell)) for cell in row if not is_empty(cell))


def _header(rows: _Rows, wanted: _Wanted) -> int | None:
    """Which row names the columns: the last full row of text above the data, below any title."""
    preview = [row for _, row in rows[:_PREVIEW]]
    if not preview:
        return None
    extents = Counter(map(_extent, preview))
    width = max(extents, key=lambda extent: (extents[extent], extent))
    named = None  # the row that has a name which the user asked for
    text = None
    for k, row in enumerate(preview):
        numeric = sum(map(looks_numeric, row))
        if _extent(row) < width:
            continue
        is_mostly_text = 2 * numeric < sum(not is_empty(cell) for cell in row)
        if _has(row, wanted) and not (numeric and named is not None):
            named = k
        elif is_mostly_text and (text is None or not numeric):
            text = k
        elif numeric and (named, text) != (None, None):
            break
    return text if named is None else named


def _table(rows: _Rows, wanted: _Wanted, delimiter: str = "") -> Cells:
    if not rows:
        raise ValueError("is empty; it needs a row of column names, and then rows of numbers")
    start = _header(rows, wanted)
    if start is None:
        raise ValueError(
            f"row {rows[0][0]}: found no row that names every column; add one above the data"
        )
    header = rows[start][1]
    body = rows[start + 1 :]
    first = (cell for _, row in body[:_PREVIEW] for cell in row)
    if len(rows) > 3 and not any(looks_numeric(cell) or cell is UNCOMPUTED for cell in first):
        raise ValueError(
            "found no row of names with numbers below it; add the names, and separate columns "
            "with commas, semicolons or tabs"
        )
    if not body:
        raise ValueError("has column names but no rows; add the samples below them")
    for number, row in body:
        if len(row) > _extent(header) < _extent(row):
            raise ValueError(
                f"row {number}, column {_extent(row)}: a value beyond the last named column; "
                "name that column, or put quotes around numbers that hold the separator"
            )
    number, last = body[-1]
    if any(isinstance(cell, str) and cell.strip(" :").casefold() in _TOTALS for cell in last):
        raise ValueError(f"row {number}: this looks like a row of totals; delete it")
    columns = zip_longest(header, *(row for _, row in body))
    kept = [(k, column) for k, column in enumerate(columns, 1) if not all(map(is_empty, column))]
    names = [f"unnamed {k}" if is_empty(c[0]) else " ".join(str(c[0]).split()) for k, c in kept]
    numbers = [number for number, _ in body]
    return Cells(names, [column[1:] for _, column in kept], numbers, delimiter, rows[start][0])
