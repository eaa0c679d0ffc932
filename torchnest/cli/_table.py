"""A file's columns, found by name and turned into numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchnest._data.categories import Frame, folded
from torchnest.cli._formats import read_cells
from torchnest.cli._numbers import UNCOMPUTED, decimal_marks, is_empty, looks_numeric, number

_LABEL = re.compile(
    r"(.*[ _])?(id|index|idx)|(row|scenario|run|sim|simulation|iteration|sample|draw)"
    r"([ _]?(id|no\.?|nr\.?|number))?|no\.?|nr\.?|#|unnamed:? \d+|__index_level_\d+__"
)
_INDEX = re.compile(r"index|level_\d+|unnamed:? \d+")  # as pandas writes that of a frame
_STORED_INDEX = re.compile(r"__index_level_\d+__")

# The most that a message shows.
_ROWS_NAMED = 5
_COLUMNS_NAMED = 40
_CELL_CHARACTERS = 40


def _listed(items: Sequence[Any], most: int) -> str:
    return ", ".join(map(repr, items[:most])) + ", ..." * (len(items) > most)


def _matches(asked: str, name: str) -> bool:
    """Whatever the case and spacing; * is a wildcard, and an array's name takes all its columns."""
    pattern = re.escape(folded(asked)).replace(r"\*", ".*")
    return re.fullmatch(rf"{pattern}(\[\d+\])?", folded(name)) is not None


