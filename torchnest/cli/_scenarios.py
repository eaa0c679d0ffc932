"""Which scenario each row of a file belongs to, and which columns are its inputs.

The scenarios are those of a command's first file, numbered from 0. Every file that is read with it
gets an array ``scenarios``, which holds the number of each row's scenario.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from torchnest._data.categories import Frame
from torchnest.cli._column import Column
from torchnest.cli._table import Table


def scenarios_of(table: Table, first: Table, id_name: str | None = None) -> np.ndarray:
    """Match rows to those of ``first``: by id, by a shared column, by row numbers or in order."""
    if id_name:
        return _by_id(table.find_one(id_name), first.find_one(id_name))
    if table.n_rows != first.n_rows:
        raise ValueError(
            f"{first.path} has {first.n_rows} rows but {table.path} has {table.n_rows}; give one "
            "row in each for every scenario or draw, or match their rows with --id"
        )
    if table is first:
        return np.arange(table.n_rows)
    for column in first.columns:
        if table.has(column.name) and len(set(known := column.texts())) == len(known):
            labels = table.find([column.name])[0].texts()
            if set(labels) == set(known) and labels != known:
                return _positions(labels, known)
    return _by_row_numbers(table.columns[0], first.columns[0])


def _by_id(ids: Column, known: Column) -> np.ndarray:
    for column, other in ((known, ids), (ids, known)):
        others = set(other.labels("id"))
        for row, label in enumerate(column.labels("id")):
            if label not in others:
                raise column.error(
                    row, f"the id {label!r} is not in {other.path}; add or delete it"
                )
    return _positions(ids.texts(), known.texts())


def _by_row_numbers(column: Column, known: Column) -> np.ndarray:
    own, theirs = column.row_numbers(), known.row_numbers()
    if own is not None and theirs is not None:
        if set(own) == set(theirs):
            return _positions(own.tolist(), theirs.tolist())
        # One file may count from 0 and the other from 1.
        if not (own.dtype == theirs.dtype == float and np.ptp(own - theirs) == 0):
            raise ValueError(
                f"{known.path} and {column.path} number their rows differently, in "
                f"{known.name!r} and {column.name!r}; make them agree"
            )
    return np.arange(len(column.rows))


def _positions(labels: list[str], known: list[str]) -> np.ndarray:
    position = {label: k for k, label in enumerate(dict.fromkeys(known))}
    return np.array([position[label] for label in labels])


def first_rows(scenarios: np.ndarray) -> np.ndarray:
    return np.unique(scenarios, return_index=True)[1]


def per_scenario(
    column: Column, values: np.ndarray | list[str], scenarios: np.ndarray, remedy: str
) -> np.ndarray:
    """Reduce a column's ``values`` to one for each scenario, which all its rows must share."""
    values = np.array(values, object) if isinstance(values, list) else values
    first = first_rows(scenarios)
    for row in np.flatnonzero(values != values[first][scenarios]).tolist():
        other = column.rows[first[scenarios[row]]]
        raise column.error(row, f"differs from row {other} of the same id; {remedy}")
    return values[first]


def frame(
    columns: list[Column], scenarios: np.ndarray, text: Collection[Column] = (), remedy: str = ""
) -> Frame:
    """Read one row for each scenario. The columns in ``text`` hold levels, and the rest numbers."""
    values = []
    for column in columns:
        cells = column.labels("level") if column in text else column.numbers(remedy)
        values.append(per_scenario(column, cells, scenarios, "name only the inputs with --x"))
    return Frame([column.name for column in columns], np.stack(values, 1))


def find_inputs(
    table: Table, named: Sequence[str] | None, taken: Collection[Column], scenarios: np.ndarray
) -> tuple[list[Column], list[Column]]:
    """Choose the columns of the inputs.

    Args:
        table: The file.
        named: The inputs that the user named. By default, all that are left and could be inputs.
        taken: The columns that another flag has claimed.
        scenarios: The scenario of each row.

    Returns:
        The inputs, and the columns that were left out because they cannot be inputs.
    """
    taken = set(taken)
    if named:
        columns = table.find(named)
        if both := [column.name for column in columns if column in taken]:
            raise ValueError(
                f"{both[0]!r} is in --x and also in --y, --part, --id, --weight, --stderr or "
                "--cluster; leave it out of one"
            )
        return columns, []
    rest = [column for column in table.columns if column not in taken]
    ignored = [column for column in rest if _is_no_input(column, scenarios)]
    columns = [column for column in rest if column not in ignored]
    table.refuse_namesakes({column: column.name for column in columns})
    if not columns:
        raise ValueError(
            f"{table.path}: no column is left for the inputs; name them with --x, or give their "
            "own file first, or their sheet as BOOK.xlsx#SHEET"
        )
    return columns, ignored


def _is_no_input(column: Column, scenarios: np.ndarray) -> bool:
    """Whether a column is text or empty, or only numbers the rows or each scenario's samples."""
    if not column.has_values():
        return True
    if scenarios.max() + 1 < len(scenarios):
        with suppress(ValueError):  # a cell that is no number is reported when it is read
            values = column.numbers()
            order = np.lexsort((values, scenarios))
            return bool(np.all(np.diff(values[order])[np.diff(scenarios[order]) == 0] == 1))
    return False


def refuse_repeated_ids(columns: list[Column]) -> None:
    """Refuse rows that repeat an id, and an input with it. They are inner samples of a scenario."""
    for candidate in filter(Column.is_named_as_id, columns):
        ids = candidate.texts()
        others = (column.texts() for column in columns if column is not candidate)
        if 1 < len(set(ids)) < len(ids) and any(_follows(texts, ids) for texts in others):
            row = next(row for row, label in enumerate(ids) if label in ids[:row])
            raise candidate.error(
                row, "this id repeats; pass it as --id, or name the inputs with --x"
            )


def _follows(texts: list[str], ids: list[str]) -> bool:
    """Whether a column varies, but never between the rows of one id."""
    return len(set(texts)) > 1 and len(set(zip(ids, texts, strict=True))) == len(set(ids))
