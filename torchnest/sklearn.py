"""A scikit-learn regressor over the same fit. Needs the extra ``sklearn``."""

from typing import Any, Self

import numpy as np

from torchnest._runtime.optional import optional
from torchnest.estimator import NestedEstimator
from torchnest.heads import Mean

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    optional("sklearn", "sklearn")
    raise

__all__ = ["NestedRegressor"]


class NestedRegressor(RegressorMixin, BaseEstimator):
    """Predicts E[Y | X = x] from ``X``, ``(n, d)``, and inner averages ``y``, ``(n,)``.

    Args:
        method: As for ``NestedEstimator``.
        heads: As for ``NestedEstimator``. By default, the mean.
        random_state: A seed, a NumPy ``RandomState`` or None.

    Attributes:
        estimator_: The fitted ``NestedEstimator``, whose ``estimate`` gives the heads.

    Examples:
        >>> X = np.linspace(0, 1, 50)[:, None]
        >>> NestedRegressor(random_state=0).fit(X, 2 * X[:, 0]).predict([[0.5]]).round(3)
        array([1.])
    """

    def __init__(
        self, *, method: Any = "auto", heads: Any = None, random_state: Any = None
    ) -> None:
        self.method = method
        self.heads = heads
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Tune and fit.

        Args:
            X: The scenarios, ``(n, d)``.
            y: Their inner averages, ``(n,)``.
        """
        array, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        estimator = NestedEstimator(self.heads or {"mean": Mean()}, method=self.method, seed=seed)
        self.estimator_ = estimator.fit(X if hasattr(X, "columns") else array, y)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted E[Y | X = x], ``(k,)``.

        Args:
            X: Scenarios, ``(k, d)``.
        """
        check_is_fitted(self)
        return self.estimator_.predict(validate_data(self, X, reset=False)).cpu().numpy()
