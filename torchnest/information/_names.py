"""Match the columns of the costs to those of the effects, by the names of their decisions."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Sequence
from os.path import commonprefix

from torchnest._data.categories import folded

_WORD = re.compile(r"[^\W\d_]+|\d+")


def match_decisions(effects: Sequence[str], costs: Sequence[str]) -> tuple[list[int], list[str]]:
    """Return the position among the ``costs`` of each of the ``effects``, and any warning.

    A decision whose name has no match takes the costs in its own position, with a warning. That is
    refused if the names speak against it: if those costs belong to another decision, or if the
    costs in another position have a more similar name.
    """
    matched: dict[int, int] = {}
    for own, theirs in zip(_spellings(effects), _spellings(costs), strict=True):
        for k, name in enumerate(own):
            is_unique = own.count(name) == theirs.count(name) == 1
            if is_unique and k not in matched and theirs.index(name) not in matched.values():
                matched[k] = theirs.index(name)

    unmatched = [k for k in range(len(effects)) if k not in matched]
    free = [name for k, name in enumerate(theirs) if k not in matched.values()]
    for k in unmatched:
        nearest = difflib.get_close_matches(own[k], free, n=1)
        if k in matched.values() or nearest not in ([], [theirs[k]]):
            raise ValueError(
                f"cannot tell which costs belong to the effects {effects[k]!r}: the effects are "
                f"{list(effects)} and the costs are {list(costs)}; name each decision alike in both"
            )
    order = [matched.get(k, k) for k in range(len(effects))]
    if not unmatched:
        return order, []
    pairs = ", ".join(f"{effects[k]!r} with {costs[k]!r}" for k in unmatched)
    return order, [
        f"some effects and costs have different names, and were paired by position: {pairs}; "
        "check that, and name each decision alike in both"
    ]


def _spellings(names: Sequence[str]) -> Iterator[list[str]]:
    """Yield a table's names in ever looser forms. Each leaves more out than the one before."""
    yield list(names)
    yield _without_shared_ends([folded(name) for name in names])
    # R writes "Usual care" as "Usual.care", and a word such as "cost" may stand anywhere.
    words = [_WORD.findall(folded(name)) for name in names]
    yield _without_shared_ends(["".join(each) for each in words])
    shared = set(words[0]).intersection(*words)
    yield ["".join(word for word in each if word not in shared) for each in words]


def _without_shared_ends(names: list[str]) -> list[str]:
    """Return the names less what they all start and end with, such as "cost_" in "cost_new"."""
    for _ in ("start", "end"):
        shared = len(commonprefix(names))  # noqa: RUF071 (these are no paths)
        names = [name[shared:][::-1] for name in names]  # reversed, so that the other end is next
    return names
