"""The command line and its help."""

import argparse
import csv
import math
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from torchnest import __version__
from torchnest.cli import _minimize


class _HeadKind(NamedTuple):
    cls: str
    argument: str  # as help shows it: none, ":NEEDED" or "[:OPTIONAL]"
    meaning: str


_HEADS = {
    "mean": _HeadKind("Mean", "", "E[Z]"),
    "quadratic": _HeadKind("Quadratic", "[:T]", "E[(Z - T)^2]"),
    "excess": _HeadKind("ExpectedExcess", ":T", "E[max(Z - T, 0)]"),
    "exceedance": _HeadKind("Exceedance", ":T", "P(Z >= T)"),
    "var": _HeadKind("VaR", ":LEVEL", "the LEVEL quantile, such as var:0.99"),
    "cvar": _HeadKind("CVaR", ":LEVEL", "the mean of the tail beyond it"),
}

_METHODS = ("auto", "krr", "regression", "standard")

# The outcomes of a PSA, and how the flags start that choose their columns and their sheet.
OUTCOMES = {"net_benefit": "--net-benefit", "effects": "--effect", "costs": "--cost"}

_HEAD_HELP = (
    "heads, of the loss Z = E[Y|X] (large is bad):\n"
    + "".join(f"  {name + kind.argument:18} {kind.meaning}\n" for name, kind in _HEADS.items())
    + "\nexamples:\n"
)

_ESTIMATE_EXAMPLES = """\
  torchnest estimate runs.csv --y y1,y2,y3 --head var:0.99 --head cvar:0.99
  torchnest estimate long.xlsx --id scenario --y loss --head exceedance:100
  torchnest estimate inputs.csv results.csv --y funds --profit --head var:0.995
  torchnest estimate runs.csv --part 'life=life*' --part 'motor=motor*' --head cvar:0.99
  torchnest estimate runs.csv --y loss --head var:0.99 --validate precise.csv --report fit.html
"""

_EVPPI_EXAMPLES = """\
examples:
  torchnest evppi parameters.csv --net-benefit benefits.csv
  torchnest evppi parameters.csv --effects e.csv --costs c.csv --wtp 20000,30000 --group risk,cost
  torchnest evppi psa.csv --effect-columns 'qaly*' --cost-columns 'cost*' --wtp 20000
"""

_RUN_EXAMPLES = """\
  torchnest run mymodel:Simulator --budget 10000 --head var:0.99
  torchnest run mymodel:Simulator --budget 1e6 --tolerance 0.02 --head var:0.99
  torchnest run mymodel:Simulator --budget 1e6 --head cvar:0.99 --workers 8 --checkpoint run1
  torchnest run model.py:loss --outer model.py:scenario --budget 2000 --head var:0.99
  torchnest run model.py:loss --scenarios rates.csv --budget 2000 --head var:0.99
"""


class HeadSpec(NamedTuple):
    """One ``--head``. The head itself is made later, since that imports torch."""

    text: str
    kind: str  # the name of the class
    parameters: tuple[float, ...]


