"""An analysis on one HTML page, to hand in."""

from torchnest.reporting._sections import report

__all__ = ["report"]
