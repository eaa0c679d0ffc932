"""Seeded calls of a simulator that keep their autograd graph, and can be repeated exactly."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchnest._data.inputs import as_loss, as_matrix, finite
from torchnest._runtime import seeding
from torchnest._runtime.calls import call
from torchnest.sampling import autograd
from torchnest.sampling.simulation import Simulation
from torchnest.shocks.quasi import Design, Intercept

PAIR = 2  # the inner samples of each row, so that an antithetic simulator gives whole pairs


def outer(simulation: Simulation, n: int, seed: int) -> Tensor:
    """n scenarios, ``(n, d)``. They keep their own dtype if they come as floats of torch."""
    drawn = _call(simulation, "outer", seed, n)
    x = as_matrix("simulator.outer(n, generator)", drawn, simulation.device, copy=False)
    if len(x) != n:
        raise ValueError(f"simulator.outer must return shape ({n}, d), got {tuple(x.shape)}")
    x = x if torch.is_grad_enabled() else x.detach()
    return x.to(drawn.dtype) if isinstance(drawn, Tensor) and drawn.is_floating_point() else x


def inner(
    simulation: Simulation, x: Tensor, seed: int, intercept: Intercept | None = None
) -> Tensor:
    """A pair of inner samples for each scenario, ``(n, 2)`` in float64."""
    name = "the result of simulator.inner"
    returned = _call(simulation, "inner", seed, x, PAIR, intercept=intercept)
    y, _ = as_loss(name, returned, simulation.device)
    if y.shape != (len(x), PAIR):
        raise ValueError(
            f"simulator.inner must return shape (n, m) = ({len(x)}, {PAIR}), got {tuple(y.shape)}"
        )
    return finite(name, y if torch.is_grad_enabled() else y.detach())


def _call(
    simulation: Simulation, name: str, seed: int, *args: Any, intercept: Intercept | None = None
) -> Any:
    """The only place where this package calls a method of the simulator.

    The method may take gradients of its own, as a delta hedge does. So a call that fails without
    autograd is made again with it, and no ``backward`` in it adds to a parameter's ``grad``.
    """
    seed = seeding.derive(seed, name)

    def attempt(has_autograd: bool) -> Any:
        generator = seeding.generator(seed, simulation.device)
        torch.clear_autocast_cache()  # whose copies of the weights may be old, or have no gradient
        with autograd.enabled(simulation.simulator), torch.set_grad_enabled(has_autograd):
            # The simulator gets a copy of its scenarios, because it may advance them in place.
            copies = [each.clone() if isinstance(each, Tensor) else each for each in args]
            with simulation.seeded(seed), intercept(generator) if intercept else nullcontext():
                return call(getattr(simulation.simulator, name), *copies, generator=generator)

    try:
        return attempt(torch.is_grad_enabled())
    except RuntimeError:
        if torch.is_grad_enabled():
            raise
        return attempt(True)


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows of a pool of scenarios, and all that fixes their random numbers.

    Attributes:
        seed: The seed of the pool, and of the inner samples.
        pool: The number of scenarios in the pool, or 0 if they come from a fixed table.
        rows: The places of the chosen scenarios in the pool, ``(n,)``.
        x: Those scenarios as they were chosen, ``(n, d)``.
        dtype: That in which ``inner`` takes them, or None for the one that ``outer`` gives.
        index: It tells apart the inner random numbers of batches that share a pool.
        design: How the draws of ``inner`` are replaced, in calls of ``design.n`` rows; or None.
    """

    seed: int
    pool: int
    rows: Tensor
    x: Tensor
    dtype: torch.dtype | None = None
    index: int = 0
    design: Design | None = None

    def scenarios(self, simulation: Simulation) -> Tensor:
        """The chosen scenarios, at the parameters that the simulator has now."""
        if not self.pool:
            return self.x
        return outer(simulation, self.pool, self.seed)[self.rows].to(dtype=self.dtype)

    def samples(self, simulation: Simulation, x: Tensor | None = None) -> Tensor:
        """Their inner samples at those parameters, ``(n, 2)``; or the samples at another x."""
        x = self.scenarios(simulation) if x is None else x
        samples = []
        for k, rows in enumerate(x.split(self.design.n if self.design else len(x))):
            seed = seeding.derive(self.seed, "call", self.index, k)
            intercept = partial(self.design.replacer, seed, 0) if self.design else None
            samples.append(inner(simulation, rows, seed, intercept))
        return torch.cat(samples)

    def averages(self, simulation: Simulation, x: Tensor | None = None) -> Tensor:
        """The averages ȳ of those samples, ``(n,)``."""
        return self.samples(simulation, x).mean(1)
