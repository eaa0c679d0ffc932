"""The files of a probabilistic sensitivity analysis (PSA): parameters, and a table of outcomes."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np

from torchnest._data.categories import Frame
from torchnest.cli._data import one_label_each
from torchnest.cli._layout import find_inputs, group_rows, join, open_table
from torchnest.cli._table import Table


@dataclass(frozen=True)
class Analysis:
    parameters: Frame
    outcomes: dict[str, Frame]  # by the keyword of ``value_of_information``
    groups: list[list[str]]
    clusters: list[str] | None
    ignored: list[str]
    warnings: list[str]


def read_analysis(options: Namespace) -> Analysis:
    paths = {name: getattr(options, name) for name in ("net_benefit", "effects", "costs")}
    given = [bool(each) for each in (*paths.values(), options.wtp)]
    if given not in ([True, False, False, False], [False, True, True, True]):
        raise ValueError("give either --net-benefit, or all of --effects, --costs and --wtp")
    if options.group and options.x:
        raise ValueError("--x chooses the parameters to value one by one; leave it or --group out")
    asked = options.x or [name for group in options.group or () for name in group]
    cluster = [options.cluster] if options.cluster else []
    table = open_table(options.parameters, [*asked, *cluster], options)
    files = {name: open_table(path, [], options) for name, path in paths.items() if path}
    numbered = {_draw_numbers(each) for each in files.values()}
    draws = group_rows(table, [])
    columns, ignored = find_inputs(table, asked, table.find(cluster), draws)
    if not asked:
        ignored += [k for k in columns if table.names[k] in numbered]
        columns = [k for k in columns if k not in ignored]
    parameters = table.frame(columns, list(filter(table.is_text, columns)))
    groups = list(map(table.find, options.group)) if options.group else [[k] for k in columns]

    outcomes = {}
    unused = [table.names[k] for k in ignored]
    warnings = table.warnings
    for (name, outcome), rows in zip(files.items(), _rows(table, [*files.values()]), strict=True):
        taken = [] if _draw_numbers(outcome) is None else [0]
        decisions, others = find_inputs(outcome, None, taken, group_rows(outcome, []))
        found = outcome.frame(decisions)
        outcomes[name] = Frame(found.columns, found.values[rows])
        unused += [outcome.names[k] for k in taken + others]
        warnings += outcome.warnings
        warnings += [
            f"{outcome.path}: the column {outcome.names[k]!r} has no number, and was left out; "
            "if it is a decision, fill it with numbers"
            for k in others
            if k and outcome.row_numbers(k) is None and not outcome.is_label(k)
        ]
    names = [[table.names[k] for k in group] for group in groups]
    clusters = one_label_each(table, cluster, list(draws.values())) if cluster else None
    return Analysis(parameters, outcomes, names, clusters, list(dict.fromkeys(unused)), warnings)


def _draw_numbers(outcome: Table) -> str | None:
    """The name of a first column of rising whole numbers, which has gaps if draws were dropped."""
    texts = outcome.texts(0)
    is_rising = all(map(str.isdecimal, texts)) and (np.diff(list(map(int, texts))) > 0).all()
    return outcome.names[0] if is_rising and len(outcome.names) > 2 else None


def _rows(parameters: Table, outcomes: list[Table]) -> list[np.ndarray]:
    """Each draw's row in each file. Costs follow the effects where only those two are numbered."""

    def matched(ours: Table, theirs: Table) -> np.ndarray:
        return np.concatenate(join(ours, group_rows(ours, []), theirs, []))

    for each in outcomes:
        if len(each.rows) != len(parameters.rows):
            raise ValueError(
                f"{parameters.path} has {len(parameters.rows)} rows but {each.path} has "
                f"{len(each.rows)}; give one row in each for every draw"
            )
    rows = [matched(parameters, each) for each in outcomes]
    is_in_order = all((np.diff(each) > 0).all() for each in rows)
    if len(outcomes) == 2 and is_in_order:
        rows[1] = matched(*outcomes)
    return rows
