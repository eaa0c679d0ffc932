"""Blocks with the shocks of their samples, and which of those a whole run can use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest.shocks.tables import FLAT

_CLEAR_STDERRS = 4  # Chosen: by which the less usual order of a flat axis must explain more.
_COMPARED_SAMPLES = 2**14  # Cost.


@dataclass(frozen=True, eq=False)
class Recorded:
    rows: Tensor  # (n,) of the run's table of samples,
    depth: int  # and the first of its m columns there
    y: Tensor  # (n, m)
    own: Tensor  # (n, m, p) the simulator's own controls, of which there may be none
    tables: dict[str, Tensor]  # each (n, m, rows, channels), as in ``shocks/tables.py``

    def corner(self, n: int, m: int) -> Recorded:
        """The first m samples of the first n scenarios."""
        tables = {name: table[:n, :m] for name, table in self.tables.items()}
        return Recorded(self.rows[:n], self.depth, self.y[:n, :m], self.own[:n, :m], tables)


def usable(blocks: list[Recorded]) -> list[Recorded]:
    """The blocks with the tables that all of them have, each in the order that explains more.

    A table that some block lacks comes from draws whose number depends on the draws, as in a
    rejection loop. Keeping it where it happened to have some pattern would select on those draws.
    """
    names = [name for name in blocks[0].tables if all(name in block.tables for block in blocks)]
    flat = [name for name in names if FLAT in name]
    swapped = flat if flat and _is_transposed(blocks, flat) else []

    def table(block: Recorded, name: str) -> Tensor:
        return _transposed(block.tables[name]) if name in swapped else block.tables[name]

    return [replace(block, tables={name: table(block, name) for name in names}) for block in blocks]


def _transposed(table: Tensor) -> Tensor:
    n, m, *rest = table.shape
    return table.reshape(m, n, *rest).transpose(0, 1)


def _is_transposed(blocks: list[Recorded], names: list[str]) -> bool:
    """Whether the tables' entries go with the noise more if an axis of n · m is taken as m × n."""
    usual = []
    other = []
    noise: list[Tensor] = []
    for block in blocks:
        if block.y.shape[1] > 1 and sum(map(len, noise)) < _COMPARED_SAMPLES:
            entries = torch.cat([block.tables[name].flatten(2) for name in names], -1)
            usual.append(entries.flatten(0, 1))
            other.append(_transposed(entries).flatten(0, 1))
            noise.append((block.y - block.y.mean(1, keepdim=True)).flatten())
    if not noise:
        return False
    r = torch.cat(noise)
    r = (r / r.abs().max()).float()

    def chi_square(entries: Tensor) -> Tensor:
        return ((r @ entries).square() / (r.square() @ entries.square())).nansum()

    gain = chi_square(torch.cat(other)) - chi_square(torch.cat(usual))
    return bool(gain > _CLEAR_STDERRS * 2 * usual[0].shape[1] ** 0.5)
