"""A simulator from a function of one scenario and one integer seed."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchnest._data.categories import Categories
from torchnest._runtime import seeding
from torchnest._runtime.global_rng import seeded_globals
from torchnest.simulators._protocol import numpy_rng
from torchnest.simulators._table import as_table

# Derived: seeds fit a C, Java or R integer. None is 0, which QuantLib takes for the clock.
_SEED_BITS = 31
_SEED_MASK = 2**_SEED_BITS - 1
_MIXERS = (0x7FEB352D, 0x046CA68B)  # Cited: odd multipliers of Wellons's lowbias32, to 31 bits.


def from_function(inner: Callable[[np.ndarray, int], Any], outer: Any = None) -> FunctionSimulator:
    """A simulator from a model that runs one scenario at a time.

    Args:
        inner: ``inner(scenario, seed)`` takes a NumPy array ``(d,)`` and an integer from 1 to
            2³¹ − 1, and returns one sample of Y, or a mapping from the names of its parts to
            theirs. No two samples that a run fits have the same seed.
        outer: ``outer(rng)`` returns one scenario, ``(d,)`` or a number, from a NumPy generator.
            Or a table of scenarios, ``(k, d)`` or ``(k,)``, to which the heads then refer. Leave
            it out if you give that table to ``run``, as ``scenarios``.

    Returns:
        A simulator for ``run``. Its method ``sample(scenario, seed)`` repeats any one sample.

    Examples:
        >>> import numpy as np
        >>> import torchnest as tn
        >>> def claims(scenario, seed):
        ...     return np.random.default_rng(seed).poisson(scenario[0])
        >>> simulator = tn.simulators.from_function(claims, lambda rng: rng.uniform(5, 15))
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
        >>> round(estimator.run(simulator, budget=300)["mean"].value)
        10
    """
    if not _takes(inner, "scenario", "seed"):
        raise TypeError(
            f"inner must be a function of a scenario and a seed, got {inner!r}; "
            "write it as inner(scenario, seed), and pass it before outer"
        )
    if callable(outer):
        if not _takes(outer, "rng"):
            raise TypeError(f"outer must take a NumPy generator, as outer(rng); got {outer!r}")
        return FunctionSimulator(inner, outer)
    table = () if outer is None else as_table("outer", outer, torch.device("cpu"))
    return FunctionSimulator(inner, None, *table)


@dataclass(frozen=True, eq=False)
class FunctionSimulator:
    """What ``from_function`` returns. Its scenarios come from ``draw`` or from ``table``."""

    function: Callable[[np.ndarray, int], Any]
    draw: Callable[[np.random.Generator], Any] | None
    table: Tensor | None = field(default=None, repr=False)
    names: tuple[str, ...] | None = None
    categories: Categories | None = None

    def outer(self, n: int, generator: torch.Generator) -> Any:
        rng = numpy_rng(generator)
        if self.table is not None:
            return self.table[torch.from_numpy(rng.integers(len(self.table), size=n))]
        assert self.draw is not None
        return [_scenario(self.draw(rng)) for _ in range(n)]

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Any:
        seeds = sample_seeds(int(numpy_rng(generator).integers(_SEED_MASK)), 0, len(x) * m)
        rows = np.asarray(torch.as_tensor(x).cpu()).repeat(m, 0)
        values: list[Any] = list(map(self.sample, rows, seeds))
        if isinstance(values[0], dict):
            return {k: np.reshape([each[k] for each in values], (len(x), m)) for k in values[0]}
        return np.reshape(values, (len(x), m))

    def sample(self, scenario: Any, seed: int) -> Any:
        """One sample, as a run draws it: with the global generators seeded too.

        Args:
            scenario: Its inputs, ``(d,)``, or a number.
            seed: The sample's seed, which the error of a failed sample gives.

        Returns:
            A float, or one for each part by name.

        Examples:
            >>> simulator = from_function(lambda scenario, seed: scenario[0] + seed, [1.0, 2.0])
            >>> simulator.sample([2.0], seed=7)
            9.0
        """
        with seeded_globals(seed):
            value = self.function(np.array(scenario, dtype=float, ndmin=1), seed)
        if isinstance(value, Mapping) and value and all(isinstance(name, str) for name in value):
            return {str(name): _number(part) for name, part in value.items()}
        return _number(value)


def _takes(function: Any, *arguments: str) -> bool:
    if not callable(function):
        return False
    try:
        # A decorator may change the arguments of what it wraps.
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature to read
        pass
    return True


def _scenario(drawn: Any) -> np.ndarray:
    if isinstance(drawn, Mapping):
        raise TypeError("outer(rng) must return a number or a list, not a mapping; list its values")
    return np.array(drawn)  # a copy, as it may reuse one array


def _number(value: Any) -> float:
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    if value is None or isinstance(value, str | Mapping) or np.size(value) != 1:
        raise TypeError(
            f"inner(scenario, seed) must return one number, got {value!r:.60}; "
            "for a loss in parts, return a mapping from each name to one"
        )
    return float(np.asarray(value).item())


def sample_seeds(seed: int, first: int, count: int) -> list[int]:
    """The seeds of ``count`` samples of a run, from its sample number ``first`` on.

    They come from a shuffle of 1, …, 2³¹ − 1 by the run's ``seed``, so no two are the same.
    """
    keys = [seeding.derive(seed, "sample", k) & _SEED_MASK for k in range(len(_MIXERS))]

    def shuffled(value: int) -> int:  # each step can be undone, so no two values meet
        for key, mixer in zip(keys, _MIXERS, strict=True):
            value = (value ^ key) * mixer & _SEED_MASK
            value ^= value >> _SEED_BITS // 2
        return value

    return [shuffled(k + 1) or shuffled(0) for k in range(first, first + count)]
