"""Held-out predictions for a whole grid of λ, from one eigendecomposition at low rank.

The Nyström approximation ΦΦᵀ leaves out a part E of the kernel matrix, which is positive
semi-definite. The mean ē of its diagonal is known, and acts on a fit as more ridge would. By
Jensen's inequality, the degrees of freedom that E could add to a fit are at most

    tr E (E + nλI)⁻¹ ≤ n ē / (ē + nλ).
"""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchnest._runtime.seeding import Stream, running_sums
from torchnest.models.any_kernel import NystromKernel, matrix
from torchnest.models.linalg import TINY, by_rows, gram
from torchnest.models.ridge import LEAST_GAP
from torchnest.tuning._scores import Folds

_POOL = 4096  # Cost: the centres are chosen among this many random rows.
_POOL_PER_CENTRE = 8  # Chosen: a high rank takes more, so that there are this many for each centre.


def choose_centres(x: Tensor, rank: int, seed: int) -> Tensor:
    """Up to ``rank`` distinct rows that cover x and its tails, by the seeding of k-means++.

    Each row is drawn in proportion to its squared distance from the nearest one so far.
    """
    stream = Stream(seed, "centres", x.device)
    pool = x[stream.permutation(len(x))[: max(_POOL, _POOL_PER_CENTRE * rank)]].unique(dim=0)
    if len(pool) <= rank:
        return pool
    centred = pool - pool.mean(0)
    norms = centred.square().sum(1)
    nearest = torch.ones_like(norms)
    chosen = torch.empty(rank, 1, dtype=torch.long, device=x.device)  # linalg.py says why no list
    for k, level in enumerate(stream.levels(rank)):
        cumulative = running_sums(nearest)
        chosen[k] = row = torch.searchsorted(cumulative, level[None] * cumulative[-1])
        squared = (norms + norms[row] - 2 * (centred @ centred[row][0])).clamp_min(TINY)
        nearest = (nearest.minimum(squared) if k else squared).index_fill(0, row, 0.0)
    return pool[chosen[:, 0]]


def features_of(kernel: Kernel, x: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The Nyström features Φ, ``(n, rank)``, and the mean variance ē that they leave out."""
    nystrom = NystromKernel(kernel, centres)
    whitener = nystrom.whitener()
    features = by_rows(lambda rows: nystrom.features(rows, whitener).T, x, width=len(centres)).T
    left_out = matrix(kernel, x, x, diag=True).mean() - features.norm().square() / len(x)
    return features, left_out.clamp_min(0)


def sweep(features: Tensor, y: Tensor, ridges: Tensor, extra: Tensor, folds: Folds) -> Tensor:
    """The predictions ``(len(ridges), n)`` of the kernel ΦΦᵀ + extra · I, at each ridge nλ."""
    products = gram(features)
    if not folds:
        # With ΦᵀΦ = V diag(e) Vᵀ, the hat matrix is H = ΦV diag(1 / (e + ridge)) (ΦV)ᵀ,
        # and f̂₋ᵢ = ȳ_i − (ȳ − Hȳ)_i / (1 − H_ii).
        inverse, vectors = _inverses(products, ridges + extra)
        rotated = features @ vectors
        fitted = (inverse * (y @ rotated)) @ rotated.T
        return y - (y - fitted) / (1 - inverse @ rotated.square_().T).clamp_min(LEAST_GAP)
    held_out = y.new_empty(len(ridges), len(y))
    cross = y @ features
    for fold in folds:
        own = features[fold]
        share = 1 - len(fold) / len(y)  # λ stays, so the ridge shrinks with the rows
        inverse, vectors = _inverses(products - gram(own), share * ridges + extra)
        held_out[:, fold] = (inverse * ((cross - y[fold] @ own) @ vectors)) @ (own @ vectors).T
    return held_out


def exact_sweep(kernel: Kernel, x: Tensor, y: Tensor, ridges: Tensor) -> Tensor:
    """A leave-one-out ``sweep`` with the whole kernel matrix, which is quicker on few rows."""
    # f̂₋ᵢ = ȳ_i − (A⁻¹ȳ)_i / (A⁻¹)_ii
    inverse, vectors = _inverses(matrix(kernel, x, x), ridges)
    return y - (inverse * (y @ vectors)) @ vectors.T / (inverse @ vectors.square().T)


def _inverses(symmetric: Tensor, ridges: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of (symmetric + ridge · I)⁻¹ for each ridge, and their eigenvectors."""
    values, vectors = torch.linalg.eigh(symmetric)
    return 1 / (values.clamp_min(0) + ridges[:, None]), vectors
