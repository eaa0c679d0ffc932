"""Figures and tables, as text, as HTML and as JSON."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]  # the first names the columns

_FIXED_POINT = (1e-7, 1e12)  # the standard errors whose values are shown without an exponent


def rounded(value: float, stderr: float) -> str:
    """Write a value to the second significant digit of its standard error."""
    if not _FIXED_POINT[0] < stderr < _FIXED_POINT[1]:
        return f"{value:.6g}"
    return f"{value:.{max(0, 1 - math.floor(math.log10(stderr)))}f}"


def estimate_cells(value: float, stderr: float, interval: tuple[float, float]) -> list[str]:
    low, high = (rounded(end, stderr) for end in interval)
    return [rounded(value, stderr), rounded(stderr, stderr), f"[{low}, {high}]"]


def estimate_titles(confidence: float) -> list[str]:
    return ["value", "stderr", f"{100 * confidence:g}% interval"]


def printable(name: str) -> str:
    """Escape any control characters in a user's name, so that a terminal does not obey them."""
    return name if name.isprintable() else repr(name)


def as_text(rows: Rows, footer: Iterable[str] = ()) -> str:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in rows
    ]
    return "\n".join([*lines, *footer])


def as_html(rows: Rows, footer: Iterable[str] = ()) -> str:
    tags = ["th", *["td"] * (len(rows) - 1)]
    cells = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, rows, strict=True)
    )
    table = "".join(f"<tr>{row}</tr>" for row in cells)
    remarks = "<br>".join(map(html.escape, footer))
    return f"<table>{table}</table>" + (f"<p>{remarks}</p>" if remarks else "")


def as_json(value: Any) -> Any:
    """Convert a value to what strict JSON can hold: lists for tuples, and text for an infinity."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
