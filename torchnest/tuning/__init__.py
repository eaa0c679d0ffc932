"""For tuning scripts: the cross-validation score, its search space and a BoTorch search."""

from torchnest.result import Trial
from torchnest.tuning._exact import CrossValidation
from torchnest.tuning._search import SearchSpace, search

__all__ = ["CrossValidation", "SearchSpace", "Trial", "search"]
