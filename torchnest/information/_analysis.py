"""From the draws of a probabilistic sensitivity analysis (PSA) to a table."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torchnest._checks import DataWarning, integer
from torchnest._data.categories import indicator_name
from torchnest._data.clusters import clusters_of
from torchnest._data.inputs import as_matrix, column_names, label_warnings
from torchnest._runtime import seeding
from torchnest._runtime.global_rng import seeded_globals
from torchnest._runtime.progress import progress
from torchnest.information._decisions import Decisions
from torchnest.information._outcomes import are_unrelated, as_outcomes, in_order_of, repeat_warnings
from torchnest.information._population import discounted_population, for_population, study_costs
from torchnest.information._table import Information, InformationTable
from torchnest.result import Estimate
from torchnest.samples import Samples, scenarios_alone

Study = Callable[[Any, int, np.random.Generator], Any]

_LABELS_NAMED = 6


def value_of_information(
    parameters: Any = None,
    net_benefit: Any = None,
    *,
    effects: Any = None,
    costs: Any = None,
    wtp: Any = None,
    groups: Iterable[Any] | None = None,
    study: Study | None = None,
    sizes: Iterable[int] | None = None,
    population: float | None = None,
    horizon: int = 1,
    discount: float = 0.0,
    study_cost: tuple[float, float] | Callable[[int], float] | None = None,
    clusters: Any = None,
    seed: int | None = None,
    confidence: float = 0.95,
) -> InformationTable:
    """What it is worth to learn X before a decision: E[max_k E[NB_k | X]] − max_k E[NB_k].

    X is everything for the EVPI, some parameters for an EVPPI, and a study's data for an EVSI.

    Args:
        parameters: The draws of the model's parameters, ``(n, d)``. The EVPI needs none.
        net_benefit: Each decision's net benefit in the same draws, ``(n, decisions)``.
        effects: Each decision's effects, ``(n, decisions)``, in place of ``net_benefit``. It
            needs ``costs`` and ``wtp``, and then NB = wtp · effects − costs.
        costs: Each decision's costs, ``(n, decisions)``. Named columns are matched to those of
            ``effects`` by the names of their decisions.
        wtp: One willingness to pay, or several.
        groups: Those whose EVPPI is wanted. Each is a column's name or number, or a list of
            them. By default, each parameter alone; or none, if there is a ``study``.
        study: ``study(parameters, size, rng)`` simulates a study of that size for every draw,
            with a NumPy generator, and returns its summary statistics, ``(n, s)`` or ``(n,)``.
        sizes: The sample sizes whose EVSI is wanted.
        population: The number of people whom the decision affects in each year of the horizon.
            Each row then also has its ``population_value``.
        horizon: The number of years for which the information will be of use.
        discount: The yearly discount rate, such as 0.035. The first year is not discounted.
        study_cost: A study's fixed cost and its cost for each participant, or a function that
            gives the cost of a size. Each EVSI then also has its ``enbs``.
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
    first = next((each for each in (parameters, effects) if each is not None), net_benefit)
    by_draw = {"net_benefit": net_benefit, "effects": effects, "costs": costs, "clusters": clusters}
    by_draw = {name: in_order_of(first, table) for name, table in by_draw.items()}
    net_benefit, effects, costs, clusters = by_draw.values()
    messages = [*label_warnings(first, **by_draw)] or [*label_warnings(effects, costs=costs)]

    samples, inputs = _parameters(parameters)
    outcomes = as_outcomes(samples.x if samples else None, net_benefit, effects, costs, wtp)
    messages += outcomes.warnings
    if column_names(parameters) and set(inputs) <= set(outcomes.names):
        messages.append(
            "every parameter is also among the decisions; give the outcomes only their own "
            "columns, and for the EVPI alone leave the parameters out"
        )
    sizes = _sizes(study, sizes)
    people = discounted_population(population, horizon, discount)
    cost_of = study_costs(study_cost, sizes, people)
    decisions = Decisions(outcomes.benefit, seed, confidence)
    overall = clusters_of(samples.x if samples else outcomes.benefit[0], clusters)
    if groups is None:
        groups = list(inputs) if study is None else ()

    # A question has a measure, a group, a size, and the samples of what would be known.
    questions: list[tuple[str, tuple[str, ...], int | None, Samples | None]]
    questions = [("EVPI", (), None, None)]
    if samples:
        for group in _groups(list(inputs), groups):
            columns = [k for name in group for k in inputs[name]]
            # A fit can learn the noise of draws that share its own inputs, so those come first.
            own = overall if overall is None else clusters_of(samples.x, clusters, columns)
            known = replace(samples, x=samples.x[:, columns], clusters=own)
            questions.append(("EVPPI", group, None, known))
        for n in sizes:
            summaries = _summaries(study, parameters, n, samples.x, decisions.seed)
            questions.append(("EVSI", (), n, replace(samples, x=summaries, clusters=overall)))
    elif _listed(groups) or sizes:
        raise TypeError("an EVPPI or an EVSI needs the draws of the parameters; add those")

    rows: list[Information] = []
    unproven: dict[str, list[str]] = {}
    prices = outcomes.prices
    for measure, group, size, given in progress(questions, "valuing"):
        answers = decisions.perfect(overall) if given is None else decisions.partial(given)
        for price, (estimate, is_proven) in zip(prices, answers, strict=True):
            figures = estimate.value, estimate.stderr, estimate.interval
            rows.append(Information(measure, group, size, price, *figures))
            if not is_proven:
                unproven.setdefault(measure, []).append(_subject(rows[-1], len(prices) > 1))

    if people:
        rows = [for_population(row, people, cost_of) for row in rows]
    raised = _warn(messages, samples, outcomes.benefit, decisions, unproven)
    draws = outcomes.benefit.shape[1]
    names = outcomes.names
    best = tuple(names[k] for k in outcomes.benefit.mean(1).argmax(1).tolist())
    return InformationTable(
        tuple(rows), draws, decisions.confidence, decisions.seed, raised, names, people, best
    )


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
    net_benefit = in_order_of(x, net_benefit)
    outcomes = as_outcomes(samples.x, net_benefit)
    decisions = Decisions(outcomes.benefit, seed, confidence)
    samples = replace(samples, clusters=clusters_of(samples.x, None))
    ((estimate, is_proven),) = decisions.partial(samples)
    unproven = {} if is_proven else {"EVPPI": ["x"]}
    messages = [*label_warnings(x, net_benefit=net_benefit), *outcomes.warnings]
    _warn(messages, samples, outcomes.benefit, decisions, unproven)
    return estimate


