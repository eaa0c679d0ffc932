"""Reads the checkpoints of earlier releases, versions 1 and 4, into today's form."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from torchnest._runtime import seeding
from torchnest.sampling.blocks import Block, Job, as_outputs

_BLOCK_NAME = re.compile(r"block-(\d+)-(\d+)-(\d+)x(\d+)(?:-(\d+))?")
_UNKNOWN_FIRST = -(2**30)  # Derived: far from the numbers of a run's samples, and of the probe's.

# What version 1 did not store.
_LATER_SETTINGS = {"antithetic": False, "table": None, "focus": False, "record": False}
_LATER_FIELDS: dict[str, Any] = {"parts": None, "shocks": {}, "failure": "", "is_sole": False}


def upgraded_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """The content of an old ``settings.pt``, as the fields of ``Settings`` and ``History``."""
    old = _LATER_SETTINGS | stored["settings"]
    names = "seed", "budget", "inner", "controls", "block", "device", *_LATER_SETTINGS
    history = {"simulator": stored["simulator"], "stages": old.get("looks", [])}
    return {"settings": {name: old[name] for name in names}, "history": history}


def upgraded_blocks(stored: dict[str, dict[str, Any]], seed: int, has_table: bool) -> list[Block]:
    """The blocks of some old files, each with the job that would draw it again.

    Args:
        stored: The content of each file by its name, which is all that tells its job.
        seed: The seed of the run.
        has_table: Whether its scenarios came from a fixed table.
    """
    blocks = []
    for name, content in stored.items():
        if match := _BLOCK_NAME.fullmatch(name):
            batch, depth, n, m, origin = map(int, match.groups("0"))
            old = _LATER_FIELDS | content
            x = old["x"] if depth or origin or has_table else None
            block_seed = seeding.derive(seed, "block", batch, depth)
            job = Job(batch, depth, n, m, block_seed, x, origin, has_one_generator=True)
            outputs = as_outputs(old["y"], old["controls"], old["parts"])
            fields = {field: old[field] for field in ("shocks", "failure", "is_sole")}
            blocks.append(Block(job, old["x"], outputs, **fields))
    return _numbered(blocks)


def _numbered(blocks: list[Block]) -> list[Block]:
    """The blocks in the order in which they were requested, each with its ``Job.first``.

    After a missing block that count is unknown. A negative one then stands in for it.
    """
    blocks.sort(key=lambda block: (block.job.depth, block.job.batch))
    # All batches of the pilot got their further samples before the first batch with another m.
    starts = [block.job for block in blocks if not block.job.depth]
    later = [job.batch for job in starts if job.m != starts[0].m or job.origin]
    pilot_end = min(later, default=max((block.job.batch for block in blocks), default=0) + 1)
    blocks.sort(key=lambda block: block.job.batch >= pilot_end)
    depths = sorted({block.job.depth for block in blocks})
    requested = [(batch, depth) for depth in depths for batch in range(pilot_end)]
    requested += [(pilot_end + k, 0) for k in range(len(blocks))]
    first = 0
    for k, block in enumerate(blocks):
        job = block.job
        if first >= 0 and (job.batch, job.depth) != requested[k]:
            first = _UNKNOWN_FIRST
        blocks[k] = replace(block, job=replace(job, first=first))
        first += job.size
    return blocks
