"""What an estimator reports of a fit: the heads' values alone, or a whole ``Result``."""

from __future__ import annotations

import time
from dataclasses import replace

import torch
from torch import Tensor

from torchnest._head import Heads, remarks
from torchnest._runtime.progress import progress
from torchnest._runtime.threads import one_thread
from torchnest.inference.checks.heads import (
    coarse_weight_warnings,
    extrapolation_warnings,
    head_warnings,
    heavy_tail_warnings,
    weight_warnings,
)
from torchnest.inference.checks.reach import reach_warnings
from torchnest.inference.checks.samples import hidden_roughness_warnings
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import (
    Measurement,
    averaged,
    measure,
    point_estimate,
    with_interval,
)
from torchnest.inference.fit import Fit
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.scenarios import Scenarios, blocks_needed
from torchnest.inference.skewness import degrees_of_freedom, fit_skewness, outer_skewness
from torchnest.inference.unexplained import Unexplained, rarest_seen
from torchnest.result import Estimate, Result


def values(fit: Fit, heads: Heads, scenarios: Scenarios) -> dict[str, Tensor]:
    """The values of ``result``, as tensors with gradients."""
    found: dict[str, Tensor] = {}
    for surface, group in fit.groups(heads, scenarios):
        paired = fit.paired(surface, scenarios)
        found |= {name: point_estimate(head, paired) for name, head in group.items()}
    return {name: found[name] for name in heads}


@torch.no_grad()
def least_tail(fit: Fit, heads: Heads, scenarios: Scenarios) -> float:
    """The probability of the smallest tail that decides any head, or 1 if none does."""
    tails = [1.0]
    for surface, group in fit.groups(heads, scenarios):
        draw = fit.paired(surface, scenarios).sorted_draw
        tails += [head.deciding_tail(draw.loss, draw.weights) or 1.0 for head in group.values()]
    return min(tails)


@one_thread()
@torch.no_grad()
def result(
    fit: Fit, heads: Heads, scenarios: Scenarios, confidence: float, doubts: tuple[str, ...]
) -> Result:
    """Every head's estimate. ``doubts`` about the scenarios join its warnings."""
    started = time.perf_counter()
    groups = [
        (surface, group, fit.perturbed(surface, scenarios))
        for surface, group in fit.groups(heads, scenarios)
    ]

    def measure_over(scenarios: Scenarios) -> tuple[dict[str, Measurement], list[Draws]]:
        draws = [fit.paired(surface, scenarios) for surface, _, _ in groups]
        measurements: dict[str, Measurement] = {}
        for (_, group, perturbed), paired in zip(groups, draws, strict=True):
            measurements |= measure(group, paired, perturbed, fit.seed)
        if scenarios.fitted_rows is not None:
            measurements = {k: replace(m, outer_error=0.0) for k, m in measurements.items()}
        return measurements, draws

    found, draws = measure_over(scenarios)
    spent = int(fit.pooled.counts.sum()) * (2 if fit.given.antithetic else 1)
    count = fit.count(scenarios)
    others = []
    tail = least_tail(fit, heads, scenarios) if scenarios.more else 1.0
    if scenarios.more and (blocks := blocks_needed(scenarios, found.values(), spent, tail)) > 1:
        batches = scenarios.batches(blocks)
        count = sum(map(fit.count, batches))
        others = [measure_over(batch)[0] for batch in progress(batches[1:], "estimating")]
        found, draws = measure_over(batches[0])

    estimates: dict[str, Estimate] = {}
    warnings: list[str] = []
    # Fresh scenarios cannot make up for a tail in which few were fitted.
    counted = min(count, len(fit.order))
    for (surface, group, perturbed), paired in zip(groups, draws, strict=True):
        residual = surface.standard_residuals()
        is_tilted = scenarios.weights is not None or fit.given.focused is not None
        is_reweighted = scenarios.first is not None and is_tilted
        fitted = surface.paired(None, len(fit.order), None)[0, 0] if is_reweighted else None
        unexplained = Unexplained(fit, surface, scenarios)
        draw = paired.sorted_draw
        for name, head in group.items():
            curve = InfluenceCurve.of(head, draw.loss, draw.weights)
            each = averaged([batch[name] for batch in [found, *others]])
            each = unexplained.added_to(each, curve)
            skewness = each.skewness + fit_skewness(head, each, paired, residual)
            if scenarios.more is None:  # fresh scenarios are too many for their skewness to matter
                skewness += outer_skewness(each, curve, draw.clusters)
            tail = head.deciding_tail(draw.loss, draw.weights) or 1.0
            dof = degrees_of_freedom(each, tail, curve, fit, surface, scenarios.more is not None)
            each = replace(each, skewness=skewness, dof=dof)
            estimates[name] = with_interval(each, confidence, head)
            own = [*head_warnings(head, each, paired, perturbed, counted, fitted)]
            own += coarse_weight_warnings(head, each, paired)
            own += heavy_tail_warnings(head, paired)
            if scenarios.first is not None:
                of_batch = replace(each, value=found[name].value)
                own += extrapolation_warnings(head, of_batch, paired, surface.y)
            warnings += [f"{name}: {message}" for message in own]
    if scenarios.first is not None:
        warnings += reach_warnings(fit, scenarios.first, scenarios.weights, each=False)
    warnings += hidden_roughness_warnings(fit.pooled, fit.surfaces[0].standard_residuals())
    warnings += [*weight_warnings(scenarios.weights), *doubts]

    unseen_scenario, unseen_event = rarest_seen(fit)
    if scenarios.fitted_rows is not None:  # only a table's rows without samples can hide a loss
        unseen_scenario = min(unseen_scenario, (scenarios.fitted_rows < 0).double().mean().item())
    diagnostics = replace(
        fit.diagnostics,
        unseen_scenario=unseen_scenario,
        unseen_event=unseen_event,
        warnings=(*fit.diagnostics.warnings, *warnings),
        notes=(*fit.diagnostics.notes, *remarks(heads)),
    )
    n = len(fit.pooled.x)
    return Result(
        estimates={name: estimates[name] for name in heads},
        confidence=confidence,
        method=fit.method,
        n=n,
        m=spent // n,
        scenarios=count,
        seed=fit.seed,
        hyperparameters={k: dict(fit.surfaces[fit.choice[k]].hyperparameters) for k in heads},
        trace=fit.trace,
        diagnostics=diagnostics,
        times=fit.times | {"estimate": time.perf_counter() - started},
        spent=spent,
        focused=n - len(fit.given.x),
    )
