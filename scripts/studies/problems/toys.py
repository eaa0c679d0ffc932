"""Small problems that are each awkward in one way, such as a jump, heavy tails or mixed units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

import torchnest as tn
from studies.problems.base import Problem, exact_values, five_heads, head_values, normal


@dataclass(frozen=True)
class Toy:
    """The simulator Y = f(X) + noise, for standard normal X.

    It holds only its name in ``TOYS``, because the lambdas there cannot be pickled.
    """

    name: str

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        spec = TOYS[self.name]
        return normal(generator, n, spec.dim) * spec.units

    def conditional_mean(self, x: Tensor) -> Tensor:
        spec = TOYS[self.name]
        return spec.f(x / spec.units)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        spec, mean = TOYS[self.name], self.conditional_mean(x)[:, None]
        shocks = normal(generator, 4, len(x), m)
        if spec.law == "binary":
            return (torch.special.ndtr(shocks[0]) < mean).double()
        if spec.law == "student":  # three degrees of freedom, unit variance
            shocks[0] /= shocks[1:].square().sum(0).sqrt()
        if spec.law == "growing":
            shocks[0] *= 0.2 + 1.6 * torch.special.ndtr(x[:, :1])
        if spec.law == "exp":
            shocks[0] *= x[:, :1].exp()
        return mean + spec.noise * shocks[0]


@dataclass(frozen=True)
class ToySpec:
    """What defines a toy.

    Attributes:
        dim: The number of inputs.
        f: E[Y | X], as a function of the standard normal inputs.
        noise: The scale of the noise.
        law: The law of the noise, which is one of the cases in ``Toy.inner``.
        mixed_units: Whether the inputs are given in units that span twelve orders of magnitude.
        inner: The inner samples of each scenario, or None to let the method choose.
        target: The ratio to the standard estimator's error that the default should stay below.
    """

    dim: int
    f: Callable[[Tensor], Tensor]
    noise: float
    law: str = "normal"
    mixed_units: bool = False
    inner: int | None = None
    target: float = 0.6

    @property
    def units(self) -> Tensor | float:
        return torch.logspace(-6, 6, self.dim, dtype=torch.float64) if self.mixed_units else 1.0


def _smooth(x: Tensor) -> Tensor:
    return x[:, 0] + 0.5 * x[:, 1] ** 2 + (x[:, 2] * x[:, 3]).tanh()


def _fine(x: Tensor) -> Tensor:
    return 0.5 * x[:, 0] + (40 * x[:, 1] + 31 * x[:, 2]).sin() * (23 * x[:, 3]).cos() * 2


TOYS = {
    "wave, loud growing noise": ToySpec(
        1, lambda x: (1.5 * x[:, 0]).sin() + 0.4 * x[:, 0] ** 2, 9.0, "growing"
    ),
    "curved, exponential noise": ToySpec(
        2, lambda x: x[:, 0] + 0.5 * x[:, 0] ** 2 + x[:, 1].sin(), 4.0, "exp"
    ),
    "parabola, loud growing noise": ToySpec(1, lambda x: x[:, 0] ** 2, 14.0, "growing"),
    "kink": ToySpec(5, lambda x: (x.sum(1) / 5**0.5).abs() * 1.5 + 0.3 * x[:, 0], 2.0),
    "jump": ToySpec(3, lambda x: 2.0 * (x[:, 0] + x[:, 1] > 0.7) + 0.5 * x[:, 2], 2.0),
    "interactions among 40 inputs": ToySpec(
        40, lambda x: x[:, 3] * x[:, 17] + (x[:, 29] + x[:, 3]).sin(), 2.0, mixed_units=True
    ),
    "heavy tails": ToySpec(5, _smooth, 3.0, "student"),
    "binary": ToySpec(
        8, lambda x: (x[:, :4].sum(1) / 2 + 0.5 * x[:, 0] * x[:, 4] - 1).sigmoid(), 0, "binary"
    ),
    "one inner sample": ToySpec(5, _smooth, 2.0, inner=1),
    "logarithm and root": ToySpec(3, lambda x: (0.6 * x[:, 0] + 0.3 * x[:, 1].sin()).exp(), 2.0),
    "too fine": ToySpec(4, _fine, 1.0, target=1.1),
    "too fine, hardly any noise": ToySpec(4, _fine, 0.01, target=1.1),
    "hardly any noise": ToySpec(5, _smooth, 0.01, target=1.1),
}


@cache
def toy(name: str, scenarios: int = 2**23) -> Problem:
    """One of ``TOYS`` with five heads, whose true values come from so many ``scenarios``."""
    simulator = Toy(name)
    z = exact_values(simulator, scenarios // max(1, TOYS[name].dim // 10))
    heads = five_heads(tn.VaR(0.8)(z).item(), 0.95)
    if name == "logarithm and root":
        heads |= {
            "quadratic": tn.Expectation(torch.sqrt),
            "excess": tn.Expectation(_log_of_tenfold),
        }
    return Problem(simulator, heads, head_values(heads, z))


def _log_of_tenfold(z: Tensor) -> Tensor:
    """The factor keeps the true value away from 0, where a relative error means nothing."""
    return (10 * z).log()
