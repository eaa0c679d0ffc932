"""A change that is not meant to move a value, an error or a prediction does not."""

import json

import pinned
import pytest


@pytest.mark.parametrize("name", pinned.CASES)
def test_the_numbers_have_not_moved(name):
    expected = json.loads(pinned.PATH.read_text())[name]
    # Rounding differs between machines: in the portfolio's float32, and in near-singular solves.
    tolerance = 1e-3 if name.endswith(", run") else 1e-5
    assert pinned.CASES[name]() == pytest.approx(expected, rel=tolerance, abs=1e-5)
