"""The law of each call to a generator, and the way from its draws to their scores and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

# Each entry takes the same arguments as the call that it is named after. It returns the name of a
# distribution in scipy.stats, and then that distribution's arguments. Other calls are not seen.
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
    "uniform_": lambda tensor, a=0, b=1, *, generator=None: ("uniform", a, b - a),
    "log_normal_": lambda tensor, mean=1, std=2, **_: ("lognorm", std, 0, np.exp(mean)),
    "exponential_": lambda tensor, lambd=1, **_: ("expon", 0, 1 / lambd),
    "_standard_gamma": lambda input, *_, **__: ("gamma", input, 0, 1),
    "poisson": lambda input, *_, **__: ("poisson", input),
    "binomial": lambda count, prob, *_, **__: ("binom", count, prob),
    "bernoulli": lambda input, p=None, **_: ("binom", 1, input if p is None else p),
    "bernoulli_": lambda tensor, p=0.5, **_: ("binom", 1, p),
}

# These calls move torch's global generators, or may do so, by draws whose law is not known here.
# After a call that draws and is in none of these tables, those generators seem to be reseeded.
UNKNOWN = frozenset({
    "randint", "randint_like", "randperm", "random_", "cauchy_", "geometric_", "kaiming_uniform_",
    "dropout1d", "dropout2d", "dropout3d", "alpha_dropout", "feature_alpha_dropout", "rrelu",
    "gumbel_softmax", "lstm", "gru", "rnn_tanh", "rnn_relu", "scaled_dot_product_attention",
    "multi_head_attention_forward",
})  # fmt: skip

DROPOUT = "bernoulli"  # the law of its masks, and of no other call
COUNTS = ("poisson", "bernoulli", "binom", "nbinom", "geom", "categorical")

# Derived: a gamma or beta draw of a smaller shape is rounded to an end of its range too often.
# At this one, the chance is (10⁻¹⁶)^0.4, or under one in a million.
_LEAST_SHAPE = 0.4
_LEAST_FLOATS = 1e4  # Chosen: a draw counts as continuous if its scale spans this many floats.
_EDGE = 1 - 2.0**-24  # Derived: the float32 just below 1.
_TOO_COARSE = (torch.float16, torch.bfloat16, torch.complex32, torch.complex64, torch.complex128)

# The inverse distribution function of each law that has no simple form in torch, at a location of 0
# and a scale of 1. Those of scipy.stats take too long for a loop over the scenarios.
_QUANTILES: dict[str, Callable[..., Any]] = {
    "gamma": lambda u, a: special.gammaincinv(a, u),
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "t": lambda u, df: special.stdtrit(df, u),
    "weibull_min": lambda u, a: (-np.log1p(-u)) ** np.divide(1, a),
    "lomax": lambda u, a: np.expm1(-np.log1p(-u) / a),
    "gumbel_r": lambda u: -np.log(-np.log(u)),
    "laplace": lambda u: np.where(u < 0.5, np.log(2 * u), -np.log(2 - 2 * u)),
    "logistic": special.logit,
    "triang": lambda u, c: np.where(u < c, np.sqrt(c * u), 1 - np.sqrt((1 - c) * (1 - u))),
}


class Shocks(NamedTuple):
    """Some draws, end to end, in both of their forms and in float32."""

    scores: Tensor
    innovations: Tensor | None  # None for a normal draw, as they would repeat its score


def _triangular(left: Any, mode: Any, right: Any) -> tuple[Any, ...]:
    width = np.subtract(right, left)
    return "triang", np.subtract(mode, left) / width, left, width


def _sticks(shares: Tensor, concentration: Tensor, *_: Any, **__: Any) -> tuple[Any, ...]:
    """A Dirichlet draw as the independent beta draws that break a stick into those ``shares``.

    x_k / Σ_(j≥k) x_j ~ Beta(α_k, Σ_(j>k) α_j)
    """
    shares, alpha = shares.detach().double(), concentration.detach().double()
    left, alpha_left = (each.flip(-1).cumsum(-1).flip(-1) for each in (shares, alpha))
    return "beta", (shares / left)[..., :-1], alpha[..., :-1].clone(), alpha_left[..., 1:], 0, 1


def _categories(
    drawn: Tensor, input: Tensor, num_samples: int, replacement: bool = False, **_: Any
) -> tuple[Any, ...]:
    """Categorical draws v, whose arguments are F(v − 1), F(v) and E v."""
    if num_samples > 1 and not replacement:
        raise ValueError("draws without replacement are not independent")
    weights = input.detach().double()
    chances = weights / weights.sum(-1, keepdim=True)
    high = chances.cumsum(-1).gather(-1, drawn)
    mean = chances @ torch.arange(chances.shape[-1], dtype=chances.dtype, device=chances.device)
    return "categorical", drawn.double(), high - chances.gather(-1, drawn), high, mean[..., None]


def _kept(mask: Tensor, input: Tensor, p: float, *_: Any, **__: Any) -> tuple[Any, ...]:
    """Whether dropout kept each entry, from what it made of a tensor of ones."""
    return DROPOUT, (mask != 0).float(), 1 - float(p)


# The results of these calls are functions of independent draws. Each entry takes the result, and
# then the call's arguments. It returns the name of a distribution, those draws and its arguments.
INDIRECT: Laws = {"_sample_dirichlet": _sticks, "multinomial": _categories, "dropout": _kept}


def can_replace(law: str, values: Any) -> bool:
    """Whether draws are continuous, and are what their call returns, as torch's betas are not."""
    return law not in COUNTS and not (law == "beta" and isinstance(values, Tensor))


