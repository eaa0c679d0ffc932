"""A progress bar that appears only for slow work, on a terminal or in a notebook."""

import sys
from collections.abc import Iterable
from typing import TypeVar

_T = TypeVar("_T")
_DELAY = 2.0


def progress(items: Iterable[_T], what: str, total: int | None = None) -> Iterable[_T]:
    from tqdm import tqdm

    # The text bar works in notebooks too, and needs no widgets.
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(items, what, total, leave=False, delay=_DELAY) if watched else items
