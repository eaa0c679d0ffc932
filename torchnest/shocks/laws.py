"""The law of each call to a generator, and the scores and innovations of its draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# Each entry takes the same arguments as the call that it is named after. It returns the name of a
# distribution in scipy.stats, and then that distribution's arguments. Other calls are not recorded.
Laws = dict[str, Callable[..., tuple[Any, ...]]]

NUMPY: Laws = {
    "standard_normal": lambda *_, **__: ("norm", 0, 1),
    "normal": lambda loc=0, scale=1, size=None: ("norm", loc, scale),
    "random": lambda *_, **__: ("uniform", 0, 1),
    "uniform": lambda low=0, high=1, size=None: ("uniform", low, np.subtract(high, low)),
    "lognormal": lambda mean=0, sigma=1, size=None: ("lognorm", sigma, 0, np.exp(mean)),
    "standard_exponential": lambda *_, **__: ("expon", 0, 1),
    "exponential": lambda scale=1, size=None: ("expon", 0, scale),
    "standard_gamma": lambda shape, *_, **__: ("gamma", shape, 0, 1),
    "gamma": lambda shape, scale=1, size=None: ("gamma", shape, 0, scale),
    "chisquare": lambda df, size=None: ("gamma", np.divide(df, 2), 0, 2),
    "beta": lambda a, b, size=None: ("beta", a, b, 0, 1),
    "standard_t": lambda df, size=None: ("t", df, 0, 1),
    "weibull": lambda a, size=None: ("weibull_min", a, 0, 1),
    "pareto": lambda a, size=None: ("lomax", a, 0, 1),
    "gumbel": lambda loc=0, scale=1, size=None: ("gumbel_r", loc, scale),
    "laplace": lambda loc=0, scale=1, size=None: ("laplace", loc, scale),
    "logistic": lambda loc=0, scale=1, size=None: ("logistic", loc, scale),
    "triangular": lambda left, mode, right, size=None: _triangular(left, mode, right),
    "poisson": lambda lam=1, size=None: ("poisson", lam),
    "binomial": lambda n, p, size=None: ("binom", n, p),
    "negative_binomial": lambda n, p, size=None: ("nbinom", n, p),
    "geometric": lambda p, size=None: ("geom", p),
}

TORCH: Laws = {
    "randn": NUMPY["standard_normal"],
    "randn_like": NUMPY["standard_normal"],
    "normal": lambda mean=0, std=1, *_, **__: ("norm", mean, std),
    "normal_": lambda tensor, mean=0, std=1, **_: ("norm", mean, std),
    "rand": NUMPY["random"],
    "rand_like": NUMPY["random"],
    "uniform_": lambda tensor, a=0, b=1, *, generator: ("uniform", a, b - a),
    "log_normal_": lambda tensor, mean=1, std=2, **_: ("lognorm", std, 0, np.exp(mean)),
    "exponential_": lambda tensor, lambd=1, **_: ("expon", 0, 1 / lambd),
    "_standard_gamma": lambda input, *_, **__: ("gamma", input, 0, 1),
    "poisson": lambda input, *_, **__: ("poisson", input),
    "binomial": lambda count, prob, *_, **__: ("binom", count, prob),
    "bernoulli": lambda input, p=None, **_: ("binom", 1, input if p is None else p),
    "bernoulli_": lambda tensor, p=0.5, **_: ("binom", 1, p),
}

COUNTS = ("poisson", "binom", "nbinom", "geom")

# Derived: a gamma or beta draw of a smaller shape is rounded to an end of its range too often.
# At this one, the chance is (10⁻¹⁶)^0.4, or under one in a million.
_LEAST_SHAPE = 0.4
_LEAST_FLOATS = 1e4  # Chosen: a draw counts as continuous if its scale spans this many floats.
_LEAST_TAIL = 2.0**-25  # Derived: half the step of a float32 uniform, which can be exactly 0.


class Shocks(NamedTuple):
    """Some draws, end to end, in both of their forms."""

    scores: np.ndarray
    innovations: np.ndarray | None  # None for a normal draw, as they would repeat its score


def _triangular(left: Any, mode: Any, right: Any) -> tuple[Any, ...]:
    width = np.subtract(right, left)
    return "triang", np.subtract(mode, left) / width, left, width


@np.errstate(all="ignore")
def standardize(
    law: str, values: np.ndarray, arguments: list[np.ndarray], rng: np.random.Generator
) -> Shocks:
    """The scores and innovations of some draws.

    F jumps at a count, so the level of a count is drawn at random within that jump. A draw that is
    all but certain gets a new normal number. So every score is a standard normal, whatever the
    arguments were.
    """
    innovations = None
    if law == "norm":
        scores = (values - arguments[0]) / arguments[1]
    elif law == "uniform":  # as below, but several times faster
        level = (values - arguments[0]) / arguments[1]
        scores = special.ndtri(level.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
        innovations = (level - 0.5) * arguments[1]
    else:
        from scipy import stats

        distribution = getattr(stats, law)
        level = distribution.cdf(values, *arguments)
        if law in COUNTS:
            level -= rng.random(len(values)) * distribution.pmf(values, *arguments)
        scores = special.ndtri(level.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
        innovations = values - distribution.mean(*arguments)

    if innovations is not None:  # a law may have no mean, or no spread
        innovations = np.nan_to_num(innovations.astype(np.float32), posinf=0, neginf=0)
    is_lost = np.isnan(scores) | _is_rounded(law, values, arguments)
    scores[is_lost] = rng.standard_normal(np.count_nonzero(is_lost))
    return Shocks(scores.astype(np.float32, copy=False), innovations)


def _is_rounded(law: str, values: np.ndarray, arguments: list[np.ndarray]) -> Any:
    """Where a continuous law is so narrow that its draws, as floats, are not continuous."""
    if law in COUNTS:
        return False
    *shapes, location, scale = arguments
    step = _LEAST_FLOATS * np.finfo(values.dtype).eps
    is_rounded = ~(scale > step * np.abs(location))
    least = {"gamma": _LEAST_SHAPE, "beta": _LEAST_SHAPE, "lognorm": step}.get(law, -np.inf)
    for shape in shapes:
        is_rounded = is_rounded | (shape < least)
    return is_rounded
