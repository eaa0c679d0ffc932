"""Read the cells of a CSV, TSV, xlsx, Parquet or npz file."""

from __future__ import annotations

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import chardet
import numpy as np

from torchnest._runtime.optional import optional
from torchnest.cli import _layout
from torchnest.cli._layout import Cells, IsAsked, Row, Rows, width
from torchnest.cli._numbers import UNCOMPUTED, looks_numeric

# The detector may choose only these, or one code page. A table of numbers has too few letters to
# tell code pages apart, and most Western European files would be taken for Chinese or Thai.
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_PREVIEW_CHARACTERS = 2**22  # Cost: the most text that is split to try a delimiter.


def file_and_sheet(path: Path) -> tuple[Path, str]:
    """Split ``book.xlsx#Results`` into the workbook and its sheet. Other paths name no sheet."""
    named = re.fullmatch(r"(.+?\.xls[xm])#(.+)", path.name, re.IGNORECASE)
    return (path.with_name(named[1]), named[2]) if named else (path, "")


def read_cells(path: Path, is_asked: IsAsked, encoding: str | None, sheet: str | None) -> Cells:
    """Read a file by the format of its content, since exports often have the wrong extension."""
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old or encrypted Excel file; save it as xlsx or CSV")
    if not data.startswith((b"PAR1", b"PK\x03\x04")):
        return _delimited(_decode(data, encoding or "cp1252"), is_asked)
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
    return _layout.find_table(_choose_sheet(sheets, sheet, is_asked), is_asked)


def _parquet(file: io.BytesIO) -> Cells:
    table = optional("pyarrow.parquet", "files").ParquetFile(file).read(use_threads=False)
    columns = zip(table.column_names, (each.to_pylist() for each in table.columns), strict=True)
    return Cells(list(columns), range(1, table.num_rows + 1))


def _npz(file: io.BytesIO) -> Cells:
    columns = []
    for name, array in np.load(file, allow_pickle=False).items():
        if array.ndim > 2:
            raise ValueError(f"the array {name!r} has more than two axes")
        if array.ndim == 2:
            columns += [(f"{name}[{k}]", cells.tolist()) for k, cells in enumerate(array.T)]
        elif array.ndim == 1:
            columns.append((name, array.tolist()))
    if len(lengths := {len(cells) for _, cells in columns}) != 1:
        raise ValueError(f"its arrays must have one length, not {sorted(lengths)}")
    return Cells(columns, range(1, lengths.pop() + 1))


def _sheets(file: io.BytesIO) -> dict[str, Rows]:
    """Read every sheet that is not empty, down to its last row with a value."""
    load = optional("openpyxl", "files").load_workbook
    sheets = {}
    for sheet in load(file, read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()  # some writers state too few rows
        rows = list(sheet.iter_rows(values_only=True))
        if any(None in row for row in rows):
            rows = list(_with_uncomputed(sheet, load(file, read_only=True)[sheet.title]))
        while rows and not width(rows[-1]):
            rows.pop()
        sheets[sheet.title] = dict(enumerate(rows, 1))
    return {title: rows for title, rows in sheets.items() if rows}


def _with_uncomputed(values: Any, formulas: Any) -> Iterator[Row]:
    """Mark the formulas that no spreadsheet has run, which would otherwise read as empty cells."""
    formulas.reset_dimensions()
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            # A formula that was run, and gave empty text, has the type "str".
            UNCOMPUTED
            if cell.value is None and cell.data_type != "str" and source.data_type == "f"
            else cell.value
            for cell, source in zip(row, written, strict=True)
        ]


def _choose_sheet(sheets: dict[str, Rows], name: str | None, is_asked: IsAsked) -> Rows:
    """Take the only sheet, or the one of this name, or the one with a column that was asked for."""

    def is_meant(title: str) -> bool:
        if name is not None:
            return title.casefold() == name.casefold()
        rows = _layout.preview(sheets[title]).values()
        return any(_layout.has_asked_name(row, is_asked) for row in rows)

    if len(sheets) < 2:
        return next(iter(sheets.values()), {})
    if len(titles := list(filter(is_meant, sheets))) != 1:
        raise ValueError(
            f"has the sheets {list(sheets)}; choose one of them with --sheet, or write the file "
            "as BOOK.xlsx#SHEET"
        )
    return sheets[titles[0]]


def _decode(data: bytes, code_page: str) -> str:
    """Decode text that is in any form of Unicode, or in the ``code_page``."""
    allowed = (*_UNICODE, code_page)
    found = chardet.detect(
        data, max_bytes=len(data) + 1, include_encodings=allowed, no_match_encoding=None
    )
    if not found["encoding"]:
        raise ValueError(f"is not a text file in Unicode or {code_page}; give --encoding")
    return data.decode(found["encoding"], "replace")  # the detector overlooks a cut-off last letter


def _delimited(text: str, is_asked: IsAsked) -> Cells:
    text = text.lstrip("\ufeff").rstrip("\x1a")  # marks of the start and the end of a file
    delimiter = max("\t;,|", key=lambda each: _merit(text[:_PREVIEW_CHARACTERS], each, is_asked))
    return _layout.find_table(dict(_split(text, delimiter)), is_asked, delimiter)


def _merit(text: str, delimiter: str, is_asked: IsAsked) -> tuple[bool, float, float]:
    """Rank a delimiter by whether it gives several columns, rows of one width, and numbers.

    ``csv.Sniffer`` will not do, since titles and decimal commas mislead it.
    """
    rows: Rows = {}
    with suppress(ValueError):  # to a wrong delimiter, a long row is one cell that is too long
        rows.update(islice(_split(text, delimiter), _layout.PREVIEW))
    start = _layout.find_header(rows, is_asked)
    if start is None:
        return False, 0, 0
    body = [row for number, row in rows.items() if number > start and width(row)] or [[""]]
    even = sum(width(row) <= width(rows[start]) <= len(row) for row in body) / len(body)
    numeric = sum(map(looks_numeric, body[0])) / len(body[0])
    return width(rows[start]) > 1, round(even, 1), numeric


def _split(text: str, delimiter: str) -> Iterator[tuple[int, Row]]:
    """Yield each row that is not a blank line, with its number."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if len(row) > 1 or width(row))
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}; look for an unclosed quote") from None
