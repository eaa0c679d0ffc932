"""Problems that are each made to show a few of the heuristics of the default at their best."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import expit, ndtr, ndtri

Function = Callable[[np.ndarray], np.ndarray]
Sampler = Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]


def _normal(deviation: float) -> Sampler:
    return lambda rng, x, z: rng.normal(z, deviation)


def _index(x: np.ndarray) -> np.ndarray:
    return x.sum(1) / x.shape[1] ** 0.5


@dataclass(frozen=True)
class Targeted:
    """A problem, and the heuristics that it is made for.

    Attributes:
        heuristics: Their names in the ablation study.
        shape: The number of scenarios, of inputs and of inner samples.
        f: E[Y | X].
        inner: Draws samples from the scenarios ``(n, d)`` and their means ``(n, m)``.
        inputs: Draws scenarios of a given shape.
    """

    heuristics: tuple[str, ...]
    shape: tuple[int, int, int]
    f: Function
    inner: Sampler
    inputs: Callable[[Generator, tuple[int, int]], np.ndarray] = Generator.standard_normal


TARGETED = {
    "Pareto inputs": Targeted(
        ("warp",),
        (500, 2, 4),
        lambda x: np.minimum(x, 10).sum(1),
        _normal(1),
        lambda rng, shape: 1 + rng.pareto(1.1, shape),
    ),
    "200 similar inputs": Targeted(
        ("common features",), (1000, 200, 2), lambda x: _index(x + 0.3 * x**2), _normal(4)
    ),
    "3 of 60 inputs matter": Targeted(
        ("relevance",),
        (1000, 60, 2),
        lambda x: x[:, 0] + 0.5 * x[:, 1] ** 2 + np.sin(2 * x[:, 2]),
        _normal(3),
    ),
    "very uneven noise": Targeted(
        ("noise model",),
        (2000, 2, 4),
        lambda x: x[:, 0] ** 2 / 2 - x[:, 0] + np.sin(x[:, 1]),
        lambda rng, x, z: rng.normal(z, 3 * np.exp(x[:, :1])),
    ),
    "rare defaults": Targeted(
        ("skewness test",),
        (2000, 1, 2),
        lambda x: ndtr((ndtri(0.02) + 0.2**0.5 * x[:, 0]) / 0.8**0.5),
        lambda rng, x, z: (rng.random(z.shape) < z).astype(float),
    ),
    "signal in the noisiest rows": Targeted(
        ("weights check",),
        (800, 10, 1),
        lambda x: np.exp(0.8 * _index(x)),
        lambda rng, x, z: rng.normal(z, 8 * z),
    ),
    "one product among 60 inputs": Targeted(
        ("interaction guess",),
        (2000, 60, 2),
        lambda x: x[:, 3] * x[:, 17] + 0.3 * x[:, 5],
        _normal(1.5),
    ),
    "a kink along a diagonal": Targeted(
        ("calibration",),
        (2000, 10, 2),
        lambda x: 3 * np.maximum(_index(x), 0),
        _normal(2),
    ),
    "a wave across 10 of 30 inputs": Targeted(
        ("stretching", "rotation"),
        (4000, 30, 4),
        lambda x: np.sin(_index(x[:, :10])) + x[:, 0] * x[:, 1] / 2 + 3 * x.mean(1),
        _normal(1),
    ),
    "a loss that compounds": Targeted(
        ("convexity",), (1500, 20, 2), lambda x: np.exp(0.5 * _index(x)), _normal(0.3)
    ),
    "lognormal claims": Targeted(
        ("skewness test",),
        (1000, 8, 2),
        lambda x: np.exp(0.5 * _index(x)),
        lambda rng, x, z: z * rng.lognormal(-1.125, 1.5, z.shape),
    ),
    "a rare inner event": Targeted(
        ("pooled variance",),
        (2000, 2, 5),
        lambda x: x[:, 0] + 2,
        lambda rng, x, z: rng.normal(z - 2) + 4000 * (rng.random(z.shape) < 1 / 2000),
    ),
    "rough in one region": Targeted(
        ("strata", "donor resampling"),
        (1500, 3, 4),
        lambda x: x[:, 0] + 8**0.5 * expit(4 * x[:, 2]) * np.sin(1e4 * x[:, 1]),
        _normal(0.1),
    ),
    "few distinct scenarios": Targeted(
        ("jitter",),
        (1000, 2, 2),
        lambda x: x[:, 0] + 0.3 * x[:, 1],
        _normal(6),
        lambda rng, shape: rng.integers(3, size=shape).astype(float),
    ),
    "hardly any signal": Targeted(
        ("full-rank check",), (500, 5, 1), lambda x: 0.1 * x[:, 0], _normal(1.4)
    ),
}
