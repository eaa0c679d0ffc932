"""From the posterior of the risk to the best decision so far, and to those that are tried next.

Most candidates lie in a trust region about the best, as in Eriksson and others (2019), and the rest
lie all over the feasible set. BoTorch's expected improvement chooses among them. The region reaches
as far along each entry as the posterior cannot clearly rule out, so it shrinks quickly where the
samples are precise, and stays wide where they are noisy. Every other local minimum gets a few tries
too, since a fit that has few samples near one makes it too shallow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy import optimize
from scipy.spatial.distance import cdist
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.decisions.feasible import FeasibleSet
from torchnest.decisions.posterior import RiskPosterior
from torchnest.heads import CVaR
from torchnest.models.linalg import TINY
from torchnest.models.settings import importing_botorch

with importing_botorch():
    from botorch.acquisition import LogExpectedImprovement
    from botorch.models.ensemble import EnsembleModel

_POOLS = (2**8, 2**10)  # Cost: the scenarios that compare many decisions, and those of a descent.
_THINNINGS = (64, 8)  # Cost: about the best decision, each is at least one part in so many of all.
_SPREAD = 64  # Cost: the candidates that lie all over the feasible set.
_NEAR = 32  # Cost: the roundings of a minimum, or the tried decisions, that are compared.
_STARTS = 3  # Cost: the most descents that look for local minima.
_STEPS = (6, 20)  # Cost: the most steps of each of those, and of the one that refines the best.
_TOLERANCE = 1e-4  # Cost: a descent ends once a step gains a hundredth of what its first promised.
_APART = 0.2  # Chosen: decisions are in one basin if no entry differs by this share of its range.
_RIVAL_SHARE = 0.1  # Chosen: the share of a round that tries each other local minimum.
_CANDIDATES = 1.5  # Chosen: a region's candidates for each try. More would crowd at its centre.
_RADIUS_FACTORS = (1 / 3, 1.5)  # Chosen: the most that a round shrinks and widens the region.
# Chosen: deviations of the posterior. The first are added to the risks of local minima, so that the
# best does not jump to where the fit only guesses, and the second to those of close decisions.
_CAUTION = (3, 1)
_CLEAR_DEVIATIONS = 2  # Calibrated (four hedges): a rise of so many lies outside the trust region.


class Proposals:
    """What one fit says of the decisions.

    Args:
        posterior: That of the risk, over a large pool.
        feasible: The decisions that may be tried.
        start: The best decision of the round before.
        tried: The decisions so far, ``(k, d)``.
        has_worked: Whether each of those gave any sample.
        seed: The seed of the round.

    Attributes:
        best: The best decision.
        value: Its risk by the fit. This is too low on average, since the fit chose it.
        others: The ends of the descents that lie apart from it.
    """

    def __init__(
        self,
        posterior: RiskPosterior,
        feasible: FeasibleSet,
        start: np.ndarray,
        tried: np.ndarray,
        has_worked: np.ndarray,
        seed: int,
    ) -> None:
        self._feasible, self._start = feasible, start
        self._tried, self._has_worked = tried, has_worked
        self._rng = rng = np.random.default_rng(seed)
        self._spread = self.working(feasible.spread(_SPREAD, rng))
        stream = Stream(seed, "thinning", posterior.x.device)

        # A descent starts from each candidate that has no better one in its basin.
        self._coarse, fine = posterior.thinned(start, _POOLS, stream)
        working = rng.permutation(tried[has_worked])
        candidates = _ranked(self._coarse, np.vstack([self._spread, working[:_NEAR]]), 0)
        starts = self._apart(np.vstack([start, self._apart(candidates)]))[:_STARTS]
        minima = np.array([self._descend(fine, each, _STEPS[0]) for each in starts])
        minima = self.working(feasible.nearest(minima))
        ends = np.vstack([minima, self.working(start[None]), working[0]])
        leader = _ranked(fine, ends, _CAUTION[0])[0]

        # The leader is refined on scenarios that matter to it.
        sizes = [max(len(posterior.x) // k, n) for k, n in zip(_THINNINGS, _POOLS, strict=True)]
        self._coarse, fine = posterior.thinned(leader, sizes, stream)
        relaxed = self._descend(fine, leader, _STEPS[1])
        roundings = relaxed + rng.uniform(-1, 1, (_NEAR, len(start))) * feasible.is_integer
        near = feasible.nearest(np.vstack([leader, (leader + relaxed) / 2, relaxed, roundings]))
        if not has_worked.all():  # only a decision that has been tried is then sure to work
            near = working[self._distances(near[:1], working)[0].argsort()[:_NEAR]]
        self.best = _ranked(fine, np.unique(near, axis=0), _CAUTION[1])[0]
        self.value = fine.risk_and_gradient(self.best)[0]
        self.others = self._apart(np.vstack([self.best, minima]))[1:]

    def radius(self, before: np.ndarray) -> np.ndarray:
        """How far the trust region reaches along each entry, given how far it did ``before``."""
        feasible = self._feasible
        before = np.maximum(before, np.abs(self.best - self._start))
        steps = np.vstack([share * np.diag(before) for share in (-1, -1 / 2, 1 / 2, 1)])
        points = feasible.nearest(self.best + steps)
        rises = self.rises(points)
        is_open = rises.mean(0) <= _CLEAR_DEVIATIONS * rises.std(0)
        reach = (np.abs(points - self.best) * is_open[:, None]).max(0)
        least, most = _RADIUS_FACTORS
        radius = (most * reach).clip(least * before, feasible.scale / 2)
        return np.maximum(radius, feasible.is_integer)

    def next_decisions(self, radius: np.ndarray, count: int) -> np.ndarray:
        """So many decisions to try."""
        # A descent may have stalled. It has found another minimum if a ridge lies on the way there.
        ridges = self.rises((self.others + self.best) / 2) - self.rises(self.others)
        rivals = self.others[ridges.mean(0) > 0].repeat(int(_RIVAL_SHARE * count), 0)
        rivals = self._around(rivals, _APART / 2 * self._feasible.scale)
        local = self._around(np.tile(self.best, (int(_CANDIDATES * count), 1)), radius)
        candidates = self.working(np.vstack([self.best, local, self._spread]))
        gains = -self.rises(candidates)
        with torch.device("cpu"):
            model = _Draws(torch.from_numpy(gains / (gains.std() + TINY)))
            places = torch.arange(len(candidates), dtype=torch.float64)
            values = LogExpectedImprovement(model, best_f=0.0)(places[:, None, None]).numpy()
        order = np.argsort(-values, kind="stable")
        return np.resize(np.vstack([rivals, candidates[order]]), (count, len(radius)))

    def rises(self, decisions: np.ndarray) -> np.ndarray:
        """Draws of how much riskier each decision is than the best, ``(draws, k)``."""
        risks, _ = self._coarse.draws(np.vstack([self.best, decisions]))
        return risks[:, 1:] - risks[:, :1]

    def _around(self, centres: np.ndarray, radius: np.ndarray) -> np.ndarray:
        return self._feasible.nearest(centres + radius * self._rng.uniform(-1, 1, centres.shape))

    def _distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return cdist(a / self._feasible.scale, b / self._feasible.scale, "chebyshev")

    def _apart(self, decisions: np.ndarray) -> np.ndarray:
        """The decisions that have no earlier one in their basin."""
        return decisions[~np.tril(self._distances(decisions, decisions) < _APART, -1).any(1)]

    def working(self, decisions: np.ndarray) -> np.ndarray:
        """The decisions whose nearest tried one has worked."""
        return decisions[self._has_worked[self._distances(decisions, self._tried).argmin(1)]]

    def _descend(self, posterior: RiskPosterior, start: np.ndarray, steps: int) -> np.ndarray:
        """A local minimum of the fitted risk, whole numbers aside."""
        feasible, scale = self._feasible, self._feasible.scale
        first, slopes = posterior.risk_and_gradient(start)
        if not slopes.any():  # a probability may be flat at 0 or 1, and then the tail shows the way
            posterior = replace(posterior, head=CVaR(0.9))
            first, slopes = posterior.risk_and_gradient(start)
        # SLSQP's first step is the gradient. In this unit, that is half a basin long.
        unit = np.linalg.norm(slopes * scale) / (_APART / 2) + TINY

        def change(step: np.ndarray) -> tuple[float, np.ndarray]:
            risk, gradient = posterior.risk_and_gradient(start + step * scale)
            return (risk - first) / unit, gradient * scale / unit

        slack = feasible.limits - feasible.matrix @ start
        constraints = optimize.LinearConstraint(feasible.matrix * scale, ub=slack)
        solution = optimize.minimize(
            change,
            np.zeros_like(start),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds((feasible.low - start) / scale, (feasible.high - start) / scale),
            constraints=constraints if len(slack) else (),
            options={"maxiter": steps, "ftol": _TOLERANCE},
        )
        return start + solution.x * scale if solution.fun < 0 else start


def _ranked(posterior: RiskPosterior, decisions: np.ndarray, caution: float) -> np.ndarray:
    """The decisions by their risk plus so many deviations. The worst loss breaks ties."""
    risks, worst = posterior.draws(decisions)
    return decisions[np.lexsort([worst, risks.mean(0) + caution * risks.std(0)])]


class _Draws(EnsembleModel):
    """Some ``draws``, ``(draws, k)``, as a BoTorch model whose input is a candidate's number."""

    _num_outputs = 1

    def __init__(self, draws: Tensor) -> None:
        super().__init__()
        self._draws = draws

    def forward(self, X: Tensor) -> Tensor:
        return self._draws[:, X.long()].movedim(0, -3)
