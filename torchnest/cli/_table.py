"""One file as columns that can be found by name."""

from __future__ import annotations

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torchnest._data.categories import folded
from torchnest.cli._column import Column
from torchnest.cli._formats import file_and_sheet, read_cells
from torchnest.cli._numbers import decimal_mark

# The most rows and columns that a message lists.
_ROWS_NAMED = 5
_COLUMNS_NAMED = 40


class Table:
    """One file.

    Args:
        path: The file. A workbook's name may be followed by ``#`` and the name of a sheet.
        asked: The names of columns that the user gave, which help to find the header.
        options: The command's options, of which it uses ``decimal``, ``encoding`` and ``sheet``.
        sheet: The sheet of a workbook, in place of that of the path or the options.

    Attributes:
        path: The file and any such sheet, as messages name them.
        columns: Its columns, in order.
        warnings: Any warning about rows that were skipped.
    """

    def __init__(
        self, path: Path, asked: Sequence[str], options: Namespace, sheet: str = ""
    ) -> None:
        def is_asked(cell: str) -> bool:
            return any(_matches(name, cell) for name in asked if name.strip("* "))

        path, in_path = file_and_sheet(path)
        sheet = sheet or in_path
        self.path = f"{path}, sheet {sheet!r}" if sheet else str(path)
        try:
            table = read_cells(path, is_asked, options.encoding, sheet or options.sheet)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        self.n_rows = len(table.rows)

        # A column that does not show its decimal mark has the one that all the others show.
        marks = [options.decimal or decimal_mark(cells) for _, cells in table.columns]
        shown = set(marks) - {None}
        common = shown.pop() if len(shown) == 1 else None
        self.columns = []
        for k, (name, cells) in enumerate(table.columns):
            mark = marks[k] or common
            if not mark and table.delimiter == "," and not any("," in (c or "") for c in cells):
                mark = "."
            self.columns.append(Column(self.path, table.rows, name, cells, k == 0, mark))

        self.warnings = []
        if table.skipped:
            self.warnings.append(
                f"{self.path}: {len(table.skipped):,} empty rows were skipped (row "
                f"{_listed(table.skipped, _ROWS_NAMED)}); if they are scenarios whose values are "
                "missing, the estimates are biased, so fill them in; otherwise delete them"
            )

    def has(self, name: str) -> bool:
        return any(_matches(name, column.name) for column in self.columns)

    def find(self, names: Iterable[str]) -> list[Column]:
        """Return the columns that the names stand for, in the order asked, and each once."""
        columns = []
        for name in names:
            exact = [column for column in self.columns if column.name == name]
            matching = exact or [column for column in self.columns if _matches(name, column.name)]
            if not matching:
                known = _listed([column.name for column in self.columns], _COLUMNS_NAMED)
                hint = "" if known.isascii() else ", and give --encoding if they look garbled"
                raise ValueError(
                    f"{self.path}: no column is named {name!r}; choose from {known}{hint}"
                )
            self.refuse_namesakes({column: folded(column.name) for column in matching})
            columns += matching
        return list(dict.fromkeys(columns))

    def find_one(self, name: str) -> Column:
        column, *others = self.find([name])
        if others:
            raise ValueError(f"{self.path}: {name!r} matches several columns; name one")
        return column

    def refuse_namesakes(self, names: dict[Column, str]) -> None:
        if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
            raise ValueError(f"{self.path}: two columns are both named {twice[0]!r}; rename one")


def refuse_shared(columns: list[Column]) -> list[Column]:
    """Return the columns that all flags have chosen, unless two flags chose the same one."""
    if twice := [column.name for column, uses in Counter(columns).items() if uses > 1]:
        raise ValueError(f"two flags both match the column {twice[0]!r}; leave it out of one")
    return columns


def _matches(asked: str, name: str) -> bool:
    """Ignore case and spacing. A * is a wildcard, and an array's name matches all its columns."""
    pattern = re.escape(folded(asked)).replace(r"\*", ".*")
    return re.fullmatch(rf"{pattern}(\[\d+\])?", folded(name)) is not None


def _listed(items: Sequence[Any], most: int) -> str:
    return ", ".join(map(repr, items[:most])) + ", ..." * (len(items) > most)
