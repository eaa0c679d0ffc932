"""A fit as a model for GPyTorch and BoTorch. BoTorch is slow to import, so import this late."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import gpytorch
import torch
from linear_operator.operators import (
    CholLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    SumLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from torchnest.models.linalg import batched
from torchnest.models.process import Conditioned, Process, cholesky
from torchnest.models.settings import exact_solves, importing_botorch

with importing_botorch():
    from botorch.models.gpytorch import GPyTorchModel
    from botorch.models.model import FantasizeMixin
    from botorch.posteriors import GPyTorchPosterior


class _Normal(gpytorch.distributions.MultivariateNormal):
    @property
    def variance(self) -> Tensor:
        # GPyTorch would raise it to 1e-10, whatever the units of y.
        return self.lazy_covariance_matrix.diagonal().clamp_min(0)


class _Covariance(SumLinearOperator):
    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        # Above 800 scenarios, GPyTorch would draw from an approximation of low rank.
        return CholLinearOperator(TriangularLinearOperator(cholesky(self.to_dense())))


class _ProcessModel(GPyTorchModel, FantasizeMixin):
    """BoTorch's interface to a ``process``. ``check`` turns a user's scenarios into a table."""

    _num_outputs = 1
    process: Process
    check: Callable[[Any], Tensor]

    def posterior(  # type: ignore[override]
        self,
        X: Any,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint distribution of E[Y | X] at some scenarios, in the units of y.

        Args:
            X: The scenarios, ``(..., k, d)``, or anything that ``predict`` takes.
            output_indices: None or ``[0]``, since there is one output.
            observation_noise: True adds the noise of an average like the fitted ones. A tensor
                ``(..., k, 1)`` adds those variances.
            posterior_transform: A BoTorch ``PosteriorTransform`` of the result.

        Returns:
            A posterior whose ``mean`` and ``variance`` are ``(..., k, 1)``, in float64.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError("the model has one output; leave out output_indices")
        self.eval()
        x = self._scenarios(X)
        posterior = GPyTorchPosterior(self._distribution(x, observation_noise))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=x)

    def condition_on_observations(  # type: ignore[override]
        self, X: Any, Y: Tensor, noise: Tensor | None = None
    ) -> ConditionedGP:
        """A new model that has also seen some averages, with the same hyperparameters.

        Args:
            X: Their scenarios, ``(..., k, d)``.
            Y: The averages, ``(..., k, 1)``. More batch dimensions in front give a batch of models.
            noise: Their variances, ``(..., k, 1)``. By default they are like the fitted ones.
        """
        x = self._scenarios(X)
        y = _column("Y", Y, x)
        return ConditionedGP(self, x, y, self._noise(x, True if noise is None else noise))

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> _ProcessModel:
        """A batch of models, each conditioned on one of the ``sampler``'s draws of ȳ at ``X``."""
        if observation_noise is None:  # BoTorch would take nλ, which is not in the units of y
            observation_noise = self.process.noise(self._scenarios(X))[..., None]
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def _distribution(self, x: Tensor, noise: bool | Tensor = False) -> _Normal:
        terms = [self.process.joint_covariance(x)]
        if noise is not False:
            terms.append(DiagLinearOperator(self._noise(x, noise)))
        return _Normal(self.process.mean(x), _Covariance(*terms))

    def _scenarios(self, x: Any) -> Tensor:
        """Checked scenarios, with at least the batch dimensions of the model."""
        x = batched(self.check, x) if isinstance(x, Tensor) and x.ndim > 2 else self.check(x)
        return x.expand(*torch.broadcast_shapes(x.shape[:-2], self.batch_shape), -1, -1)

    def _noise(self, x: Tensor, noise: bool | Tensor) -> Tensor:
        if not isinstance(noise, Tensor):
            return self.process.noise(x)
        if (noise < 0).any():
            raise ValueError("the noise is negative; give the variance of each average")
        if noise.shape[-2:] == (1, 1):  # one variance for all scenarios
            noise = noise.expand(*noise.shape[:-2], x.shape[-2], 1)
        return torch.broadcast_tensors(_column("the noise", noise, x), x[..., 0])[0]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Stay in float64, whatever dtype a parent module takes."""
        here = self.likelihood.noise.device
        if fn(torch.empty(0, dtype=torch.float32, device=here)).device != here:
            raise ValueError("the model cannot be moved by itself; use estimator.to(device).model")
        return self


class FittedGP(_ProcessModel, gpytorch.models.ExactGP):
    """The ``ExactGP`` of a fit, which predicts from the solve that the fit has already made.

    GPyTorch's own solve of the same kernel, noise and data gives the same mean, at a cost of n³.
    """

    def __init__(self, process: Process, check: Callable[[Any], Tensor]) -> None:
        fit = process.model
        super().__init__(fit.x, fit.y, fit.likelihood)
        self.mean_module = fit.mean_module
        self.covar_module = fit.covar_module
        self.process = process
        self.check = check
        self.eval()

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior."""
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Any) -> gpytorch.distributions.MultivariateNormal:
        if self.training or gpytorch.settings.prior_mode.on():
            with exact_solves():
                return super().__call__(self._scenarios(x))
        return self._distribution(self._scenarios(x))

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> ConditionedGP:
        """GPyTorch's form of ``condition_on_observations``, whose tensors lack the last axis."""
        noise = None if noise is None else noise[..., None]
        return self.condition_on_observations(inputs, targets[..., None], noise)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        raise ValueError(
            "the model is solved for the estimator's samples, so they cannot be replaced; add to "
            "them with condition_on_observations, or fit the estimator again"
        )


class ConditionedGP(_ProcessModel):
    """A ``parent`` model that has also seen the averages y at x, with the variances ``noise``."""

    def __init__(self, parent: _ProcessModel, x: Tensor, y: Tensor, noise: Tensor) -> None:
        super().__init__()
        self.parent: Any = parent
        self.process = Conditioned(parent.process, x, y, noise)
        self.check = parent.check
        self.likelihood = parent.likelihood
        self._y = torch.broadcast_tensors(y, noise)[0]
        self._x = x.expand(*self._y.shape, -1)
        self.eval()

    @property
    def batch_shape(self) -> torch.Size:
        return self._y.shape[:-1]

    # The rows are joined only on request, since a batch of models would repeat all n of them.

    @property
    def train_inputs(self) -> tuple[Tensor]:
        earlier = self.parent.train_inputs[0].expand(*self.batch_shape, -1, -1)
        return (torch.cat([earlier, self._x], -2),)

    @property
    def train_targets(self) -> Tensor:
        return torch.cat([self.parent.train_targets.expand(*self.batch_shape, -1), self._y], -1)

    def forward(self, x: Any) -> gpytorch.distributions.MultivariateNormal:
        """The posterior, as a GPyTorch distribution."""
        return self._distribution(self._scenarios(x))


def _column(name: str, values: Tensor, x: Tensor) -> Tensor:
    """One value for each of the scenarios x, without BoTorch's axis of outputs."""
    values = torch.as_tensor(values, dtype=x.dtype, device=x.device)
    if values.shape[-2:] != (x.shape[-2], 1):
        raise ValueError(
            f"{name} has the shape {tuple(values.shape)}; give one value for each scenario, "
            f"as (..., {x.shape[-2]}, 1)"
        )
    if not values.isfinite().all():
        raise ValueError(f"{name} is not finite everywhere; leave out those scenarios")
    return values[..., 0]
