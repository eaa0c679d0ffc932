"""Problems that are drawn at random from a seed, so that no default can be fitted to them.

A problem has a law for its inputs, a shape for f = E[Y | X], a law for the noise, the sizes n and
m, and six heads. Half of the problems also have a trap: a feature such as a rare region of large
losses, which a fit can miss while its error bars stay narrow. A problem is a simulator, and its
true values come from its exact f on millions of quasi-random scenarios.

Every draw here takes the next numbers of the seed's stream, so adding, removing or reordering one
changes the problem of every seed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri
from scipy.stats import qmc
from torch import Tensor

import torchnest as tn

INPUTS = ("normal", "lognormal", "Pareto", "bounded", "discrete", "correlated")
SHAPES = ("smooth", "kinked", "jumping", "saturating", "convex", "interacting", "rough", "flat")
NOISES = ("normal", "lognormal", "Bernoulli", "compound Poisson", "Student")
TRAPS = ("hidden region", "rare indicators", "rare inner event", "matched shocks")
INNER = (1, 2, 3, 5, 10, 20)
LEVELS = (0.8, 0.9, 0.95, 0.975, 0.99, 0.995)

WELL_POSED_TAIL = 10  # a head is ill posed if its tail holds fewer of the n scenarios
_ATOM = 0.01  # a single value with this share of a tail's probability is an atom
_PILOT = 2**15  # the scenarios that set a problem's scales and thresholds

Function = Callable[[np.ndarray], np.ndarray]
T = TypeVar("T")


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _pick(rng: Generator, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]


class _QuasiRandom:
    """Stands in for a generator, and makes each draw from the next columns of some Sobol points."""

    def __init__(self, points: np.ndarray) -> None:
        self._points = points

    def random(self, shape: tuple[int, int]) -> np.ndarray:
        columns, self._points = np.hsplit(self._points, [shape[1]])
        return columns

    def standard_normal(self, shape: tuple[int, int]) -> np.ndarray:
        return ndtri(self.random(shape))

    def pareto(self, index: float, shape: tuple[int, int]) -> np.ndarray:
        return self.random(shape) ** (-1 / index) - 1


class _Inputs:
    """Exchangeable inputs of one law, scaled to a mean near 0 and a deviation near 1."""

    def __init__(self, kind: str, rng: Generator) -> None:
        self.kind = kind
        self.volatility = rng.uniform(0.25, 1.0)
        self.tail_index = _log_uniform(rng, 2.5, 8) if kind == "Pareto" else math.inf
        self.power = _log_uniform(rng, 0.5, 2)
        self.levels = _pick(rng, (2, 3, 5, 12, 40))
        self.correlation = rng.uniform(0.3, 0.9)
        pilot = self._raw(rng, _PILOT, 1)
        self.centre = pilot.mean()
        self.scale = pilot.std()

    def __call__(self, rng: Generator | _QuasiRandom, n: int, d: int) -> np.ndarray:
        return (self._raw(rng, n, d) - self.centre) / self.scale

    def _raw(self, rng: Generator | _QuasiRandom, n: int, d: int) -> np.ndarray:
        if self.kind == "Pareto":
            return rng.pareto(self.tail_index, (n, d))
        if self.kind in ("bounded", "discrete"):
            unit = rng.random((n, d)) ** self.power
            return unit if self.kind == "bounded" else np.floor(unit * self.levels)
        normal = rng.standard_normal((n, d))
        if self.kind == "lognormal":
            return np.exp(self.volatility * normal)
        if self.kind == "correlated":
            factor = rng.standard_normal((n, 1))
            return self.correlation**0.5 * factor + (1 - self.correlation) ** 0.5 * normal
        return normal


def _index(rng: Generator, pilot: np.ndarray) -> Function:
    """A linear combination of the inputs, of unit variance."""
    d: int = pilot.shape[1]
    weights = rng.lognormal(0, 0.7, d)
    negative = _pick(rng, (0.0, 0.5))  # the chance that a weight is negative
    weights *= rng.choice([-1, 1], d, p=[negative, 1 - negative])
    weights /= (pilot @ weights).std()
    return lambda s: s @ weights


def _shape(kind: str, rng: Generator, pilot: np.ndarray, heavy: bool) -> tuple[Function, float]:
    """Draw a function f of the inputs that matter, and return it with its rate of growth.

    The rate is p if f grows as the p-th power of an input, and 0 if f is bounded. ``heavy`` says
    that the inputs have heavy tails, so that f must not be exponential.
    """
    a = _index(rng, pilot)
    b = _index(rng, pilot)
    size = rng.uniform(0.3, 1.5)
    knot = np.quantile(a(pilot), rng.uniform(0.2, 0.9)) + 1e-6  # never on a discrete value
    rate = _log_uniform(rng, 0.7, 3)
    phase = rng.uniform(0, 2 * math.pi)
    power = rng.uniform(1.2, 1.6)
    frequency = _log_uniform(rng, 10, 1e4)
    default = ndtri(_log_uniform(rng, 0.005, 0.1))

    def wave(s: np.ndarray) -> np.ndarray:
        return np.sin(frequency * b(s) + phase)

    def softplus(v: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, v)

    forms: dict[str, list[tuple[Function, float]]] = {
        "smooth": [
            (a, 1),
            (lambda s: a(s) + size * b(np.sin(rate * s + phase)), 1),
            (lambda s: a(s) + size * np.sin(rate * b(s) / 2 + phase), 1),
        ],
        "kinked": [
            (lambda s: np.maximum(a(s) - knot, 0), 1),
            (lambda s: np.abs(a(s) - knot) + size * b(s) / 3, 1),
            (lambda s: np.maximum(a(s), size * b(s) / 2), 1),
            (lambda s: a(np.maximum(s - knot, 0)) + b(s) / 5, 1),
        ],
        "jumping": [
            (lambda s: 2.0 * (a(s) > knot) + size * b(s), 1),
            (lambda s: 2.0 * a(s > knot) + size * b(s), 1),
        ],
        "saturating": [
            (lambda s: expit(rate * (a(s) - knot)), 0),
            (lambda s: a(np.tanh(rate * s / 2)), 0),
            (lambda s: -softplus(-rate * (a(s) - knot)), 1),
        ],
        "convex": [
            (lambda s: softplus(rate * (a(s) - knot)) ** power, power),
            (lambda s: ndtr((default + 0.45 * a(s)) / 0.9), 0),  # Vasicek's chance of default
            (lambda s: 1 / (1 - 0.95 * expit(size * a(s))), 0),  # a queue's waiting time
            (lambda s: softplus(a(s)), 1) if heavy else (lambda s: np.exp(size * a(s) / 2), 1),
        ],
        "interacting": [
            (lambda s: a(s) + size * s[:, 0] * s[:, 1], 1),
            (lambda s: a(s) * (size + np.tanh(rate * b(s))), 1),
            (lambda s: a(s) + size * b(s * np.roll(s, 1, axis=1)), 1),
        ],
        "rough": [
            (lambda s: a(s) + size * wave(s) / 1.5, 1),
            (lambda s: a(s) + size * expit(rate * (a(s) - knot)) * wave(s), 1),
        ],
        "flat": [(lambda s: np.zeros(len(s)), 0)],
    }
    return _pick(rng, forms[kind])


class _Noise:
    """Scales the shape to a positive loss Z, and draws inner samples whose mean is Z."""

    def __init__(self, kind: str, rng: Generator, shape: np.ndarray) -> None:
        self.kind = kind
        is_counted = kind in ("Bernoulli", "compound Poisson")
        self.growth = 0.5 if is_counted else _pick(rng, (0, 0, 0.5, 1))  # sd ∝ Z^growth
        self.volatility = rng.uniform(0.5, 1.25)
        self.dof = _log_uniform(rng, 3, 8)
        self.severity = _log_uniform(rng, 0.5, 4)  # the gamma shape of a claim

        # Z is positive, and a probability is also capped, so the most extreme values are cut.
        self.scale = shape.std() or 1.0
        self.low = shape.min()
        self.high = shape.max() if kind == "Bernoulli" else math.inf
        self.floor = _log_uniform(rng, 0.02, 1)
        self.unit = 1.0
        if kind == "Bernoulli":
            self.unit = _log_uniform(rng, 0.3, 1) / self.loss(shape).max() * 0.99

        z = self.loss(shape)
        signal = z.std() if shape.std() else z.mean()
        # The standard deviation of one inner sample, over that of Z.
        self.noise_to_signal = _log_uniform(rng, 0.05, 10)
        if kind == "Bernoulli":
            self.noise_to_signal = np.mean(z * (1 - z)) ** 0.5 / signal
        self.deviation = self.noise_to_signal * signal / np.mean(z ** (2 * self.growth)) ** 0.5

    def loss(self, shape: np.ndarray) -> np.ndarray:
        cut = np.clip(shape, self.low, self.high)
        return self.unit * ((cut - self.low) / self.scale + self.floor)

    def __call__(self, rng: Generator, z: np.ndarray, m: int) -> np.ndarray:
        z = np.broadcast_to(z[:, None], (len(z), m))
        if self.kind == "Bernoulli":
            return (rng.random(z.shape) < z).astype(float)
        if self.kind == "compound Poisson":
            claim = self.deviation**2 / (1 + 1 / self.severity)  # the mean of one
            return rng.gamma(self.severity * rng.poisson(z / claim), claim / self.severity)
        if self.kind == "lognormal":
            s = self.volatility
            unit = (rng.lognormal(-(s**2) / 2, s, z.shape) - 1) / math.expm1(s**2) ** 0.5
        elif self.kind == "Student":
            unit = rng.standard_t(self.dof, z.shape) * (1 - 2 / self.dof) ** 0.5
        else:
            unit = rng.standard_normal(z.shape)
        return z + self.deviation * z**self.growth * unit


class _Trap:
    """What a problem adds to its inputs, its loss and its samples. The kind "none" adds nothing.

    A hidden region holds 10 to 100 of the n scenarios on average, and so do the rare indicators
    together. A rare inner event happens 5 to 100 times in the n × m samples. All sizes are
    multiples of ``signal``, the standard deviation of Z without the trap, or its mean if Z is flat.
    """

    def __init__(self, rng: Generator, n: int, m: int, signal: float) -> None:
        self.kind = _pick(rng, TRAPS) if rng.random() < 0.5 else "none"
        self.d = 0
        if self.kind in TRAPS[:2]:
            self.d = _pick(rng, (1, int(_log_uniform(rng, 2, 31))))
        self._chance = min(_log_uniform(rng, 10, 100) / n, 0.05)
        self._sizes = signal * _log_uniform(rng, 3, 20) * rng.lognormal(0, 0.3, self.d)
        self._signs = rng.choice([-1, 1], self.d)
        self._event_chance = min(_log_uniform(rng, 5, 100) / (n * m), 0.05)
        self._event_mean = signal * _log_uniform(rng, 0.1, 2) * (self.kind == "rare inner event")
        self._deviation = signal * _log_uniform(rng, 0.5, 5)
        self._matched_axis = _pick(rng, (None, 1))  # over a whole call, or over each row

    def inputs(self, rng: Generator | _QuasiRandom, n: int) -> np.ndarray:
        if self.kind == "rare indicators":
            return (rng.random((n, self.d)) < self._chance / self.d).astype(float)
        return rng.standard_normal((n, self.d))

    def loss(self, t: np.ndarray) -> np.ndarray:
        """The trap's part of Z, given the trap's own inputs ``t``."""
        if self.kind == "hidden region":
            index = t @ self._signs / self.d**0.5
            return self._sizes[0] * np.maximum(index + ndtri(self._chance), 0)
        return t @ self._sizes + self._event_mean

    def noise(self, rng: Generator, n: int, m: int) -> np.ndarray | float:
        if self.kind == "rare inner event":
            happens = rng.random((n, m)) < self._event_chance
            return self._event_mean * (happens / self._event_chance - 1)
        if self.kind == "matched shocks":
            shocks = rng.standard_normal((n, m))
            return self._deviation * (shocks - shocks.mean(self._matched_axis, keepdims=True))
        return 0.0


@dataclass(frozen=True)
class Truth:
    """A head's true value, and the reason why the head is ill posed, or "" if it is well posed."""

    value: float
    ill_posed: str


