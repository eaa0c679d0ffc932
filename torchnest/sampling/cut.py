"""How a request is cut into blocks, each of which is one call of a vectorised simulator.

Such a simulator pays for every call, so it gets a few large blocks. Workers need many small ones to
share. The cut decides which samples a seed gives, so a change to it needs a new checkpoint version.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from torchnest.sampling.probe import Findings

_BLOCKS_OF_A_STAGE = 10  # Cost: an interruption loses at most one part in so many of a stage.
_CPU_NUMBERS = 2**24  # Cost: the numbers that a block may work on, 128 MiB in float64.
_GPU_NUMBERS = 2**28  # Cost: the same on any other device, 2 GiB.
_LEAST_NUMBERS = 2**6  # Chosen: a sample is taken to need this many, however few it draws.
_UNSEEN_NUMBERS = 2**11  # Chosen: and this many if its draws could not be counted.
_LEAST_SAMPLES = 4  # Cost: a smaller block would be all overhead.
_WAVE = 64  # Cost: the blocks of a request that workers share.
_WAVE_OF_A_FUNCTION = 256  # Cost: the same for a function, which gains nothing from a large block.


@dataclass(frozen=True)
class Cut:
    """A rule for the sizes of blocks.

    Attributes:
        most: The most inner samples in a block, unless a single scenario has more.
        wave: The number of a request's blocks is a multiple of this, if it is large enough.
        least: The fewest inner samples for which a wave gets another block.
    """

    most: int
    wave: int = 1
    least: int = 1

    def sizes(self, n: int, m: int) -> list[int]:
        """Share out n scenarios, of m inner samples each, evenly among blocks."""
        needed = math.ceil(n / max(self.most // m, 1))
        blocks = self.wave * math.ceil(needed / self.wave)
        blocks = min(blocks, max(n * m // self.least, needed), n)
        return [n // blocks + (k < n % blocks) for k in range(blocks)]


def default_cut(
    stage: int, findings: Findings, device: torch.device, is_function: bool, needs_many: bool
) -> Cut:
    """The cut of a run that was not given a ``block``.

    Args:
        stage: The samples that the run will have spent at the end of this stage.
        findings: What the probe has seen.
        device: Where the simulator runs.
        is_function: Whether it is called once for each sample.
        needs_many: Whether the run began with an executor, or has a table of scenarios.
    """
    assert findings.x is not None
    numbers = max(findings.draws or _UNSEEN_NUMBERS, findings.x.shape[1], _LEAST_NUMBERS)
    most = max((_CPU_NUMBERS if device.type == "cpu" else _GPU_NUMBERS) // numbers, 1)
    if is_function:
        return Cut(most, _WAVE_OF_A_FUNCTION)
    # If the scenarios of a call share their draws, few calls would mean few independent paths.
    if needs_many or findings.shares_draws:
        return Cut(most, _WAVE, _LEAST_SAMPLES)
    # A simulator whose probe failed may fail in every row, and halving a large block is then slow.
    if findings.m and not findings.dtype:
        return Cut(most, _WAVE, _LEAST_SAMPLES)
    return Cut(min(most, max(stage // _BLOCKS_OF_A_STAGE, _LEAST_SAMPLES)))
