"""Turn the text columns of a data frame into indicators: one column of 0 and 1 for each level."""

from __future__ import annotations

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Categories = dict[str, tuple[str, ...]]  # the levels of each text column
_Columns = list[tuple[str, Any]]  # each column's name and cells; a name may come twice

# Chosen: a column with fewer rows to a level, on average, names its rows and is no category.
_LEAST_ROWS_PER_LEVEL = 2
_LEVELS_NAMED = 10  # the most that an error message lists


@dataclass(frozen=True, eq=False)
class Frame:
    """The least that passes for a data frame, so that pandas need not be installed.

    Attributes:
        columns: The names of the columns.
        values: The cells, ``(n, columns)``. They are objects if any column is text.
    """

    columns: list[str]
    values: np.ndarray

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self.values.astype(dtype or self.values.dtype, copy=bool(copy))

    def __getitem__(self, names: list[str]) -> Frame:
        return Frame(names, self.values[:, [self.columns.index(name) for name in names]])


def as_frame(x: Any) -> Any:
    """Return a pyarrow table or a NumPy array with named fields as a Frame, and all else as it is.

    The ``columns`` of every other frame are its names, but those of a pyarrow table are its data.
    """
    if hasattr(x, "column_names") and hasattr(x, "columns"):
        columns = list(zip(x.column_names, map(np.asarray, x.columns), strict=True))
    elif isinstance(x, np.ndarray) and x.dtype.names:
        columns = [(name, x[name]) for name in x.dtype.names]
    else:
        return x
    cells = [c.astype(object) if c.dtype.kind in "OU" else _numbers(k, c) for k, c in columns]
    return Frame([name for name, _ in columns], np.column_stack(cells))


def indicator_name(column: str, level: str) -> str:
    return f"{column}={level}"


def folded(text: str) -> str:
    """Return the text in a form that ignores letter case, spacing and Unicode normal form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def looks_like_an_id(labels: Sequence[str]) -> bool:
    return len(set(labels)) * _LEAST_ROWS_PER_LEVEL > len(labels)


def spelling_warnings(categories: Categories | None) -> Iterator[str]:
    """Warn of levels that are spelt almost alike. They stay apart, as "AA" and "Aa" may differ."""
    for column, levels in (categories or {}).items():
        seen: dict[str, str] = {}
        for level in levels:
            if (first := seen.setdefault(folded(level).rstrip("."), level)) != level:
                yield (
                    f"the column {column!r} has the levels {first!r} and {level!r}, which are "
                    "fitted apart; if they are one, spell them alike"
                )
                break


def by_column(shares: Mapping[str, float], categories: Categories | None) -> dict[str, float]:
    """Add up the ``shares`` of each text column's indicators, and put the largest first."""
    if not shares:
        return {}
    sums = dict(shares)
    for column, levels in (categories or {}).items():
        sums[column] = sum(sums.pop(indicator_name(column, level)) for level in levels)
    return dict(sorted(sums.items(), key=lambda pair: -pair[1]))


def encode(x: Any) -> tuple[Any, Categories | None]:
    """Return the scenarios to fit, with indicators in place of any text, and the text's levels."""
    x = as_frame(x)
    columns = _columns(x)
    categories = {name: _levels(name, cells) for name, cells in columns if _is_text(name, cells)}
    if not categories:
        return x, None
    frame = _with_indicators(columns, categories)
    for names in ([name for name, _ in columns], frame.columns):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"x has several columns or levels named {twice[0]!r}; rename one")
    return frame, categories


def encode_like(x: Any, categories: Categories | None, names: Sequence[str] | None) -> Any:
    """Give new scenarios the columns of a fit, whose ``names`` include those of its indicators.

    Scenarios that have no column names, or that already have those, keep their columns.
    """
    x = as_frame(x)
    columns = _columns(x)
    given = [name for name, _ in columns]
    if not categories or not names or not columns or set(names) <= set(given):
        return x
    sources = {indicator_name(k, level): k for k in categories for level in categories[k]}
    wanted = list(dict.fromkeys(sources.get(name, name) for name in names))
    if len(wanted) == len(given) == 1 and not hasattr(x, "columns"):  # a series needs no name
        given = wanted
    return _with_indicators([(k, columns[position(k, given)][1]) for k in wanted], categories)