class _Parser(argparse.ArgumentParser):
    """Raises its errors, so that they are printed as one line like all others."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _head(text: str) -> HeadSpec:
    name, colon, number = (part.strip().lower() for part in text.partition(":"))
    if kind := _HEADS.get(name):
        if not colon and not kind.argument.startswith(":"):
            return HeadSpec(text, kind.cls, ())
        with suppress(ValueError):
            if kind.argument and math.isfinite(value := float(number)):
                return HeadSpec(text, kind.cls, (value,))
    *others, last = (name + kind.argument for name, kind in _HEADS.items())
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a head; use {', '.join(others)} or {last}, such as var:0.99"
    )


def _columns(text: str) -> list[str]:
    names = [name for name in next(csv.reader([text], skipinitialspace=True), []) if name.strip()]
    if not names:
        raise argparse.ArgumentTypeError("name at least one column")
    return names


def _part(text: str) -> tuple[str, list[str]]:
    name, equals, columns = text.partition("=")
    if equals and name.strip():
        return name.strip(), _columns(columns)
    return text.strip("* _") or text, _columns(text)


def _numbers(text: str) -> list[float]:
    # As a list, 20,000 would be the numbers 20 and 0.
    if not re.search(r"\d,0\d", text):
        with suppress(ValueError):
            return [float(each) for each in text.split(",")]
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a list of numbers; write it as 20000,30000, with no thousands separator"
    )


def _count(text: str) -> int:
    with suppress(ValueError):
        if (value := float(text)) >= 1 and value.is_integer():
            return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")


# The settings that flags of one kind share.
_FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
_COLUMNS: dict[str, Any] = {"type": _columns, "action": "extend", "metavar": "COLUMNS"}
_NUMBERS: dict[str, Any] = {"type": _numbers, "action": "extend", "metavar": "N[,N...]"}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, with the subcommand as ``command`` and the words typed as ``argv``."""
    parser = _Parser(prog="torchnest", description="Risk measures of E[Y|X], with error bars.")
    parser.add_argument("--version", action="version", version=f"torchnest {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, examples: str = "") -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    estimate = command(
        "estimate", "estimate from samples in files", _HEAD_HELP + _ESTIMATE_EXAMPLES
    )
    _add_data_options(estimate)
    _add_estimator_options(estimate)

    run = command(
        "run", "simulate with your own simulator, and estimate", _HEAD_HELP + _RUN_EXAMPLES
    )
    _add_run_options(run)
    _add_estimator_options(run)

    minimize = command(
        "minimize", "choose the decision with the least risk", _HEAD_HELP + _minimize.EXAMPLES
    )
    _minimize.add_options(minimize)
    add = minimize.add_argument
    add("--head", type=_head, action="append", required=True, help="what to minimise")
    add("--budget", type=_count, required=True, metavar="N", help="inner samples to draw in all")
    add("--antithetic", action="store_true", help="the inner samples come in antithetic pairs")
    _add_file_options(minimize)
    _add_sampling_options(minimize)
    _add_result_options(minimize, "the risk around the best decision")

    evppi = command("evppi", "value information, from the draws of a PSA", _EVPPI_EXAMPLES)
    _add_decision_options(evppi)

    demo = command("demo", "estimate five risk measures of an option portfolio")
    demo.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    options, unknown = parser.parse_known_args(argv)
    if unknown:
        hint = "" if unknown[0].startswith("-") else "; join a flag's several columns with commas"
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    options.argv = list(sys.argv[1:] if argv is None else argv)
    return options


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "simulator",
        metavar="MODULE:NAME",
        help="a simulator, or a class or function that makes one; or, with --outer or "
        "--scenarios, a function of one scenario and a seed",
    )
    source = parser.add_mutually_exclusive_group().add_argument
    source("--outer", metavar="MODULE:NAME", help="a function of a NumPy generator: one scenario")
    source("--scenarios", type=Path, metavar="FILE", help="a fixed table, in place of any outer")
    _add_file_options(parser)
    add("--budget", type=_count, required=True, metavar="N", help="inner samples to draw in all")
    add(
        "--tolerance",
        type=float,
        metavar="SHARE",
        help="stop once every interval is within this share of its value, such as 0.02; "
        "--budget is then a cap",
    )
    add(
        "--wrt",
        action="extend",
        nargs="+",
        metavar="NAME",
        help="also give each head's derivative in these attributes of the simulator",
    )
    _add_sampling_options(parser)


def _add_sampling_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--inner", type=_count, metavar="M", help="inner samples a scenario (default: by a pilot)")
    add("--workers", type=_count, metavar="N", help="simulate in this many processes")
    add(
        "--block",
        type=_count,
        metavar="N",
        help="the most inner samples in one call of the simulator (default: a tenth of the "
        "budget, or fewer with --workers)",
    )
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished work here, to go on from")
    add(
        "--on-failure",
        choices=["raise", "skip"],
        default="raise",
        help="stop at a sample that fails (the default), or go on without it",
    )


