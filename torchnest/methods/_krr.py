"""The published method."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch

from torchnest._checks import integer, positive
from torchnest.heads import _eta
from torchnest.inference.fit import Heads
from torchnest.inference.surface import Surface
from torchnest.methods._base import Method, Tuned, normalize
from torchnest.models.ridge import KernelRidge, check_exact_size
from torchnest.samples import Samples
from torchnest.tuning._exact import PLAIN, best, score_names, tune_exact


@dataclass(frozen=True, kw_only=True)
class KRR(Method):
    """The estimator of Wang, Wang and Zhang: the head on f̂ = R (R + nλI)⁻¹ ȳ.

    ``nu``, ``lengthscale`` and ``regularization`` (λ) are tuned unless given. ``objective`` is
    the T-dependent score or the ``"plain"`` squared error, by leave-one-out or over ``folds``.
    ``trials`` is the length of the search, which all heads share.

    >>> KRR(nu=2.5, folds=5)
    KRR(nu=2.5, lengthscale=None, regularization=None, objective='dependent', folds=5, trials=None)
    """

    nu: float | None = None
    lengthscale: float | None = None
    regularization: float | None = None
    objective: Literal["dependent", "plain"] = "dependent"
    folds: int | None = None
    trials: int | None = None

    name: ClassVar[str] = "krr"

    def __post_init__(self) -> None:
        normalize(self, lambda name, nu: positive(name, nu, finite=False), "nu")
        normalize(self, positive, "lengthscale", "regularization")
        normalize(self, lambda name, folds: integer(name, folds, 2), "folds")
        normalize(self, integer, "trials")
        if self.objective not in ("dependent", "plain"):
            raise ValueError(f'objective must be "dependent" or "plain", got {self.objective!r}')

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        super()._check_size(n, d, device)
        check_exact_size(n, device)

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> Tuned:
        started, x, y = time.perf_counter(), samples.x, samples.mean
        given = {name: getattr(self, name) for name in ("nu", "lengthscale", "regularization")}
        fixed = {name: value for name, value in given.items() if value is not None}
        if fixed == given:
            return Tuned([Surface(y, KernelRidge(x, y, **fixed), fixed)], dict.fromkeys(heads, 0))
        warnings, score = [], score_names(heads, self.folds)
        for name, head in heads.items():
            if self.objective == "plain":
                score[name] = PLAIN
            elif (eta := _eta(head)) and not eta(y).isfinite().all():
                score[name] = PLAIN
                warnings.append(
                    f"{name}: eta is not finite at some inner averages, "
                    "so it was tuned on the plain score"
                )
        scored = {PLAIN: None} | {score[k]: heads[k] for k in heads if score[k] != PLAIN}
        trace, space = tune_exact(
            x, y, scored, fixed, folds=self.folds, trials=self.trials, seed=seed
        )
        winners = [best(trace, name) for name in scored]
        winners = [trial for k, trial in enumerate(winners) if trial not in winners[:k]]
        choice = {name: winners.index(best(trace, score[name])) for name in heads}
        for k, trial in enumerate(winners):
            names = ", ".join(name for name in heads if choice[name] == k)
            if names and (edge := space.on_bound(trial.parameters)):
                found = " and ".join(f"{name} = {trial.parameters[name]:.3g}" for name in edge)
                warnings.append(
                    f"{names}: the optimum lies on a bound of the search range, at {found}; "
                    "to go further, fix that value in KRR(...)"
                )
        times = {"tune": time.perf_counter() - started}
        surfaces = [Surface(y, KernelRidge(x, y, **t.parameters), t.parameters) for t in winners]
        return Tuned(surfaces, choice, trace, warnings, times)
