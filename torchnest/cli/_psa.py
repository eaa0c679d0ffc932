"""Read the files of a probabilistic sensitivity analysis (PSA): parameters and outcomes."""

from __future__ import annotations

from argparse import Namespace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from torchnest.cli._column import Column
from torchnest.cli._data import names, read_flagged
from torchnest.cli._scenarios import find_inputs, frame, scenarios_of
from torchnest.cli._table import Table


class Analysis(NamedTuple):
    """What the files hold.

    Attributes:
        arguments: The keywords for ``value_of_information``.
        columns: The names of the columns that were ``"decisions"``, and of those ``"ignored"``.
        warnings: Any warnings about the files.
    """

    arguments: dict[str, Any]
    columns: dict[str, list[str]]
    warnings: list[str]


def read_analysis(options: Namespace) -> Analysis:
    paths = {name: getattr(options, name) for name in ("net_benefit", "effects", "costs")}
    given = [bool(each) for each in (*paths.values(), options.wtp)]
    if given not in ([True, False, False, False], [False, True, True, True]):
        raise ValueError("give either --net-benefit, or all of --effects, --costs and --wtp")
    if options.group and options.x:
        raise ValueError("--x chooses the parameters to value one by one; leave it or --group out")
    asked = options.x or list(chain(*(options.group or [])))
    cluster = [options.cluster] if options.cluster else []
    table = Table(options.parameters, [*asked, *cluster], options)
    outcomes = {name: Table(path, [], options) for name, path in paths.items() if path}

    rows = np.arange(table.n_rows)
    used, ignored = find_inputs(table, asked, table.find(cluster), rows)
    if not asked:  # A column that numbers the draws of the outcomes does so here too.
        numbering = names(list(chain(*map(_draw_numbers, outcomes.values()))))
        ignored += [column for column in used if column.name in numbering]
        used = [column for column in used if column not in ignored]
    groups = map(table.find, options.group) if options.group else ([column] for column in used)
    arguments = {
        "parameters": frame(used, rows, list(filter(Column.is_text, used))),
        "groups": list(map(names, groups)),
        "clusters": read_flagged(table, options.cluster, rows, "cluster") if cluster else None,
    }

    warnings = table.warnings
    decisions = []
    for (name, file), draws in zip(outcomes.items(), _draws(table, outcomes), strict=True):
        used, others = find_inputs(file, None, _draw_numbers(file), rows)
        arguments[name] = frame(used, draws)
        decisions.append(names(used))
        ignored += _draw_numbers(file) + others
        warnings += file.warnings + [
            f"{file.path}: the column {column.name!r} has no number, and was left out; "
            "if it is a decision, fill it with numbers"
            for column in others
            if not (column.is_first or column.is_named_as_id()) and column.row_numbers() is None
        ]
    columns = {"decisions": decisions[0], "ignored": list(dict.fromkeys(names(ignored)))}
    return Analysis(arguments, columns, warnings)


def _draw_numbers(outcome: Table) -> list[Column]:
    """Return the first column if it holds rising whole numbers, with gaps for any dropped draws."""
    texts = outcome.columns[0].texts()
    is_rising = all(map(str.isdecimal, texts)) and (np.diff(list(map(int, texts))) > 0).all()
    return outcome.columns[:1] if is_rising and len(outcome.columns) > 2 else []


def _draws(parameters: Table, outcomes: dict[str, Table]) -> list[np.ndarray]:
    """Return, for each file of outcomes, the draw that each of its rows belongs to."""
    draws = [scenarios_of(file, parameters) for file in outcomes.values()]
    if "costs" in outcomes and all((np.diff(each) > 0).all() for each in draws):
        # The effects and the costs may number their rows even if the parameters do not.
        draws[1] = scenarios_of(outcomes["costs"], outcomes["effects"])
    return draws
