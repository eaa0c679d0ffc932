"""Tools for your own tuning scripts.

``search`` minimises any function over a ``SearchSpace``, by Bayesian optimisation.
``CrossValidation`` is one such function: the score by which the published estimator is tuned.
"""

from torchnest.result import Trial
from torchnest.tuning._exact import CrossValidation
from torchnest.tuning._search import search
from torchnest.tuning._space import Integer, Linear, SearchSpace

__all__ = ["CrossValidation", "Integer", "Linear", "SearchSpace", "Trial", "search"]
