"""From one or two tables to scenarios and their inner samples, and the fitted values back."""

from __future__ import annotations

import csv
import io
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchnest._data.categories import Frame, looks_like_an_id
from torchnest.cli._layout import (
    Groups,
    find_inputs,
    group_rows,
    join,
    open_table,
    refuse_repeated_ids,
)
from torchnest.cli._table import Table

_STATISTIC = "se|sd|std|stderr|stdev|err|error|var|variance|mean|avg|min|max"


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenarios(Frame):
    """A file's inputs, with the name of each row and the warnings about the file."""

    label: str
    labels: list[str]
    weights: np.ndarray | None = None
    warnings: list[str]

    def to_csv(self, fitted: list[float]) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(_as_text, [self.label, *self.columns, "fitted"]))
        rows = zip(self.labels, self.values.tolist(), fitted, strict=True)
        writer.writerows(map(_as_text, [label, *inputs, value]) for label, inputs, value in rows)
        # The mark tells Excel that names outside ASCII are UTF-8.
        return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


@dataclass(frozen=True)
class Data:
    """What ``torchnest estimate`` fits, and the columns that it came from."""

    x: Scenarios
    y: np.ndarray | dict[str, np.ndarray]
    counts: np.ndarray
    stderr: np.ndarray | None
    clusters: list[str] | None
    averages: np.ndarray  # of the total
    outputs: list[str]
    ignored: list[str]
    unused_categories: dict[str, list[str]]  # each scenario's level, in the text columns left out


@dataclass(frozen=True)
class PreciseValues:
    x: Frame
    y: np.ndarray
    stderr: np.ndarray | None
    has_stderr_column: bool
    warnings: list[str]


