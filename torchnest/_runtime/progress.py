"""A progress bar that appears only for slow work, on a terminal or in a notebook."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

_T = TypeVar("_T")
_DELAY = 2.0  # seconds
_REMARK_SHARE = 0.05  # Cost: of the time, the most that goes on the remark beside a bar.

_IS_INSIDE_BAR = ContextVar("bar", default=False)


class Bar:
    """A count of work, which a tqdm bar shows if there is one."""

    def __init__(self, shown: Any = None) -> None:
        self._shown = shown
        self._next_remark = time.monotonic() + _DELAY

    def advance(self, count: int, was_stored: bool = False) -> None:
        """Count finished work. Work that ``was_stored`` took no time, so the rate ignores it."""
        if self._shown is not None:
            self._shown.initial += count * was_stored
            self._shown.update(count)

    def remark(self, make: Callable[[], str]) -> None:
        """Show a new text beside the bar, if it is time for one."""
        started = time.monotonic()
        if self._shown is not None and started >= self._next_remark:
            self._shown.set_postfix_str(make())
            self._next_remark = started + max((time.monotonic() - started) / _REMARK_SHARE, _DELAY)


@contextmanager
def bar(what: str, total: int) -> Iterator[Bar]:
    """Show a bar for ``total`` units of work, unless another bar is already showing."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if _IS_INSIDE_BAR.get() or not is_watched:
        yield Bar()
        return
    from tqdm import tqdm  # the text bar works in notebooks too, and needs no widgets

    token = _IS_INSIDE_BAR.set(True)
    # Workers finish in waves, so the time left is from the mean rate, and no update is passed over.
    rate = {"smoothing": 0, "mininterval": 0, "miniters": 1}
    try:
        with tqdm(desc=what, total=total, leave=False, delay=_DELAY, **rate) as shown:
            yield Bar(shown)
    finally:
        _IS_INSIDE_BAR.reset(token)


def progress(items: Sequence[_T], what: str) -> Iterator[_T]:
    """Iterate over ``items`` under a bar."""
    with bar(what, len(items)) as shown:
        for item in items:
            yield item
            shown.advance(1)
