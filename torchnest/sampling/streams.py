"""The random generators that a simulator holds itself, or finds in its modules.

Each worker has a copy of such a generator, and all copies make the same draws. A worker reports
where each stood when the simulator first drew from it, so that the run can see two that agree.
"""

from __future__ import annotations

import copy
import gc
import hashlib
import random
import sys
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from torchnest.sampling.parcels import process_token

_KINDS = (np.random.BitGenerator, random.Random, torch.Generator)
_DEPTH = 11  # Chosen: references from a simulator, through a method and a module, to a global.
_LIBRARIES = {"numpy", "pandas", "scipy", "torch", "torchnest", *sys.stdlib_module_names}
_OBJECTS = 30_000  # Cost: looked at, on each level.
_NEAR = 4  # Derived: outputs that tell one place in a stream from any other.
_FAR = 2**20  # Cost: outputs ahead, within which a generator counts as not seeded anew.


class Stream(NamedTuple):
    start: bytes  # a digest of the draws that a generator was about to make
    owner: tuple[str, int]  # its process and its identity there


class Watch:
    """The generators within reach of a ``simulator``, until each is first drawn from."""

    def __init__(self, simulator: Any) -> None:
        self._generators = _within_reach(simulator)
        self._marks: list[Any] = []

    def mark(self) -> None:
        self._marks = [_copy(generator) for generator in self._generators]

    def drawn_from(self) -> list[Stream]:
        """Those that have gone on from their marks. One that was seeded anew has not."""
        streams = []
        unmoved = []
        for generator, mark in zip(self._generators, self._marks, strict=True):
            start = _ahead(mark, _NEAR)
            if start == _ahead(generator, _NEAR):
                unmoved.append(generator)
            elif _follows(generator, mark):
                owner = process_token(), id(generator)
                streams.append(Stream(hashlib.sha256(start).digest(), owner))
        self._generators = unmoved
        return streams


def _within_reach(root: Any) -> list[Any]:
    seen = {id(root): root}
    level = [root]
    for _ in range(_DEPTH):
        parts = (part for thing in level for part in gc.get_referents(thing)[:_OBJECTS])
        new = {id(part): part for part in parts if id(part) not in seen}
        seen |= new
        level = [part for part in new.values() if not _is_of_a_library(part)][:_OBJECTS]
    found = [thing for thing in seen.values() if issubclass(type(thing), _KINDS)]
    return [thing for thing in found if not isinstance(thing, random.SystemRandom)]


def _is_of_a_library(thing: Any) -> bool:
    """Whether it is a module, class or function that leads to much, and to no user's generator."""
    if issubclass(type(thing), ModuleType):
        name = vars(thing).get("__name__")
    elif issubclass(type(thing), type | FunctionType):
        name = getattr(thing, "__module__", None)
    else:
        return False
    return str(name).partition(".")[0] in _LIBRARIES


def _copy(generator: Any) -> Any:
    if isinstance(generator, torch.Generator):
        return generator.clone_state()
    if isinstance(generator, random.Random):
        plain = random.Random(0)  # a subclass may not know how to copy itself
        plain.setstate(random.Random.getstate(generator))
        return plain
    return copy.deepcopy(generator)


def _ahead(generator: Any, count: int) -> bytes:
    """Its next outputs, without moving it; or for torch's, its state."""
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, random.Random):
        return _copy(generator).randbytes(4 * count)
    return _copy(generator).random_raw(count).tobytes()


def _follows(generator: Any, mark: Any) -> bool:
    if isinstance(generator, torch.Generator):
        return generator.initial_seed() == mark.initial_seed()
    return _ahead(generator, _NEAR) in _ahead(mark, _FAR)
