"""From the draws of a probabilistic sensitivity analysis (PSA) to a table."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress, takewhile
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torchnest._checks import DataWarning, integer, real
from torchnest._data.categories import indicator_name
from torchnest._data.clusters import clusters_of
from torchnest._data.inputs import as_matrix, column_names, label_warnings
from torchnest._runtime import seeding
from torchnest._runtime.global_rng import seeded_globals
from torchnest._runtime.progress import progress
from torchnest.auto.constants import LEAST_ROWS
from torchnest.information._decisions import Decisions
from torchnest.information._table import Information, InformationTable
from torchnest.result import Estimate
from torchnest.samples import Samples, scenarios_alone

Study = Callable[[Any, int, np.random.Generator], Any]

_LABELS_NAMED = 6
_MANY_DRAWS = 20  # Chosen: so many different draws do not all repeat alike by chance.


def value_of_information(
    parameters: Any,
    net_benefit: Any = None,
    *,
    effects: Any = None,
    costs: Any = None,
    wtp: Any = None,
    groups: Iterable[Any] | None = None,
    study: Study | None = None,
    sizes: Iterable[int] | None = None,
    clusters: Any = None,
    seed: int | None = None,
    confidence: float = 0.95,
) -> InformationTable:
    """What it is worth to learn X before a decision: E[max_k E[NB_k | X]] − max_k E[NB_k].

    X is everything for the EVPI, some parameters for an EVPPI, and a study's data for an EVSI.

    Args:
        parameters: The draws of the model's parameters, ``(n, d)``.
        net_benefit: Each decision's net benefit in the same draws, ``(n, decisions)``.
        effects: Each decision's effects, ``(n, decisions)``, in place of ``net_benefit``. It
            needs ``costs`` and ``wtp``, and then NB = wtp · effects − costs.
        costs: Each decision's costs, ``(n, decisions)``. Named columns are matched to those of
            ``effects`` where they can be.
        wtp: One willingness to pay, or several.
        groups: Those whose EVPPI is wanted. Each is a column's name or number, or a list of
            them. By default, each parameter alone; or none, if there is a ``study``.
        study: ``study(parameters, size, rng)`` simulates a study of that size for every draw,
            with a NumPy generator, and returns its summary statistics, ``(n, s)`` or ``(n,)``.
        sizes: The sample sizes whose EVSI is wanted.
        clusters: A label for each draw, ``(n,)``. Draws with one label are not independent.
            Without it, those that share a resampled value of a parameter count as a cluster.
        seed: Fixes the result. None draws a new one.
        confidence: Of the intervals.

    Returns:
        The EVPI, each group's EVPPI and each size's EVSI, at every willingness to pay.

    Examples:
        >>> p = np.random.default_rng(0).normal([1, 0], [1, 2], (5000, 2))
        >>> net_benefit = np.column_stack([np.zeros(5000), p[:, 0] - p[:, 1]])
        >>> table = value_of_information(p, net_benefit, seed=0)
        >>> [(row.label, round(row.value, 1)) for row in table]
        [('EVPI', 0.5), ('EVPPI of 0', 0.1), ('EVPPI of 1', 0.4)]
    """
    is_series = getattr(parameters, "name", None) and hasattr(parameters, "to_frame")
    table = parameters.to_frame() if is_series else parameters
    samples = scenarios_alone(table)
    prices, benefit = _benefit(samples.x, net_benefit, effects, costs, wtp)
    decisions = Decisions(benefit, seed, confidence)
    overall = clusters_of(samples.x, clusters)
    inputs = _inputs(samples, column_names(table))
    if groups is None:
        groups = list(inputs) if study is None else ()

    # A question has a measure, a group, a size, and the samples of what would be known.
    questions: list[tuple[str, tuple[str, ...], int | None, Samples | None]]
    questions = [("EVPI", (), None, None)]
    for group in _groups(list(inputs), groups):
        columns = [k for name in group for k in inputs[name]]
        # A fit can learn the noise of draws that share its own inputs, so those come first.
        own = overall if overall is None else clusters_of(samples.x, clusters, columns)
        known = replace(samples, x=samples.x[:, columns], clusters=own)
        questions.append(("EVPPI", group, None, known))
    for n, summaries in _studies(parameters, samples.x, study, sizes, decisions.seed).items():
        questions.append(("EVSI", (), n, replace(samples, x=summaries, clusters=overall)))

    rows: list[Information] = []
    unproven: dict[str, list[str]] = {}
    for measure, group, size, given in progress(questions, "valuing"):
        answers = decisions.perfect(overall) if given is None else decisions.partial(given)
        for price, (estimate, is_proven) in zip(prices, answers, strict=True):
            figures = estimate.value, estimate.stderr, estimate.interval
            rows.append(Information(measure, group, size, price, *figures))
            if not is_proven:
                unproven.setdefault(measure, []).append(_subject(rows[-1], len(prices) > 1))

    by_draw = {"net_benefit": net_benefit, "effects": effects, "costs": costs, "clusters": clusters}
    of_labels = [*label_warnings(parameters, **by_draw)] or label_warnings(effects, costs=costs)
    outcomes = effects if net_benefit is None else net_benefit
    messages = _warn(of_labels, samples.x, outcomes, decisions, unproven)
    names = column_names(outcomes) or tuple(map(str, range(benefit.shape[2])))
    n = len(samples.x)
    return InformationTable(tuple(rows), n, decisions.confidence, decisions.seed, messages, names)


def evppi(
    x: Any, net_benefit: Any, *, seed: int | None = None, confidence: float = 0.95
) -> Estimate:
    """The expected value of partial perfect information, E[max_k E[NB_k | X]] − max_k E[NB_k].

    It is one row of ``value_of_information``.

    Args:
        x: Draws of the parameters that could be learnt, ``(n, d)`` or ``(n,)``.
        net_benefit: Each decision's net benefit, ``(n, decisions)``, from the same draws of all
            the parameters.
        seed: Fixes the result. None draws a new one.
        confidence: Of the interval.

    Returns:
        The value for each person, in the units of net benefit.

    Examples:
        >>> import torch
        >>> x, noise = torch.randn(2, 4000, generator=torch.Generator().manual_seed(0))
        >>> net_benefit = torch.stack([torch.zeros(4000), x + noise], 1)
        >>> round(evppi(x, net_benefit, seed=0).value, 1)  # E[max(X, 0)] = 0.399
        0.4
    """
    samples = scenarios_alone(x)
    benefit = _of_decisions("net_benefit", net_benefit, samples.x)
    decisions = Decisions(benefit[None], seed, confidence)
    samples = replace(samples, clusters=clusters_of(samples.x, None))
    ((estimate, is_proven),) = decisions.partial(samples)
    unproven = {} if is_proven else {"EVPPI": ["x"]}
    _warn(label_warnings(x, net_benefit=net_benefit), samples.x, net_benefit, decisions, unproven)
    return estimate


def _benefit(
    x: Tensor, net_benefit: Any, effects: Any, costs: Any, wtp: Any
) -> tuple[Sequence[float | None], Tensor]:
    """Each willingness to pay, and its net benefits."""
    given = [each is not None for each in (effects, costs, wtp)]
    if net_benefit is not None and not any(given):
        return [None], _of_decisions("net_benefit", net_benefit, x)[None]
    if net_benefit is not None or not all(given):
        raise TypeError("give either net_benefit, or all of effects, costs and wtp")
    prices = [real("wtp", each) for each in np.ravel(wtp).tolist()]
    if not prices or min(prices) < 0:
        raise ValueError(f"wtp must be one or more numbers, and none negative; got {wtp!r}")
    effect_names = _decision_names(effects)
    cost_names = _decision_names(costs)
    effects = _of_decisions("effects", effects, x)
    costs = _of_decisions("costs", costs, x)
    if effect_names and sorted(set(effect_names)) == sorted(cost_names):  # perhaps in another order
        costs = costs[:, [cost_names.index(name) for name in effect_names]]
    if effects.shape != costs.shape:
        raise ValueError(
            f"effects has {effects.shape[1]} decisions but costs has {costs.shape[1]}; "
            "give both for each, in the same order"
        )
    return prices, x.new_tensor(prices)[:, None, None] * effects - costs


def _decision_names(table: Any) -> list[str]:
    """The columns' names, less what they all start and end with, as "cost_" in "cost_new"."""
    names = list(column_names(table) or ())
    for _ in ("start", "end"):
        letters = zip(*names, strict=False)
        shared = len(list(takewhile(lambda each: len(set(each)) == 1, letters)))
        names = [name[shared:][::-1] for name in names]  # reversed, so that the other end is next
    return [name.casefold() for name in names]


