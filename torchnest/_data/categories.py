"""The text columns of a data frame, as one indicator for each of their levels."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Categories = dict[str, tuple[str, ...]]  # the levels of each text column

_LEAST_ROWS_PER_LEVEL = 2  # Chosen: with fewer on average, a column labels rows, and not kinds.
_LEVELS_NAMED = 10


@dataclass(frozen=True, eq=False)
class Frame:
    """Named columns, which are taken as a data frame is. ``text`` says which are categories."""

    columns: list[str]
    values: np.ndarray  # (n, columns), of objects if any column is text
    text: frozenset[str] = frozenset()

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return self.values.astype(dtype or self.values.dtype, copy=bool(copy))


def indicator_name(column: str, level: str) -> str:
    return f"{column}={level}"


def folded(text: str) -> str:
    """The text, less any differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def looks_like_an_id(labels: Sequence[str]) -> bool:
    return len(set(labels)) * _LEAST_ROWS_PER_LEVEL > len(labels)


def spelling_warnings(categories: Categories | None) -> Iterator[str]:
    """Levels are kept as they are written, since "AA" and "Aa" may be different ratings."""
    for column, levels in (categories or {}).items():
        seen: dict[str, str] = {}
        for level in levels:
            key = folded(level).rstrip(".")
            if (first := seen.setdefault(key, level)) != level:
                yield (
                    f"the column {column!r} has the levels {first!r} and {level!r}, which are "
                    "fitted apart; if they are one, spell them alike"
                )
                break


def by_column(shares: Mapping[str, float], categories: Categories | None) -> dict[str, float]:
    """The ``shares`` with those of each text column's indicators added up, largest first."""
    if not shares:
        return {}
    sums = dict(shares)
    for column, levels in (categories or {}).items():
        sums[column] = sum(sums.pop(indicator_name(column, level)) for level in levels)
    return dict(sorted(sums.items(), key=lambda pair: -pair[1]))


def encode(x: Any) -> tuple[Any, Categories | None]:
    """Scenarios to fit, with indicators in the place of any text; and the levels."""
    categories = {}
    for name, cells, is_declared in _object_columns(x):
        if not _is_text(name, cells, is_declared):
            continue
        labels = _labels(name, cells)
        if looks_like_an_id(labels):
            raise ValueError(
                f"the column {name!r} looks like an id: it has {len(set(labels)):,} different "
                f"values in {len(labels):,} rows, too many to be a category; leave it out of the "
                "inputs, or group its values"
            )
        categories[name] = tuple(sorted(set(labels)))
    if not categories:
        return x, None
    frame = _with_indicators(dict_of_columns(x), categories)
    if len(set(frame.columns)) < len(frame.columns):
        twice = next(name for name in frame.columns if frame.columns.count(name) > 1)
        raise ValueError(f"a column and a level of another are both named {twice!r}; rename one")
    return frame, categories


def encode_like(x: Any, categories: Categories | None, names: Sequence[str] | None) -> Any:
    """New scenarios, for a fit whose columns have these ``names``. Indicators stay as they are."""
    if not categories or not names:
        return x
    columns = dict_of_columns(x)
    if not columns or set(names) <= set(columns):
        return x
    indicators = {indicator_name(k, level): k for k in categories for level in categories[k]}
    wanted = list(dict.fromkeys(indicators.get(name, name) for name in names))
    if len(wanted) == len(columns) == 1 and not hasattr(x, "columns"):  # a series needs no name
        columns = dict(zip(wanted, columns.values(), strict=True))
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"x must have each fitted column once; missing or repeated: {missing}")
    return _with_indicators({name: columns[name] for name in wanted}, categories)


def dict_of_columns(x: Any) -> dict[str, np.ndarray]:
    """Those of a frame or a series, by name. Anything else has none."""
    columns = _columns(x)
    names = [name for name, _ in columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"x has several columns named {twice[0]!r}; rename one")
    return {name: np.asarray(column) for name, column in columns}


def _columns(x: Any) -> list[tuple[str, Any]]:
    if isinstance(x, Frame):
        return list(zip(x.columns, x.values.T, strict=True))
    if hasattr(x, "to_frame") and not hasattr(x, "columns"):
        x = x.to_frame()
    if hasattr(x, "iloc"):
        return [(str(name), x.iloc[:, k]) for k, name in enumerate(x.columns)]
    if hasattr(x, "get_columns"):  # of Polars
        return [(column.name, column) for column in x.get_columns()]
    return []


def _object_columns(x: Any) -> list[tuple[str, np.ndarray, bool]]:
    """Each column that may be text, and whether its type says that it is a category."""
    found = []
    for name, column in _columns(x):
        is_declared = str(column.dtype).lower().startswith(("categor", "enum"))
        is_declared |= isinstance(x, Frame) and name in x.text
        if (cells := np.asarray(column)).dtype.kind in "OU":
            found.append((name, cells, is_declared))
    return found


def _is_text(name: str, cells: np.ndarray, is_declared: bool) -> bool:
    """Numbers stay numbers, however they are stored, and a stray word among them is an error."""
    words = [
        row for row, cell in enumerate(cells) if isinstance(cell, str) and not _is_number(cell)
    ]
    if is_declared and any(map(_is_band, cells[:1])):
        return True
    if words and not is_declared and 2 * len(words) < len(cells) and any(map(_is_number, cells)):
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


def _is_band(cell: Any) -> bool:
    """Whether it is an interval, as ``pandas.cut`` makes."""
    return hasattr(cell, "left")


def _labels(name: str, cells: np.ndarray) -> list[str]:
    for row, cell in enumerate(cells):
        is_level = cell.strip() if isinstance(cell, str) else _is_number(cell) or _is_band(cell)
        if not is_level:
            raise ValueError(
                f"the column {name!r} has no level in row {row} (counting from 0); fill it in, "
                'perhaps with a level such as "unknown"'
            )
    return list(map(str, cells))


def _with_indicators(columns: dict[str, np.ndarray], categories: Categories) -> Frame:
    names: list[str] = []
    blocks = []
    for name, cells in columns.items():
        if (levels := categories.get(name)) is None:
            names.append(name)
            blocks.append(_numbers(name, cells))
            continue
        code = {level: k for k, level in enumerate(levels)}
        labels = _labels(name, cells)
        if unseen := [label for label in labels if label not in code]:
            raise _unseen(name, unseen, levels)
        names += [indicator_name(name, level) for level in levels]
        blocks.append(np.array([code[label] for label in labels])[:, None] == range(len(levels)))
    return Frame(names, np.column_stack(blocks).astype(float))


def _numbers(name: str, cells: np.ndarray) -> np.ndarray:
    try:
        if cells.dtype.kind in "cmM":
            raise TypeError("it holds complex numbers or dates")
        return cells.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"the column {name!r} must hold real numbers ({error}); repair it, or leave it out"
        ) from None


def _unseen(name: str, unseen: list[str], levels: tuple[str, ...]) -> ValueError:
    nearest = difflib.get_close_matches(unseen[0], levels, _LEVELS_NAMED, cutoff=0)
    known = ", ".join(map(repr, nearest)) + ", ..." * (len(levels) > _LEVELS_NAMED)
    return ValueError(
        f"the column {name!r} has the level {unseen[0]!r} in {unseen.count(unseen[0]):,} rows, "
        f"which the fit has not seen, so its loss is unknown; use one of {known}, or fit again "
        "with samples of it"
    )
