"""A failed sample's error, with the scenario and the seed that bring it about again.

The error keeps its type, since a caller may be waiting for it.
"""

from __future__ import annotations

import math
import pickle
import traceback
from typing import Any, NamedTuple

import cloudpickle
import torch
from torch import Tensor

from torchnest.sampling import slips

_REMEDY = 'mend it, or pass on_failure="skip" (--on-failure skip)'


class Call(NamedTuple):
    """One of a simulator's method ``name``, for m samples of each scenario of x."""

    name: str
    x: Tensor
    m: int
    seed: int
    outer_seed: int | None  # that from which outer drew x, if it did
    antithetic: bool
    dtypes: tuple[torch.dtype, ...]  # of x, to try in turn

    def blame(self, error: Exception, row: int | None) -> Exception:
        """The ``error`` of that row, or of one that did not fail again."""
        n = len(self.x)
        error.scenarios = self.x.cpu().numpy()  # type: ignore[attr-defined]
        drawn = "error.scenarios"
        if self.outer_seed is not None:
            generator = "generator" if self.outer_seed == self.seed else seeded(self.outer_seed)
            drawn = f"simulator.outer({n}, {generator})"
        x = f"torch.as_tensor({drawn}, dtype={self.dtypes[-1]})"
        arguments = f"x.repeat_interleave({self.m}, 0), 2" if self.antithetic else f"x, {self.m}"
        if row is None:
            where = f"in one of {n} scenarios, which passed in smaller calls with other seeds"
        else:
            where = f"in the scenario {self.x[row].tolist()}, row {row} of x"
        remedy = slips.remedy(error, "inner") or _REMEDY
        return explain(
            error,
            f"{where}; to repeat it, call simulator.{self.name}({arguments}, generator) with "
            f"generator = {seeded(self.seed)} and x = {x}; {remedy}",
        )


def of_outer(error: Exception, n: int, seed: int) -> Exception:
    where = f"it came from simulator.outer({n}, {seeded(seed)})"
    remedy = slips.remedy(error, "outer")
    return explain(error, f"{where}; {remedy}" if remedy else where)


def of_sample(error: Exception, scenario: Any, seed: int) -> Exception:
    """The ``error`` of a function of one scenario."""
    remedy = slips.remedy(error, "function") or _REMEDY
    return explain(
        error,
        f"in the scenario {scenario.tolist()} with the seed {seed}, which "
        f"simulator.sample(scenario, seed) repeats; {remedy}",
    )


def finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"inner(scenario, seed) gave NaN or infinity ({value})")
    return value


def seeded(seed: int) -> str:
    return f"torch.Generator().manual_seed({seed})"


def explain(error: Exception, text: str) -> Exception:
    """Add ``text`` to the message if that is plain text, and otherwise as a note."""
    if type(error).__str__ is BaseException.__str__ and list(map(type, error.args)) == [str]:
        error.args = (f"{error}; {text}",)
    else:
        error.add_note(text)
    return error


def portable(error: Exception) -> Exception:
    """The error as a worker can return it: with its traceback in words, and a type that loads."""
    frames = traceback.extract_tb(error.__traceback__)
    try:
        if str(pickle.loads(cloudpickle.dumps(error))) != str(error):
            raise ValueError("its constructor does not take its own message")
    except Exception:
        error = RuntimeError(in_words(error))
    if frames:
        error.add_note("Traceback in the worker:\n" + "".join(frames.format()).rstrip())
        error.raised_at = f"{frames[-1].filename}, line {frames[-1].lineno}"  # type: ignore[attr-defined]
    return error


def in_words(error: Exception) -> str:
    text = "; ".join([str(error), *getattr(error, "__notes__", ())])
    return f"{type(error).__name__}: {text.removesuffix(f'; {_REMEDY}')}"