def is_precise(values: Any) -> bool:
    """Whether draws are real, and have enough digits to follow their law. NumPy's always do."""
    return not isinstance(values, Tensor) or values.dtype not in _TOO_COARSE


def is_float32(values: Any) -> bool:
    return str(getattr(values, "dtype", "")).endswith("float32")  # in torch or in NumPy


def standardize(
    law: str, values: Tensor, arguments: list[Any], generator: torch.Generator
) -> Shocks:
    """The scores and innovations of some draws. Each argument is a number, or one for each draw.

    F jumps at a count, so the level of a count is drawn at random within that jump. A draw that is
    all but certain gets a new normal number. So every score is a standard normal, whatever the
    arguments were.
    """
    numbers = [None if isinstance(each, Tensor) else each for each in arguments]
    if law == "norm" and numbers == [0, 1]:
        return Shocks(values.float(), None)
    like: dict[str, Any] = {"dtype": torch.float32, "device": values.device, "generator": generator}
    given = [torch.as_tensor(each, dtype=torch.float64, device=values.device) for each in arguments]
    innovations: Tensor | None = None
    if law == "norm":
        scores = ((values - given[0]) / given[1]).float()
    elif law == "lognorm":
        sigma, _, scale = given
        scores = ((values / scale).log() / sigma).float()
        innovations = values - scale * (sigma.square() / 2).exp()
    else:
        if law == "binom" and numbers[0] == 1:  # which, unlike a binomial, needs no SciPy
            law, given = "bernoulli", given[1:]
        if law in COUNTS:
            values = values.double()
            ends = (_cdf(law, each, given) for each in (values - 1, values))
            low, high = given[:2] if law == "categorical" else ends
            level = low + (high - low) * torch.rand(len(values), **like)
        else:
            level = _cdf(law, values, given)
        # Φ⁻¹(u) = √2 erf⁻¹(2u − 1), which is five times faster than torch's ndtri.
        scores = (2 * level - 1).float().clamp_(-_EDGE, _EDGE).erfinv_().mul_(2**0.5)
        innovations = values - _mean(law, given)

    if innovations is not None:  # a law may have no mean, or no spread
        innovations = innovations.float().nan_to_num_(0.0, 0.0, 0.0)
    is_lost = ~scores.isfinite() | _is_rounded(law, values, given)
    if not is_lost.is_cpu or is_lost.any():  # to ask a GPU would take longer than to draw
        scores = torch.randn(len(values), **like).where(is_lost, scores)
    return Shocks(scores, innovations)


