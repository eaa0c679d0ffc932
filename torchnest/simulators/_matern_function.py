"""A test function of known smoothness."""

import numpy as np
import torch
from torch import Tensor, nn

from torchnest._checks import integer, positive, real
from torchnest.models.matern import matern, squared_distances


class MaternFunction(nn.Module):
    """Y = Σ_i c_i Ψ(X − x̃_i) + noise · ε, with Ψ the Matérn correlation of smoothness ``nu``.

    X is standard normal truncated to [−1, 1]^dim, and ε is standard normal.

    Args:
        dim: The number of inputs.
        nu: The smoothness ν.
        seed: Fixes the weights c_i ~ U[0, 100] and the centres x̃_i ~ N(0, I).
        lengthscale: The length scale of Ψ.
        terms: The number of terms in the sum.
        noise: The standard deviation of an inner sample.

    Examples:
        >>> problem = MaternFunction(3, nu=2.5)
        >>> generator = torch.Generator().manual_seed(0)
        >>> problem.inner(problem.outer(4, generator), 2, generator).shape
        torch.Size([4, 2])
    """

    weights: Tensor
    centres: Tensor

    def __init__(
        self,
        dim: int,
        nu: float,
        seed: int = 0,
        *,
        lengthscale: float = 10.0,
        terms: int = 10,
        noise: float = 1.0,
    ) -> None:
        super().__init__()
        self.dim = integer("dim", dim)
        self.nu = positive("nu", nu, finite=False)
        self.lengthscale = positive("lengthscale", lengthscale)
        self.noise = real("noise", noise)
        rng = np.random.default_rng(seed)
        terms = integer("terms", terms)
        self.register_buffer("weights", torch.from_numpy(rng.uniform(0, 100, terms)))
        self.register_buffer("centres", torch.from_numpy(rng.normal(size=(terms, self.dim))))

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        edge = 0.6826894921370859  # erf(1 / √2)
        uniform = self.centres.new_empty(n, self.dim).uniform_(-edge, edge, generator=generator)
        return uniform.erfinv_().mul_(2**0.5)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        mean = self.conditional_mean(x)
        return mean[:, None] + self.noise * mean.new_empty(len(x), m).normal_(generator=generator)

    def conditional_mean(self, x: Tensor) -> Tensor:
        """The exact E[Y | X], ``(n,)``.

        Args:
            x: Scenarios, ``(n, dim)``.
        """
        squared = squared_distances(x.to(self.centres), self.centres) / self.lengthscale**2
        return matern(squared, self.nu) @ self.weights
