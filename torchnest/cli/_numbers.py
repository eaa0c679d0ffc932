"""Read numbers as spreadsheets write them, such as 1.234,5 or 12% or ($3.50)."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

UNCOMPUTED = float("nan")  # this very object stands for a formula with no stored value

_SPACES = " \u00a0\u202f\u2009'\u2019"
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u200b": None} | dict.fromkeys("$€£¥"))
_TIDY |= {code + 0xFEE0: chr(code) for code in b"0123456789+-.,%"}  # full-width forms
_MARK = re.compile("[.,\uff0e\uff0c]")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{thousands}{_SPACES}])\d{{3}}(?:(?P=by)\d{{3}})*"
    return re.compile(
        rf"(?P<sign>[+-]?)\s*(?P<whole>{grouped}|\d*)(?:[{decimal}](?P<part>\d*))?"
        r"(?P<power>[eE][+-]?\d+)?\s*(?P<percent>%?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_empty(cell: Any) -> bool:
    """Whether a cell is blank, or is the NaN that stands for that in Parquet and npz files."""
    if isinstance(cell, float):
        return math.isnan(cell) and cell is not UNCOMPUTED
    return cell is None or (isinstance(cell, str) and not cell.strip())


def number(cell: Any, decimal: str) -> float | None:
    """Return the cell's value with this decimal mark, or None if it is no finite number."""
    if isinstance(cell, int | float | Decimal):
        return float(cell) if math.isfinite(cell) else None
    if not isinstance(cell, str):
        return None
    text = cell.translate(_TIDY).strip()
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _PATTERNS[decimal].fullmatch(text)
    if not match or not (match["whole"] or match["part"]):
        return None
    whole = match["whole"].replace(match["by"] or " ", "")
    value = float(f"{match['sign']}{whole}.{match['part'] or 0}{match['power'] or ''}")
    if not math.isfinite(value):
        return None
    return value / 100 if match["percent"] else value


def looks_numeric(cell: Any) -> bool:
    return any(number(cell, decimal) is not None for decimal in _PATTERNS)


def decimal_mark(cells: Sequence[Any]) -> str | None:
    """Return the mark of the first cell that can be read in only one way, as 0.5 or 1.234,5 can."""
    for cell in cells:
        if isinstance(cell, str) and _MARK.search(cell):
            marks = [decimal for decimal in _PATTERNS if number(cell, decimal) is not None]
            if len(marks) == 1:
                return marks[0]
    return None
