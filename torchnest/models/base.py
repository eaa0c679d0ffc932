"""The interface of every fit, and the GPyTorch model under the kernel ones."""

import importlib
import warnings
from abc import ABC, abstractmethod
from typing import Any

import gpytorch
from torch import Tensor, nn

from torchnest._data.inputs import as_scenarios
from torchnest.models.linalg import by_rows
from torchnest.models.settings import exact_solves

# Torch would import this in the middle of a fit, and the import adds a warning filter.
with warnings.catch_warnings():
    importlib.import_module("sympy")


class Smoother(nn.Module, ABC):
    """A fit f̂(x) = basis(x) · coefficients, where the coefficients are linear in ȳ."""

    x: Tensor
    y: Tensor
    coefficients: Tensor
    _names: tuple[str, ...] | None = None

    def predict(self, x: Any) -> Tensor:
        """f̂ at each scenario.

        Args:
            x: Scenarios, ``(k, d)`` or ``(k,)``.

        Returns:
            The predictions, ``(k,)``, differentiable in ``x``.
        """
        return self.evaluate(as_scenarios(x, self.x, self._names), self.coefficients)

    @abstractmethod
    def loo(self) -> Tensor:
        """The prediction for each row from all the others, ``(n,)``."""

    @abstractmethod
    def solve(self, y: Tensor) -> Tensor:
        """The coefficients ``(k,)`` of other responses, at the same hyperparameters."""

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """basis(x) · ``coefficients``, for scenarios that have been checked."""
        return by_rows(lambda rows: self._basis(rows) @ coefficients, x, width=len(coefficients))

    @abstractmethod
    def _basis(self, x: Tensor) -> Tensor:
        """The basis functions, ``(len(x), k)``."""


class FixedNoiseGP(gpytorch.models.ExactGP, Smoother):
    """An exact GP with zero mean and given noise.

    GPyTorch holds the kernel, the likelihood and the data, and subclasses solve with
    ``torch.linalg``: GPyTorch's own solves add jitter, and turn iterative above 800 rows.
    """

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    likelihood: Any

    def __init__(
        self, x: Tensor, y: Tensor, noise: Tensor, kernel: gpytorch.kernels.Kernel
    ) -> None:
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise.new_ones(1))
        likelihood.noise_covar.noise = noise  # the constructor would raise a small one
        super().__init__(x, y, likelihood)
        self.mean_module = gpytorch.means.ZeroMean()
        self.covar_module = kernel.requires_grad_(False)
        self.eval()

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.train_inputs[0]

    @property
    def y(self) -> Tensor:  # type: ignore[override]
        return self.train_targets

    @property
    def noise(self) -> Tensor:
        return self.likelihood.noise

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> Any:
        with exact_solves():
            self.prediction_strategy = None  # GPyTorch's cache outlives changes of hyperparameters
            return super().__call__(*(x.to(self.x) for x in inputs), **kwargs)
