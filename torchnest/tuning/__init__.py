"""For tuning scripts: the cross-validation score, its search space and a BoTorch search."""

from torchnest.result import Trial
from torchnest.tuning._exact import CrossValidation
from torchnest.tuning._search import search
from torchnest.tuning._space import Integer, Linear, SearchSpace

__all__ = ["CrossValidation", "Integer", "Linear", "SearchSpace", "Trial", "search"]
