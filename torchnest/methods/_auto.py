"""The settings of the default method. The method itself is the package ``torchnest.auto``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchnest._checks import integer
from torchnest._head import Heads
from torchnest._runtime.memory import fits_memory
from torchnest.auto import constants
from torchnest.auto.additive import LEAST_SCALE
from torchnest.auto.method import fit
from torchnest.inference.fit import Fit, Solution
from torchnest.methods._base import Method, normalize
from torchnest.models.trend import WithTrends
from torchnest.plans.plan import AutoPlan
from torchnest.samples import Samples
from torchnest.sampling.policy import Plan
from torchnest.sampling.sampler import Sampler

# Cost: what a fit holds at once, beside the samples and one copy of x.
_NUMBERS_PER_ROW = 25
_SQUARE_MATRICES = 10

_UNUSED_SLOPES = "The gradients were not used: the values are predicted as well without them."


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default: a structured kernel, heads averaged over its posterior, and full error bars.

    Args:
        trials: The length of the search for ν and ℓ. The first four trials are fixed.
        rank: The number of centres of the Matérn part; n is the exact solve. By default it grows
            until the tails of the fit settle.
        controls: Whether ``run`` uses the simulator's control variates.
        fresh_scenarios: Whether ``run`` applies the heads over new outer draws. Without them it
            simulates every scenario that it draws after its probe, and so cannot ``focus``.
        learn_controls: Whether ``run`` learns a control variate from the random numbers that the
            simulator draws.
        focus: Whether ``run`` spends most of its budget on the scenarios that matter to the heads.
        gradients: Whether ``run`` also learns from the slopes ∂Y/∂x, which it takes by autograd.
            The simulator's ``inner`` must then be written in torch.

    Examples:
        >>> import torchnest as tn
        >>> plain = tn.Auto(learn_controls=False, focus=False)  # a run then only samples and fits
        >>> tn.NestedEstimator({"var": tn.VaR(0.99)}, method=plain).method.focus
        False
    """

    trials: int = 8
    rank: int | None = None
    controls: bool = True
    fresh_scenarios: bool = True
    learn_controls: bool = True
    focus: bool = True
    gradients: bool = False

    name: ClassVar[str] = "auto"
    most_inputs: ClassVar[float] = constants.MOST_INPUTS
    shuffles: ClassVar[bool] = True
    _least_rows: ClassVar[int] = constants.LEAST_ROWS
    _takes_gradients: ClassVar[bool] = True

    def __post_init__(self) -> None:
        normalize(self, integer, "trials", "rank")
        flags = "controls", "fresh_scenarios", "learn_controls", "focus", "gradients"
        normalize(self, lambda _, flag: bool(flag), *flags)

    def default_inner(self, budget: int) -> None:
        return None

    def plan(
        self, drawn: Sampler, m: int | None, seed: int, focus: Heads | None, learns: bool
    ) -> Plan:
        return AutoPlan(drawn, m, seed, focus, learns, self._check_samples)

    def fit(self, given: Samples, heads: Heads, seed: int) -> tuple[Fit, list[Warning]]:
        fit, warnings = super().fit(given, heads, seed)
        is_used = any(isinstance(each.fitted().features, WithTrends) for each in fit.surfaces)
        if given.gradients is not None and not is_used:
            fit = replace(fit, diagnostics=replace(fit.diagnostics, notes=(_UNUSED_SLOPES,)))
        return fit, warnings

    def _dense_work(self, n: int, d: int) -> float:
        return self._width(n, d) ** 3

    def _width(self, n: int, d: int) -> int:
        """The features that the inputs and a given rank call for."""
        return 2 * d + min(self.rank or 0, n)

    def _solve(self, samples: Samples, heads: Heads, seed: int) -> Solution:
        if 0 < (spread := samples.mean.max() - samples.mean.min()) < LEAST_SCALE:
            raise ValueError(
                f"y varies by only {spread:.3g}, which is too little to fit; rescale y"
            )
        return fit(samples, heads, trials=self.trials, rank=self.rank, seed=seed)

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        super()._check_size(n, d, device)
        if d > constants.MOST_INPUTS:
            raise ValueError(
                f'method="auto" takes at most {constants.MOST_INPUTS:,} inputs, got {d:,}; check '
                "that x is not transposed, or reduce it to fewer factors"
            )
        width = self._width(n, d)
        fits_memory(
            f"a fit of {n:,} rows on {width:,} features",
            n * (d + _NUMBERS_PER_ROW) + _SQUARE_MATRICES * width**2,
            device,
            "use fewer rows or inputs, or a lower rank",
        )
