"""The published method."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchnest._checks import integer, positive
from torchnest._head import Head, Heads
from torchnest._runtime.memory import fits_memory
from torchnest._runtime.threads import one_thread
from torchnest.auto.averages import controlled_averages
from torchnest.inference.fit import Solution
from torchnest.inference.surface import Surface
from torchnest.methods._base import Method, normalize
from torchnest.models.any_kernel import check_kernel, own_copy
from torchnest.models.ridge import check_exact_size
from torchnest.samples import Averages, Samples
from torchnest.tuning import Linear, SearchSpace, _kernels
from torchnest.tuning._gradient import trained_kernels
from torchnest.tuning._paper import Candidate, Tuner, winner_of
from torchnest.tuning._scores import PLAIN, score_names
from torchnest.tuning._search import Acquisition, extend

_FEW_PARAMETERS = 4  # Chosen: the most that a few dozen trials of BoTorch can tune.
_NEARLY_GAUSSIAN = 100  # Derived: past this ν, the kernel is within 0.003 of its limit.
_NUMBERS_PER_CENTRE = 60_000  # Cost: a sweep at a given rank holds three tables of 20,000 rows.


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
        trials: The length of the search, which all heads share. By default it is 12 for each of the
            kernel's free parameters. A few more follow if the search has to raise its rank.
        kernel: Any GPyTorch kernel, in place of the Matérn one. The fit tunes the parameters that
            require a gradient, on a copy: up to four by BoTorch, and more by their gradient.
        acquisition: Builds the search's BoTorch acquisition function, as in ``tuning.search``.
            ``run`` tries it once on a made-up score before it simulates anything.
        rank: The number of centres of a Nyström approximation to R, which takes time and memory
            linear in n. By default R is exact.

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
    kernel: Kernel | None = None
    acquisition: Acquisition | None = None
    rank: int | None = None

    name: ClassVar[str] = "krr"

    def __post_init__(self) -> None:
        normalize(self, lambda name, nu: positive(name, nu, finite=False), "nu")
        normalize(self, positive, "lengthscale", "regularization")
        normalize(self, lambda name, folds: integer(name, folds, 2), "folds")
        normalize(self, integer, "trials", "rank")
        if self.kernel is not None:
            check_kernel(self.kernel, self.nu, self.lengthscale)
        if not (self.acquisition is None or callable(self.acquisition)):
            raise TypeError(
                "acquisition must be a function of (model, best_f) that builds a BoTorch "
                f"acquisition function, got {self.acquisition!r}"
            )
        if self.objective not in ("dependent", "plain"):
            raise ValueError(f'objective must be "dependent" or "plain", got {self.objective!r}')

    def check_budget(
        self, budget: int, m: int | None, antithetic: bool, device: torch.device
    ) -> None:
        super().check_budget(budget, m, antithetic, device)
        if self.acquisition is not None:
            # Only a search shows whether it works. Of three trials, it chooses the last.
            count = self._free_count()
            axes = range(count if 0 < count <= _FEW_PARAMETERS else 1)  # or else λ is the one axis
            space = SearchSpace(**{f"axis {k}": Linear(0, 1) for k in axes})
            extend([], lambda **at: sum(at.values()), space, 3, 0, acquisition=self.acquisition)

    def check_inputs(self, d: int, device: torch.device) -> None:
        super().check_inputs(d, device)
        if self.kernel is not None:
            own_copy(self.kernel, torch.ones(2, d, dtype=torch.float64, device=device))

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        super()._check_size(n, d, device)
        if self.rank is None:
            check_exact_size(n, device)
        else:
            rank = min(self.rank, n)
            numbers = rank * min(3 * n, _NUMBERS_PER_CENTRE) + 2 * n * d
            fits_memory(f"a fit of {n:,} rows at rank {rank:,}", numbers, device, "lower the rank")

    def _dense_work(self, n: int, d: int) -> float:
        return min(self.rank or n, n) ** 3

    def _solve(self, samples: Samples, heads: Heads, seed: int) -> Solution:
        rows = controlled_averages(samples, seed)
        started = time.perf_counter()
        score_of, warnings = self._score_names(heads, rows.y)
        own_scores = {score_of[k]: head for k, head in heads.items() if score_of[k] != PLAIN}
        scores = {PLAIN: None} | own_scores
        with one_thread():  # the search takes more threads for each large step
            family = self._family(rows, scores, seed)
            settings = self.regularization, self.rank, self.folds, self.trials, self.acquisition
            tuner = Tuner(rows.x, rows.y, scores, family, *settings, seed)
            if self.regularization and not family.ranges and len(family.starts) <= 1:
                point = family.starts[0] if family.starts else {}
                given = family.parameters(point) | {"regularization": self.regularization}
                surface = Surface(rows.y, tuner.fit(point, given)(rows.x, rows.y), given)
                return Solution(rows, (surface,), dict.fromkeys(heads, 0))
            candidates = tuner.run()
        tuning_time = time.perf_counter() - started

        winners = list(dict.fromkeys(winner_of(candidates, score) for score in scores))
        choice = {name: winners.index(winner_of(candidates, score_of[name])) for name in heads}
        models = tuner.models(winners)
        surfaces = [
            Surface(rows.y, model, winner.trial.parameters)
            for model, winner in zip(models, winners, strict=True)
        ]
        return Solution(
            rows,
            tuple(surfaces),
            choice,
            tuple(candidate.trial for candidate in candidates),
            warnings=(*warnings, *_bound_warnings(winners, choice, SearchSpace(**tuner.ranges))),
            times={"tune": tuning_time},
        )

    def _family(
        self, rows: Averages, scores: Mapping[str, Head | None], seed: int
    ) -> _kernels.Family:
        """The kernels that the search chooses among."""
        if self.kernel is None:
            return _kernels.matern_family(rows.x, self.nu, self.lengthscale)
        kernel = own_copy(self.kernel, rows.x)
        if not (count := self._free_count()):
            return _kernels.listed_family([kernel])
        first = [kernel, _kernels.on_scale_of(kernel, rows.x)]
        if count <= _FEW_PARAMETERS:
            return _kernels.free_family(first)
        trained = trained_kernels(first, rows.x, rows.y, scores.values(), self.regularization, seed)
        return _kernels.listed_family(trained)

    def _free_count(self) -> int:
        """How many numbers of the kernel are to be tuned."""
        if self.kernel is None:
            return [self.nu, self.lengthscale].count(None)
        return sum(raw.numel() for raw in _kernels.free_parameters(self.kernel))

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


def _bound_warnings(
    winners: list[Candidate], choice: dict[str, int], space: SearchSpace
) -> Iterator[str]:
    """A warning for each winning trial whose ν, ℓ or λ lies at an end of its range."""
    for k, winner in enumerate(winners):
        trial = winner.trial
        names = ", ".join(name for name in choice if choice[name] == k)
        edge = [name for name in space.on_bound(winner.point) if name in trial.parameters]
        if trial.parameters.get("nu", 0) > _NEARLY_GAUSSIAN:  # there is no further to go
            edge = [name for name in edge if name != "nu"]
        if names and edge:
            values = " and ".join(f"{name} = {trial.parameters[name]:.3g}" for name in edge)
            yield (
                f"{names}: the optimum lies on a bound of the search range, at {values}; "
                "to go further, fix that value in KRR(...)"
            )