def _parameters(parameters: Any) -> tuple[Samples | None, dict[str, list[int]]]:
    """The checked draws of any parameters, and the columns of their ``x`` that hold each one."""
    if parameters is None:
        return None, {}
    is_series = getattr(parameters, "name", None) and hasattr(parameters, "to_frame")
    table = parameters.to_frame() if is_series else parameters
    samples = scenarios_alone(table)
    categories = samples.categories or {}
    columns = samples.names or tuple(map(str, range(samples.x.shape[1])))
    if twice := [name for name in columns if columns.count(name) > 1]:
        raise ValueError(f"several parameters are named {twice[0]!r}; rename one")
    inputs = {}
    for name in column_names(table) or categories or columns:
        own = [indicator_name(name, level) for level in categories.get(name, ())] or [name]
        inputs[name] = list(map(columns.index, own))
    return samples, inputs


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


def _sizes(study: Any, sizes: Iterable[int] | None) -> list[int]:
    """The checked sizes of any study, each once."""
    if study is None and sizes is None:
        return []
    if not callable(study) or sizes is None or not (sizes := _listed(sizes)):
        raise TypeError("an EVSI needs both study(parameters, size, rng) and sizes, as [50, 100]")
    return list(dict.fromkeys(integer("each of sizes", each) for each in sizes))


def _summaries(study: Any, parameters: Any, size: int, x: Tensor, seed: int) -> Tensor:
    """Simulate a study for each draw. All sizes share their random numbers, for a smooth curve."""
    seed = seeding.derive(seed, "study")
    own = parameters.clone() if isinstance(parameters, Tensor) else copy.deepcopy(parameters)
    with seeded_globals(seed):
        returned = study(own, size, np.random.default_rng(seed))
    summaries = as_matrix("the result of study", returned, x.device).detach()
    if len(summaries) != len(x):
        raise ValueError(
            f"study must return a row of summary statistics for each of the {len(x):,} draws, "
            f"got shape {tuple(summaries.shape)}; use np.column_stack to join several"
        )
    return summaries


def _subject(row: Information, is_grid: bool) -> str:
    """What a warning calls a row. Its willingness to pay is named if there are several."""
    what = row.label.partition(" of ")[2]
    what = f"({what})" if len(row.group) > 1 else what
    return f"{what} at a wtp of {row.wtp:,.10g}".strip() if is_grid else what


def _warn(
    known: Iterable[str],
    samples: Samples | None,
    benefit: Tensor,
    fits: Decisions,
    unproven: dict[str, list[str]],
) -> tuple[str, ...]:
    """Raise every warning of an analysis at its caller's line, and return their messages.

    Args:
        known: The messages that were found already.
        samples: The draws of the parameters, if there are any.
        benefit: The net benefits, ``(prices, n, decisions)``.
        fits: The decisions, which hold the warnings of their fits.
        unproven: For each measure, the subjects whose values cannot be told from 0.
    """
    messages = [*known, *(repeat_warnings(samples.x) if samples else ()), *fits.warnings]
    remedy = "use more draws"
    if samples and set(unproven) - {"EVPI"} and are_unrelated(samples.x, benefit):
        remedy = (
            "none of these parameters plainly moves the outcomes, so their rows may not "
            "correspond; check that both come from one run, and in one order"
        )
    for measure, subjects in unproven.items():
        named = "; ".join(subjects[:_LABELS_NAMED])
        if rest := subjects[_LABELS_NAMED:]:
            named += f"; and {len(rest)} more"
        messages.append(
            f"hardly any draw changes the decision {named}".strip()
            + ", so the EVPI rests on too few for its interval to hold; use more draws"
            if measure == "EVPI"
            else f"the {measure} cannot be told from 0 for {named}: decisions made on the fit gain "
            f"no more than chance would, so the value may be all noise; {remedy}"
        )
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=3)
    return tuple(messages)
