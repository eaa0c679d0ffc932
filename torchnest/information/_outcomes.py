"""The outcomes of a probabilistic sensitivity analysis (PSA), as checked net benefits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnest._checks import real
from torchnest._data.inputs import as_matrix, column_names
from torchnest.auto.constants import LEAST_ROWS
from torchnest.information._names import match_decisions

_CHANCE = 1e-3  # Chosen: the chance that rows which do not correspond seem to do so.
_MANY_DRAWS = 20  # Chosen: so many different draws do not all repeat alike by chance.


class Outcomes(NamedTuple):
    """The net benefits of the decisions.

    Attributes:
        prices: Each willingness to pay, or one None if net benefits were given.
        benefit: The net benefits, ``(prices, n, decisions)``.
        names: Those of the decisions, or else the numbers of their columns.
        warnings: Any warnings about their columns.
    """

    prices: Sequence[float | None]
    benefit: Tensor
    names: tuple[str, ...]
    warnings: list[str]


def as_outcomes(
    x: Tensor | None, net_benefit: Any, effects: Any = None, costs: Any = None, wtp: Any = None
) -> Outcomes:
    """Check a user's outcomes. They must have a row for each of any parameters' draws ``x``."""
    given = [each is not None for each in (net_benefit, effects, costs, wtp)]
    if given not in ([True, False, False, False], [False, True, True, True]):
        raise TypeError("give either net_benefit, or all of effects, costs and wtp")
    name, table = ("effects", effects) if net_benefit is None else ("net_benefit", net_benefit)
    gains = _of_decisions(name, table, x)
    names = column_names(table) or tuple(map(str, range(gains.shape[1])))
    warnings = list(_numbering_warnings(gains, names))
    if net_benefit is not None:
        return Outcomes([None], gains[None], names, warnings)

    prices = [real("wtp", each) for each in np.ravel(wtp).tolist()]
    if not prices or min(prices) < 0:
        raise ValueError(f"wtp must be one or more numbers, and none negative; got {wtp!r}")
    losses = _of_decisions("costs", costs, gains)
    cost_names = column_names(costs)
    if gains.shape != losses.shape:
        listed = f": {list(names)} and {list(cost_names)}" if cost_names else ""
        raise ValueError(
            f"effects has {gains.shape[1]} decisions but costs has {losses.shape[1]}{listed}; "
            "give one column of both for each decision, and no other columns"
        )
    if torch.equal(gains, losses):
        raise ValueError("effects and costs are the same table; give each only its own columns")
    if cost_names and column_names(effects):
        order, of_names = match_decisions(names, cost_names)
        losses = losses[:, order]
        warnings += of_names
    benefit = gains.new_tensor(prices)[:, None, None] * gains - losses
    return Outcomes(prices, benefit, names, warnings)


def _of_decisions(name: str, table: Any, draws: Tensor | None) -> Tensor:
    """A checked table with a column for each decision, and the rows and device of any ``draws``."""
    matrix = as_matrix(name, table, None if draws is None else draws.device).detach()
    n = len(matrix if draws is None else draws)
    if matrix.shape[1] < 2 or len(matrix) != n:
        raise ValueError(
            f"{name} must have shape ({n}, decisions), a row for each draw and at least two "
            f"decisions; got {tuple(matrix.shape)}; beside increments, give the comparator zeros"
        )
    if n < LEAST_ROWS:
        raise ValueError(f"at least {LEAST_ROWS} draws are needed, got {n}; give more rows")
    return matrix


def _numbering_warnings(table: Tensor, names: Sequence[str]) -> Iterator[str]:
    """Warn of a column that holds consecutive numbers, and each of them equally often."""
    for name, column in zip(names, table.T, strict=True):
        values, counts = np.unique(column.cpu().numpy(), return_counts=True)
        if len(values) >= LEAST_ROWS and (np.diff(values) == 1).all() and not np.ptp(counts):
            yield (
                f"the column {name!r} seems to number the draws, but was taken for a decision, "
                "which changes every value; leave it out, and give each draw one row"
            )


def in_order_of(first: Any, other: Any) -> Any:
    """Return ``other`` with its rows in the order of ``first``, if both label the same draws.

    Only pandas indexes of one name count, such as "iteration". An index that has no name may be
    left over from a shuffle, and then says nothing about the draws.
    """
    if not (hasattr(first, "iloc") and hasattr(other, "iloc")):
        return other
    index = first.index
    is_named = None not in index.names and index.names == other.index.names
    if not is_named or not (index.is_unique and other.index.is_unique):
        return other
    if len(missing := index.difference(other.index).union(other.index.difference(index))):
        raise ValueError(
            f"the {index.name or 'row'} {missing[0]} is in one table but not in another; check "
            "that all come from one run, or call reset_index(drop=True) to match rows by position"
        )
    return other.loc[index]


def repeat_warnings(x: Tensor) -> Iterator[str]:
    """Warn if each draw of the parameters is repeated, as it is in a table of patients."""
    _, counts = np.unique(x.cpu().numpy(), axis=0, return_counts=True)
    if len(counts) >= _MANY_DRAWS and counts.min() == counts.max() > 1:
        yield (
            f"each draw of the parameters comes {counts[0]} times, and what differs between "
            "those rows counts as something that could be learnt, which overstates the EVPI; "
            "average each draw's rows first"
        )


def are_unrelated(x: Tensor, benefit: Tensor) -> bool:
    """Whether no parameter moves any net benefit, as when they come from different runs.

    Between independent columns, √n times a rank correlation is standard normal. The largest is
    tested, with Bonferroni's allowance for their number.
    """
    outcomes = benefit.mean(0)
    differences = outcomes - outcomes.mean(1, keepdim=True)
    scores = _rank_scores(x).T @ _rank_scores(torch.cat([outcomes, differences], 1))
    limit = -NormalDist().inv_cdf(_CHANCE / 2 / scores.size)
    return np.abs(scores).max() / np.sqrt(len(x)) < limit


def _rank_scores(table: Tensor) -> np.ndarray:
    """Each column's ranks, and their distances from the middle, with mean 0 and variance 1.

    The distances show an effect that is U-shaped, or that changes only the spread.
    """
    from scipy.stats import rankdata  # which is slow to import

    ranks = rankdata(table.cpu().numpy(), axis=0)
    scores = np.hstack([ranks, np.abs(ranks - ranks.mean(0))])
    return (scores - scores.mean(0)) / np.where(scores.std(0) > 0, scores.std(0), 1)
