"""Simulation in seeded blocks, so that one seed gives the same samples however it is run."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnest import _random
from torchnest._inputs import as_matrix, as_tensor
from torchnest.samples import Samples, as_samples
from torchnest.shocks.recorder import Recorder
from torchnest.simulators import Simulator

# Cost: enough blocks to share out, each large enough to vectorise. They are part of what a seed
# means, so a change to either needs a new checkpoint version.
_BLOCKS = 32
_BLOCK_RANGE = (16, 8192)


class Block(NamedTuple):
    samples: Samples
    shocks: dict[str, Tensor]  # the tables of ``shocks/tables.py``, each (n, m, rows, channels)

    def to(self, device: torch.device) -> Block:
        samples = self.samples
        if samples.x.device == device:
            return self
        shocks = {name: table.to(device) for name, table in self.shocks.items()}
        return Block(as_samples(samples.x, samples.y, samples.controls, device=device), shocks)


def default_block(budget: int) -> int:
    """The inner samples in a block."""
    least, most = _BLOCK_RANGE
    return min(max(budget // _BLOCKS, least), most)


def _outer(simulator: Simulator, n: int, generator: torch.Generator) -> Tensor:
    x = as_matrix("simulator.outer(n, generator)", simulator.outer(n, generator), generator.device)
    if len(x) != n:
        raise ValueError(f"simulator.outer must return shape ({n}, d), got {tuple(x.shape)}")
    return x


@torch.no_grad()
def draw_scenarios(simulator: Simulator, n: int, seed: int, device: torch.device) -> Tensor:
    return _outer(simulator, n, _random.generator(seed, device))


@torch.no_grad()
def draw_block(
    simulator: Any,
    rows: int | Tensor,
    m: int,
    controls: bool,
    seed: int,
    device: torch.device,
    width: int = 0,
) -> Block:
    """m inner samples for the given scenarios, or for that many new ones.

    Their shocks are recorded if their tables may have any ``width``.
    """
    generator = _random.generator(seed, device)
    x = _outer(simulator, rows, generator) if isinstance(rows, int) else rows.to(device)
    if not width:
        return Block(inner_samples(simulator, x, m, controls, generator), {})
    with Recorder(generator, len(x), m, _random.derive(seed, "recorder")) as recorder:
        samples = inner_samples(simulator, x, m, controls, generator)
    tables = recorder.tables(width).items()
    return Block(samples, {k: torch.as_tensor(table, device=device) for k, table in tables})


def inner_samples(
    simulator: Any, x: Tensor, m: int, controls: bool, generator: torch.Generator
) -> Samples:
    name = "simulator.inner_with_controls" if controls else "simulator.inner"
    # A copy, since a simulator may advance its scenarios in place.
    if controls:
        pair = simulator.inner_with_controls(x.clone(), m, generator)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                f"{name} must return the pair (y, controls), got {type(pair).__name__}"
            )
    else:
        pair = simulator.inner(x.clone(), m, generator), None
    y = as_tensor(f"the result of {name}", pair[0], generator.device)
    if y.shape != (len(x), m) and not (m == 1 and y.shape == (len(x),)):
        raise ValueError(f"{name} must return shape (n, m) = ({len(x)}, {m}), got {tuple(y.shape)}")
    try:
        return as_samples(x, y, pair[1])
    except ValueError as error:
        raise ValueError(f"in a block from {name}, {error}") from None
