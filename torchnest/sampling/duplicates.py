"""Merges the rows of a run that drew the same scenario of a fixed table more than once.

If they stayed apart, a leave-one-out fit would still see the scenario that it leaves out.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest._data.rows import first_rows
from torchnest.samples import Samples, each_part, filled_cells, pooled, select


def merged(samples: Samples, table: Tensor) -> Samples:
    """Samples with one row for each distinct scenario, which holds all of its inner samples.

    A scenario counts as plain if any of its draws was plain, and its likelihood ratios add up. Rows
    in clusters stay apart, since a merged row would hide the noise that each shares with its call.
    """
    if samples.clusters is not None:
        return samples
    drawn = pooled(samples)
    if samples.learned is not None:  # which ``pooled`` has made the last of the controls
        assert drawn.controls is not None
        own = None if samples.controls is None else drawn.controls[..., :-1]
        drawn = replace(drawn, controls=own, learned=drawn.controls[..., -1])
    # Each scenario keeps the place of its first draw.
    kept, rows = first_rows(drawn.x, drawn.x).unique(return_inverse=True)

    counts = group_sums(drawn.counts, rows)
    order = rows.argsort(stable=True)
    is_drawn = filled_cells(drawn.counts[order], drawn.y.shape[1])
    is_filled = filled_cells(counts, int(counts.max()))
    cells = is_filled.nonzero(as_tuple=True)

    def gathered(y: Tensor) -> Tensor:
        return y.new_zeros(*is_filled.shape, *y.shape[2:]).index_put_(cells, y[order][is_drawn])

    whole = replace(
        select(drawn, kept),
        y=gathered(drawn.y),
        controls=None if drawn.controls is None else gathered(drawn.controls),
        learned=None if drawn.learned is None else gathered(drawn.learned),
        parts=each_part(drawn.parts, gathered),
        counts=counts,
        weights=None,
        likelihood_ratios=None,
    )
    if drawn.gradients is not None:
        sums = group_sums(drawn.gradients * drawn.counts[:, None], rows)
        whole = replace(whole, gradients=sums / counts[:, None])

    is_plain = kept < len(samples.x)
    if not is_plain.all():
        assert drawn.likelihood_ratios is not None
        whole = replace(whole, likelihood_ratios=group_sums(drawn.likelihood_ratios, rows))
        return replace(select(whole, is_plain), focused=select(whole, ~is_plain))
    # A scenario that the table holds twice counts twice.
    of_table = first_rows(whole.x, table)
    is_all_drawn = (of_table >= 0).all()
    times = (of_table if is_all_drawn else rows[: len(samples.x)]).bincount().double()
    return replace(whole, weights=None if (times == times[0]).all() else times)
