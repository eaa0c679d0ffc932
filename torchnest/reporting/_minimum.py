"""What the report of a ``Minimum`` says."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from torchnest.decisions.minimum import Minimum, in_words
from torchnest.reporting._page import render


def minimum_page(best: Minimum) -> tuple[Callable[..., str], dict[str, Any]]:
    """A function from a title and settings to the page, and the settings that repeat the search."""
    rounds = [["inner samples", "best decision", "risk by the search's fit"]]
    for spent, decision, value in best.history:
        rounds.append([f"{spent:,}", in_words(decision), f"{value:.4g}"])
    own = {"measure": best.head, "confidence": best.result.confidence}
    return partial(render, "minimum.html", best=best, rounds=rounds), own | best.settings
