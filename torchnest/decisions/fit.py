"""The default method's fit of f(x, a), to the samples of all decisions.

A decision changes the risk through its interactions, as a hedge does with the price of its own
stock. The additive part of the default fit has none, and its Matérn part learns them slowly. So
each pair of inputs that clearly interact gets two more inputs, their sum and their difference.
Curves in those make a product, since 4uv = (u + v)² − (u − v)², and also a function of a gap, as
between a stock and its demand.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest.auto.additive import AdditiveFit, Design, fit_additive
from torchnest.auto.averages import controlled_averages
from torchnest.auto.constants import FIRST_TRIALS, SPLINES
from torchnest.auto.noise import weigh
from torchnest.auto.order import shuffled_rows
from torchnest.auto.rank import solve
from torchnest.auto.search import search_matern
from torchnest.auto.sweep import lowest
from torchnest.controls.control import learn
from torchnest.models.gp import LowRankGP
from torchnest.models.linalg import standardizer
from torchnest.models.splines import Splines
from torchnest.samples import Averages, Samples, pooled, select
from torchnest.sampling.recorded import Recorded

_PAIRS = (8, 2)  # Cost: the most pairs are the first, and the second for each entry of a decision.
_LEAST_SPLINES = 4  # Calibrated (twenty products): with fewer, a kink is fitted as a parabola.
_MOST_SPLINES = 800  # Cost: of all inputs together.

Pairs = list[tuple[int, int]]


@dataclass(frozen=True, eq=False)
class JointFit:
    """A fitted ``model``, whose inputs are rows @ ``transform``, and the ``pairs`` among those."""

    model: LowRankGP
    transform: Tensor
    pairs: Pairs

    def evaluate(self, rows: Tensor, coefficients: Tensor) -> Tensor:
        """f at the ``rows``, for each row of ``coefficients``."""
        return self.model.evaluate(rows @ self.transform, coefficients)


def fit_jointly(
    samples: Samples, blocks: Sequence[Recorded], d: int, known: Pairs, rank: int, seed: int
) -> JointFit:
    """The fit of all samples so far.

    Args:
        samples: Their first ``d`` inputs are the decision.
        blocks: Their shocks, from which a control is learnt.
        d: The length of a decision.
        known: The pairs that earlier rounds have found. Decisions that differ less hide them.
        rank: That of the Matérn part.
        seed: The seed of the search.
    """
    samples = replace(samples, learned=learn(samples, blocks, seed, quick=False).control)
    rows = controlled_averages(select(pooled(samples), shuffled_rows(samples, seed)), seed)
    centre, inverse_scale = standardizer(rows.x)
    unit = inverse_scale.diag()

    def additive_fit(pairs: Pairs) -> tuple[AdditiveFit, Tensor]:
        mixtures = (unit[j] + sign * unit[k] for j, k in pairs for sign in (1, -1))
        transform = torch.column_stack([torch.ones_like(centre).diag(), *mixtures])
        return _additive_fit(replace(rows, x=rows.x @ transform)), transform

    additive, transform = additive_fit(known)
    residual = rows.y - additive.predict(additive.data.rows.x)
    pairs = _with_interactions(known, (rows.x - centre) * inverse_scale, residual, d)
    if pairs != known:
        additive, transform = additive_fit(pairs)
    additive, precision = weigh(additive)
    kernel = lowest(search_matern(additive, len(FIRST_TRIALS), seed))
    return JointFit(solve(additive, precision, kernel, rank).model, transform, pairs)


def _additive_fit(rows: Averages) -> AdditiveFit:
    """The default's additive part, but with enough splines for each of many inputs."""
    fit = fit_additive(rows)
    if SPLINES < (wanted := _LEAST_SPLINES * rows.x.shape[1]) <= _MOST_SPLINES:
        data = replace(fit.data, splines=Splines.of(rows.x, wanted, fit.data.splines.warp))
        fit = Design(data, data.y.new_ones(data.tuning_rows)).fit()
    return fit


def _with_interactions(known: Pairs, u: Tensor, residual: Tensor, d: int) -> Pairs:
    """More pairs of an entry of the decision and a later input, by forward selection.

    A pair has the score t = Σ r u_j u_k / √Σ (r u_j u_k)². By chance alone, the largest t² of p
    pairs stays below about 2 log p (Foster and George, 1994). A needless pair does little harm.
    """
    pairs = list(known)
    basis = u[:, :0]  # of the new products, which are taken out of the residuals r
    while len(pairs) < _PAIRS[0] + _PAIRS[1] * d:
        terms = u[:, :d] * residual[:, None]
        squares = ((terms.T @ u).square() / (terms.square().T @ u.square())).nan_to_num().triu(1)
        j, k = divmod(int(squares.argmax()), u.shape[1])
        if squares[j, k] < 2 * math.log(squares.numel()) or (j, k) in pairs:
            break
        pairs.append((j, k))
        product = u[:, j] * u[:, k]
        product -= product.mean() + basis @ (product @ basis)
        basis = torch.column_stack([basis, product / product.norm()])
        residual = residual - basis @ (residual @ basis)
    return pairs