def _cdf(law: str, values: Tensor, arguments: list[Tensor]) -> Tensor:
    match law, arguments:
        case "uniform", [low, width]:
            return (values - low) / width
        case "expon", [_, scale]:
            return -(-values / scale).expm1()
        case "gamma", [shape, _, scale]:
            return torch.special.gammainc(shape, values.double() / scale)
        case "poisson", [rate]:
            return torch.special.gammaincc(values + 1, rate)
        case "bernoulli", [chance]:
            return (1 - chance * (values < 1)) * (values >= 0)
    return _by_scipy(law, "cdf", values, *arguments)


def _mean(law: str, arguments: list[Tensor]) -> Tensor:
    match law, arguments:
        case "uniform", [low, width]:
            return low + width / 2
        case ("gamma", [first, _, second]) | ("binom", [first, second]):
            return first * second
        case "expon" | "poisson" | "bernoulli" | "categorical", [*_, mean]:
            return mean
    return _by_scipy(law, "mean", *arguments)


@np.errstate(all="ignore")
def _by_scipy(law: str, method: str, *tensors: Tensor) -> Tensor:
    """For the laws that torch lacks. Torch draws only the binomial and the beta among them."""
    from scipy import stats

    result = getattr(getattr(stats, law), method)(*(each.numpy(force=True) for each in tensors))
    return torch.as_tensor(result, device=tensors[0].device)


def _is_rounded(law: str, values: Tensor, arguments: list[Tensor]) -> Any:
    """Where a continuous law is so narrow that its draws, as floats, are not continuous."""
    if law in COUNTS:
        return False
    *shapes, location, scale = arguments
    step = _LEAST_FLOATS * torch.finfo(values.dtype).eps
    is_rounded = ~(scale > step * location.abs())
    least = {"gamma": _LEAST_SHAPE, "beta": _LEAST_SHAPE, "lognorm": step}.get(law, -np.inf)
    for shape in shapes:
        is_rounded = is_rounded | (shape < least)
    return is_rounded


def from_scores(law: str, scores: Tensor, like: Any) -> Any:
    """The first step from scores to continuous draws, which needs none of the arguments.

    It gives normals, exponentials or else levels. They are a tensor if the draws ``like`` are one.
    """
    if law == "expon":
        scores = -torch.special.log_ndtr(-scores)
    elif law not in ("norm", "lognorm"):
        # A level is kept so far inside (0, 1) that the draws' dtype cannot round it to an end.
        edge = 1 - _EDGE if is_float32(like) else np.finfo(float).eps
        scores = scores.mul(-(0.5**0.5)).erfc_().div_(2).clamp_(edge, 1 - edge)
    return scores.to(like.device) if isinstance(like, Tensor) else scores.numpy(force=True)


def replaced(law: str, standard: Any, values: Any, arguments: list[Any]) -> Any:
    """The ``values`` of a call, overwritten by draws of the same law from ``from_scores``."""
    is_torch = isinstance(values, Tensor)
    if not is_torch:  # NumPy takes a tensor as an argument, but cannot compute with one
        arguments = [each.numpy() if isinstance(each, Tensor) else each for each in arguments]
    *shapes, location, scale = arguments
    if law == "lognorm":
        standard = (torch.exp if is_torch else np.exp)(standard * shapes[0])
    elif law in _QUANTILES and is_torch:  # only a gamma draw, which torch keeps above 0
        quantiles = _QUANTILES[law](standard.numpy(force=True), shapes[0].numpy(force=True))
        standard = standard.new_tensor(quantiles).nan_to_num().clamp(torch.finfo(values.dtype).tiny)
    elif law in _QUANTILES:
        with np.errstate(all="ignore"):
            standard = _QUANTILES[law](standard, *shapes)
    drawn = standard * scale + location
    if law in _QUANTILES and not is_torch:  # a shape of 0 has no quantiles, but a certain draw
        drawn = np.where(np.isfinite(drawn), drawn, values)
    if isinstance(values, float):
        return float(drawn)
    values[...] = drawn  # in place, since the call may have filled the simulator's own array
    if is_torch and law == "uniform":  # as in torch, a draw is never rounded up to the upper end
        values.masked_fill_(values >= location + scale, location)
    return values