def position(name: str, given: Sequence[str]) -> int:
    """Find a fitted column among the ``given`` names of new scenarios."""
    if given.count(name) != 1:
        raise ValueError(
            f"x must have each fitted column once, but {name!r} is missing or repeated"
        )
    return given.index(name)


def _columns(x: Any) -> _Columns:
    """Return the columns of a frame or a series. Anything else has none."""
    if isinstance(x, Frame):
        return list(zip(x.columns, x.values.T, strict=True))
    if hasattr(x, "to_frame") and not hasattr(x, "columns"):
        x = x.to_frame()
    if hasattr(x, "iloc"):  # pandas
        return [(str(name), cells) for name, cells in x.items()]
    if hasattr(x, "get_columns"):  # Polars
        return [(cells.name, cells) for cells in x.get_columns()]
    return []


def _is_text(name: str, column: Any) -> bool:
    """Whether a column is a category. Numbers stay numbers, even if they are stored as text."""
    cells = np.asarray(column)
    if cells.dtype.kind not in "OU":
        return False
    words = [k for k, cell in enumerate(cells) if isinstance(cell, str) and not _is_number(cell)]
    if str(column.dtype).lower().startswith(("categor", "enum")):
        return bool(words) or any(map(_is_interval, cells[:1]))
    if words and 2 * len(words) < len(cells) and any(map(_is_number, cells)):
        raise TypeError(
            f"the column {name!r} must hold real numbers or text, but has {cells[words[0]]!r} "
            f"among its numbers, in row {words[0]} (counting from 0); repair that, or give the "
            "column a categorical type"
        )
    return bool(words)


def _is_number(cell: Any) -> bool:
    try:
        return np.isfinite(float(cell))
    except (TypeError, ValueError):
        return False


def _is_interval(cell: Any) -> bool:
    """Whether the cell is one of the intervals that ``pandas.cut`` makes."""
    return hasattr(cell, "left")


def _labels(name: str, column: Any) -> list[str]:
    """Return each row's level, and refuse a missing one."""
    cells = np.asarray(column)
    for row, cell in enumerate(cells):
        is_level = cell.strip() if isinstance(cell, str) else _is_number(cell) or _is_interval(cell)
        if not is_level:
            raise ValueError(
                f"the column {name!r} has no level in row {row} (counting from 0); fill it in, "
                'perhaps with a level such as "unknown"'
            )
    return list(map(str, cells))


def _levels(name: str, column: Any) -> tuple[str, ...]:
    labels = _labels(name, column)
    if looks_like_an_id(labels):
        raise ValueError(
            f"the column {name!r} looks like an id: it has {len(set(labels)):,} different "
            f"values in {len(labels):,} rows, too many to be a category; leave it out of the "
            f"inputs, group its values, or convert them if text such as {labels[0]!r} is a number"
        )
    return tuple(sorted(set(labels)))


def _with_indicators(columns: _Columns, categories: Categories) -> Frame:
    names: list[str] = []
    blocks = []
    for name, cells in columns:
        if levels := categories.get(name):
            names += [indicator_name(name, level) for level in levels]
            blocks.append(_indicators(name, _labels(name, cells), levels))
        else:
            names.append(name)
            blocks.append(_numbers(name, np.asarray(cells)))
    return Frame(names, np.column_stack(blocks).astype(float))


def _indicators(name: str, labels: list[str], levels: tuple[str, ...]) -> np.ndarray:
    """Return ``(n, levels)`` booleans, and refuse a label that is none of the fit's levels."""
    code = {level: k for k, level in enumerate(levels)}
    if unseen := [label for label in labels if label not in code]:
        nearest = difflib.get_close_matches(unseen[0], levels, _LEVELS_NAMED, cutoff=0)
        known = ", ".join(map(repr, nearest)) + ", ..." * (len(levels) > _LEVELS_NAMED)
        raise ValueError(
            f"the column {name!r} has the level {unseen[0]!r} in {unseen.count(unseen[0]):,} rows, "
            f"which the fit has not seen, so its loss is unknown; use one of {known}, or fit again "
            "with samples of it"
        )
    return np.array([code[label] for label in labels])[:, None] == range(len(levels))


def _numbers(name: str, cells: np.ndarray) -> np.ndarray:
    try:
        if cells.dtype.kind in "cmM":
            raise TypeError("it holds complex numbers or dates")
        return cells.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"the column {name!r} must hold real numbers ({error}); repair it, or leave it out"
        ) from None
