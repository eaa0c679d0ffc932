"""The published method's search for a kernel and λ, which scores each trial for all heads.

BoTorch moves the kernel, and each of its trials *sweeps* a grid of λ at low rank. A score is
*trusted* if the bound of ``_sweep`` shows that the rank leaves out next to nothing, and only such
scores are kept. Where others promise better, the rank doubles until it suffices, and the search
goes on around the best points. If no affordable rank suffices, it goes on with exact solves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchnest._head import Head
from torchnest._runtime.seeding import Stream
from torchnest._runtime.threads import threads_for
from torchnest.models.any_kernel import matrix
from torchnest.models.ridge import KernelRidge, LowRankRidge
from torchnest.result import Trial
from torchnest.tuning._exact import REGULARIZATION_RANGE, held_out, split
from torchnest.tuning._kernels import Family, Point
from torchnest.tuning._scores import best, has_gradient, score
from torchnest.tuning._search import SearchSpace, search
from torchnest.tuning._sweep import choose_centres, exact_sweep, features_of, sweep

# Calibrated (the portfolio, a rough f and an interacting one, at 2,000 rows): the relative error of
# a score was under half of the share ē / (ē + nλ) that is left out.
_LEFT_OUT = 0.002  # the largest share of a trusted score
_PROMISE = 0.0005  # Chosen: the relative gain in a score that is worth a higher rank.

_SWEEP_POINTS = 89  # Derived: eight to each of λ's eleven decades.

# Cost.
_FIRST_RANK = 128
_MOST_RANK = 1024
_ROWS_PER_CENTRE = 3  # with fewer, an exact solve is quicker than a sweep
_EXACT_SWEEP_ROWS = 600  # the most rows on which a sweep is made at full rank
_EXACT_ROWS = 5000  # the most rows on which a few more cubic solves are quick
_SWEEP_ROWS = 20_000  # the most rows that a sweep at a given rank takes

# Chosen: the length of a search.
_TRIALS_PER_RANGE = 12
_TRIALS_PER_SCORE = 3
_LATER_TRIALS = 4  # beyond the best points so far, at a higher rank
_SOLVED_TRIALS = 12  # and with exact solves, which also move λ
_NEARBY = 4  # These later trials stay within this factor of the best points.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A trial, with what is needed to go on from it.

    Attributes:
        point: Its kernel's point in the family, and any free λ as a share of the kernel's diagonal.
        held_out: Its predictions of the rows that it was scored on.
        is_trusted: Whether its scores are those of the model that it stands for.
        model: That model, if the trial has solved it.
    """

    trial: Trial
    point: Point
    held_out: Tensor
    is_trusted: bool
    model: KernelRidge | None = None


def winner_of(candidates: Sequence[Candidate], name: str) -> Candidate:
    """The candidate whose trial is the best by the score of that name."""
    trial = best([each.trial for each in candidates], name)
    return next(each for each in candidates if each.trial is trial)


