"""The public names have examples, from which the reference is built, and keep their word."""

import inspect

import pytest

import torchnest as tn
from torchnest.sklearn import NestedRegressor

METHODS = "fit", "predict", "estimate", "validate", "forward", "run", "save", "load"


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public(member)
        else:
            yield pytest.param(member, id=f"{module.__name__}.{name}")


@pytest.mark.parametrize(
    "member",
    [*public(tn), NestedRegressor, *(getattr(tn.NestedEstimator, name) for name in METHODS)],
)
def test_a_public_name_has_an_example(member):
    assert ">>>" in (member.__doc__ or "")


def test_folds_may_be_written_as_a_float(data):
    scores = [tn.tuning.CrossValidation(*data, folds=k)(2.5, 1.0, 0.01) for k in (3, 3.0)]
    assert scores[0] == scores[1]


def test_a_report_claims_no_error_that_its_method_leaves_out(data, tmp_path):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard").fit(*data)
    tn.report(tmp_path / "page.html", estimator)
    text = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "allow for the sampling of scenarios alone" in text
    assert "simulating and fitting" not in text
