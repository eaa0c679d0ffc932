"""Read the files of ``estimate`` and ``run``: samples, other scenarios and precise values."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchnest._data.categories import Frame, looks_like_an_id
from torchnest.cli._column import Column
from torchnest.cli._scenarios import (
    find_inputs,
    frame,
    per_scenario,
    refuse_repeated_ids,
    scenarios_of,
)
from torchnest.cli._table import Table, refuse_shared

_STATISTIC = "se|sd|std|stderr|stdev|err|error|var|variance|mean|avg|min|max"
_LEAST_PATHS = 30  # Chosen: fewer whole numbers are more likely the values of a real input.
_ROUNDING = 1e-3  # Chosen: how far probabilities that a file has rounded may be from a sum of 1.
_NAME_THE_INPUTS = ", or name the inputs with --x"

Parts = dict[str, list[str]]  # the names of each part's columns


class ScenarioFile(NamedTuple):
    """The scenarios of a file: their inputs, any ids and weights, and the warnings about it."""

    x: Frame
    ids: list[str] | None
    weights: np.ndarray | None
    warnings: list[str]


class SampleFile(NamedTuple):
    """What ``torchnest estimate`` fits. ``y`` to ``clusters`` are the arguments of ``fit``.

    Attributes:
        averages: The inner average of the total loss in each scenario.
        columns: The names of the columns that were ``"inputs"``, ``"outputs"`` and ``"ignored"``.
        unused_categories: Each scenario's level, in the text columns that were left out.
    """

    scenarios: ScenarioFile
    y: np.ndarray | dict[str, np.ndarray]
    counts: np.ndarray
    stderr: np.ndarray | None
    clusters: np.ndarray | None
    averages: np.ndarray
    columns: dict[str, list[str]]
    unused_categories: dict[str, list[str]]


class PreciseValues(NamedTuple):
    """One set of points for ``validate``."""

    x: Frame
    y: np.ndarray
    stderr: np.ndarray | None
    has_stderr_column: bool
    warnings: list[str]


def read_samples(options: Namespace) -> SampleFile:
    """Read the scenarios and their inner samples, from one file or from two."""
    parts = _parts(options)
    flagged = list(filter(None, [options.id, options.weight, options.stderr, options.cluster]))
    asked = [*chain(*parts.values()), *(options.x or []), *flagged]
    tables = [Table(path, asked, options) for path in (options.file, options.results) if path]
    inputs, results = tables[0], tables[-1]
    outputs = list(chain(*_find_parts(results, parts)))
    scenarios = {table: scenarios_of(table, inputs, options.id) for table in tables}

    of_flags = [column for table in tables for column in table.find(filter(table.has, flagged))]
    taken = set(refuse_shared(outputs + of_flags))
    rest = [column for column in inputs.columns if column not in taken]
    if not options.x and not options.id:
        refuse_repeated_ids(rest)
    used, ignored = find_inputs(inputs, options.x, taken, scenarios[inputs])
    text = list(filter(Column.is_text, used))
    x = frame(used, scenarios[inputs], text, "" if options.x else _NAME_THE_INPUTS)
    y, counts = _samples(results, parts, scenarios[results], options.profit)

    def flag_values(name: str | None, what: str) -> np.ndarray | None:
        table = inputs if name and inputs.has(name) else results
        return read_flagged(table, name, scenarios[table], what) if name else None

    # The column of --weight may be in the file of --at alone.
    is_weighted = options.weight and any(table.has(options.weight) for table in tables)
    weights = flag_values(options.weight, "weight") if is_weighted else None
    ids = list(dict.fromkeys(inputs.find_one(options.id).texts())) if options.id else None
    warnings = warnings_of(tables)
    if not options.x:
        warnings += _role_warnings(x, has_clusters=bool(options.cluster))
    if not options.x and results is inputs:
        warnings += _result_warnings(x.columns, names(outputs))
    return SampleFile(
        ScenarioFile(x, ids, weights, warnings),
        dict(zip(parts, y, strict=True)) if options.part else y[0],
        counts,
        flag_values(options.stderr, "standard error"),
        flag_values(options.cluster, "cluster"),
        np.nanmean(y.sum(0), 1),
        {"inputs": x.columns, "outputs": names(outputs), "ignored": names(ignored)},
        _categories([column for column in rest if column not in used], scenarios[inputs]),
    )


def read_other_scenarios(options: Namespace, fitted: Frame) -> ScenarioFile:
    """Read the file of ``--at``, in which every row is a scenario, with the ``fitted`` inputs."""
    table = Table(options.at, fitted.columns, options)
    rows = np.arange(table.n_rows)
    has_ids, has_weights = (name and table.has(name) for name in (options.id, options.weight))
    ids = table.find_one(options.id).labels("id") if has_ids else None
    weights = read_flagged(table, options.weight, rows, "weight") if has_weights else None
    return ScenarioFile(_frame_like(fitted, table, rows), ids, weights, table.warnings)


def read_table(options: Namespace) -> tuple[Frame | None, dict[str, list[str]], list[str]]:
    """Return any scenarios to simulate, the columns used and ``"ignored"``, and any warnings."""
    if not options.scenarios:
        if options.x or options.decimal or options.encoding or options.sheet:
            raise ValueError("--x, --decimal, --encoding and --sheet are for --scenarios; add that")
        return None, {}, []
    table = Table(options.scenarios, options.x or [], options)
    rows = np.arange(table.n_rows)
    used, ignored = find_inputs(table, options.x, [], rows)
    text = list(filter(Column.is_text, used))
    x = frame(used, rows, text, "" if options.x else _NAME_THE_INPUTS)
    # The rows of a fixed table add no error, so they need no clusters.
    of_roles = () if options.x else _role_warnings(x, has_clusters=True)
    return x, {"inputs": x.columns, "ignored": names(ignored)}, [*table.warnings, *of_roles]


def read_precise_values(options: Namespace, paths: list[Path], fitted: Frame) -> PreciseValues:
    """Read one ``--validate``. Its first file has the inputs, and any may have the rest."""
    parts = {"": options.validate_y} if options.validate_y else _parts(options)
    y_names = list(chain(*parts.values()))
    errors = list(filter(None, [options.validate_stderr or options.stderr]))
    tables = [Table(path, [*fitted.columns, *y_names, *errors], options) for path in paths]
    of_values = next((table for table in tables if table.has(y_names[0])), None)
    if of_values is None:
        raise ValueError(
            f"no file of --validate {paths[0]} has the column {y_names[0]!r}; add the file of "
            "precise values, or name their column with --validate-y"
        )
    # A file of standard errors may name its column as the file of values does, so the last counts.
    of_errors = next((table for table in tables[::-1] if errors and table.has(*errors)), None)
    if of_errors is of_values and set(of_values.find(errors)) & set(of_values.find(y_names)):
        of_errors = None
    if unused := [table.path for table in tables[1:] if table not in (of_values, of_errors)]:
        raise ValueError(
            f"{unused[0]} would not be used; name its column with --validate-y or "
            "--validate-stderr, and repeat --validate for another set of points"
        )

    id_name = options.id if options.id and all(each.has(options.id) for each in tables) else None
    scenarios = {table: scenarios_of(table, tables[0], id_name) for table in tables}
    x = _frame_like(fitted, tables[0], scenarios[tables[0]])
    y, counts = _samples(of_values, parts, scenarios[of_values], options.profit)
    stderr = np.nanstd(y.sum(0), 1, ddof=1) / np.sqrt(counts) if counts.min() > 1 else None
    if of_errors:
        stderr = read_flagged(of_errors, errors[0], scenarios[of_errors], "standard error")
    return PreciseValues(x, np.nanmean(y.sum(0), 1), stderr, bool(of_errors), warnings_of(tables))


def read_flagged(table: Table, name: str, scenarios: np.ndarray, what: str) -> np.ndarray:
    """Read each scenario's "cluster", "weight" or "standard error", as ``what`` says."""
    column = table.find_one(name)
    values = column.labels(what) if what == "cluster" else column.numbers()
    if isinstance(values, np.ndarray) and values.min() < 0:
        raise column.error(int(np.argmax(values < 0)), f"a {what} cannot be negative; repair it")
    return per_scenario(column, values, scenarios, f"give it one {what}")


