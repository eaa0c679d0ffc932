"""From one or two tables to scenarios and their inner samples, and the fitted values back."""

from __future__ import annotations

import csv
import io
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchnest.cli._table import Table


@dataclass(frozen=True)
class Scenarios:
    """Named inputs, which an estimator takes as it takes a data frame."""

    columns: list[str]
    values: np.ndarray
    label: str
    labels: list[str]
    weights: np.ndarray | None

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self.values.astype(dtype or float, copy=bool(copy))

    def to_csv(self, fitted: list[float]) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(_as_text, [self.label, *self.columns, "fitted"]))
        rows = zip(self.labels, self.values.tolist(), fitted, strict=True)
        writer.writerows([_as_text(label), *inputs, value] for label, inputs, value in rows)
        # The mark tells Excel that names outside ASCII are UTF-8.
        return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


@dataclass(frozen=True)
class Data:
    x: Scenarios
    y: np.ndarray
    counts: np.ndarray
    outputs: list[str]
    ignored: list[str]


def _as_text(cell: str) -> str:
    """So that a spreadsheet does not run it as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _open(path: Path, asked: list[str], options: Namespace) -> Table:
    return Table(
        path, asked, decimal=options.decimal, encoding=options.encoding, sheet=options.sheet
    )


def read_samples(options: Namespace) -> Data:
    key = [options.id] if options.id else []
    weight = [options.weight] if options.weight else []
    asked = [*options.y, *(options.x or []), *key, *weight]
    inputs = _open(options.file, asked, options)
    results = _open(options.results, asked, options) if options.results else inputs
    outputs = results.find(options.y)
    taken = (outputs if results is inputs else []) + inputs.find(key)[:1]
    weighted = next((table for table in (inputs, results) if weight and table.has(*weight)), None)
    taken += inputs.find(weight) if weighted is inputs else []
    groups = _groups(inputs, key)
    if not options.x and not key:
        _refuse_repeated_ids(inputs, [k for k in range(len(inputs.names)) if k not in taken])
    columns, ignored = _inputs(inputs, options.x, taken, groups)
    x = inputs.numbers(columns, "" if options.x else ", or name the inputs with --x")
    for rows in groups.values():
        if len(rows) > 1 and len(differs := np.argwhere(x[rows] != x[rows[0]])):
            row, column = differs[0]
            raise inputs.error(
                rows[row], columns[column],
                f"differs from row {inputs.rows[rows[0]]} of the same id; "
                "name only the inputs with --x",
            )  # fmt: skip
    members = list(groups.values()) if results is inputs else _join(inputs, groups, results, key)
    values = results.numbers(outputs) * (-1 if options.profit else 1)
    counts = np.array([len(rows) * len(outputs) for rows in members])
    y = np.zeros((len(members), counts.max()))
    y[np.arange(y.shape[1]) < counts[:, None]] = values[np.concatenate(members)].ravel()
    first = [rows[0] for rows in groups.values()]
    weights = None
    if weighted is not None:
        weights = _weights(weighted, weight, [*groups.values()] if weighted is inputs else members)
    scenarios = Scenarios(
        [inputs.names[k] for k in columns], x[first], options.id or "row", list(groups), weights
    )
    return Data(
        scenarios,
        y,
        counts,
        [results.names[k] for k in outputs],
        [inputs.names[k] for k in ignored],
    )


def read_scenarios(options: Namespace, columns: list[str]) -> Scenarios:
    table = _open(options.at, columns, options)
    x = table.numbers(table.find(columns))
    rows = _groups(table, [])
    weights = None
    if options.weight and table.has(options.weight):
        weights = _weights(table, [options.weight], list(rows.values()))
    if options.id and table.has(options.id):
        return Scenarios(columns, x, options.id, table.labels(table.find([options.id])[0]), weights)
    return Scenarios(columns, x, "row", list(rows), weights)


def read_table(options: Namespace) -> tuple[Scenarios, list[str]]:
    """The scenarios to simulate, and the columns that were left out."""
    table = _open(options.scenarios, options.x or [], options)
    rows = _groups(table, [])
    columns, ignored = _inputs(table, options.x, [], rows)
    x = table.numbers(columns, "" if options.x else ", or name the inputs with --x")
    scenarios = Scenarios([table.names[k] for k in columns], x, "row", list(rows), None)
    return scenarios, [table.names[k] for k in ignored]


def _inputs(
    table: Table, named: list[str] | None, taken: list[int], groups: dict[str, list[int]]
) -> tuple[list[int], list[int]]:
    """The columns of the inputs, and those that are left out though no flag has ``taken`` them."""
    if named:
        columns = table.find(named)
        if both := [table.names[k] for k in columns if k in taken]:
            raise ValueError(
                f"{both[0]!r} is in --x and also in --y, --id or --weight; leave it out of one"
            )
        return columns, []
    rest = [k for k in range(len(table.names)) if k not in taken]
    ignored = [k for k in rest if _is_no_input(table, k, groups)]
    columns = [k for k in rest if k not in ignored]
    table.check_distinct(columns, exact=True)
    if not columns:
        raise ValueError(f"{table.path}: no column is left for the inputs; name them with --x")
    return columns, ignored


def _weights(table: Table, name: list[str], groups: list[list[int]]) -> np.ndarray:
    """One for each group of rows."""
    column, *others = table.find(name)
    if others:
        raise ValueError(f"--weight {name[0]} matches several columns; name one")
    values = table.numbers([column])[:, 0]
    if len(negative := np.flatnonzero(values < 0)):
        raise table.error(negative[0], column, "a weight cannot be negative; repair it")
    for rows in groups:
        if len(differs := np.flatnonzero(values[rows] != values[rows[0]])):
            problem = f"differs from row {table.rows[rows[0]]} of the same id; give it one weight"
            raise table.error(rows[differs[0]], column, problem)
    if not values.any():
        raise ValueError(f"{table.path}: the weights in {name[0]!r} are all zero; repair them")
    return values[[rows[0] for rows in groups]]


def _groups(table: Table, key: list[str]) -> dict[str, list[int]]:
    """The rows of each scenario, by its id or else by its position."""
    labels = table.labels(table.find(key)[0]) if key else map(str, range(1, len(table.rows) + 1))
    groups: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        groups.setdefault(label, []).append(row)
    return groups


def _refuse_repeated_ids(table: Table, columns: list[int]) -> None:
    """Rows that repeat a label and an input with it are inner samples, not scenarios."""
    for label in filter(table.is_label, columns):
        ids = table.texts(label)
        if 1 < len(set(ids)) < len(ids) and any(
            len(set(texts := table.texts(k))) > 1
            and len(set(zip(ids, texts, strict=True))) == len(set(ids))
            for k in columns
            if k != label
        ):
            row = next(row for row, own in enumerate(ids) if own in ids[:row])
            raise table.error(
                row, label, "this id repeats; pass it as --id, or name the inputs with --x"
            )


def _is_no_input(table: Table, column: int, groups: dict[str, list[int]]) -> bool:
    """Whether a column is text, or only numbers the rows, or the samples of each scenario."""
    if table.is_text(column) or table.row_numbers(column) is not None:
        return True
    if len(groups) == len(table.rows):
        return False
    try:
        values = table.numbers([column])[:, 0]
    except ValueError:
        return False
    return all(np.all(np.diff(np.sort(values[rows])) == 1) for rows in groups.values())


def _join(
    inputs: Table, groups: dict[str, list[int]], results: Table, key: list[str]
) -> list[list[int]]:
    """The rows of ``results`` for each scenario: by id, or by row numbers, or in order."""
    if key:
        found = _groups(results, key)
        for table, own, other, path in (
            (inputs, groups, found, results.path),
            (results, found, groups, inputs.path),
        ):
            if lone := [label for label in own if label not in other]:
                problem = f"the id {lone[0]!r} is not in {path}; add or delete it"
                raise table.error(own[lone[0]][0], table.find(key)[0], problem)
        return [found[label] for label in groups]
    if len(inputs.rows) != len(results.rows):
        raise ValueError(
            f"{inputs.path} has {len(inputs.rows)} rows but {results.path} has "
            f"{len(results.rows)}; give one row in each for every scenario, or match them with --id"
        )
    for k, name in enumerate(inputs.names):  # a column of both files that tells the rows apart
        if results.has(name) and len(set(labels := inputs.texts(k))) == len(labels):
            rows = {label: row for row, label in enumerate(results.texts(results.find([name])[0]))}
            if rows.keys() == set(labels) and list(rows) != labels:
                return [[rows[label]] for label in labels]
    ours = inputs.row_numbers(0)
    theirs = results.row_numbers(0)
    order = np.arange(len(inputs.rows))
    if ours is not None and theirs is not None:
        if np.array_equal(np.sort(ours), np.sort(theirs)):
            order[ours.argsort()] = theirs.argsort()
        elif not (ours.dtype == theirs.dtype == float and np.ptp(ours - theirs) == 0):
            raise ValueError(
                f"{inputs.path} and {results.path} number their rows differently, in "
                f"{inputs.names[0]!r} and {results.names[0]!r}; make them agree"
            )
    return order[:, None].tolist()
