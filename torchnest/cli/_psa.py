"""Read a probabilistic sensitivity analysis (PSA): its parameters, and each decision's outcomes.

Each of those may have a file, a sheet, or only some columns of a table. In the wide layout, a row
is a draw and each decision has a column. In the long layout, a row is one decision in one draw.
"""

from __future__ import annotations

from argparse import Namespace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torchnest._data.categories import Frame
from torchnest.cli._arguments import OUTCOMES
from torchnest.cli._column import Column
from torchnest.cli._data import names, read_flagged, warnings_of
from torchnest.cli._formats import file_and_sheet
from torchnest.cli._scenarios import first_rows, frame, scenarios_of
from torchnest.cli._table import Table, refuse_shared

_LONG = "if each row is one decision in one draw, name their columns with --decision and --id"


def read_analysis(options: Namespace) -> tuple[dict[str, Any], dict[str, list[str]], list[str]]:
    """Read the files of ``evppi``.

    Returns:
        The keywords for ``value_of_information``; the names of the ``"decisions"`` and of the
        columns that were ``"ignored"``; and any warnings about the files.
    """
    # A study may use any parameter, and not only those of the groups.
    asked = options.x or ([] if options.study else list(chain(*(options.group or []))))
    labels = list(filter(None, [options.id, options.decision, options.cluster]))
    sources = _sources(options, [*asked, *labels])
    tables = list(dict.fromkeys(sources.values()))
    draws = {table: scenarios_of(table, tables[0], options.id) for table in tables}
    if len(tables) == 3 and all((np.diff(each) > 0).all() for each in draws.values()):
        # The effects and the costs may number their rows even if the parameters do not.
        draws[tables[2]] = scenarios_of(tables[2], tables[1], options.id)
    taken = [column for table in tables for column in table.find(filter(table.has, labels))]

    arguments: dict[str, Any] = {}
    own = sources.pop("parameters", None)
    for name, table in sources.items():
        columns = table.find(getattr(options, f"{name}_columns") or []) or _decisions(table, taken)
        taken = refuse_shared([*taken, *columns])
        arguments[name] = _outcome(table, columns, draws[table], options)
    decisions = next(iter(arguments.values())).columns

    if own:
        rest = (column for column in _unclaimed(own, taken) if _is_parameter(column, draws[own]))
        if columns := own.find(asked) or list(rest):
            text = list(filter(Column.is_text, columns))
            arguments["parameters"] = frame(columns, draws[own], text)
        taken += own.columns if asked else columns  # what the user left out needs no mention
    if options.cluster:
        table = next((table for table in tables if table.has(options.cluster)), tables[0])
        arguments["clusters"] = read_flagged(table, options.cluster, draws[table], "cluster")
    arguments["groups"] = options.group and [names(tables[0].find(g)) for g in options.group]
    ignored = dict.fromkeys(c.name for table in tables for c in table.columns if c not in taken)
    return arguments, {"decisions": decisions, "ignored": list(ignored)}, warnings_of(tables)


def _sources(options: Namespace, asked: list[str]) -> dict[str, Table]:
    """Return the table of any ``"parameters"``, and that of each outcome. Several may share one."""

    def place_of(path: Path, sheet: str | None = None) -> tuple[Path, str]:
        file, in_path = file_and_sheet(path)
        return file, sheet or in_path or options.sheet or ""

    places = {"parameters": place_of(options.file)} if options.file else {}
    wanted = dict.fromkeys(places.values(), asked)  # the names to look for in each place
    for name in OUTCOMES:
        path, sheet, columns = (getattr(options, name + end) for end in ("", "_sheet", "_columns"))
        if path or (options.file and (sheet or columns)):
            place = places[name] = place_of(path or options.file, sheet)
            wanted[place] = wanted.get(place, []) + (columns or [])
    if set(places) - {"parameters"} != ({"effects", "costs"} if options.wtp else {"net_benefit"}):
        raise ValueError("give either --net-benefit, or all of --effects, --costs and --wtp")
    for name, flag in OUTCOMES.items():
        is_shared = name in places and list(places.values()).count(places[name]) > 1
        if is_shared and not getattr(options, f"{name}_columns"):
            remedy = f"choose its part with {flag}-columns or {flag}-sheet"
            raise ValueError(f"{places[name][0]} is given for two things; {remedy}")
    tables = {at: Table(at[0], wanted[at], options, at[1]) for at in wanted}
    return {name: tables[place] for name, place in places.items()}


def _decisions(table: Table, taken: list[Column]) -> list[Column]:
    """Return the columns of a table that has nothing but outcomes, and warn of any left out."""
    rest = _unclaimed(table, taken)
    for column in rest:
        is_id = column.is_named_as_id()
        if is_id and column.has_values() and all(map(str.isdecimal, column.texts())):
            raise ValueError(f"{table.path}: the ids in {column.name!r} repeat; {_LONG}")
        if (column.is_text() or column.is_unfilled()) and not (column.is_first or is_id):
            table.warnings.append(
                f"{table.path}: the column {column.name!r} has no number, and was left out; "
                "if it is a decision, fill it with numbers"
            )
    return list(filter(Column.has_values, rest))


def _outcome(table: Table, columns: list[Column], draws: np.ndarray, options: Namespace) -> Frame:
    """Read one outcome, as a row for each draw and a column for each decision."""
    is_long = options.decision and options.id
    if len(columns) != 1 if is_long else len(columns) < 2:
        remedy = "choose one" if is_long else f"give two or more, one for each decision; {_LONG}"
        raise ValueError(f"{table.path}: an outcome has the columns {names(columns)}; {remedy}")
    labels = table.find_one(options.decision).labels("decision") if is_long else [""] * len(draws)
    decisions = list(dict.fromkeys(labels))
    cells = draws * len(decisions) + list(map(decisions.index, labels))  # each row's, in the result
    counts = np.bincount(cells, minlength=(draws.max() + 1) * len(decisions))
    for draw in np.flatnonzero(counts != 1) // len(decisions):
        problem = f"needs one row for each of {decisions}" if is_long else f"repeats; {_LONG}"
        raise table.find_one(options.id).error(first_rows(draws)[draw], f"this draw {problem}")
    values = np.stack([column.numbers() for column in columns], 1)[cells.argsort()]
    return Frame(decisions if is_long else names(columns), values.reshape(draws.max() + 1, -1))


def _is_parameter(column: Column, draws: np.ndarray) -> bool:
    """Whether a column holds numbers that, in most draws, are the same in all of the draw's rows.

    The exceptions are then reported as errors, so that one bad cell does not lose a parameter.
    """
    different = len(set(zip(draws, column.texts(), strict=True)))
    return column.has_values() and different < 1.5 * (draws.max() + 1)


def _unclaimed(table: Table, taken: list[Column]) -> list[Column]:
    """Return the columns that no flag has taken, less a first one that numbers the draws.

    Such a column holds rising whole numbers, with gaps for any draws that were dropped.
    """
    texts = table.columns[0].texts()
    is_rising = all(map(str.isdecimal, texts)) and (np.diff(list(map(int, texts))) > 0).all()
    columns = table.columns[1:] if is_rising and len(table.columns) > 2 else table.columns
    return [column for column in columns if column not in taken]
