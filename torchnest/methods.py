"""The four methods. Each turns samples into fitted surfaces, and holds its own settings."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchnest._checks import DataWarning, TuningWarning, fits_memory, integer, positive
from torchnest._random import Stream
from torchnest.heads import _eta
from torchnest.inference.controls import control_warnings, subtract_controls
from torchnest.inference.diagnostics import diagnose
from torchnest.inference.fit import Fit, Heads
from torchnest.inference.posterior import Posterior
from torchnest.inference.surface import Surface
from torchnest.models.linalg import standardizer
from torchnest.models.polynomial import Polynomial
from torchnest.models.ridge import KernelRidge, check_exact_size
from torchnest.result import Trial
from torchnest.samples import Samples
from torchnest.tuning._exact import PLAIN, best, score_names, tune_exact
from torchnest.tuning._structured import StructuredTuner
from torchnest.tuning._joint import START

__all__ = ["KRR", "Auto", "Regression", "Standard"]

_MAX_INPUTS = 2000


@dataclass(frozen=True)
class _Tuned:
    surfaces: list[Surface]
    choice: dict[str, int]
    trace: list[Trial] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    times: dict[str, float] = field(default_factory=dict)


class _Method:
    name: ClassVar[str]
    _least_rows: ClassVar[int] = 2

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        """Refuse at once a fit that cannot be done."""
        if n < self._least_rows:
            raise ValueError(
                f'method="{self.name}" needs at least {self._least_rows} scenarios, got {n}; '
                "give more rows"
            )

    def _check_budget(self, budget: int, m: int | None, device: torch.device) -> None:
        """Refuse before anything is simulated."""
        if budget < (least := max(self._least_rows, 2) * (m or 2)):
            raise ValueError(
                f'a budget of {budget} is too small: method="{self.name}" needs at least {least} '
                f"with {m or 2} inner samples for each scenario; raise budget or lower inner"
            )
        fits_memory(f"a budget of {budget:,}", 6 * budget, device, "lower the budget")
        if m:
            self._check_size(budget // m, 1, device)

    def _inner(self, budget: int) -> int | None:
        """The m of ``run``, or None where a pilot chooses it."""
        return 5

    def _order(self, samples: Samples, seed: int) -> Tensor:
        return torch.arange(len(samples.x), device=samples.x.device)

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> _Tuned:
        raise NotImplementedError

    def _fit(self, samples: Samples, heads: Heads, seed: int) -> tuple[Fit, list[Warning]]:
        self._check_size(*samples.x.shape, samples.x.device)
        started = time.perf_counter()
        order = self._order(samples, seed)
        rows = _less_controls(samples._rows(order), seed)
        tuned = self._tune(rows, heads, seed)
        diagnostics = diagnose(rows, tuned.surfaces[0].model)
        doubts: list[Warning] = [*map(DataWarning, (*control_warnings(samples), *diagnostics.warnings))]
        doubts += map(TuningWarning, tuned.warnings)
        diagnostics = replace(diagnostics, warnings=tuple(map(str, doubts)))
        times = {"fit": time.perf_counter() - started - sum(tuned.times.values())}
        fit = Fit(
            samples, order, tuple(tuned.surfaces), tuned.choice, self.name, seed,
            tuple(tuned.trace), diagnostics, tuned.times | times,
        )  # fmt: skip
        return fit, doubts


@dataclass(frozen=True, kw_only=True)
class Auto(_Method):
    """The default: a structured kernel, heads averaged over its posterior, and full error bars.

    ``trials`` is the length of the search for ν and ℓ. ``rank`` fixes the number of centres of the
    Matérn part; ``rank=n`` is the exact solve. In ``run``, ``controls`` uses the simulator's
    control variates, and ``fresh_scenarios`` applies the heads over new outer draws.

    >>> Auto(fresh_scenarios=False)
    Auto(trials=8, rank=None, controls=True, fresh_scenarios=False)
    """

    trials: int = 8
    rank: int | None = None
    controls: bool = True
    fresh_scenarios: bool = True

    name: ClassVar[str] = "auto"
    _least_rows: ClassVar[int] = 5

    def __post_init__(self) -> None:
        _normalize(self, integer, "trials", "rank")
        _normalize(self, lambda _, flag: bool(flag), "controls", "fresh_scenarios")

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        super()._check_size(n, d, device)
        if d > _MAX_INPUTS:
            raise ValueError(
                f'method="auto" takes at most {_MAX_INPUTS:,} inputs, got {d:,}; check that x is '
                "not transposed, or reduce it to fewer factors"
            )
        width = 2 * d + min(self.rank or 0, n)
        fits_memory(
            f"a fit of {n:,} rows on {width:,} features", n * (2 * d + 40) + 10 * width**2, device,
            "use fewer rows or inputs, or a lower rank",
        )  # fmt: skip

    def _inner(self, budget: int) -> None:
        return None

    def _order(self, samples: Samples, seed: int) -> Tensor:
        """A shuffle that does not depend on the order in which the rows came, or on their units."""
        x, stream = samples.x, Stream(seed, "order", samples.x.device)
        centre, scale = standardizer(x)
        direction = stream.normal(x.shape[1])[((scale > 0).cumsum(0) - 1).clamp_min(0)] * scale
        key = torch.cat([((rows - centre) * direction).sum(1) for rows in x.split(2**12)])
        order = samples.mean.argsort(stable=True)
        order = order[key[order].argsort(stable=True)]
        return order[Stream(seed, "shuffle", x.device).permutation(len(x))]

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> _Tuned:
        started = time.perf_counter()
        tuner = StructuredTuner(samples, self.trials, seed)
        chosen, trace = tuner.choose(heads)
        times = {"tune": time.perf_counter() - started}
        winners = list(dict.fromkeys([tuner.best, *chosen.values()]))
        surfaces = [Posterior.of(*tuner.solve(c, self.rank), samples, seed) for c in winners]
        choice = {name: winners.index(candidate) for name, candidate in chosen.items()}
        return _Tuned([*surfaces], choice, trace, times=times)

    @staticmethod
    def _probes(seed: int) -> tuple[Callable[[Samples], Samples], Callable[[Samples], Tensor]]:
        """What a pilot needs: samples less their controls, and the residuals of a quick fit."""
        return partial(_less_controls, seed=seed), lambda s: _quick(s, seed).residual


@dataclass(frozen=True, kw_only=True)
class KRR(_Method):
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
        _normalize(self, lambda name, nu: positive(name, nu, finite=False), "nu")
        _normalize(self, positive, "lengthscale", "regularization")
        _normalize(self, lambda name, folds: integer(name, folds, 2), "folds")
        _normalize(self, integer, "trials")
        if self.objective not in ("dependent", "plain"):
            raise ValueError(f'objective must be "dependent" or "plain", got {self.objective!r}')

    def _check_size(self, n: int, d: int, device: torch.device) -> None:
        super()._check_size(n, d, device)
        check_exact_size(n, device)

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> _Tuned:
        started, x, y = time.perf_counter(), samples.x, samples.mean
        given = {name: getattr(self, name) for name in ("nu", "lengthscale", "regularization")}
        fixed = {name: value for name, value in given.items() if value is not None}
        if fixed == given:
            return _Tuned([Surface(y, KernelRidge(x, y, **fixed), fixed)], dict.fromkeys(heads, 0))
        warnings, score = [], score_names(heads, self.folds)
        for name, head in heads.items():
            if self.objective == "plain":
                score[name] = PLAIN
            elif (eta := _eta(head)) and not eta(y).isfinite().all():
                score[name] = PLAIN
                warnings.append(f"{name}: eta is not finite at some inner averages, so it was tuned on the plain score")
        scored = {PLAIN: None} | {score[k]: heads[k] for k in heads if score[k] != PLAIN}
        trace, space = tune_exact(x, y, scored, fixed, folds=self.folds, trials=self.trials, seed=seed)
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
        return _Tuned(surfaces, choice, trace, warnings, times)


@dataclass(frozen=True, kw_only=True)
class Regression(_Method):
    """Least-squares Monte Carlo on polynomials of each input, without interactions.

    ``order`` is chosen from 1 to 5 by leave-one-out unless given. ``features`` maps scenarios
    ``(n, d)`` to further regressors ``(n, k)``.

    >>> Regression(order=2, features=torch.exp).order
    2
    """

    order: int | None = None
    features: Callable[[Tensor], Any] | None = None

    name: ClassVar[str] = "regression"

    def __post_init__(self) -> None:
        _normalize(self, integer, "order")
        if self.features is not None and not callable(self.features):
            raise TypeError(f"features must be a function of the scenarios, got {self.features!r}")

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> _Tuned:
        y, trace = samples.mean, []
        for order in [self.order] if self.order else range(1, 6):
            model = Polynomial(samples.x, y, order, self.features)
            trace.append(Trial({"order": order}, {PLAIN: (y - model.loo()).square().mean().item()}))
            if best(trace, PLAIN) is trace[-1]:
                surface = Surface(y, model, {"order": order})
            if (order + 1) * samples.x.shape[1] >= len(y):
                break
        return _Tuned([surface], dict.fromkeys(heads, 0), trace)


@dataclass(frozen=True)
class Standard(_Method):
    """Plain nested Monte Carlo: the head on the inner averages, with m = budget^(1/3) in ``run``.

    >>> Standard().name
    'standard'
    """

    name: ClassVar[str] = "standard"
    _least_rows: ClassVar[int] = 1

    def _inner(self, budget: int) -> int:
        return round(budget ** (1 / 3))

    def _tune(self, samples: Samples, heads: Heads, seed: int) -> _Tuned:
        return _Tuned([Surface(samples.mean, None, {})], dict.fromkeys(heads, 0))


def _as_method(method: str | _Method) -> _Method:
    named = {kind.name: kind for kind in (Auto, KRR, Regression, Standard)}
    if isinstance(method, _Method):
        return method
    if isinstance(method, str) and method in named:
        return named[method]()
    error = ValueError if isinstance(method, str) else TypeError
    raise error(f"method must be one of {list(named)} or an object such as KRR(nu=2.5), got {method!r}")


def _normalize(settings: _Method, check: Callable[[str, Any], Any], *names: str) -> None:
    for name in names:
        if (value := getattr(settings, name)) is not None:
            object.__setattr__(settings, name, check(name, value))


def _less_controls(samples: Samples, seed: int) -> Samples:
    if samples.controls is None:
        return samples
    if samples.counts.mean() >= 1.5:
        return subtract_controls(samples)
    # Without replicates, f itself is noise to the regression until a first fit takes it out.
    first = subtract_controls(samples, samples.mean.mean().expand(len(samples.x)))
    if len(first.x) < Auto._least_rows:
        return first
    tuner = _quick(first, seed)
    return subtract_controls(samples, tuner.solve(tuner.best)[0].loo())


def _quick(samples: Samples, seed: int) -> StructuredTuner:
    return StructuredTuner(samples, len(START), seed)
