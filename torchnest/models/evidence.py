"""The prior variances of a Bayesian regression, chosen by its marginal likelihood (the evidence).

Feature k has the prior variance V_k = τ_t ω_j: that of its part t, times the relevance of its input
j. With a = ``VARIANCE_PRIOR`` and n₀ = ``RELEVANCE_DOF``, fixed-point steps climb

    log evidence + (a / 2) Σ_t log τ_t − (n₀ / 2) Σ_j (log ω_j + 1 / ω_j).

The second term keeps each τ_t from 0. The third makes the prior Student-t, so that a few inputs can
stand out of many without each of hundreds being fitted to its noise. The coefficients have the
posterior mean μ and covariance S, and γ_k = 1 − S_kk / V_k says how far the data determine
coefficient k. The steps are those of MacKay (1992):

    τ_t ← τ_t (a + Σ μ_k² / V_k) / Σ γ_k            summed over the features of part t
    ω_j ← (n₀ + ω_j Σ μ_k² / V_k) / (n₀ + Σ γ_k)    summed over those of input j
    σ²  ← Σ_i p_i (y_i − f̂_i)² / (n − Σ γ_k)
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.models import constants
from torchnest.models.linalg import inverse_root
from torchnest.models.splines import Layout, Part, Splines

# These guard against rounding, for a y of about unit size.
LEAST_NOISE = 1e-10
_VARIANCE_RANGE = (1e-12, 1e8)
_JITTER = 1e-13
_LEAST_GAMMA = 1e-12
_LEAST_RESIDUAL_DOF = 0.5


@dataclass(frozen=True, eq=False)
class Moments:
    """All that a regression needs of its rows, which have the features Φ and precisions P."""

    gram: Tensor  # ΦᵀPΦ
    cross: Tensor  # ΦᵀPy
    total: Tensor  # yᵀPy
    n: float  # the number of independent rows that they are worth

    @classmethod
    def of(cls, products: Tensor, n: float = 0.0) -> Moments:
        """The blocks of the table [Φ y]ᵀP[Φ y]. Only the evidence needs ``n``."""
        return cls(products[:-1, :-1], products[-1, :-1], products[-1, -1], n)

    def leading(self, width: int) -> Moments:
        """The moments of the first ``width`` features alone."""
        return Moments(self.gram[:width, :width], self.cross[:width], self.total, self.n)

    def solve(self, prior: Tensor, noise: Tensor, retries: bool = True) -> tuple[Tensor, Tensor]:
        """μ = S ΦᵀPy / σ², and the upper triangle U with UUᵀ = S = (ΦᵀPΦ / σ² + V⁻¹)⁻¹."""
        inverse = self.gram / noise
        inverse.diagonal().add_(1 / prior)
        root = inverse_root(inverse, 0.0 if retries else _JITTER, retries=retries)
        return root @ (self.cross @ root) / noise, root


@dataclass(frozen=True, eq=False)
class Variances:
    """The variances that the evidence chooses."""

    parts: Tensor  # τ of each part
    relevance: Tensor  # ω of each input
    noise: Tensor  # σ²

    @classmethod
    def initial(cls, splines: Splines) -> Variances:
        """Where the structured kernel starts. Its last ω is 1, for features of no one input."""
        d = len(splines.centre)
        parts = splines.centre.new_full((len(Part),), constants.START_VARIANCE)
        parts[Part.LEVEL] = constants.LEVEL_VARIANCE
        parts[Part.LINEAR : Part.COMMON] /= max(d, 1)  # the inputs share these
        return cls(parts, parts.new_ones(d + 1), parts.new_tensor(constants.START_NOISE))

    def prior(self, layout: Layout) -> Tensor:
        """V, for each feature."""
        return self.parts[layout.part] * self.relevance[layout.input]


def evidence_step(moments: Moments, layout: Layout, old: Variances) -> tuple[Variances, Tensor]:
    """One of MacKay's steps, for any grouping of the features into parts and inputs; and γ.

    They are not finite if rounding has made the solve fail.
    """
    prior = old.prior(layout)
    mean, root = moments.solve(prior, old.noise, retries=False)
    gamma = (1 - root.square().sum(1) / prior).clamp_min(_LEAST_GAMMA)
    size = mean.square() / prior

    part_dof = group_sums(gamma, layout.part, len(old.parts))
    growth = (group_sums(size, layout.part, len(old.parts)) + constants.VARIANCE_PRIOR) / part_dof
    growth = growth.where(part_dof > 0, 1.0).clamp(*constants.VARIANCE_STEP)
    parts = (old.parts * growth).clamp(*_VARIANCE_RANGE)

    inputs = len(old.relevance)
    input_size = group_sums(size / growth[layout.part], layout.input, inputs) * old.relevance
    input_dof = group_sums(gamma, layout.input, inputs)
    relevance = (input_size + constants.RELEVANCE_DOF) / (input_dof + constants.RELEVANCE_DOF)

    squares = moments.total - mean @ (2 * moments.cross - moments.gram @ mean)
    residual_dof = (moments.n - part_dof.sum()).clamp_min(_LEAST_RESIDUAL_DOF)
    return Variances(parts, relevance, (squares / residual_dof).clamp_min(LEAST_NOISE)), gamma


def maximize_evidence(
    moments: Moments, layout: Layout, start: Variances, cap: int | None = None
) -> Variances:
    """The structured kernel's variances, once they have settled, or after ``cap`` steps."""
    width = len(layout.part)
    least, most = constants.EVIDENCE_STEPS
    steps = min(max(int(constants.EVIDENCE_WORK / width**3), least), cap or most)
    variances = start
    for _ in range(0, steps, 2):  # in pairs, since each test waits for a GPU
        middle, _ = _structured_step(moments, layout, variances)
        last, gamma = _structured_step(moments, layout, middle)
        change = (last.prior(layout) / middle.prior(layout) * (middle.noise / last.noise)).log()
        size = (gamma[1:] @ change[1:].square()).item()  # of all but the level
        variances = last if math.isfinite(size) else variances
        if not size >= constants.EVIDENCE_TOLERANCE:
            break
    return variances


def _structured_step(moments: Moments, layout: Layout, old: Variances) -> tuple[Variances, Tensor]:
    """A step that keeps the level's prior flat, and the relevance of no one input at 1."""
    variances, gamma = evidence_step(moments, layout, old)
    parts, relevance = variances.parts, variances.relevance
    parts[Part.LEVEL].fill_(constants.LEVEL_VARIANCE)
    relevance[-1].fill_(1.0)
    # Only the products τ ω matter, so ω is given the scale that its prior likes best.
    if len(inputs := relevance[:-1]):
        scale = inputs.reciprocal().mean()
        inputs.mul_(scale)
        parts[Part.LINEAR : Part.COMMON].div_(scale)
    return variances, gamma
