"""What the rows and the columns of a table stand for, and how two tables are matched."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np

from torchnest.cli._table import Table

Groups = dict[str, list[int]]  # the rows of each scenario


def open_table(path: Path, asked: list[str], options: Namespace) -> Table:
    return Table(
        path, asked, decimal=options.decimal, encoding=options.encoding, sheet=options.sheet
    )


def find_inputs(
    table: Table, named: list[str] | None, taken: list[int], groups: Groups
) -> tuple[list[int], list[int]]:
    """The columns of the inputs, and those that are left out though no flag has ``taken`` them."""
    if named:
        columns = table.find(named)
        if both := [table.names[k] for k in columns if k in taken]:
            raise ValueError(
                f"{both[0]!r} is in --x and also in --y, --part, --id, --weight, --stderr or "
                "--cluster; leave it out of one"
            )
        return columns, []
    rest = [k for k in range(len(table.names)) if k not in taken]
    ignored = [k for k in rest if _is_no_input(table, k, groups)]
    columns = [k for k in rest if k not in ignored]
    table.check_distinct(columns, exact=True)
    if not columns:
        raise ValueError(f"{table.path}: no column is left for the inputs; name them with --x")
    return columns, ignored


def group_rows(table: Table, key: list[str]) -> Groups:
    """The rows of each scenario, by its id or else by its position."""
    labels = table.labels(table.find(key)[0]) if key else map(str, range(1, len(table.rows) + 1))
    groups: Groups = {}
    for row, label in enumerate(labels):
        groups.setdefault(label, []).append(row)
    return groups


def refuse_repeated_ids(table: Table, columns: list[int]) -> None:
    """Rows that repeat a label and an input with it are inner samples, not scenarios."""
    for label in filter(table.is_label, columns):
        ids = table.texts(label)
        if not 1 < len(set(ids)) < len(ids):
            continue
        if any(_follows(table.texts(k), ids) for k in columns if k != label):
            row = next(row for row, own in enumerate(ids) if own in ids[:row])
            raise table.error(
                row, label, "this id repeats; pass it as --id, or name the inputs with --x"
            )


def _follows(texts: list[str], ids: list[str]) -> bool:
    """Whether a column varies, but never between the rows of one id."""
    return len(set(texts)) > 1 and len(set(zip(ids, texts, strict=True))) == len(set(ids))


def _is_no_input(table: Table, column: int, groups: Groups) -> bool:
    """Whether a column is text or empty, or only numbers the rows or a scenario's samples."""
    if table.is_text(column) or table.is_unfilled(column) or table.is_index(column):
        return True
    if table.row_numbers(column) is not None:
        return True
    if len(groups) == len(table.rows):
        return False
    try:
        values = table.numbers([column])[:, 0]
    except ValueError:
        return False
    return all(np.all(np.diff(np.sort(values[rows])) == 1) for rows in groups.values())


def join(inputs: Table, groups: Groups, results: Table, key: list[str]) -> list[list[int]]:
    """The rows of ``results`` for each scenario: by id, a shared column, row numbers or order."""
    if results is inputs:
        return list(groups.values())
    if key:
        found = group_rows(results, key)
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
