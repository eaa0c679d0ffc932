"""What a command prints, and the files that it writes."""

from __future__ import annotations

import csv
import hashlib
import io
import json
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchnest._runtime.display import printable
from torchnest._runtime.optional import optional
from torchnest.cli._data import ScenarioFile
from torchnest.cli._formats import file_and_sheet

if TYPE_CHECKING:
    from torchnest import NestedEstimator, Result

Columns = dict[str, list[str]]  # the names of a file's columns, by the use that was made of them

_OUTPUTS = ("fitted", "save", "plot", "report")  # the options that name a file to write
_TITLES = {
    "inputs": "inputs",
    "outputs": "inner samples",
    "decisions": "decisions",
    "ignored": "not used (row numbers, text or empty)",
}
_PANEL_INCHES = (5.5, 4)
_DPI = 150


def _inputs(options: Namespace) -> list[Path]:
    """Return every path on the command line that is not an output."""
    values = [value for name, value in vars(options).items() if name not in _OUTPUTS]
    values += chain(*getattr(options, "validate", []))
    return [file_and_sheet(value)[0] for value in values if isinstance(value, Path)]


def check(options: Namespace) -> None:
    """Check the outputs first, so that no work is lost to a mistyped path or a missing extra."""
    used = [path.resolve() for path in _inputs(options)]
    for path in filter(None, map(vars(options).get, _OUTPUTS)):
        if path.resolve() in used:
            raise ValueError(f"{path} is already an input or an output; choose another name")
        # A file is replaced by a new one in its folder, which is where any symbolic link leads.
        folder = path.resolve().parent
        needed = [path, folder] if path.is_file() else [path if path.exists() else folder]
        if path.is_dir() or not all(os.access(each, os.W_OK) for each in needed):
            raise ValueError(
                f"cannot write {path}; name a file that is not write-protected, in a folder that "
                "exists and is writable"
            )
        used.append(path.resolve())
    if options.report and options.report.suffix.lower() not in ("", ".html", ".htm"):
        raise ValueError(f"--report {options.report} is a web page, so it must end in .html")
    if options.plot or options.report:
        canvas = optional("matplotlib.backend_bases", "plot").FigureCanvasBase
        if options.plot and options.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"--plot {options.plot} must end in .png, .svg, .pdf or the like")


def print_warning(message: object, *_: Any) -> None:
    """Print one line on standard error. It can stand in for ``warnings.showwarning``."""
    print("torchnest: warning:", message, file=sys.stderr)


def print_json(content: dict[str, Any], warnings: Iterable[str]) -> None:
    print(json.dumps(content, allow_nan=False))
    for message in warnings:
        print_warning(message)


def print_columns(columns: Columns) -> None:
    for title, names in _titled(columns).items():
        print(f"{title}: {names}")


def save_fitted(options: Namespace, scenarios: ScenarioFile, fitted: list[float]) -> None:
    """Write the CSV of ``--fitted``: each scenario's id or number, its inputs and its loss."""
    from torchnest._runtime.files import atomic  # which imports torch

    ids = scenarios.ids or range(1, len(fitted) + 1)
    header = [options.id if scenarios.ids else "row", *scenarios.x.columns, "fitted"]
    rows = ([k, *x, z] for k, x, z in zip(ids, scenarios.x.values.tolist(), fitted, strict=True))
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in chain([header], rows))
    with atomic(options.fitted) as file:
        # A byte-order mark tells Excel that names outside ASCII are in UTF-8.
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _inert(cell: Any) -> Any:
    """Mark text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def save_estimator(path: Path, estimator: NestedEstimator, result: Result) -> None:
    """Save the fit. That of a run keeps the ``result`` as printed, with any warnings of files."""
    from torchnest.storage.formats import pack_state  # which imports torch

    if estimator.result and estimator.result.diagnostics != result.diagnostics:
        estimator.set_extra_state(pack_state(replace(estimator.internal_fit(), result=result)))
    estimator.save(path)


def save_plot(path: Path, panels: list[Callable[..., Any]], unit: str = "") -> None:
    """Save the ``panels`` side by side. Each is a plot that still takes ``unit=`` and ``ax=``."""
    from torchnest._runtime.files import atomic  # which imports torch

    width, height = _PANEL_INCHES
    size = (width * len(panels), height)
    figure = optional("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(unit=unit, ax=ax)
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=_DPI)


def report_settings(options: Namespace, seed: int, columns: Columns) -> dict[str, str]:
    """Return what the reader of a report needs in order to repeat the command."""
    seeded = [] if options.seed is not None else ["--seed", str(seed)]
    settings = {"command": shlex.join(["torchnest", *options.argv, *seeded])} | _titled(columns)
    for path in filter(Path.is_file, _inputs(options)):  # a pipe cannot be read again
        with path.open("rb") as file:
            settings[f"SHA-256 of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return settings


def _titled(columns: Columns) -> dict[str, str]:
    return {_TITLES[k]: ", ".join(map(printable, names)) for k, names in columns.items() if names}
