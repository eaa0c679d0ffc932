"""The published method."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchnest._checks import integer, positive
from torchnest._head import Heads
from torchnest.auto.averages import controlled_averages
from torchnest.inference.fit import Solution
from torchnest.inference.surface import Surface
from torchnest.methods._base import Method, normalize
from torchnest.models.ridge import KernelRidge, check_exact_size
from torchnest.result import Trial
from torchnest.samples import Averages, Samples
from torchnest.tuning import SearchSpace
from torchnest.tuning._paper import search_exact
from torchnest.tuning._scores import PLAIN, best, score_names


@dataclass(frozen=True, kw_only=True)
class KRR(Method):
    """The estimator of Wang, Wang and Zhang: the head on f̂ = R (R + nλI)⁻¹ ȳ.

    Args:
        nu: The smoothness ν of the Matérn matrix R. It is tuned unless given.
        lengthscale: Its length scale ℓ, in the units of the inputs. It is tuned unless given.
        regularization: λ. It is tuned unless given.
        objective: ``"dependent"`` tunes each head on its own score, and ``"plain"`` all of them
            on the squared error.
        folds: The number of folds of the score, or None for leave-one-out.
        trials: The length of the search, which all heads share. By default it is 10 to 36, and
            at least three for each score.

    Examples:
        >>> import torchnest as tn
        >>> method = tn.KRR(nu=2.5, lengthscale=10.0, regularization=1e-8)  # nothing left to tune
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method)
        >>> round(estimator.fit(range(9), range(9)).predict([4.5]).item(), 2)
        4.5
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

    def _dense_work(self, n: int, d: int) -> float:
        return n**3

    def _solve(self, samples: Samples, heads: Heads, seed: int) -> Solution:
        rows = controlled_averages(samples, seed)
        given = {name: getattr(self, name) for name in ("nu", "lengthscale", "regularization")}
        fixed = {name: value for name, value in given.items() if value is not None}
        if fixed == given:
            return Solution(rows, (_surface(rows, fixed),), dict.fromkeys(heads, 0))

        started = time.perf_counter()
        score_of, warnings = self._score_names(heads, rows.y)
        own_scores = {score_of[k]: head for k, head in heads.items() if score_of[k] != PLAIN}
        scores = {PLAIN: None} | own_scores
        trace, space = search_exact(
            rows.x, rows.y, scores, fixed, folds=self.folds, trials=self.trials, seed=seed
        )
        winners = [best(trace, score) for score in scores]
        winners = [trial for k, trial in enumerate(winners) if trial not in winners[:k]]
        choice = {name: winners.index(best(trace, score_of[name])) for name in heads}
        tuning_time = time.perf_counter() - started
        return Solution(
            rows,
            tuple(_surface(rows, trial.parameters) for trial in winners),
            choice,
            tuple(trace),
            warnings=(*warnings, *_bound_warnings(winners, choice, space)),
            times={"tune": tuning_time},
        )

    def _score_names(self, heads: Heads, y: Tensor) -> tuple[dict[str, str], list[str]]:
        """The score that tunes each head, and a warning for each that cannot have its own."""
        if self.objective == "plain":
            return dict.fromkeys(heads, PLAIN), []
        undefined = [
            name
            for name, head in heads.items()
            if head.score_transform is not None and not head.score_transform(y).isfinite().all()
        ]
        warnings = [
            f"{name}: eta is not finite at some inner averages, so it was tuned on the plain score"
            for name in undefined
        ]
        return score_names(heads, self.folds) | dict.fromkeys(undefined, PLAIN), warnings


def _surface(rows: Averages, hyperparameters: dict[str, float]) -> Surface:
    return Surface(rows.y, KernelRidge(rows.x, rows.y, **hyperparameters), hyperparameters)


def _bound_warnings(
    winners: list[Trial], choice: dict[str, int], space: SearchSpace
) -> Iterator[str]:
    """A warning for each winning trial that lies at an end of its range."""
    for k, trial in enumerate(winners):
        names = ", ".join(name for name in choice if choice[name] == k)
        if names and (edge := space.on_bound(trial.parameters)):
            values = " and ".join(f"{name} = {trial.parameters[name]:.3g}" for name in edge)
            yield (
                f"{names}: the optimum lies on a bound of the search range, at {values}; "
                "to go further, fix that value in KRR(...)"
            )
