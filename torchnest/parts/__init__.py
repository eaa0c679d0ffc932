"""What each part of a loss Z = Σ_k Z_k contributes to a head. Read ``contributions.py`` first."""

from torchnest.parts.contributions import with_contributions

__all__ = ["with_contributions"]
