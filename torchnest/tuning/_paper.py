"""The published method's search for a kernel and λ, which scores each trial for all heads.

BoTorch chooses the kernel of each trial. The trial then *sweeps* λ, which means that it scores a
whole grid of values at once, by a low-rank approximation of the kernel. Such a score is *trusted*
if the bound in ``_sweep`` shows that the approximation leaves out next to nothing. Only trusted
scores are reported, and only they can win.

The *leader* in a score is the candidate with its lowest value, whether trusted or not. While a
leader is clearly better than every trusted candidate, its kernel is swept again at twice the rank.
If that lowers its score by much, the low rank may have misled the search, so a few more trials are
made near that kernel at the higher rank. If no affordable rank is enough, they use exact solves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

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
from torchnest.tuning._scores import PLAIN, has_gradient, score
from torchnest.tuning._search import Acquisition, extend
from torchnest.tuning._space import SearchSpace
from torchnest.tuning._sweep import choose_centres, exact_sweep, features_of, sweep

# Calibrated (the portfolio, a rough f and an interacting one, at 2,000 rows): near the optimum, the
# relative error of a score was under half of the share ē / (ē + nλ) that is left out.
_MOST_LEFT_OUT = 0.002  # A score is trusted only if that share is at most this.
_GAIN_FOR_RANK = 0.0005  # Chosen: the relative gain in a score that is worth a higher rank.
_GAIN_FOR_TRIALS = 0.003  # Chosen: a higher rank that then gains this much is worth more trials.

_SWEEP_POINTS = 89  # Derived: eight to each of λ's eleven decades.

# Cost.
_FIRST_RANK = 128
_MOST_RANK = 2048
_ROWS_PER_CENTRE = 3  # with fewer rows for each centre, an exact solve is quicker than a sweep
_EXACT_SWEEP_ROWS = 600  # the most rows on which a sweep is made at full rank
_EXACT_ROWS = 5000  # the most rows on which a few more cubic solves are quick
_SWEEP_ROWS = 20_000  # the most rows that a sweep at a given rank takes

# Chosen: the length of a search.
_TRIALS_PER_RANGE = 12
_TRIALS_PER_SCORE = 3
_LATER_TRIALS = 4  # the new trials near the leaders, once the rank has been raised
_SOLVED_TRIALS = 12  # the same with exact solves, which need more since they also search for λ
_NEARBY = 4  # These later trials stay within this factor of the leaders' points.


@dataclass(frozen=True, eq=False)
class Candidate:
    """A trial, with what is needed to go on from it.

    Attributes:
        point: Its kernel's point in the family, and any free λ as a share of the kernel's diagonal.
        held_out: Its predictions of the rows that it was scored on.
        rank: The rank of the approximation that made those predictions.
        is_trusted: Whether the final model with these hyperparameters would have the same scores.
        model: That final model, if the trial has already solved it.
    """

    trial: Trial
    point: Point
    held_out: Tensor
    rank: int
    is_trusted: bool
    model: KernelRidge | None = None


def winner_of(candidates: Sequence[Candidate], name: str) -> Candidate:
    """The candidate with the lowest score of that name. The plain score breaks any tie."""
    return min(candidates, key=lambda each: (each.trial.scores[name], each.trial.scores[PLAIN]))


def _beats(one: Candidate, other: Candidate, name: str, share: float) -> bool:
    """Whether ``one`` has a lower score than the ``other``, by more than a ``share`` of it."""
    return one.trial.scores[name] < (1 - share) * other.trial.scores[name]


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
    acquisition: Acquisition | None
    seed: int

    def __post_init__(self) -> None:
        self._folds = split(self.y, self.folds, self.seed)
        self._centres_of = cache(partial(choose_centres, self.x, seed=self.seed))
        self._swept: dict[tuple[int, str], list[Candidate]] = {}
        self._trusted: list[Candidate] = []
        # A score of folds or of an indicator is too noisy for a small gain to call for more rank.
        self._smooth_scores = [
            name
            for name, head in self.scores.items()
            if head is None or (not self._folds and has_gradient(head, self.y))
        ]
        self.ranges = dict(self.family.ranges)
        if self.regularization is None:
            self.ranges["regularization"] = REGULARIZATION_RANGE

    def run(self) -> list[Candidate]:
        """The trusted trials, in order."""
        ranges = self.family.ranges
        usual = max(_TRIALS_PER_RANGE * len(ranges), _TRIALS_PER_SCORE * len(self.scores))
        sweeps = partial(self._sweep, self.rank or _FIRST_RANK)
        latest = self._search(sweeps, ranges, self.family.starts, self.trials or usual)
        while True:
            first = [winner_of(latest, name) for name in self._smooth_scores]
            leaders = list(map(self._at_higher_rank, first, self._smooth_scores))
            if not all(map(self._is_settled, leaders, self._smooth_scores)):
                self._finish_exactly(leaders)
                return self._trusted
            gains = zip(first, leaders, self._smooth_scores, strict=True)
            if not any(_beats(new, old, name, _GAIN_FOR_TRIALS) for old, new, name in gains):
                return self._trusted
            sweeps = partial(self._sweep, max(each.rank for each in leaders))
            latest = self._search_near(sweeps, ranges, leaders, _LATER_TRIALS)

    def models(self, winners: list[Candidate]) -> list[KernelRidge]:
        """The final model of each winner. The diagnostics will use the first."""
        models = [
            each.model or self.fit(each.point, each.trial.parameters)(self.x, self.y)
            for each in winners
        ]
        if len(self.y) > _EXACT_ROWS and not (self._folds or winners[0].model):
            # Exact leave-one-out predictions would double the cost of the solve.
            models[0].assume_loo(winners[0].held_out)
        return models

    def fit(self, point: Point, parameters: Point) -> Callable[[Tensor, Tensor], KernelRidge]:
        """The function that fits some rows with the point's kernel and the parameters' λ."""
        settings = self.family.settings(point) | {"regularization": parameters["regularization"]}
        if self.rank:
            return partial(LowRankRidge, centres=self._centres_of(self.rank), **settings)
        return partial(KernelRidge, **settings)

    def _finish_exactly(self, leaders: list[Candidate]) -> None:
        """Score the leaders by exact solves. If the rows are few, also try points near them."""
        more = _SOLVED_TRIALS
        if len(self.y) > _EXACT_ROWS:
            pairs = zip(leaders, self._smooth_scores, strict=True)
            leaders, more = [each for each, name in pairs if not self._is_settled(each, name)], 0
        # A search cannot move between the kernels of a list, so each of those has its own.
        for index in dict.fromkeys(each.point.get("index") for each in leaders):
            own = [each for each in leaders if each.point.get("index") == index]
            self._search_near(self._solve, self.ranges, own, more)

    def _at_higher_rank(self, leader: Candidate, name: str) -> Candidate:
        """Sweep a leader's kernel at higher ranks, until it is settled or they cost too much."""
        n = len(self.y)
        while not (self.rank or self._is_settled(leader, name)):
            if 2 * leader.rank <= min(_MOST_RANK, n / _ROWS_PER_CENTRE):
                rank = 2 * leader.rank
            elif leader.rank < n <= _EXACT_SWEEP_ROWS:
                rank = n
            else:
                break
            leader = winner_of(self._sweep(rank, leader.point), name)
        return leader

    def _is_settled(self, leader: Candidate, name: str) -> bool:
        """Whether some trusted trial is about as good as the leader seems to be."""
        trusted = self._trusted
        return bool(trusted) and not _beats(leader, winner_of(trusted, name), name, _GAIN_FOR_RANK)

    def _search(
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
        points = [{name: point[name] for name in ranges} for point in starts]
        space = SearchSpace(**ranges)
        extend([], partial(objective, **kept), space, trials, self.seed, points, self.acquisition)
        return found

    def _search_near(
        self,
        evaluate: Callable[[Point], list[Candidate]],
        ranges: Mapping[str, tuple[float, float]],
        leaders: list[Candidate],
        more: int,
    ) -> list[Candidate]:
        """Try the points of the ``leaders``, and then so many ``more`` near them."""
        starts = [leader.point for leader in leaders]
        starts = [point for k, point in enumerate(starts) if point not in starts[:k]]
        near = {}
        for name, (low, high) in ranges.items():
            values = [point[name] for point in starts]
            near[name] = max(low, min(values) / _NEARBY), min(high, max(values) * _NEARBY)
        return self._search(evaluate, near, starts, len(starts) + min(more, self.trials or more))

    def _sweep(self, rank: int, point: Point) -> list[Candidate]:
        """Sweep λ at one kernel. Each score gives its best λ, and its best trusted λ."""
        point = {name: value for name, value in point.items() if name != "regularization"}
        key = rank, ", ".join(f"{value:.10g}" for value in point.values())
        if key not in self._swept:  # several scores may lead to one kernel
            self._swept[key] = self._new_sweep(rank, point)
            self._trusted += [each for each in self._swept[key] if each.is_trusted]
        return self._swept[key]

    def _new_sweep(self, rank: int, point: Point) -> list[Candidate]:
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
        is_trusted = (left_out <= _MOST_LEFT_OUT * (left_out + n * grid)) & (len(y) == n)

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
                rank,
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

        def predict(fold: Tensor, rest: Tensor) -> Tensor:
            return fit(self.x[rest], self.y[rest]).predict(self.x[fold])

        predictions = held_out(self.y, self._folds, model.loo, predict)
        scores = [score(predictions, self.y, head, self._folds) for head in self.scores.values()]
        trial = self._trial(parameters, torch.stack(scores))
        self._trusted.append(Candidate(trial, point, predictions, len(model.centres), True, model))
        return self._trusted[-1:]

    def _trial(self, parameters: Point, scores: Tensor) -> Trial:
        return Trial(parameters, dict(zip(self.scores, scores.tolist(), strict=True)))

    def _diagonal(self, point: Point) -> float:
        """The mean of k(x, x), which is the scale of λ. For a Matérn kernel it is 1."""
        x = self._centres_of(self.rank or _FIRST_RANK)
        return matrix(self.family.kernel(point, x.device), x, x, diag=True).mean().item() or 1.0
