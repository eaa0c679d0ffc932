"""The feasible set, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest

from torchnest.decisions.feasible import FeasibleSet


def test_the_nearest_point_of_a_simplex_shifts_all_positive_entries_alike():
    simplex = FeasibleSet([(0, 1)] * 3, ([[1, 1, 1], [-1, -1, -1]], [1, -1]), None)
    nearest = simplex.nearest(np.array([[0.9, 0.5, 0.1], [0.1, 0.2, 0.1]]))
    assert nearest == pytest.approx(np.array([[0.7, 0.3, 0], [0.3, 0.4, 0.3]]), abs=1e-12)


def test_spread_decisions_are_all_the_whole_numbers_that_are_allowed():
    feasible = FeasibleSet([(0.5, 4.5), (0, 9), (2, 2)], ([[3, 5, 1]], [19]), [0, 1])
    grid = itertools.product(range(1, 5), range(10))
    allowed = {(a, b, 2) for a, b in grid if 3 * a + 5 * b + 2 <= 19}
    assert set(map(tuple, feasible.spread(128, np.random.default_rng(0)).tolist())) == allowed


def test_an_equality_holds_among_whole_and_other_numbers():
    equality = [[0.3, 0.7, 1], [-0.3, -0.7, -1]], [2, -2]
    feasible = FeasibleSet([(0, 9), (0, 9), (0, 0.15)], equality, [0, 1])
    decisions = feasible.spread(8, np.random.default_rng(0))
    assert set(map(tuple, decisions.round(12).tolist())) == {(2, 2, 0), (4, 1, 0.1)}


def test_a_small_corner_of_the_bounds_is_filled_inside_and_never_left():
    feasible = FeasibleSet([(0, 100)] * 10, ([[1] * 10], 1), None)
    sums = feasible.spread(64, np.random.default_rng(0)).sum(1)
    assert sums.max() <= 1
    assert sums.min() < 0.7
