"""What a command prints, and the files that it writes."""

from __future__ import annotations

import hashlib
import json
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchnest._runtime.display import printable
from torchnest._runtime.optional import optional

_TITLES = {
    "inputs": "inputs",
    "outputs": "inner samples",
    "decisions": "decisions",
    "ignored": "not used (row numbers, text or empty)",
}
_PANEL_INCHES = (5.5, 4)
_DPI = 150


def check(options: Namespace, outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Before the work, so that none of it is lost to a mistyped path or a missing extra."""
    used = [path.resolve() for path in inputs if path]
    for path in filter(None, [*outputs, options.plot, options.report]):
        if path.resolve() in used:
            raise ValueError(f"{path} is already an input or an output; choose another name")
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"cannot write {path}; name a file in a folder that exists and is writable"
            )
        used.append(path.resolve())
    if options.report and options.report.suffix.lower() not in ("", ".html", ".htm"):
        raise ValueError(f"--report {options.report} is a web page, so it must end in .html")
    if options.plot or options.report:
        canvas = optional("matplotlib.backend_bases", "plot").FigureCanvasBase
        if options.plot and options.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"--plot {options.plot} must end in .png, .svg, .pdf or the like")


def print_json(content: dict[str, Any], warnings: Iterable[str]) -> None:
    print(json.dumps(content, allow_nan=False))
    for message in warnings:
        print("torchnest: warning:", message, file=sys.stderr)


def print_columns(columns: dict[str, list[str]]) -> None:
    for title, names in _titled(columns).items():
        print(f"{title}: {names}")


def save_plot(path: Path, panels: list[Callable[..., Any]]) -> None:
    """Each of the ``panels`` draws on ``ax=``."""
    width, height = _PANEL_INCHES
    size = (width * len(panels), height)
    figure = optional("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax=ax)
    figure.savefig(path, dpi=_DPI)


def settings(
    options: Namespace, seed: int, columns: dict[str, list[str]], files: list[Path | None]
) -> dict[str, str]:
    """What a report needs so that the command can be repeated."""
    seeded = [] if options.seed is not None else ["--seed", str(seed)]
    found = {"command": shlex.join(["torchnest", *options.argv, *seeded])} | _titled(columns)
    for path in files:
        if path and path.is_file():  # a pipe cannot be read again
            with path.open("rb") as file:
                found[f"SHA-256 of {path}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _titled(columns: dict[str, list[str]]) -> dict[str, str]:
    return {_TITLES[k]: ", ".join(map(printable, names)) for k, names in columns.items() if names}
