"""From the shocks of a run to one control for each of its samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto.additive import AdditiveFit, fit_additive
from torchnest.auto.averages import controlled_averages
from torchnest.auto.order import shuffled_rows
from torchnest.controls import constants
from torchnest.controls.batch import Batch, Batches, calls, folds
from torchnest.controls.dependence import adds_noise_to_calls, adds_noise_to_rows
from torchnest.controls.linear import Linear
from torchnest.controls.network import Network, network_scores
from torchnest.controls.pairs import noise_variance
from torchnest.controls.terms import Terms, modulated
from torchnest.samples import Samples, filled_cells, inverse, select
from torchnest.sampling.recorded import Recorded

_ROUNDING = 1e-14  # the variance of float32's rounding errors in the targets, whose largest is 1


@dataclass(frozen=True, eq=False)
class Learned:
    """A learnt control, or the reason why there is none.

    Attributes:
        control: Its value for each sample, ``(n, m)``, like y.
        obstacle: Why there is none.
        extend: Takes later samples and blocks of the same run, and gives all of them this control.
            It returns None if the later blocks lack some of the shocks that the control needs.
    """

    control: Tensor | None = None
    obstacle: str = ""
    extend: Callable[[Samples, Sequence[Recorded]], Tensor | None] = lambda *_: None


def learn(samples: Samples, blocks: Sequence[Recorded], seed: int, *, quick: bool) -> Learned:
    """The control of the ``samples``, whose shocks are in the ``blocks``.

    A ``quick`` one, for an interim fit, has no network, learns from at most a quarter as many
    samples, and screens its terms only once.
    """
    least_rows, least_samples = constants.LEARNING_LEAST
    if len(samples.x) < least_rows or samples.counts.sum() < least_samples:
        return Learned(obstacle="there are too few samples to learn from")
    if not blocks or not blocks[0].tables:
        return Learned(
            obstacle="no draws from the simulator's generator could be matched to its samples"
        )

    # A first fit takes most of f out of the samples, which leaves their noise to be explained.
    fold = folds(blocks, samples.x)
    additive, f = _held_out_fit(samples, fold, seed)
    batches = Batches(blocks, samples.x, f, fold)
    training = batches.training(constants.LEARNING_SAMPLES // (4 if quick else 1))
    if not noise_variance(training.target) > _ROUNDING:
        return Learned(obstacle="the samples have no noise")

    control, fitted = _fit(training, Stream(seed, "control", samples.x.device), quick)
    if not _helps(fitted, training):
        return Learned(obstacle="the draws that were seen explain too little of the noise")
    table = _apply(control, batches, samples)
    if not table.sum().abs() <= constants.CONTROL_MEAN_STDERRS * table.norm():
        return Learned(obstacle="the draws that were seen do not follow their stated laws")

    def extend(later: Samples, all_blocks: Sequence[Recorded]) -> Tensor | None:
        # No fit has seen the new rows, so that of any fold may serve them.
        if all_blocks[0].tables.keys() != blocks[0].tables.keys():
            return None
        x, new = later.x, all_blocks[len(blocks) :]
        others = batches.of_others(new, x, additive.predict(x), folds(all_blocks, x))
        whole = _apply(control, others, later)
        whole[: len(table), : table.shape[1]] = table
        return whole

    if _is_matched(samples, table, f, blocks):
        # The first fit's errors are made of the same noise as the control, and over a few calls
        # they can look like matching. A fit to the controlled samples has no such errors.
        _, f = _held_out_fit(replace(samples, y=samples.y - table), fold, seed)
        if _is_matched(samples, table, f, blocks):
            return Learned(obstacle="the shocks seem to be moment-matched, which it would undo")
    return Learned(table, extend=extend)


def _apply(control: Callable[[Batch], Tensor], batches: Batches, samples: Samples) -> Tensor:
    """The control of the samples in the ``batches``, in a table like y, which is 0 elsewhere."""
    table = torch.zeros_like(samples.y)
    values = [control(batch).flatten() for batch in batches]
    scaled = torch.cat([table.new_zeros(0), *values]) * batches.scale
    sizes = [block.y.numel() for block in batches.blocks]
    for block, own in zip(batches.blocks, scaled.split(sizes), strict=True):
        table[block.rows, block.depth : block.depth + block.y.shape[1]] = own.view_as(block.y)
    return table


def _held_out_fit(samples: Samples, fold: Tensor, seed: int) -> tuple[AdditiveFit, Tensor]:
    """An additive fit, and its prediction for each row, with that row's whole ``fold`` left out."""
    order = shuffled_rows(samples, seed)
    additive = fit_additive(controlled_averages(select(samples, order), seed))
    return additive, additive.held_out(fold[order])[inverse(order)]


def _fit(training: Batch, stream: Stream, quick: bool) -> tuple[Callable[[Batch], Tensor], Tensor]:
    """The control as a function of a batch, and its values on the ``training`` batch.

    It has three stages: a regression on the terms, a network that improves on that, and a last
    regression on both, whose slopes may change with the scenario.
    """
    terms = Terms(training)
    groups = terms(training)
    passes = 1 if quick else constants.SCREENING_PASSES
    linear = Linear(groups, training, passes)
    first = linear(groups, training)
    has_network = not quick and network_scores(training).shape[-1] > 0
    network = Network(training, first, stream) if has_network else None

    def stacked(first: Tensor, batch: Batch) -> list[Tensor]:
        parts = torch.stack([first, network(batch, first)] if network else [first], -1)
        by_input = (part[..., None] * batch.u[:, None] for part in parts.unbind(-1))
        return [parts, modulated(parts, batch), *by_input]

    groups = stacked(first, training)
    last = Linear(groups, training, passes)

    def control(batch: Batch) -> Tensor:
        return last(stacked(linear(terms(batch), batch), batch), batch)

    return control, last(groups, training)


def _helps(control: Tensor, batch: Batch) -> bool:
    """Whether the ``control`` leaves less noise than the simulator's own controls do."""
    without = batch.target
    if batch.own.shape[-1]:
        without = without - Linear([batch.own], batch)([batch.own], batch)
    share_left = noise_variance(batch.target - control) / noise_variance(without)
    return bool(share_left < 1 - constants.LEAST_NOISE_REMOVED)


def _is_matched(samples: Samples, control: Tensor, f: Tensor, blocks: Sequence[Recorded]) -> bool:
    """Whether the control adds noise to the averages of rows, or to those of whole calls."""
    residual = (samples.y - control - f[:, None]) * filled_cells(samples.counts, control.shape[1])
    together = calls(blocks, torch.arange(len(f), device=f.device))
    return adds_noise_to_rows(residual, control) or adds_noise_to_calls(
        residual.sum(1), control.sum(1), together
    )