def _of_decisions(name: str, table: Any, x: Tensor) -> Tensor:
    """A checked table with a row for each draw of ``x``, and a column for each decision."""
    matrix = as_matrix(name, table, x.device).detach()
    if matrix.shape[1] < 2 or len(matrix) != len(x):
        raise ValueError(
            f"{name} must have shape ({len(x)}, decisions), a row for each draw and at least two "
            f"decisions; got {tuple(matrix.shape)}; beside increments, give the comparator zeros"
        )
    if len(x) < LEAST_ROWS:
        raise ValueError(f"at least {LEAST_ROWS} draws are needed, got {len(x)}; give more rows")
    return matrix


def _inputs(samples: Samples, names: tuple[str, ...] | None) -> dict[str, list[int]]:
    """The columns of ``samples.x`` that hold each parameter."""
    categories = samples.categories or {}
    columns = samples.names or tuple(map(str, range(samples.x.shape[1])))
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise ValueError(f"several parameters are named {twice[0]!r}; rename one")
    inputs = {}
    for name in names or categories or columns:
        own = [indicator_name(name, level) for level in categories.get(name, ())] or [name]
        inputs[name] = list(map(columns.index, own))
    return inputs


def _groups(names: list[str], groups: Iterable[Any]) -> list[tuple[str, ...]]:
    """The names of the parameters in each of a user's ``groups``."""
    if isinstance(groups, Mapping):
        raise TypeError("groups must be a list, and has no names; pass list(groups.values())")

    def find(asked: Any) -> str:
        if str(asked) in names:
            return str(asked)
        if isinstance(asked, Integral) and 0 <= int(asked) < len(names):
            return names[int(asked)]
        raise ValueError(f"groups has {asked!r}, which is no parameter; choose from {names}")

    chosen = [tuple(dict.fromkeys(map(find, _listed(group)))) for group in _listed(groups)]
    if () in chosen:
        raise ValueError("one of the groups is empty; name at least one parameter in each")
    return chosen


