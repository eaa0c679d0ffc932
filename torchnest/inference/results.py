"""What an estimator reports of a fit: the heads' values alone, or a whole ``Result``."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import torch
from torch import Tensor

from torchnest._head import Heads, remarks
from torchnest._runtime.threads import one_thread
from torchnest.inference import skewness
from torchnest.inference.checks.heads import head_warnings, weight_warnings
from torchnest.inference.checks.reach import reach_warnings
from torchnest.inference.checks.samples import hidden_roughness_warnings
from torchnest.inference.draws import Draws, draws_for
from torchnest.inference.estimates import with_interval
from torchnest.inference.fit import Fit
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.scenarios import GROUPS, Measured, Scenarios
from torchnest.inference.unexplained import rarest_seen, unexplained_errors
from torchnest.models.linalg import TINY
from torchnest.result import Estimate, Result
from torchnest.samples import count_samples


def values(fit: Fit, heads: Heads, scenarios: Scenarios) -> dict[str, Tensor]:
    """The values that ``result`` would give, as tensors with gradients."""
    groups = draws_for(fit, heads, scenarios)
    by_name = {name: draws.value(head) for draws in groups for name, head in draws.heads.items()}
    return {name: by_name[name] for name in heads}


@torch.no_grad()
def least_tail(fit: Fit, heads: Heads, scenarios: Scenarios) -> float:
    """The probability of the smallest tail that decides any head, or 1 if none does."""
    return min(min(draws.tails.values()) for draws in draws_for(fit, heads, scenarios))


@one_thread()
@torch.no_grad()
def result(
    fit: Fit, heads: Heads, scenarios: Scenarios, confidence: float, known: tuple[str, ...]
) -> Result:
    """Every head's estimate. The ``known`` warnings about the scenarios join those found here."""
    started = time.perf_counter()
    groups = list(draws_for(fit, heads, scenarios))
    if scenarios.more is not None:
        groups = _with_enough_scenarios(groups, scenarios, count_samples(fit.given))

    estimates: dict[str, Estimate] = {}
    warnings = list(fit.diagnostics.warnings)
    for draws in groups:
        for name, head in draws.heads.items():
            curve = draws.curves[name]
            estimates[name] = _estimate(draws, name, curve, confidence)
            warnings += [f"{name}: {w}" for w in head_warnings(draws, head, curve, estimates[name])]
    if scenarios.first is not None:
        warnings += reach_warnings(fit, scenarios.first, scenarios.weights, each=False)
    warnings += hidden_roughness_warnings(fit.pooled, fit.surfaces[0].standard_residuals())

    unseen_scenario, unseen_event = rarest_seen(fit)
    diagnostics = replace(
        fit.diagnostics,
        unseen_scenario=min(unseen_scenario, scenarios.share_without_samples),
        unseen_event=unseen_event,
        warnings=(*warnings, *weight_warnings(scenarios.weights), *known),
        notes=(*fit.diagnostics.notes, *remarks(heads)),
    )
    n, spent = len(fit.pooled.y), count_samples(fit.given)
    return Result(
        estimates={name: estimates[name] for name in heads},
        confidence=confidence,
        method=fit.method,
        n=n,
        m=spent // n,
        scenarios=groups[0].count,
        seed=fit.seed,
        hyperparameters={k: dict(fit.surfaces[fit.choice[k]].hyperparameters) for k in heads},
        trace=fit.trace,
        diagnostics=diagnostics,
        times=fit.times | {"estimate": time.perf_counter() - started},
        spent=spent,
        focused=n - len(fit.given.y),
    )


def _with_enough_scenarios(groups: list[Draws], fresh: Scenarios, budget: int) -> list[Draws]:
    """The draws over as many ``fresh`` scenarios as those over the first block call for."""
    measured = []
    for draws in groups:
        for name, head in draws.heads.items():
            rough = draws.value(head, draws.paired[:, :1]).item()
            errors = draws.fit_errors[name], draws.outer_errors[name]
            measured.append(Measured(rough, *errors, draws.curves[name].deviation()))
    blocks = fresh.blocks_needed(measured, budget, min(min(d.tails.values()) for d in groups))
    return [draws.over(*blocks) for draws in groups]


def _estimate(draws: Draws, name: str, curve: InfluenceCurve, confidence: float) -> Estimate:
    """One head's estimate. Its errors are independent, so their squares and third moments add:

    stderr² = fit error² + outer error²
    γ stderr³ = γ_fit · fit error³ + γ_outer · outer error³ + Σ t³,

    where the fit error includes the ``unexplained`` ones, and t runs over confirmed surprises. The
    outer error of fresh scenarios rests on a few groups, and so takes away degrees of freedom.
    """
    unexplained, t, omitted = unexplained_errors(draws, curve)
    fit_error = math.hypot(draws.fit_errors[name], unexplained)
    outer_error = draws.outer_errors[name]
    if draws.scenarios.more is not None and not curve.slopes[[0, -1]].any():
        # The head counts the scenarios past some point, as a quantile does. Even groups may all
        # have the same count by chance, so the error is at least the effect of one scenario.
        reach = (curve.values.max() - curve.values.min()).item()
        outer_error = max(outer_error, reach / draws.count)
    stderr = math.hypot(fit_error, outer_error)
    unit = stderr or 1  # in which no cube can overflow
    of_fit, dof = skewness.fit_shape(draws, curve, draws.tails[name], fit_error / unit)
    gamma = of_fit * (fit_error / unit) ** 3 + (t / unit).pow(3).sum().item()
    of_outer = skewness.outer_skewness(curve, clusters=draws.ordered[2])
    if draws.scenarios.more is not None and outer_error:
        of_outer = skewness.of_fresh_scenarios(of_outer, curve, draws.count, outer_error)
        dof = 1 / max(1 / dof + (outer_error / unit) ** 4 / (GROUPS - 1), TINY)
    gamma += of_outer * (outer_error / unit) ** 3
    value, ends = draws.values[name], draws.heads[name].value_range
    return with_interval(value, stderr, confidence, ends, dof=dof, skewness=gamma, omitted=omitted)