def _as_text(cell: str | float) -> str | float:
    """So that a spreadsheet does not run it as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _warnings(*tables: Table) -> list[str]:
    return list(dict.fromkeys(warning for table in tables for warning in table.warnings))


def _result_warnings(inputs: list[str], outputs: list[str]) -> Iterator[str]:
    """A message for inputs that are named as more samples of the loss, or as its statistics."""
    stems = "|".join({re.escape(re.sub(r"[\W_]*\d+$", "", name) or name) for name in outputs})
    pattern = rf"({stems})([\W_]*\d+|[\W_]+({_STATISTIC}))|({_STATISTIC})[\W_]+({stems})"
    if alike := [name for name in inputs if re.fullmatch(pattern, name, re.IGNORECASE)]:
        yield (
            f"the column {alike[0]!r} was taken as an input, but is named like a result, whose "
            "noise would be taken for risk; name the inputs with --x, and all samples with --y"
        )


def _parts(options: Namespace) -> dict[str, list[str]]:
    """The columns that were asked for each part. A whole loss is one part."""
    parts = dict(options.part or [("", options.y)])
    if len(parts) < len(options.part or ()):
        raise ValueError("two of --part have the same name; give each its own, as life=y1,y2")
    return parts


def read_samples(options: Namespace) -> Data:
    key = [options.id] if options.id else []
    flagged = [name for name in (options.weight, options.stderr, options.cluster) if name]
    parts = _parts(options)
    asked = [name for each in parts.values() for name in each]
    asked += [*(options.x or []), *key, *flagged]
    inputs = open_table(options.file, asked, options)
    results = open_table(options.results, asked, options) if options.results else inputs

    # The columns that a flag has taken are no inputs.
    outputs = [k for columns in _find_parts(results, parts) for k in columns]
    taken = (outputs if results is inputs else []) + inputs.find(key)[:1]
    taken += [k for name in flagged if inputs.has(name) for k in inputs.find([name])]
    groups = group_rows(inputs, key)
    if not options.x and not key:
        refuse_repeated_ids(inputs, [k for k in range(len(inputs.names)) if k not in taken])
    columns, ignored = find_inputs(inputs, options.x, taken, groups)
    text = list(filter(inputs.is_text, columns))
    x = inputs.frame(columns, text, "" if options.x else ", or name the inputs with --x")

    members = join(inputs, groups, results, key)

    def source(name: str) -> tuple[Table, list[str], list[list[int]]]:
        """The file that has a flag's column, and each scenario's rows there."""
        if inputs.has(name):
            return inputs, [name], list(groups.values())
        return results, [name], members

    # The weights may be those of --at alone.
    is_weighted = options.weight and (inputs.has(options.weight) or results.has(options.weight))
    weights = _weights(*source(options.weight)) if is_weighted else None
    stderr = _one_number_each(*source(options.stderr), "standard error") if options.stderr else None
    results_named = [results.names[k] for k in outputs]
    doubts = _warnings(inputs, results)
    if not options.x and results is inputs:
        doubts += _result_warnings(x.columns, results_named)
    scenarios = Scenarios(
        x.columns,
        _once_for_each(inputs, columns, x.values, groups),
        x.text,
        label=options.id or "row",
        labels=list(groups),
        weights=weights,
        warnings=doubts,
    )
    y, counts = _samples(results, parts, members, options.profit)
    used = {*taken, *columns}
    return Data(
        scenarios,
        dict(zip(parts, y, strict=True)) if options.part else y[0],
        counts,
        stderr,
        one_label_each(*source(options.cluster)) if options.cluster else None,
        y.sum((0, 2)) / counts,
        results_named,
        [inputs.names[k] for k in ignored],
        _categories(inputs, [k for k in range(len(inputs.names)) if k not in used], groups),
    )


def read_scenarios(options: Namespace, like: Frame) -> Scenarios:
    table = open_table(options.at, like.columns, options)
    x = _frame_like(table, like)
    rows = group_rows(table, [])
    weights = None
    if options.weight and table.has(options.weight):
        weights = _weights(table, [options.weight], list(rows.values()))
    has_ids = options.id and table.has(options.id)
    return Scenarios(
        x.columns,
        x.values,
        x.text,
        label=options.id if has_ids else "row",
        labels=table.labels(table.find([options.id])[0]) if has_ids else list(rows),
        weights=weights,
        warnings=table.warnings,
    )


def read_table(options: Namespace) -> tuple[Scenarios, list[str]]:
    """The scenarios to simulate, and the columns that were left out."""
    table = open_table(options.scenarios, options.x or [], options)
    rows = group_rows(table, [])
    columns, ignored = find_inputs(table, options.x, [], rows)
    x = table.frame(columns, (), "" if options.x else ", or name the inputs with --x")
    scenarios = Scenarios(
        x.columns, x.values, label="row", labels=list(rows), warnings=table.warnings
    )
    return scenarios, [table.names[k] for k in ignored]


def read_precise_values(options: Namespace, paths: list[Path], like: Frame) -> PreciseValues:
    """The first file has the inputs. The values and their errors are in the first that has them."""
    parts = {"": options.validate_y} if options.validate_y else _parts(options)
    names = [name for each in parts.values() for name in each]
    errors = [options.validate_stderr] if options.validate_stderr else []
    tables = [open_table(path, [*like.columns, *names, *errors], options) for path in paths]
    inputs = tables[0]
    key = [options.id] if options.id and all(each.has(options.id) for each in tables) else []
    groups = group_rows(inputs, key)
    x = _frame_like(inputs, like)
    values = _once_for_each(inputs, inputs.find(like.columns), x.values, groups)

    results = next((table for table in tables if table.has(names[0])), None)
    if results is None:
        raise ValueError(
            f"no file of --validate {paths[0]} has the column {names[0]!r}; add the file of "
            "precise values, or name their column with --validate-y"
        )
    y, counts = _samples(results, parts, join(inputs, groups, results, key), options.profit)
    y = y.sum(0)
    means = y.sum(1) / counts
    stderr = None
    # Last first, since a file of standard errors may name its column as the values' file does.
    of_errors = next((table for table in tables[::-1] if errors and table.has(*errors)), None)
    if of_errors is results and set(results.find(errors)) & set(results.find(names)):
        of_errors = None
    if of_errors is not None:
        members = join(inputs, groups, of_errors, key)
        stderr = _one_number_each(of_errors, errors, members, "standard error")
    elif counts.min() > 1:
        deviations = (y - means[:, None]) * (np.arange(y.shape[1]) < counts[:, None])
        stderr = np.sqrt((deviations**2).sum(1) / (counts - 1) / counts)
    if unused := [table.path for table in tables[1:] if table not in (results, of_errors)]:
        raise ValueError(
            f"{unused[0]} would not be used; name its column with --validate-y or "
            "--validate-stderr, and repeat --validate for another set of points"
        )
    x = Frame(x.columns, values, x.text)
    return PreciseValues(x, means, stderr, of_errors is not None, _warnings(*tables))


def _frame_like(table: Table, like: Frame) -> Frame:
    columns = table.find(like.columns)
    x = table.frame(columns, table.find(list(like.text)))
    return Frame(like.columns, x.values, like.text)


def _once_for_each(table: Table, columns: list[int], x: np.ndarray, groups: Groups) -> np.ndarray:
    """The inputs of each scenario, which all of its rows must share."""
    for rows in groups.values():
        if len(rows) > 1 and len(differs := np.argwhere(x[rows] != x[rows[0]])):
            row, column = differs[0]
            raise table.error(
                rows[row], columns[column],
                f"differs from row {table.rows[rows[0]]} of the same id; "
                "name only the inputs with --x",
            )  # fmt: skip
    return x[[rows[0] for rows in groups.values()]]


def _find_parts(table: Table, parts: dict[str, list[str]]) -> list[list[int]]:
    found = [table.find(names) for names in parts.values()]
    uses = Counter(k for each in found for k in each)
    if twice := [k for k, count in uses.items() if count > 1]:
        raise ValueError(f"{table.names[twice[0]]!r} is in two of --part; leave it out of one")
    widths = dict(zip(parts, map(len, found), strict=True))
    if len(set(widths.values()) - {1}) > 1:
        raise ValueError(
            f"each --part needs a column for every inner sample, or one for all; they have {widths}"
        )
    return found


def _samples(
    table: Table, parts: dict[str, list[str]], members: list[list[int]], is_profit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The inner samples ``(parts, scenarios, m)``, filled out with zeros, and their counts."""
    values = np.broadcast_arrays(*map(table.numbers, _find_parts(table, parts)))
    counts = np.array([len(rows) * values[0].shape[1] for rows in members])
    y = np.zeros((len(parts), len(members), counts.max()))
    is_filled = np.arange(y.shape[2]) < counts[:, None]
    rows = np.concatenate(members)
    for part, its_values in zip(y, values, strict=True):
        part[is_filled] = its_values[rows].ravel() * (-1 if is_profit else 1)
    return y, counts


