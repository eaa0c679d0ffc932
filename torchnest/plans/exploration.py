"""Where a run looks for losses that its fit does not know of.

A default, a mass lapse or a crash needs an input to be far in its tail, so a run draws such *rare*
scenarios on purpose. Any other region shows itself only by a surprising row. A run then simulates
that row again, and draws more scenarios that are *similar* to it.
"""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest.inference.estimates import apply_head
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.surface import Surprises
from torchnest.inference.unexplained import effects
from torchnest.models.linalg import by_rows
from torchnest.plans import constants


def tail_edges(pool: Tensor) -> Tensor:
    """The values beyond which 1/4, 1/8, … of the ``pool`` lies, ``(2, inputs, levels)``.

    The first are those of the upper tails, and the second those of the negated inputs.
    """
    tails = torch.stack([pool.T, -pool.T])
    edges = []
    for k in range(2, len(pool).bit_length()):  # halving is several times faster than a sort
        tails = tails.topk((len(pool) >> k) + 1, sorted=False).values
        edges.append(tails.amin(-1))
    return torch.stack(edges, -1)


def rarity(x: Tensor, edges: Tensor) -> Tensor:
    """For each scenario, the number of ``edges`` that its most extreme input lies beyond."""

    def of_chunk(rows: Tensor) -> Tensor:
        return torch.searchsorted(edges, torch.stack([rows.T, -rows.T])).amax((0, 1))

    return by_rows(of_chunk, x)


def similarity(x: Tensor, surprises: Tensor, units: Tensor) -> Tensor:
    """Σ_k exp(uᵀu_k / ‖u_k‖), for the standardised inputs u of x, and u_k of the ``surprises``.

    Each term grows in the direction of one surprise, so several regions can be followed at once.
    Surprises of one region differ in the inputs that do not matter, which cancel in the sum. A
    surprise is not counted as similar to itself, or its own samples would lower its weight.
    """
    centre, inverse_scale = units

    def standardized(rows: Tensor) -> Tensor:
        return ((rows - centre) * inverse_scale).clamp(-constants.FAR_INPUT, constants.FAR_INPUT)

    anchors = standardized(surprises)
    directions = torch.nn.functional.normalize(anchors, dim=1)

    def of_chunk(rows: Tensor) -> Tensor:
        terms = (standardized(rows) @ directions.T).exp()
        # Scenarios of a few discrete inputs are often equal, and each is then a draw of its own.
        row, k = (rows[:, :1] == surprises[:, 0]).nonzero(as_tuple=True)
        is_itself = (rows[row] == surprises[k]).all(1)
        is_itself &= k[is_itself].bincount(minlength=len(surprises))[k] == 1
        terms[row[is_itself], k[is_itself]] = 0
        return terms.sum(1)

    return by_rows(of_chunk, x)


def importance(surprises: Surprises, heads: Heads, draws: Tensor) -> Tensor:
    """How far each surprise could move the head that it moves most, in that head's errors.

    The error is the spread over the ``draws`` of Z, with that of the surprises themselves.
    """
    most = torch.zeros_like(surprises.observed)
    for head in heads.values():
        with suppress(Exception):  # what is wrong with a head is raised once the samples are safe
            t = effects(surprises, InfluenceCurve.of(head, draws[0].sort().values, None))
            spread = apply_head(head, draws[:, None], None).std()
            error = spread.hypot(t[surprises.is_confirmed | surprises.is_doubtful].norm())
            most = most.maximum((t.abs() / error).nan_to_num(0.0, 1.0))
    return most
