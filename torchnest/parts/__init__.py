"""Share a head out among the parts of a loss, such as an insurer's lines of business.

The loss is the sum of its parts, Z = Σ_k Z_k, and their contributions add up to the head of Z.
Read ``contributions.py`` first.
"""

from torchnest.parts.contributions import with_contributions

__all__ = ["with_contributions"]
