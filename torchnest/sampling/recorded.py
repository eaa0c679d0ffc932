"""Blocks with the shocks of their samples, and which of those a whole run can use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnest.shocks.layout import FLAT

_CLEAR_STDERRS = 4  # Chosen: by which the less usual order of a flat axis must explain more.
_COMPARED_SAMPLES = 2**14  # Cost.

_Sites = dict[str, dict[str, dict[str, Tensor]]]  # tables, by site, reading and kind


@dataclass(frozen=True, eq=False)
class Recorded:
    """A block, as a control is learnt from it."""

    rows: Tensor  # (n,) of the run's table of samples,
    depth: int  # and the first of its m columns there
    y: Tensor  # (n, m)
    own: Tensor  # (n, m, p) the simulator's own controls, of which there may be none
    tables: dict[str, Tensor]  # each (n, m, rows, channels), as in ``shocks/tables.py``

    def part(self, rows: slice | Tensor, m: int | None = None) -> Recorded:
        """The first m samples of some of its scenarios."""
        tables = {name: table[rows, :m] for name, table in self.tables.items()}
        return Recorded(self.rows[rows], self.depth, self.y[rows, :m], self.own[rows, :m], tables)


def usable(blocks: list[Recorded]) -> list[Recorded]:
    """The blocks with the tables that all of them have, each in the order that explains more.

    A table that some block lacks comes from a wrong layout, or from draws whose number depends on
    the draws, as in a rejection loop. Keeping it where it happened to fit would select on those.
    """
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
    """Each block's tables of the readings that all have. No site is read twice."""
    shared: list[dict[str, Tensor]] = [{} for _ in blocks]
    for site, readings in list(blocks[0].items()):
        for reading in readings:
            found = [next((k for k in sites if reading in sites[k]), "") for sites in blocks]
            if not all(found):
                continue
            found[0] = site
            kinds = [sites.pop(k)[reading] for sites, k in zip(blocks, found, strict=True)]
            for kind in [kind for kind in kinds[0] if all(kind in each for each in kinds)]:
                for tables, each in zip(shared, kinds, strict=True):
                    tables[f"{kind} {reading} #{site}"] = each[kind]
            break
    return shared


def _transposed(table: Tensor) -> Tensor:
    n, m, *rest = table.shape
    return table.reshape(m, n, *rest).transpose(0, 1)


def _is_transposed(blocks: list[Recorded], names: list[str]) -> bool:
    """Whether the tables' entries go with the noise more if an axis of n · m is taken as m × n."""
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
