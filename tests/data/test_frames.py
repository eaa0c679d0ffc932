"""Every kind of table with named columns is read as a pandas frame is."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import torchnest as tn

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"a": rng.normal(size=60), "b": np.arange(60) % 7, "regime": ["calm", "wild"] * 30}
)
Y = 2 * X.a - X.b + 5 * (X.regime == "wild")
KINDS = {
    "table": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "records": lambda frame: frame.to_records(index=False),
}


def linear():
    return tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1), seed=0)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_columns_keep_their_names(kind):
    estimator = linear().fit(kind(X.astype({"regime": "category"})), kind(Y.to_frame("y")))
    assert estimator.samples.names == ("a", "b", "regime=calm", "regime=wild")
    np.testing.assert_allclose(estimator.predict(kind(X[["regime", "b", "a"]])), Y, atol=1e-4)
    estimator = linear().fit(kind(X[["a", "b"]]), X.a - X.b)
    np.testing.assert_allclose(estimator.predict(kind(X[["b", "a"]])), X.a - X.b, atol=1e-4)
    with pytest.raises(ValueError, match=r"row 0, column 'a'"):
        linear().fit(kind(X.assign(a=X.a.shift())), Y)
    with pytest.raises(TypeError, match="'b' must hold real numbers"):
        linear().fit(kind(X.assign(b=pd.Timestamp("2026-01-01"))), Y)


@pytest.mark.parametrize(
    "kind",
    [
        lambda frame, name: frame[[name]],
        lambda frame, name: frame[name].convert_dtypes(),
        lambda frame, name: pa.Table.from_pandas(frame)[name],
        lambda frame, name: pa.Table.from_pandas(frame[[name]]),
    ],
    ids=["frame", "nullable series", "arrow column", "arrow table"],
)
def test_standard_errors_and_clusters(kind):
    def fit(frame):
        return linear().fit(X, Y, stderr=kind(frame, "se"), clusters=kind(frame, "path")).samples

    given = pd.DataFrame({"se": np.arange(60) / 8, "path": list("uvwxyz") * 10})
    samples = fit(given)
    assert samples.stderr.tolist() == given.se.tolist()
    assert samples.clusters.tolist() == list(range(6)) * 10
    with pytest.raises(ValueError, match="stderr has NaN or infinity in row 0"):
        fit(given.assign(se=given.se.shift()))
    with pytest.raises(ValueError, match="clusters has no label in row 0"):
        fit(given.assign(path=given.path.shift()))
