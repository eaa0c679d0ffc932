"""The subcommand ``minimize``: its own options, and what it does."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torchnest as tn

EXAMPLES = """\
  torchnest minimize shop.py:make --bounds 12:48 --bounds 18:72 --head cvar:0.95 --budget 12000
  torchnest minimize staff.py:make --bounds 1:9,1:9 --integers 0,1 --constraint '1,1<=12' \\
      --head var:0.9 --budget 5000 --workers 8 --checkpoint staff --report staff.html

Write --bounds=-1:1 or --constraint=-1,1'<=0', with an equals sign, if the first number is negative.
"""


def add_options(parser: ArgumentParser) -> None:
    """Declare the options that only this subcommand has."""
    add = parser.add_argument
    add("make", metavar="MODULE:NAME", help="a function or class: from a decision to its simulator")
    add(
        "--bounds", type=_bounds, action="extend", required=True, metavar="LOW:HIGH[,...]",
        help="the range of each entry of the decision, in order; repeatable",
    )  # fmt: skip
    add(
        "--constraint", type=_constraint, action="append", metavar="A[,A...]<=B",
        help="a factor for each entry, and the most that their products may sum to; repeatable",
    )  # fmt: skip
    add(
        "--integers", type=_numbers, action="extend", metavar="K[,K...]",
        help="the entries that are whole numbers, counted from 0",
    )  # fmt: skip
    add("--scenarios", type=Path, metavar="FILE", help="a fixed table, in place of any outer")


def minimize(options: Namespace) -> None:
    """Choose a decision, and print it with its risk."""
    # These import torch, which `torchnest --help` should not wait for.
    from torchnest.cli import _data, _outputs
    from torchnest.cli._simulators import imported, simulating

    _outputs.check(options)
    if len(options.head) > 1:
        raise ValueError("minimize takes one --head; drop the others")
    head = getattr(tn, options.head[0].kind)(*options.head[0].parameters)
    constraints: Any = options.constraint and tuple(zip(*options.constraint, strict=True))
    table, columns, messages = _data.read_table(options)
    with simulating(options, columns.get("ignored", [])) as shared:
        best = tn.minimize(
            imported(options.make), options.bounds, head, constraints=constraints,
            integers=options.integers, scenarios=table, seed=options.seed, **shared,
        )  # fmt: skip
    best = replace(best, warnings=(*messages, *best.warnings))
    if options.json:
        _outputs.print_json(best.to_dict(), best.warnings)
    else:
        print(best)
    if options.plot:
        _outputs.save_plot(options.plot, [partial(tn.plots.minimum, best)], options.unit)
    if options.report:
        settings = _outputs.report_settings(options, best.seed, columns)
        tn.report(options.report, best, unit=options.unit, settings=settings)


def _numbers(text: str, separator: str = ",") -> list[float]:
    try:
        return [float(each) for each in text.split(separator)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not numbers with {separator!r} between") from None


def _bounds(text: str) -> list[list[float]]:
    if any(pair.count(":") != 1 for pair in text.split(",")):
        raise ArgumentTypeError(f"{text!r} is not a list of ranges; write it as 0:1,5:20")
    return [_numbers(pair, ":") for pair in text.split(",")]


def _constraint(text: str) -> tuple[list[float], float]:
    factors, _, limit = text.partition("<=")
    if not limit or "," in limit:
        raise ArgumentTypeError(f"{text!r} is not a constraint; write it as '1,2<=10', in quotes")
    return _numbers(factors), _numbers(limit)[0]