def names(columns: list[Column]) -> list[str]:
    return [column.name for column in columns]


def warnings_of(tables: list[Table]) -> list[str]:
    return list(dict.fromkeys(warning for table in tables for warning in table.warnings))


def _result_warnings(inputs: list[str], outputs: list[str]) -> Iterator[str]:
    """Warn of an input that is named like another sample of the loss, or like its statistics."""
    stems = "|".join({re.escape(re.sub(r"[\W_]*\d+$", "", name) or name) for name in outputs})
    pattern = rf"({stems})([\W_]*\d+|[\W_]+({_STATISTIC}))|({_STATISTIC})[\W_]+({stems})"
    if alike := [name for name in inputs if re.fullmatch(pattern, name, re.IGNORECASE)]:
        yield (
            f"the column {alike[0]!r} was taken as an input, but is named like a result, whose "
            "noise would be taken for risk; name the inputs with --x, and all samples with --y"
        )


def _role_warnings(x: Frame, has_clusters: bool) -> Iterator[str]:
    """Warn of an input whose values look like the rows' probabilities, or like their paths."""
    for name, cells in zip(x.columns, x.values.T, strict=True):
        values = cells.astype(float)  # without --x, no input is text
        levels, rows = np.unique(values, return_counts=True)
        if 0 <= levels[0] < levels[-1] < 1 and abs(values.sum() - 1) < _ROUNDING:
            yield (
                f"the column {name!r} was taken as an input, but adds up to 1 as probabilities do, "
                "while the rows count equally; give it to estimate as --weight, or name the "
                "inputs with --x"
            )
        counts_up = levels[0] in (0, 1) and np.all(np.diff(levels) == 1)
        is_regular = np.ptp(rows) == 0 or np.all(np.diff(values) >= 0)
        if counts_up and is_regular and len(levels) >= _LEAST_PATHS and not has_clusters:
            yield (
                f"the column {name!r} was taken as an input, but seems to number groups of rows, "
                "whose shared noise would be taken for risk; give it as --id or --cluster, or "
                "name the inputs with --x"
            )