class RandomProblem:
    """The problem that a seed draws. ``kinds`` names its shape, its two laws and its trap."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self.seed = seed
        self.n = round(_log_uniform(rng, 300, 10_000))
        self.m = _pick(rng, INNER)
        shape = _pick(rng, SHAPES)
        least = 2 if shape == "interacting" else 1
        self.d = int(_log_uniform(rng, least, 101))
        self._active = int(_log_uniform(rng, least, self.d + 1))  # f ignores the later inputs
        self._units = rng.lognormal(0, 2, self.d)
        self._origin = rng.normal(0, 3, self.d)

        self._inputs = _Inputs(_pick(rng, INPUTS), rng)
        pilot = self._inputs(rng, _PILOT, self._active)
        heavy = self._inputs.kind in ("lognormal", "Pareto")
        self._shape, power = _shape(shape, rng, pilot, heavy)
        self._noise = _Noise(_pick(rng, NOISES), rng, self._shape(pilot))
        is_bounded = not power or self._noise.kind == "Bernoulli"
        # The moments of Z are finite below this order.
        self._moments = math.inf if is_bounded else self._inputs.tail_index / power
        z = self._loss(pilot)
        own = np.random.default_rng([seed, 2])
        self._trap = _Trap(own, self.n, self.m, z.mean() if shape == "flat" else z.std())
        self.heads = self._heads(rng, z + self._trap.loss(self._trap.inputs(own, _PILOT)))
        self.kinds = {"f": shape, "inputs": self._inputs.kind, "noise": self._noise.kind}
        self.kinds["trap"] = self._trap.kind
        self.noise_to_signal = float(self._noise.noise_to_signal)
        self.growing = bool(self._noise.growth)

    def _heads(self, rng: Generator, z: np.ndarray) -> dict[str, tn.Head]:
        threshold = float(np.quantile(z, _pick(rng, LEVELS)))
        level = _pick(rng, LEVELS)
        lower = rng.random() < 0.2  # as the lower end of a credible interval
        heads: dict[str, tn.Head] = {
            "mean": tn.Mean(),
            "quadratic": tn.Quadratic(float(z.mean() * _pick(rng, (0, 1)))),
            "excess": tn.ExpectedExcess(threshold),
            "exceedance": tn.Exceedance(threshold),
            "var": tn.VaR(round(1 - level, 3) if lower else level),
            "cvar": tn.CVaR(level),
        }
        if self._moments <= 2.5:  # E Z² is infinite, or too nearly so to compute
            del heads["quadratic"]
        return heads

    def _loss(self, s: np.ndarray) -> np.ndarray:
        return self._noise.loss(self._shape(s[:, : self._active]))

    def _losses(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two parts of Z: that of the shape, and that of the trap, whose inputs come last."""
        s, t = np.hsplit(x, [self.d])
        return self._loss(s / self._units - self._origin), self._trap.loss(t)

    def _samples(self, rng: Generator, x: np.ndarray, m: int) -> np.ndarray:
        z, added = self._losses(x)
        return self._noise(rng, z, m) + added[:, None] + self._trap.noise(rng, len(x), m)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        rng = tn.simulators.numpy_rng(generator)
        x = (self._inputs(rng, n, self.d) + self._origin) * self._units
        return torch.from_numpy(np.hstack([x, self._trap.inputs(rng, n)]))

    def conditional_mean(self, x: Tensor) -> Tensor:
        return torch.from_numpy(np.add(*self._losses(x.numpy())))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return torch.from_numpy(self._samples(tn.simulators.numpy_rng(generator), x.numpy(), m))

    def sample(self, scenario: np.ndarray, seed: int) -> float:
        """One inner sample of one scenario, for ``tn.simulators.from_function``."""
        return self._samples(np.random.default_rng(seed), scenario[None], 1).item()

    def truth(self, scenarios: int) -> dict[str, Truth]:
        """Each head's true value, from the exact f on so many scenarios.

        They are SciPy's scrambled Sobol points. Independent ones would leave the true value with a
        larger error than some estimates have.
        """
        columns = self._active + 1 + self._trap.d  # correlated inputs also draw a common factor
        sobol = qmc.Sobol(columns, bits=52, seed=np.random.default_rng([self.seed, 1]))

        def block() -> np.ndarray:
            rng = _QuasiRandom(sobol.random(_PILOT))
            z = self._loss(self._inputs(rng, _PILOT, self._active))
            return z + self._trap.loss(self._trap.inputs(rng, _PILOT))

        z = torch.from_numpy(np.concatenate([block() for _ in range(scenarios // _PILOT)]))
        return {
            name: Truth(head(z).item(), self._ill_posed(name, z))
            for name, head in self.heads.items()
        }

    def _ill_posed(self, name: str, z: Tensor) -> str:
        if self._moments <= (4 if name == "quadratic" else 2):
            return "infinite variance"
        head = self.heads[name]
        if isinstance(head, tn.VaR | tn.CVaR):
            point = tn.VaR(head.level)(z).item()
            tail = min(head.level, 1 - head.level)
        elif isinstance(head, tn.ExpectedExcess | tn.Exceedance):
            point = head.threshold
            tail = (z >= point - 1e-12).double().mean().item()
        else:
            return ""
        if ((z - point).abs() < 1e-12).double().mean() > _ATOM * tail:
            return "atom"
        return "thin tail" if self.n * tail < WELL_POSED_TAIL else ""
