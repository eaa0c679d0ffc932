"""What a simulator is."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchnest.shocks.interceptor import intercepted_rng


@runtime_checkable
class Simulator(Protocol):
    """Any object with the methods ``outer`` and ``inner``, which return tensors or arrays.

    ``outer(n, generator)`` returns n independent scenarios, ``(n, d)``. If they are a data frame,
    the fit keeps its names. A run that is given a table of ``scenarios`` needs no ``outer``.

    ``inner(x, m, generator)`` returns m independent samples of Y for each scenario, ``(n, m)``, or
    a mapping of its parts. The scenarios ``x`` are ``(n, d)`` in float64. If that raises, and
    float32 holds them exactly, they are given in float32.

    The ``generator`` is the source of all randomness. Each method may leave it out, and draw from
    torch's global generator instead, as ``torch.distributions`` do. A run seeds that generator,
    and restores it afterwards.

    It may also have ``inner_with_controls(x, m, generator)``, returning ``(y, controls)`` with
    controls ``(n, m, p)`` of mean zero given x, and ``conditional_mean(x)`` for benchmarks.

    Examples:
        >>> import torchnest as tn
        >>> class Claims:
        ...     def outer(self, n, generator):
        ...         return tn.simulators.numpy_rng(generator).uniform(5, 15, size=(n, 1))
        ...
        ...     def inner(self, x, m, generator):
        ...         return tn.simulators.numpy_rng(generator).poisson(x.numpy(), size=(len(x), m))
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
        >>> round(estimator.run(Claims(), budget=2000)["mean"].value)
        10
    """

    # A protocol can neither make ``outer`` optional, nor name an argument that may be left out.
    def inner(self, *args: Any, **kwargs: Any) -> Any:
        """Independent samples of Y for each scenario, as described above."""


def has_batch_statistics(simulator: Any) -> bool:
    """Whether it holds a BatchNorm in training mode, which normalises over the rows of a call.

    Among the scenarios of a tail alone, such a simulator would be another function.
    """
    held = (simulator, *getattr(simulator, "__dict__", {}).values())
    layers = (layer for each in held if isinstance(each, nn.Module) for layer in each.modules())
    return any(isinstance(layer, _BatchNorm) and layer.training for layer in layers)


def numpy_rng(generator: torch.Generator) -> np.random.Generator:
    """A NumPy generator seeded from a torch one, for simulators written in NumPy.

    Args:
        generator: The generator that ``outer`` or ``inner`` was given. It advances.

    Examples:
        >>> numpy_rng(torch.Generator().manual_seed(0)).normal(size=(4, 2)).shape
        (4, 2)
    """
    words = torch.randint(2**62, (2,), generator=generator, device=generator.device)
    return intercepted_rng(generator, np.random.default_rng(words.tolist()))