def _add_data_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, TSV, xlsx, Parquet or npz, with column names")
    add("results", type=Path, nargs="?", metavar="RESULTS", help="a second file that holds --y")
    loss = parser.add_mutually_exclusive_group(required=True).add_argument
    loss("--y", **_COLUMNS, help="the inner samples, or their averages; as y1,y2 or as 'y*'")
    loss(
        "--part", type=_part, action="append", metavar="[NAME=]COLUMNS",
        help="or those of one part of the loss, whose contribution is wanted; repeatable",
    )  # fmt: skip
    add("--id", metavar="COLUMN", help="rows with the same id are inner samples of one scenario")
    add("--weight", metavar="COLUMN", help="each scenario's probability, on any scale")
    add("--stderr", metavar="COLUMN", help="the known standard error of each average in --y")
    add("--cluster", metavar="COLUMN", help="rows with one label there are not independent")
    add("--profit", action="store_true", help="y is a profit: apply the heads to the loss -y")
    add("--at", **_FILE, help="apply the heads over the scenarios in this file")
    add("--fitted", **_FILE, help="write the fitted loss of each scenario (of --at), as CSV")
    add(
        "--validate", type=Path, nargs="+", action="append", default=[], metavar="FILE",
        help="compare the fit with precise values: a file of scenarios, and any others that hold "
        "the values or their standard errors; repeatable",
    )  # fmt: skip
    add("--validate-y", **_COLUMNS, help="the precise values (default: --y)")
    add("--validate-stderr", metavar="COLUMN", help="their standard errors (default: --stderr)")
    _add_file_options(parser)


def _add_decision_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", **_FILE, nargs="?", help="the parameters or the whole PSA; the EVPI needs none")
    for name, flag in OUTCOMES.items():
        add(f"--{name.replace('_', '-')}", **_FILE, help="that of each decision, in this file")
        add(f"{flag}-sheet", dest=f"{name}_sheet", metavar="NAME", help="or in this sheet")
        add(f"{flag}-columns", dest=f"{name}_columns", **_COLUMNS, help="or in these columns")
    add("--wtp", **_NUMBERS, help="the willingness to pay, which effects and costs need")
    add("--id", metavar="COLUMN", help="the draw that each row belongs to, in every table")
    add("--decision", metavar="COLUMN", help="the decision of each row, in the long layout")
    add(
        "--group", type=_columns, action="append", metavar="COLUMNS",
        help="parameters that would be learnt together; repeatable (default: each one alone)",
    )  # fmt: skip
    add("--cluster", metavar="COLUMN", help="draws with one label there are not independent")
    add("--population", type=float, metavar="N", help="the people affected in each year")
    add("--horizon", type=int, default=1, metavar="YEARS", help="for how long (default: 1)")
    add("--discount", type=float, default=0.0, metavar="RATE", help="a year, such as 0.035")
    add("--study", metavar="MODULE:NAME", help="a function that simulates a study, for its EVSI")
    add("--sizes", **_NUMBERS, help="the sample sizes of that study")
    add("--study-cost", type=float, nargs=2, metavar=("FIXED", "EACH"), help="for its ENBS")
    _add_file_options(parser)
    _add_result_options(parser, "the values")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--x", **_COLUMNS, help="the inputs (default: all other numeric columns, but row numbers)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', where that is unclear")
    add("--encoding", metavar="NAME", help="of files not in Unicode (default: cp1252)")
    add("--sheet", metavar="NAME", help="a workbook's sheet; or write any file as BOOK.xlsx#SHEET")


def _add_estimator_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--head", type=_head, action="append", required=True, help="what to estimate; repeatable")
    add("--method", choices=_METHODS, default="auto", help="default: auto")
    add("--antithetic", action="store_true", help="the inner samples come in antithetic pairs")
    add("--save", type=Path, metavar="FILE", help="save the fit, with every sample in it")
    _add_result_options(parser, "the loss distribution and the fit")


def _add_result_options(parser: argparse.ArgumentParser, plotted: str) -> None:
    add = parser.add_argument
    add("--confidence", type=float, default=0.95, metavar="LEVEL", help="of the intervals (0.95)")
    add("--seed", type=int, metavar="N", help="default: a new one, which is printed")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--plot", type=Path, metavar="IMAGE", help=f"save a picture of {plotted}")
    add("--report", type=Path, metavar="FILE.html", help="save one page that says it all")
    add("--unit", default="", metavar="TEXT", help="of amounts in --plot and --report, such as EUR")
