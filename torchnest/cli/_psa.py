"""The files of a probabilistic sensitivity analysis (PSA): parameters, and a table of outcomes."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import dataclass

import numpy as np

from torchnest._categories import Frame
from torchnest.cli._layout import find_inputs, group_rows, join, open_table


@dataclass(frozen=True)
class Analysis:
    parameters: Frame
    outcomes: dict[str, Frame]  # by the keyword of ``value_of_information``
    groups: list[list[str]]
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
    table = open_table(options.parameters, asked, options)
    draws = group_rows(table, [])
    columns, ignored = find_inputs(table, asked, [], draws)
    parameters = table.frame(columns, list(filter(table.is_text, columns)))
    groups = list(map(table.find, options.group)) if options.group else [[k] for k in columns]

    outcomes = {}
    unused = [table.names[k] for k in ignored]
    warnings = table.warnings
    for name, path in paths.items():
        if path:
            outcome = open_table(path, [], options)
            rows = np.concatenate(join(table, draws, outcome, []))
            decisions, others = find_inputs(outcome, None, [], group_rows(outcome, []))
            found = outcome.frame(decisions)
            outcomes[name] = Frame(found.columns, found.values[rows])
            unused += [outcome.names[k] for k in others]
            warnings += outcome.warnings
    names = [[table.names[k] for k in group] for group in groups]
    return Analysis(parameters, outcomes, names, list(dict.fromkeys(unused)), warnings)
