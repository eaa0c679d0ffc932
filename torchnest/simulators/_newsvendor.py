"""A newsvendor with many products and uncertain customer utilities."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchnest._checks import integer

_PerProduct = float | Sequence[float]


class Newsvendor(nn.Module):
    """The profit Y = Σ_i p_i min(D_i, q_i) − c_i q_i under the best order quantities q.

    The scenario is the utilities α, ``(n, products)``, which are independent and normal. Demand is
    D_i = v_i ε_i, with logit shares v_i = exp(α_i − p_i) / (1 + Σ_j exp(α_j − p_j)).

    Args:
        products: The number of products. The next four take one number, or one for each product.
        price: The price p. For i = 1, 2, …, the default is 0.2 i + 3.
        cost: The cost c.
        utility_mean: The mean of α. The default is 0.3 i + 5.
        utility_std: The standard deviation of α.
        demand: The range on which ε is uniform.

    Examples:
        >>> shop = Newsvendor(10)
        >>> generator = torch.Generator().manual_seed(0)
        >>> shop.inner(shop.outer(4, generator), 2, generator).shape
        torch.Size([4, 2])
    """

    price: Tensor
    cost: Tensor
    utility_mean: Tensor
    utility_std: Tensor

    def __init__(
        self,
        products: int,
        *,
        price: _PerProduct | None = None,
        cost: _PerProduct = 2.0,
        utility_mean: _PerProduct | None = None,
        utility_std: _PerProduct = 1.0,
        demand: tuple[float, float] = (100.0, 500.0),
    ) -> None:
        super().__init__()
        self.products = integer("products", products)
        i = np.arange(1.0, self.products + 1)
        parameters = {
            "price": 0.2 * i + 3 if price is None else price,
            "cost": cost,
            "utility_mean": 0.3 * i + 5 if utility_mean is None else utility_mean,
            "utility_std": utility_std,
        }
        for name, value in parameters.items():
            if np.shape(value) not in ((), i.shape) or not np.isfinite(value).all():
                raise ValueError(f"{name} must be one finite number or {products}, got {value!r}")
            self.register_buffer(name, torch.from_numpy(np.full(i.shape, value, dtype=float)))
        if not ((self.cost >= 0) & (self.cost < self.price)).all():
            raise ValueError("each cost must be at least 0 and below its price")
        if not 0 <= demand[0] < demand[1]:
            raise ValueError(f"demand must be (low, high) with 0 <= low < high, got {demand!r}")
        self.demand = demand

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        shocks = self.price.new_empty(n, self.products).normal_(generator=generator)
        return self.utility_mean + self.utility_std * shocks

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self._profit(x, self._uniform(x, m, generator))

    def inner_with_controls(
        self, x: Tensor, m: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The controls are the first two Legendre polynomials of demand, weighted by revenue."""
        u = self._uniform(x, m, generator)
        revenue = (self.price * self._shares(x))[..., None]
        controls = [(u - 0.5) @ revenue, ((u - 0.5).square() - 1 / 12) @ revenue]
        return self._profit(x, u), torch.cat(controls, -1)

    def conditional_mean(self, x: Tensor) -> Tensor:
        """The exact E[Y | X], ``(n,)``.

        Args:
            x: Scenarios, ``(n, products)``.
        """
        fractile = 1 - self.cost / self.price
        return self._shares(x) @ self._margin(fractile - fractile.square() / 2)

    def _uniform(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self.price.new_empty(len(x), m, self.products).uniform_(generator=generator)

    def _shares(self, x: Tensor) -> Tensor:
        utility = x.to(self.price.device) - self.price
        return nn.functional.pad(utility, (0, 1)).softmax(-1)[..., :-1]

    def _profit(self, x: Tensor, u: Tensor) -> Tensor:
        sold = torch.minimum(u, 1 - self.cost / self.price)
        return (self._margin(sold) @ self._shares(x)[..., None])[..., 0]

    def _margin(self, sold: Tensor) -> Tensor:
        """Profit for a unit of market share, with sales given as a fraction of the demand range."""
        low, high = self.demand
        ordered = low + (high - low) * (1 - self.cost / self.price)
        return self.price * (low + (high - low) * sold) - self.cost * ordered
