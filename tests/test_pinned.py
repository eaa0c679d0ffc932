"""A change that is not meant to move a value, an error or a prediction does not."""

import json

import pinned
import pytest

EXPECTED = json.loads(pinned.PATH.read_text())
LEARNT = "auto, learnt control"


@pytest.mark.parametrize("name", [name for name in pinned.CASES if name != LEARNT])
def test_the_numbers_have_not_moved(name):
    # Rounding differs between machines: in near-singular solves, and in the portfolio's float32.
    tolerance = 1e-3 if name.endswith(", run") else 1e-5
    assert pinned.CASES[name]() == pytest.approx(EXPECTED[name], rel=tolerance, abs=1e-5)


def test_a_run_with_a_learnt_control_has_not_moved():
    """Training amplifies rounding: other instructions move a value by 0.02 standard errors."""
    numbers, expected = pinned.CASES[LEARNT](), EXPECTED[LEARNT]
    for head in pinned.HEADS:
        value, stderr = f"{head} value", f"{head} stderr"
        assert numbers[value] == pytest.approx(expected[value], abs=0.1 * expected[stderr])
        assert numbers[stderr] == pytest.approx(expected[stderr], rel=0.03)