def _frame_like(fitted: Frame, table: Table, scenarios: np.ndarray) -> Frame:
    """Read the ``fitted`` inputs from another file, under the names and types that they had."""
    first = zip(fitted.columns, fitted.values[0], strict=True)
    text = table.find(name for name, cell in first if isinstance(cell, str))
    return Frame(fitted.columns, frame(table.find(fitted.columns), scenarios, text).values)


def _parts(options: Namespace) -> Parts:
    """Return the columns that were asked for each part. A whole loss counts as one part."""
    parts = dict(options.part or [("", options.y)])
    if len(parts) < len(options.part or ()):
        raise ValueError("two of --part have the same name; give each its own, as life=y1,y2")
    return parts


def _find_parts(table: Table, parts: Parts) -> list[list[Column]]:
    columns = list(map(table.find, parts.values()))
    refuse_shared(list(chain(*columns)))
    widths = dict(zip(parts, map(len, columns), strict=True))
    if len(set(widths.values()) - {1}) > 1:
        raise ValueError(
            f"each --part needs a column for every inner sample, or one for all; they have {widths}"
        )
    return columns


def _samples(
    table: Table, parts: Parts, scenarios: np.ndarray, is_profit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inner samples ``(parts, scenarios, m)``, padded with NaN, and their counts."""
    each = (np.stack([c.numbers() for c in columns], 1) for columns in _find_parts(table, parts))
    values = np.stack(np.broadcast_arrays(*each)) * (-1 if is_profit else 1)
    counts = np.bincount(scenarios) * values.shape[2]
    y = np.full((len(parts), len(counts), counts.max()), np.nan)
    is_filled = np.arange(counts.max()) < counts[:, None]
    y[:, is_filled] = values[:, scenarios.argsort(kind="stable")].reshape(len(parts), -1)
    return y, counts


def _categories(columns: list[Column], scenarios: np.ndarray) -> dict[str, list[str]]:
    """Return each scenario's level, in those of the columns that could be categories."""
    levels = {}
    for column in filter(Column.is_text, columns):
        with suppress(ValueError):  # text that varies within a scenario is no category
            levels[column.name] = per_scenario(column, column.texts(), scenarios, "").tolist()
    return {name: each for name, each in levels.items() if not looks_like_an_id(each)}
