"""Figures and tables, as text, as HTML and as JSON."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

Rows = Sequence[Sequence[str]]  # the first names the columns

_FIXED_POINT = (1e-7, 1e15)  # the sizes that are written without an exponent
_ROUNDING = 1e-13  # a few hundred rounding errors of float64, as a share of a value


def number(value: float, digits: int = 3) -> str:
    """Write a value to so many significant digits, with separators and its whole part in full.

    >>> number(4842170.2), number(-0.012345), number(2.0)
    ('4,842,170', '-0.0123', '2')
    """
    if not _FIXED_POINT[0] < abs(value) < _FIXED_POINT[1]:
        return f"{value:z.{digits}g}"
    text = f"{value:,.{_decimals(abs(value), digits)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def rounded(value: float, stderr: float) -> str:
    """Write a value likewise, with the decimals that show two digits of its standard error.

    >>> rounded(4842170.2, 36000), rounded(2.0, 0.036)
    ('4,842,170', '2.000')
    """
    if not _FIXED_POINT[0] < stderr < _FIXED_POINT[1]:
        return number(value, 6)
    return f"{value:z,.{_decimals(stderr, 2)}f}"


def _decimals(size: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(size)))


def in_stderrs(change: float, stderr: float) -> str:
    """Say how far an estimate moves, as in "2.4 standard errors higher"."""
    direction = "higher" if change > 0 else "lower"
    size = f"{number(abs(change) / stderr, 2)} standard errors " if stderr else ""
    return size + direction if change else "unchanged"


def estimate_cells(value: float, stderr: float, interval: tuple[float, float]) -> list[str]:
    """An estimate's value, error and interval. An error that is only rounding is shown as 0.

    >>> estimate_cells(400.0, 5e-14, (400.0 - 1e-13, 400.0 + 1e-13))
    ['400', '0', '[400, 400]']
    """
    stderr = 0.0 if stderr < _ROUNDING * abs(value) else stderr
    scale = stderr or interval[1] - interval[0]  # an error of 0 may still have an interval
    low, high = (rounded(end, scale) for end in interval)
    return [rounded(value, scale), rounded(stderr, scale), f"[{low}, {high}]"]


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
    if hasattr(value, "tolist"):  # a tensor
        value = value.tolist()
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