def _categories(table: Table, columns: Collection[int], groups: Groups) -> dict[str, list[str]]:
    """Each scenario's level, in those of the columns that could be categories."""
    found = {}
    for column in filter(table.is_text, columns):
        texts = table.texts(column)
        levels = [texts[rows[0]] for rows in groups.values()]
        is_shared = all(texts[row] == texts[rows[0]] for rows in groups.values() for row in rows)
        if is_shared and not looks_like_an_id(levels):
            found[table.names[column]] = levels
    return found


def _weights(table: Table, name: list[str], groups: list[list[int]]) -> np.ndarray:
    weights = _one_number_each(table, name, groups, "weight")
    if not weights.any():
        raise ValueError(f"{table.path}: the weights in {name[0]!r} are all zero; repair them")
    return weights


def one_label_each(table: Table, name: list[str], groups: list[list[int]]) -> list[str]:
    """The cluster of each group of rows."""
    column = _one_column(table, name, "cluster")
    labels = table.labels(column, "cluster")
    _refuse_differences(table, column, np.array(labels), groups, "cluster")
    return [labels[rows[0]] for rows in groups]


def _one_number_each(
    table: Table, name: list[str], groups: list[list[int]], what: str
) -> np.ndarray:
    """One for each group of rows, and none negative."""
    column = _one_column(table, name, what)
    values = table.numbers([column])[:, 0]
    if len(negative := np.flatnonzero(values < 0)):
        raise table.error(negative[0], column, f"a {what} cannot be negative; repair it")
    _refuse_differences(table, column, values, groups, what)
    return values[[rows[0] for rows in groups]]


def _one_column(table: Table, name: list[str], what: str) -> int:
    column, *others = table.find(name)
    if others:
        raise ValueError(f"the {what} {name[0]!r} matches several columns; name one")
    return column


def _refuse_differences(
    table: Table, column: int, values: np.ndarray, groups: list[list[int]], what: str
) -> None:
    for rows in groups:
        if len(differs := np.flatnonzero(values[rows] != values[rows[0]])):
            problem = f"differs from row {table.rows[rows[0]]} of the same id; give it one {what}"
            raise table.error(rows[differs[0]], column, problem)
