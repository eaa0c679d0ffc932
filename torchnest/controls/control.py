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
from torchnest.controls.batch import Batch, Batches, calls, folds, pooling, whitened
from torchnest.controls.dependence import adds_noise_to_calls, adds_noise_to_rows
from torchnest.controls.linear import Linear
from torchnest.controls.network import Network, network_scores
from torchnest.controls.terms import Terms
from torchnest.samples import Samples, filled_cells, inverse, select
from torchnest.sampling.recorded import Recorded

_ROUNDING = 1e-6  # of the targets, whose largest is 1

Control = Callable[[Batch], Tensor]


@dataclass(frozen=True, eq=False)
class Learned:
    control: Tensor | None = None  # (n, m), like y
    obstacle: str = ""  # why there is none


def learn(samples: Samples, blocks: Sequence[Recorded], seed: int, *, quick: bool) -> Learned:
    """The control of the ``samples`` that these ``blocks`` hold. A ``quick`` one is linear."""
    least_rows, least_samples = constants.LEARNING_LEAST
    if len(samples.x) < least_rows or samples.counts.sum() < least_samples:
        return Learned(obstacle="there are too few samples to learn from")
    if not blocks or not blocks[0].tables:
        return Learned(
            obstacle="no draws from the simulator's generator could be matched to its samples"
        )

    # A first fit takes most of f out of the samples.
    fold = folds(blocks, samples.x)
    additive, held_out = _fit_mean(samples, fold, seed)
    batches = Batches(blocks, samples.x, held_out, fold)
    training = batches.training()
    if not whitened(training.target, pooling(training.target)).abs().max() > _ROUNDING:
        return Learned(obstacle="the samples have no noise")

    stream = Stream(seed, "control", samples.x.device)
    with torch.autocast(samples.x.device.type, enabled=False):
        control, fitted = _fit(training, additive, stream, quick)
        if not _helps(fitted, training):
            return Learned(obstacle="the draws that were seen explain too little of the noise")
        values = torch.cat([control(batch)[:, 0] for batch in batches]).double()
    if not values.sum().abs() <= constants.CONTROL_MEAN_STDERRS * values.norm():
        return Learned(obstacle="the draws that were seen do not follow their stated laws")

    table = torch.zeros_like(samples.y)
    by_block = (values * batches.scale).split([block.y.numel() for block in blocks])
    for block, own in zip(blocks, by_block, strict=True):
        table[block.rows, block.depth : block.depth + block.y.shape[1]] = own.view_as(block.y)
    if _is_matched(samples, table, held_out, blocks):
        # The first fit's errors are made of the same noise, which in a few calls looks the same.
        _, held_out = _fit_mean(replace(samples, y=samples.y - table), fold, seed)
        if _is_matched(samples, table, held_out, blocks):
            return Learned(obstacle="the shocks seem to be moment-matched, which it would undo")
    return Learned(table)


def _fit_mean(samples: Samples, fold: Tensor, seed: int) -> tuple[AdditiveFit, Tensor]:
    """An additive fit of f, and its value in each row when that row's ``fold`` is held out."""
    order = shuffled_rows(samples, seed)
    additive = fit_additive(controlled_averages(select(samples, order), seed))
    return additive, additive.held_out(fold[order])[inverse(order)]


def _is_matched(samples: Samples, control: Tensor, f: Tensor, blocks: Sequence[Recorded]) -> bool:
    """Whether the control adds noise to the averages of rows, or to those of whole blocks."""
    residual = (samples.y - control - f[:, None]) * filled_cells(samples.counts, control.shape[1])
    together = calls(blocks, torch.arange(len(f), device=f.device))
    return adds_noise_to_rows(residual, control) or adds_noise_to_calls(
        residual.sum(1), control.sum(1), together
    )


def _fit(
    training: Batch, additive: AdditiveFit, stream: Stream, quick: bool
) -> tuple[Control, Tensor]:
    """The control, and its values on the ``training`` samples."""
    terms = Terms(training)
    groups = terms(training)
    passes = 1 if quick else constants.SCREENING_PASSES
    linear = Linear.of(groups, training, passes)
    first = linear(groups, training)

    networks = []
    if not quick and network_scores(training).shape[-1]:
        networks.append(Network(training, first, _relevant_inputs(additive), stream))

    # Last, a regression on both parts, whose slopes may change with the scenario.
    def stacked(first: Tensor, batch: Batch) -> list[Tensor]:
        parts = torch.stack([first, *(network(batch) for network in networks)], -1)
        by_input = (part[..., None] * batch.u[:, None] for part in parts.unbind(-1))
        return [parts, terms.modulated(parts, batch), *by_input]

    groups = stacked(first, training)
    last = Linear.of(groups, training, passes)

    def control(batch: Batch) -> Tensor:
        return last(stacked(linear(terms(batch), batch), batch), batch)

    return control, last(groups, training)


def _relevant_inputs(additive: AdditiveFit) -> Tensor:
    order = additive.variances.relevance[:-1].argsort(descending=True, stable=True)
    return additive.data.splines.columns[order[: constants.NETWORK_INPUTS]]


def _helps(control: Tensor, batch: Batch) -> bool:
    """Whether it leaves less noise than the simulator's own controls do, on held-out samples."""
    without = batch.target
    if batch.own.shape[-1]:
        without = without - Linear.of([batch.own], batch)([batch.own], batch)
    share = pooling(without)
    before, after = (whitened(r, share).square().sum() for r in (without, batch.target - control))
    return bool(after < (1 - constants.LEAST_NOISE_REMOVED) * before)
