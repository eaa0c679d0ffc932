"""The public names have examples, from which the reference is built, and keep their word."""

import inspect

import pytest

import torchnest as tn
from torchnest.sklearn import NestedRegressor

METHODS = "fit", "predict", "proxy", "estimate", "validate", "forward", "run", "save", "load"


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