@dataclass(eq=False)
class Tuner:
    """One search.

    Attributes:
        x: The scenarios.
        y: Their inner averages.
        scores: The head that defines each score, or None for the plain squared error.
        family: The kernels to choose among.

    The other attributes are those of ``KRR``, and the seed of the fit.
    """

    x: Tensor
    y: Tensor
    scores: Mapping[str, Head | None]
    family: Family
    regularization: float | None
    rank: int | None
    folds: int | None
    trials: int | None
    acquisition: Callable[[Any, Tensor], Any] | None
    seed: int

    def __post_init__(self) -> None:
        self._folds = split(self.y, self.folds, self.seed)
        self._centres: dict[int, Tensor] = {}
        self.ranges = dict(self.family.ranges)
        if self.regularization is None:
            self.ranges["regularization"] = REGULARIZATION_RANGE

    def run(self) -> list[Candidate]:
        """The trusted trials, in order."""
        n = len(self.y)
        rank = self.rank or _FIRST_RANK
        usual = max(
            _TRIALS_PER_RANGE * len(self.family.ranges), _TRIALS_PER_SCORE * len(self.scores)
        )
        sweeps = partial(self._sweep, rank)
        latest = self._round(sweeps, self.family.ranges, self.family.starts, self.trials or usual)
        trusted = [each for each in latest if each.is_trusted]
        while (promising := self._promising(latest, trusted)) and not self.rank:
            # One kernel finds the rank that suffices, so that no whole round is spent below it.
            starts = self._best_points(latest)
            while promising and (higher := self._higher(rank)):
                rank = higher
                latest = self._sweep(rank, promising.point)
                trusted += [each for each in latest if each.is_trusted]
                promising = self._promising(latest, trusted)
            if promising:
                break
            sweeps = partial(self._sweep, rank)
            latest = self._round_near(sweeps, self.family.ranges, starts, _LATER_TRIALS)
            trusted += [each for each in latest if each.is_trusted]
        if promising:
            more = _SOLVED_TRIALS if n <= _EXACT_ROWS else 0
            trusted += self._round_near(self._solve, self.ranges, self._best_points(latest), more)
        return trusted

    def models(self, winners: list[Candidate]) -> list[KernelRidge]:
        """The models that some trials stand for. The diagnostics will use the first."""
        models = [
            each.model or self.fit(each.point, each.trial.parameters)(self.x, self.y)
            for each in winners
        ]
        if len(self.y) > _EXACT_ROWS and not (self._folds or winners[0].model):
            models[0].assume_loo(winners[0].held_out)  # its own would double the cost of its solve
        return models

    def fit(self, point: Point, parameters: Point) -> Callable[[Tensor, Tensor], KernelRidge]:
        """The function that fits some rows with the point's kernel and the parameters' λ."""
        settings = self.family.settings(point) | {"regularization": parameters["regularization"]}
        if self.rank:
            return partial(LowRankRidge, centres=self._centres_of(self.rank), **settings)
        return partial(KernelRidge, **settings)

    def _higher(self, rank: int) -> int | None:
        """The next rank, or None if it is not worth its cost."""
        n = len(self.y)
        if 2 * rank <= min(_MOST_RANK, n / _ROWS_PER_CENTRE):
            return 2 * rank
        return n if rank < n <= _EXACT_SWEEP_ROWS else None

    def _promising(self, latest: list[Candidate], trusted: list[Candidate]) -> Candidate | None:
        """One of the latest trials that seems to beat all trusted ones, if there is any."""
        for name, head in self.scores.items():
            # A score of folds or of an indicator is too noisy for a small gain to mean anything.
            if head is None or (not self._folds and has_gradient(head, self.y)):
                rival = winner_of(latest, name)
                least = winner_of(trusted, name).trial.scores[name] if trusted else math.inf
                if not trusted or rival.trial.scores[name] < (1 - _PROMISE) * least:
                    return rival
        return None

    def _best_points(self, candidates: list[Candidate]) -> list[Point]:
        return [each.point for each in dict.fromkeys(winner_of(candidates, k) for k in self.scores)]

    def _round(
        self,
        evaluate: Callable[[Point], list[Candidate]],
        ranges: Mapping[str, tuple[float, float]],
        starts: Sequence[Point],
        trials: int,
    ) -> list[Candidate]:
        """The candidates of a search over the ``ranges``. Other coordinates stay as they start."""
        found: list[Candidate] = []

        def objective(**point: float) -> dict[str, float]:
            found.extend(new := evaluate(point))
            return {name: winner_of(new, name).trial.scores[name] for name in self.scores}

        if not ranges or trials <= len(starts):
            return [each for point in starts or [{}] for each in evaluate(point)]
        first = starts[0] if starts else {}
        kept = {name: value for name, value in first.items() if name not in self.ranges}
        search(
            partial(objective, **kept),
            SearchSpace(**ranges),
            trials=trials,
            acquisition=self.acquisition,
            start=[{name: point[name] for name in ranges} for point in starts],
            seed=self.seed,
        )
        return found

    def _round_near(
        self,
        evaluate: Callable[[Point], list[Candidate]],
        ranges: Mapping[str, tuple[float, float]],
        starts: list[Point],
        more: int,
    ) -> list[Candidate]:
        """A round that tries the ``starts``, and then so many ``more`` points near them."""
        if evaluate != self._solve:  # a sweep tries every λ, so starts that differ in λ are one
            starts = [{k: v for k, v in each.items() if k != "regularization"} for each in starts]
        starts = [point for k, point in enumerate(starts) if point not in starts[:k]]
        near = {}
        for name, (low, high) in ranges.items():
            values = [point[name] for point in starts]
            near[name] = max(low, min(values) / _NEARBY), min(high, max(values) * _NEARBY)
        return self._round(evaluate, near, starts, len(starts) + min(more, self.trials or more))

    def _sweep(self, rank: int, point: Point) -> list[Candidate]:
        """The best λ for each score at one kernel: among the trusted ones, and among all."""
        n, x, y, folds = len(self.y), self.x, self.y, self._folds
        if self.rank and n > _SWEEP_ROWS:
            rows = Stream(self.seed, "sweep rows", x.device).permutation(n)[:_SWEEP_ROWS]
            x, y = x[rows], y[rows]
            folds = split(y, self.folds, self.seed)
        kernel = self.family.kernel(point, x.device)
        low, high = map(math.log10, REGULARIZATION_RANGE)
        shares = torch.logspace(low, high, _SWEEP_POINTS, dtype=y.dtype, device=y.device)
        fixed = self.regularization
        grid = shares * self._diagonal(point) if fixed is None else y.new_tensor([fixed])

        left_out = y.new_zeros(())
        with threads_for(len(y) * rank**2):
            if rank >= n and not (self.rank or folds):
                predictions = exact_sweep(kernel, x, y, n * grid)
            else:
                features, mean_left_out = features_of(kernel, x, self._centres_of(rank))
                if not self.rank:  # with a given rank, the approximation is the model itself
                    left_out = mean_left_out
                predictions = sweep(features, y, n * grid, left_out, folds)
        is_trusted = (left_out <= _LEFT_OUT * (left_out + n * grid)) & (len(y) == n)

        # The table has a row for each λ, and a column for each score.
        table = torch.stack(
            [score(predictions, y, head, folds) for head in self.scores.values()], 1
        )
        best_rows = [table.argmin(0), table.where(is_trusted[:, None], math.inf).argmin(0)]
        parameters = self.family.parameters(point)
        return [
            Candidate(
                self._trial(parameters | {"regularization": grid[row].item()}, table[row]),
                point | ({"regularization": shares[row].item()} if fixed is None else {}),
                predictions[row].clone(),
                bool(is_trusted[row]),
            )
            for row in torch.cat(best_rows).unique().tolist()
        ]

    def _solve(self, point: Point) -> list[Candidate]:
        """One trial by the model itself, which is kept so that a winner is not solved twice."""
        regularization = self.regularization or point["regularization"] * self._diagonal(point)
        parameters = self.family.parameters(point) | {"regularization": regularization}
        fit = self.fit(point, parameters)
        model = fit(self.x, self.y)
        with threads_for(0 if self.rank else len(self.y) ** 3):
            predictions = held_out(model, fit, self._folds)
        scores = [score(predictions, self.y, head, self._folds) for head in self.scores.values()]
        trial = self._trial(parameters, torch.stack(scores))
        return [Candidate(trial, point, predictions, True, model)]

    def _trial(self, parameters: Point, scores: Tensor) -> Trial:
        return Trial(parameters, dict(zip(self.scores, scores.tolist(), strict=True)))

    def _diagonal(self, point: Point) -> float:
        """The mean of k(x, x), which is the scale of λ. For a Matérn kernel it is 1."""
        x = self._centres_of(self.rank or _FIRST_RANK)
        return matrix(self.family.kernel(point, x.device), x, x, diag=True).mean().item()

    def _centres_of(self, rank: int) -> Tensor:
        if rank not in self._centres:
            self._centres[rank] = choose_centres(self.x, rank, self.seed)
        return self._centres[rank]
