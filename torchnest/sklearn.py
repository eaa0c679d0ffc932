"""The estimator's fit as a scikit-learn regressor. This module needs the extra ``sklearn``."""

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
    """A scikit-learn regressor that predicts the mean loss of a scenario, E[Y | X = x].

    Use it to put the fit of a ``NestedEstimator`` in a pipeline, or to cross-validate it.

    Args:
        method: How the samples are fitted, as in ``NestedEstimator``.
        heads: The risk measures to estimate, by name. By default there is only the mean.
        random_state: A seed, a NumPy ``RandomState`` or None.

    Attributes:
        estimator_: The fitted ``NestedEstimator``, whose ``estimate`` gives the risk measures.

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
        """Tune the method, fit it to the samples, and return this regressor.

        Args:
            X: The scenarios, ``(n, d)``. A data frame's text columns are categories.
            y: The average of each scenario's inner samples, ``(n,)``.
        """
        is_frame = hasattr(X, "columns")  # whose text columns are categories
        dtype = None if is_frame else "numeric"
        array, y = validate_data(self, X, y, dtype=dtype, y_numeric=True, ensure_min_samples=2)
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        estimator = NestedEstimator(self.heads or {"mean": Mean()}, method=self.method, seed=seed)
        self.estimator_ = estimator.fit(X if is_frame else array, y)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted mean loss of each scenario, ``(k,)``.

        Args:
            X: The scenarios, ``(k, d)``.
        """
        check_is_fitted(self)
        has_text = hasattr(X, "columns") and self.estimator_.internal_fit().given.categories
        X = validate_data(self, X, reset=False, skip_check_array=bool(has_text))
        return self.estimator_.predict(X).cpu().numpy()
