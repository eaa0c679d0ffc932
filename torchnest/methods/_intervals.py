"""Intervals for the methods that know neither their own bias nor their fit's error.

Their values stay as they were published. The default method, fitted to the same samples, gives a
second estimate whose interval does count those errors, and the gap between the two measures the
bias. So the interval covers both of theirs, and

    stderr = √(gap² + the larger of their standard errors²).
"""

from __future__ import annotations

import copy
import math
from contextlib import suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

import torch

from torchnest._head import Heads
from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.inference import results
from torchnest.inference.fit import Fit, is_mean
from torchnest.inference.scenarios import Scenarios
from torchnest.methods._auto import Auto
from torchnest.models.process import Process, RidgeProcess
from torchnest.result import Estimate, Result, warned

_REFERENCE = Auto(trials=len(constants.FIRST_TRIALS))  # Cost: the fixed trials, and no search.
_REFERENCES: WeakKeyDictionary[Fit, Fit] = WeakKeyDictionary()  # each is made when first needed
_COMPARED_ROWS = 512  # Cost: the rows at which the errors of a posterior are measured.


def result_of(
    fit: Fit, heads: Heads, scenarios: Scenarios, confidence: float, warnings: tuple[str, ...] = ()
) -> Result:
    """Every head's estimate, by any method. The ``warnings`` about the scenarios join its own."""
    result = results.result(fit, heads, scenarios, confidence, warnings)
    surface = fit.surfaces[0]
    # The mean of the averages has no bias, and its outer error holds their noise.
    biased = {k: h for k, h in heads.items() if surface.model or not is_mean(h, surface.y)}
    if surface.random or not biased:
        return result
    try:
        reference = results.result(reference_fit(fit, heads), biased, scenarios, confidence, ())
    except ValueError as error:  # such as too few rows, or too many inputs
        warning = (
            "the intervals count the sampling of scenarios alone, and leave out the method's "
            f"bias, since that could not be measured: {error}"
        )
        return warned(result, warning)
    widened = {name: _covering(result[name], reference[name]) for name in biased}
    return replace(result, estimates=result.estimates | widened)


def process_of(fit: Fit, heads: Heads) -> Process:
    """A copy of the fit's posterior at single scenarios, whose variance counts its bias."""
    process = copy.deepcopy(fit.surfaces[0].process())
    y = process.model.y
    if fit.pooled.controls is not None:  # a user's new averages will have no such controls
        process.removed_noise = (fit.pooled.mean[fit.order] - y).square().mean().item()
    if isinstance(process, RidgeProcess):
        rows = Stream(fit.seed, "compared rows", y.device).permutation(len(y))[:_COMPARED_ROWS]
        with suppress(ValueError):  # there is no reference, as ``result_of`` warns
            process.widen(reference_fit(fit, heads).surfaces[0].process(), rows)
    return process


@torch.inference_mode(False)  # its tuning takes gradients
@torch.no_grad()
def reference_fit(fit: Fit, heads: Heads) -> Fit:
    """The default method's fit to the same samples."""
    if fit not in _REFERENCES:
        _REFERENCES[fit], _ = _REFERENCE.fit(fit.given, heads, fit.seed)
    return _REFERENCES[fit]


def _covering(own: Estimate, reference: Estimate) -> Estimate:
    """The method's own value, with an error and an interval that also cover the reference."""
    ends = (*own.interval, *reference.interval)
    stderr = math.hypot(own.value - reference.value, max(own.stderr, reference.stderr))
    return Estimate(own.value, stderr, (min(ends), max(ends)))
