"""The names under which a trace records its scores."""

from __future__ import annotations

from collections.abc import Hashable

from torchnest._head import Head, Heads
from torchnest.heads import Expectation
from torchnest.result import Trial

PLAIN = "plain"  # the squared error, whatever the head


def score_names(heads: Heads, folds: int | None = None) -> dict[str, str]:
    """The name of each head's score. Heads with the same score share a name, and so a search."""
    first: dict[Hashable, str] = {}
    names = {}
    for name, head in heads.items():
        is_plain = not folds and head.score_transform is None
        names[name] = PLAIN if is_plain else first.setdefault(_identity(head), f"head {name}")
    return names


def _identity(head: Head) -> Hashable:
    """A key that heads share if they surely compute the same. Our own reprs show all arguments."""
    if type(head) is Expectation:
        return id(head.eta)
    return repr(head) if type(head).__module__ == Expectation.__module__ else head


def best(trials: list[Trial], score: str) -> Trial:
    """The trial with the lowest ``score``. The plain score breaks an indicator's many ties."""
    return min(trials, key=lambda trial: (trial.scores[score], trial.scores[PLAIN]))
