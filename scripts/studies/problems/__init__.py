"""Simulators and data whose answers are known.

base        what a problem is, and what the other modules share
literature  the problems of published papers
published   the errors that those papers report
truth       how the true values in ``literature`` were computed
everyday    ten simulators, written as their owners would write them
toys        small problems that are each awkward in one way
misleading  problems on which a fit or a control can be confidently wrong
targeted    problems that are each made for a few heuristics
generated   problems that are drawn at random from a seed
books       losses that are a sum of parts
slopes      baskets whose slopes are right or wrong
decisions   decision models, for the value of information
sensitivities  risks whose derivatives are known, and the four hedges
optimization  simulators that take a decision, for ``minimize``
timing      data and simulators of a chosen size or cost

A ``Case`` of the harness names its problem by one of the functions that are imported here.
"""

from studies.problems.base import HEADS, Problem, exact_values, five_heads
from studies.problems.everyday import everyday_simulator
from studies.problems.literature import (
    barrier_calls,
    life_fund,
    matern_function,
    newsvendor,
    portfolio,
    portfolio_by_both_scores,
)
from studies.problems.toys import TOYS, Toy, toy

__all__ = [
    "HEADS",
    "TOYS",
    "Problem",
    "Toy",
    "barrier_calls",
    "everyday_simulator",
    "exact_values",
    "five_heads",
    "life_fund",
    "matern_function",
    "newsvendor",
    "portfolio",
    "portfolio_by_both_scores",
    "toy",
]
