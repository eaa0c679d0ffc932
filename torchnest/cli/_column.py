"""One column of a file: what kind of values it holds, and those values as numbers or as text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchnest._data.categories import folded
from torchnest.cli._numbers import UNCOMPUTED, is_empty, looks_numeric, number

_ID_NAME = re.compile(
    r"(.*[ _])?(id|index|idx)|(row|scenario|run|sim|simulation|iter|iteration|sample|draw)"
    r"([ _]?(id|no\.?|nr\.?|number))?|no\.?|nr\.?|#|unnamed:? \d+|__index_level_\d+__"
)
_INDEX_NAME = re.compile(r"index|level_\d+|unnamed:? \d+")  # as pandas writes a frame's index
_NOT_AVAILABLE = {"na", "n/a", "#n/a", "nan", "null"}  # as R, Excel and others write no value
_CELL_CHARACTERS = 40  # the most of a cell that an error message shows


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a file. Its methods count rows from 0.

    Attributes:
        path: The file, as messages name it.
        rows: The number of each row, as an editor shows it.
        name: The column's name.
        cells: Its cells, as the file has them.
        is_first: Whether it is the first of the file.
        decimal: Its decimal mark, or None if nothing in the file settles that.
    """

    path: str
    rows: Sequence[int]
    name: str
    cells: Sequence[Any]
    is_first: bool
    decimal: str | None

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.path}: row {self.rows[row]}, column {self.name!r}: {problem}")

    def is_text(self) -> bool:
        """Whether it holds remarks, labels or dates, and no number at all."""
        has_words = any(not is_empty(cell) and not isinstance(cell, float) for cell in self.cells)
        return has_words and not any(map(looks_numeric, self.cells))

    def is_unfilled(self) -> bool:
        return all(map(is_empty, self.cells))

    def has_values(self) -> bool:
        """Whether it holds numbers, other than those that only number the rows."""
        has_none = self.is_text() or self.is_unfilled() or self.is_index()
        return not has_none and self.row_numbers() is None

    def is_named_as_id(self) -> bool:
        return _ID_NAME.fullmatch(folded(self.name)) is not None

    def is_index(self) -> bool:
        """Whether it is the index of a pandas frame, which repeats where frames were joined."""
        if _INDEX_NAME.fullmatch(folded(self.name)):
            return all(map(str.isdigit, self.texts()))
        return self.name.startswith("__index_level_")

    def row_numbers(self) -> np.ndarray | None:
        """Return its values if they only number or label the rows, and otherwise None."""
        is_id = self.is_named_as_id()
        first = str(self.cells[0])
        if not is_id and first.strip().removesuffix(".0").strip("0123456789"):
            return None
        values = [number(cell, "," if "," in first else ".") for cell in self.cells]
        if None in values:
            are_labels = is_id and len(set(self.cells)) == len(self.cells) and not any(values)
            return np.array(self.texts()) if are_labels else None
        array = np.array(values)
        if np.any(array % 1) or len(np.unique(array)) < len(array):
            return None
        counts_up = array.min() in (0, 1) or (self.is_first and np.all(np.diff(array) == 1))
        return array if is_id or (counts_up and np.ptp(array) == len(array) - 1) else None

    def texts(self) -> list[str]:
        """Return the cells as text. A spreadsheet's 7.0 becomes "7", as a CSV file would say."""
        cells = (int(c) if isinstance(c, float) and c.is_integer() else c for c in self.cells)
        return [" ".join(str(cell).split()) for cell in cells]

    def labels(self, what: str) -> list[str]:
        """Return the cells as text, and refuse a missing one. An error calls a cell ``what``."""
        texts = self.texts()
        markers = () if self.is_text() else _NOT_AVAILABLE  # among words, NA may be a region
        for row, cell in enumerate(self.cells):
            if is_empty(cell) or texts[row].casefold() in markers:
                raise self.error(row, f"the {what} is missing; fill it in, or delete the row")
        return texts

    def numbers(self, remedy: str = "") -> np.ndarray:
        """Return the cells as finite numbers. ``remedy`` ends the error about one that is not."""
        if self.decimal is None:
            self._refuse_ambiguous()
        mark = self.decimal or "."
        if mark == "." and isinstance(self.cells[0], str | float):
            with suppress(TypeError, ValueError):  # plain numbers, far faster than cell by cell
                plain = np.array(self.cells, dtype=float)
                has_underscore = any("_" in cell for cell in self.cells if isinstance(cell, str))
                if np.isfinite(plain).all() and not has_underscore:  # Python reads 1_0 as 10
                    return plain
        values = [number(cell, mark) for cell in self.cells]
        if None not in values:
            return np.array(values)
        row = values.index(None)
        cell = self.cells[row]
        if cell is UNCOMPUTED:
            remedy = "open the workbook in a spreadsheet program, and save it"
            raise self.error(row, f"the formula has no stored value; {remedy}")
        shown = str(cell)[:_CELL_CHARACTERS]
        problem = "the cell is empty" if is_empty(cell) else f"{shown!r} is not a number"
        if looks_numeric(cell):
            problem += f" with the decimal mark {mark!r}"
        raise self.error(row, f"{problem}; enter a number or delete the row{remedy}")

    def _refuse_ambiguous(self) -> None:
        for row, cell in enumerate(self.cells):
            if (point := number(cell, ".")) != (comma := number(cell, ",")):
                remedy = "give --decimal . or --decimal ,"
                raise self.error(row, f"{cell!r} could be {point:g} or {comma:g}; {remedy}")