def _listed(one_or_many: Any) -> list[Any]:
    is_many = isinstance(one_or_many, Iterable) and not isinstance(one_or_many, str)
    return list(one_or_many) if is_many else [one_or_many]


def _studies(
    parameters: Any, x: Tensor, study: Study | None, sizes: Iterable[int] | None, seed: int
) -> dict[int, Tensor]:
    """The summaries of each size. All sizes share their random numbers, which smooths the curve."""
    if study is None and sizes is None:
        return {}
    if not callable(study) or sizes is None or not (sizes := _listed(sizes)):
        raise TypeError("an EVSI needs both study(parameters, size, rng) and sizes, as [50, 100]")
    seed = seeding.derive(seed, "study")
    summaries = {}
    for size in (integer("each of sizes", each) for each in sizes):
        own = parameters.clone() if isinstance(parameters, Tensor) else copy.deepcopy(parameters)
        with seeded_globals(seed):
            returned = study(own, size, np.random.default_rng(seed))
        summaries[size] = as_matrix("the result of study", returned, x.device).detach()
        if len(summaries[size]) != len(x):
            raise ValueError(
                f"study must return a row of summary statistics for each of the {len(x):,} draws, "
                f"got shape {tuple(summaries[size].shape)}; use np.column_stack to join several"
            )
    return summaries


def _subject(row: Information, is_grid: bool) -> str:
    """What a warning calls a row. Its willingness to pay is named if there are several."""
    what = row.label.partition(" of ")[2]
    what = f"({what})" if len(row.group) > 1 else what
    return f"{what} at a wtp of {row.wtp:,.10g}".strip() if is_grid else what


def _warn(
    known: Iterable[str], x: Tensor, outcomes: Any, fits: Decisions, unproven: dict[str, list[str]]
) -> tuple[str, ...]:
    """Raise every warning of an analysis at its caller's line, and return their messages.

    Args:
        known: The messages that were found already.
        x: The draws of the parameters.
        outcomes: The user's net benefits or effects.
        fits: The decisions, which hold the warnings of their fits.
        unproven: For each measure, the subjects whose values cannot be told from 0.
    """
    messages = [*known, *_draw_warnings(x, outcomes), *fits.warnings]
    for measure, subjects in unproven.items():
        named = "; ".join(subjects[:_LABELS_NAMED])
        if rest := subjects[_LABELS_NAMED:]:
            named += f"; and {len(rest)} more"
        messages.append(
            f"hardly any draw changes the decision {named}".strip()
            + ", so the EVPI rests on too few for its interval to hold; use more draws"
            if measure == "EVPI"
            else f"the {measure} cannot be told from 0 for {named}: decisions made on the fit gain "
            "no more than chance would, so the value may be all noise; use more draws"
        )
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)
    return tuple(messages)


def _draw_warnings(x: Tensor, outcomes: Any) -> Iterator[str]:
    """Messages if each draw of ``x`` is repeated, or if a column of outcomes numbers the draws."""
    _, counts = np.unique(x.cpu().numpy(), axis=0, return_counts=True)
    if len(counts) >= _MANY_DRAWS and counts.min() == counts.max() > 1:
        yield (
            f"each draw of the parameters comes {counts[0]} times, and what differs between "
            "those rows counts as something that could be learnt, which overstates the EVPI; "
            "average each draw's rows first"
        )
    counts_up = (as_matrix("the outcomes", outcomes).diff(dim=0) == 1).all(0)
    for name in compress(column_names(outcomes) or range(len(counts_up)), counts_up):
        yield (
            f"the column {name!r} seems to number the draws, but was taken for a decision, "
            "which changes every value; leave it out"
        )
