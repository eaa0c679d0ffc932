"""The reference is built from the docstrings, so each public name needs an example in its own."""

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
