"""The blocks from which a control is learnt, and which of their tables of shocks can be used.

A block may have several readings of one site's draws, since its sizes can fit several layouts.
A run uses the first reading of each site that all its blocks have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest.shocks.layout import FLAT

_CLEAR_STDERRS = 4  # Chosen: the margin by which the less usual order of a flat axis must win.
_COMPARED_SAMPLES = 2**14  # Cost: the samples on which the two orders are compared.

_Sites = dict[str, dict[str, dict[str, Tensor]]]  # tables, by site, reading and kind


@dataclass(frozen=True, eq=False)
class Recorded:
    """The samples of one block, with the random numbers behind them."""

    rows: Tensor  # (n,) the block's rows in the run's samples
    depth: int  # the first of its m columns there
    y: Tensor  # (n, m)
    own: Tensor  # (n, m, p) the simulator's own controls, of which there may be none
    tables: dict[str, Tensor]  # each (n, m, rows, channels), as in ``shocks/tables.py``

    def part(self, rows: slice | Tensor, m: int | None = None) -> Recorded:
        """The first m samples of some of its scenarios."""
        tables = {name: table[rows, :m] for name, table in self.tables.items()}
        return Recorded(self.rows[rows], self.depth, self.y[rows, :m], self.own[rows, :m], tables)


def usable(blocks: list[Recorded]) -> list[Recorded]:
    """The blocks with only those tables that all of them have.

    A table that some block lacks comes from a wrong layout, or from a loop whose length depends on
    its draws, as in rejection sampling. Using it only where it happened to fit would select the
    samples by their draws, and so bias the control.
    """
    if not blocks:
        return []
    shared = _shared([_by_site(block.tables) for block in blocks])
    blocks = [replace(block, tables=tables) for block, tables in zip(blocks, shared, strict=True)]
    flat = [name for name in shared[0] if FLAT in name]
    if flat and _is_transposed(blocks, flat):
        for tables in shared:
            tables |= {name: _transposed(tables[name]) for name in flat}
    return blocks


def _by_site(tables: dict[str, Tensor]) -> _Sites:
    sites: _Sites = {}
    for name, table in tables.items():
        rest, _, site = name.rpartition(" #")
        kind, _, reading = rest.partition(" ")
        sites.setdefault(site, {}).setdefault(reading, {})[kind] = table
    return sites


def _shared(blocks: list[_Sites]) -> list[dict[str, Tensor]]:
    """Each block's tables of the readings that all blocks have. No site is used twice.

    A site may have another number in another block, so sites are matched by their readings. But
    its own number comes first, since in a block with n = m it also has the readings of others.
    """
    shared: list[dict[str, Tensor]] = [{} for _ in blocks]
    for site, readings in list(blocks[0].items()):
        is_elsewhere = {r: any(r not in b.get(site, ()) for b in blocks) for r in readings}
        for reading in sorted(readings, key=is_elsewhere.__getitem__):
            matches = [next((k for k in (site, *b) if reading in b.get(k, ())), "") for b in blocks]
            if not all(matches):
                continue
            kinds = [sites.pop(k)[reading] for sites, k in zip(blocks, matches, strict=True)]
            for kind in [kind for kind in kinds[0] if all(kind in each for each in kinds)]:
                for tables, each in zip(shared, kinds, strict=True):
                    tables[f"{kind} {reading} #{site}"] = each[kind]
            break
    return shared


def _transposed(table: Tensor) -> Tensor:
    n, m, *rest = table.shape
    return table.reshape(m, n, *rest).transpose(0, 1)


def _is_transposed(blocks: list[Recorded], names: list[str]) -> bool:
    """Whether the shocks explain more of the noise if an axis of n · m is read as m × n."""
    usual = []
    other = []
    noise = []
    count = 0
    for block in blocks:
        if block.y.shape[1] > 1 and count < _COMPARED_SAMPLES:
            count += block.y.numel()
            entries = torch.cat([block.tables[name].flatten(2) for name in names], -1)
            usual.append(entries.flatten(0, 1))
            other.append(_transposed(entries).flatten(0, 1))
            noise.append((block.y - block.y.mean(1, keepdim=True)).flatten())
    if not noise:
        return False
    r = torch.cat(noise).nan_to_num()  # where a sample failed
    r = (r / r.abs().max()).float()

    def chi_square(entries: Tensor) -> Tensor:
        return ((r @ entries).square() / (r.square() @ entries.square())).nansum()

    gain = chi_square(torch.cat(other)) - chi_square(torch.cat(usual))
    stderr = 2 * usual[0].shape[1] ** 0.5  # of the difference of two χ², each of so many entries
    return bool(gain > _CLEAR_STDERRS * stderr)
