"""A change that is not meant to move a value, an error or a prediction does not."""

import json

import pinned
import pytest

# Rounding differs between machines: in near-singular solves, and in the portfolio's float32.
# Training a control amplifies it.
TOLERANCES = {name: 1e-3 for name in pinned.CASES if name.endswith(", run")} | {"auto, run": 0.03}


@pytest.mark.parametrize("name", pinned.CASES)
def test_the_numbers_have_not_moved(name):
    expected = json.loads(pinned.PATH.read_text())[name]
    tolerance = TOLERANCES.get(name, 1e-5)
    assert pinned.CASES[name]() == pytest.approx(expected, rel=tolerance, abs=1e-5)