class Table:
    """One file. Its methods count rows and columns from 0.

    Args:
        path: The file.
        asked: The names of columns that the user gave, which help to find the header.
        decimal: That of ``--decimal``.
        encoding: That of ``--encoding``.
        sheet: That of ``--sheet``.

    Attributes:
        names: Those of the columns.
        rows: The number of each row, as an editor shows it.
    """

    def __init__(
        self,
        path: Path,
        asked: list[str],
        *,
        decimal: str | None,
        encoding: str | None,
        sheet: str | None,
    ) -> None:
        self.path = path
        self._decimal = decimal

        def wanted(cell: str) -> bool:
            return any(_matches(name, cell) for name in asked if name.strip("* "))

        try:
            self._cells = read_cells(path, wanted, asked, encoding, sheet)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        self.names = self._cells.names
        self.rows = self._cells.rows

    @property
    def warnings(self) -> list[str]:
        """A row of empty cells may be a spacer, or a scenario whose values are all missing."""
        if not (rows := self._cells.unfilled):
            return []
        shown = _listed(rows, _ROWS_NAMED)
        return [
            f"{self.path}: {len(rows):,} empty rows were skipped (row {shown}); if they are "
            "scenarios whose values are missing, the estimates are biased, so fill them in; "
            "otherwise delete them"
        ]

    def find(self, asked: list[str]) -> list[int]:
        found: list[int] = []
        for name in asked:
            exact = [k for k, own in enumerate(self.names) if own == name]
            columns = exact or [k for k, own in enumerate(self.names) if _matches(name, own)]
            if not columns:
                shown = _listed(self.names, _COLUMNS_NAMED)
                raise ValueError(f"{self.path}: no column is named {name!r}; choose from {shown}")
            found = list(dict.fromkeys([*found, *columns]))
            self.check_distinct(columns)
        return found

    def check_distinct(self, columns: list[int], exact: bool = False) -> None:
        seen: dict[str, int] = {}
        for k in columns:
            name = self.names[k] if exact else folded(self.names[k])
            if (first := seen.setdefault(name, k)) != k:
                raise ValueError(
                    f"{self.path}: columns {first + 1} and {k + 1} are both named "
                    f"{self.names[k]!r}; rename one"
                )

    def error(self, row: int, column: int, problem: str) -> ValueError:
        return ValueError(
            f"{self.path}: row {self.rows[row]}, column {self.names[column]!r}: {problem}"
        )

    def labels(self, column: int, what: str = "id") -> list[str]:
        cells = self._cells.columns[column]
        for row, cell in enumerate(cells):
            if is_empty(cell):
                raise self.error(row, column, f"the {what} is empty; fill it in, or delete the row")
        return self.texts(column)

    def numbers(self, columns: list[int], remedy: str = "") -> np.ndarray:
        return np.stack([self._numbers(column, remedy) for column in columns], 1)

    def frame(self, columns: list[int], text: Collection[int] = (), remedy: str = "") -> Frame:
        """Some columns, of which those in ``text`` are categories."""
        names = [self.names[k] for k in columns]
        if not text:
            return Frame(names, self.numbers(columns, remedy))
        values = np.empty((len(self.rows), len(columns)), object)
        for cells, k in zip(values.T, columns, strict=True):
            cells[:] = self.labels(k, "level") if k in text else self._numbers(k, remedy)
        return Frame(names, values, frozenset(self.names[k] for k in text))

    def has(self, name: str) -> bool:
        return any(_matches(name, own) for own in self.names)

    def is_label(self, column: int) -> bool:
        return _LABEL.fullmatch(folded(self.names[column])) is not None

    def texts(self, column: int) -> list[str]:
        cells = self._cells.columns[column]
        return [
            str(int(c) if isinstance(c, float) and c.is_integer() else c).strip() for c in cells
        ]

    def is_text(self, column: int) -> bool:
        """Whether the column holds remarks, labels or dates, and no number at all."""
        cells = self._cells.columns[column]
        words = any(not is_empty(cell) and not isinstance(cell, float) for cell in cells)
        return words and not any(map(looks_numeric, cells))

    def is_unfilled(self, column: int) -> bool:
        return all(
            is_empty(cell)
            or (isinstance(cell, float) and math.isnan(cell) and cell is not UNCOMPUTED)
            for cell in self._cells.columns[column]
        )

    def is_index(self, column: int) -> bool:
        """Whether the column is a frame's index, which repeats where frames were joined."""
        name = folded(self.names[column])
        if _INDEX.fullmatch(name):
            return all(text.isdigit() for text in self.texts(column))
        return _STORED_INDEX.fullmatch(name) is not None

    def row_numbers(self, column: int) -> np.ndarray | None:
        """The column's values if it only numbers or labels the rows."""
        cells = self._cells.columns[column]
        labelled = self.is_label(column)
        if not labelled and str(cells[0]).strip().removesuffix(".0").strip("0123456789"):
            return None
        mark = "," if "," in str(cells[0]) else "."
        values = [number(cell, mark) for cell in cells]
        if None in values:
            distinct = labelled and len(set(cells)) == len(cells) and not any(values)
            return np.array([str(cell).strip() for cell in cells]) if distinct else None
        array = np.array(values)
        if np.any(array % 1) or len(np.unique(array)) < len(array):
            return None
        counts_up = array.min() in (0, 1) or (column == 0 and np.all(np.diff(array) == 1))
        return array if labelled or (counts_up and np.ptp(array) == len(array) - 1) else None

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the file's columns plainly use."""
        shown = map(decimal_marks, self._cells.columns)
        return {mark for marks in shown if len(marks) == 1 for mark in marks}

    def _mark(self, column: int) -> str:
        cells = self._cells.columns[column]
        if self._decimal:
            return self._decimal
        marks = decimal_marks(cells)
        if len(marks) > 1:  # the column does not tell, but the others may
            marks = self._marks
        if len(marks) == 1:
            return next(iter(marks))
        for row, cell in enumerate(cells):
            point = number(cell, ".")
            comma = number(cell, ",")
            if point != comma and not (self._cells.delimiter == "," and "," not in cell):
                raise self.error(
                    row, column,
                    f"{cell!r} could be {point:g} or {comma:g}; give --decimal . or --decimal ,",
                )  # fmt: skip
        return "."

    def _numbers(self, column: int, remedy: str) -> np.ndarray:
        cells = self._cells.columns[column]
        mark = self._mark(column)
        if mark == "." and isinstance(cells[0], str | float):
            with suppress(TypeError, ValueError):  # plain numbers, far faster than cell by cell
                plain = np.array(cells, dtype=float)
                has_underscore = any("_" in cell for cell in cells if isinstance(cell, str))
                if np.isfinite(plain).all() and not has_underscore:  # Python reads 1_0 as 10
                    return plain
        values = [number(cell, mark) for cell in cells]
        if None in values:
            row = values.index(None)
            cell = cells[row]
            if cell is UNCOMPUTED:
                remedy = "open the workbook in a spreadsheet program, and save it"
                raise self.error(row, column, f"the formula has no stored value; {remedy}")
            shown = str(cell)[:_CELL_CHARACTERS]
            what = "the cell is empty" if is_empty(cell) else f"{shown!r} is not a number"
            if number(cell, "," if mark == "." else ".") is not None:
                what += f" with the decimal mark {mark!r}"
            raise self.error(row, column, f"{what}; enter a number or delete the row{remedy}")
        return np.array(values)
