"""The other libraries that torchnest is timed against.

A peer is a function that fits scenarios ``(n, d)`` to their averages ``(n,)``, tunes itself, and
returns a function that predicts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor

import torchnest as tn

Predictor = Callable[[np.ndarray], np.ndarray]
Peer = Callable[[np.ndarray, np.ndarray], Predictor]


def _on_standard_inputs(steps: list[Any], x: np.ndarray, y: np.ndarray) -> Predictor:
    pipeline = make_pipeline(StandardScaler(), *steps).fit(x, y - y.mean())
    return lambda at: pipeline.predict(at) + y.mean()


def kernel_ridge_search(x: np.ndarray, y: np.ndarray) -> Predictor:
    """scikit-learn's kernel ridge regression, tuned over 10 candidates by 5 folds."""
    grid = {"alpha": np.logspace(-2, 2, 5), "gamma": np.array([0.1, 1]) / x.shape[1]}
    return _on_standard_inputs([GridSearchCV(KernelRidge(kernel="rbf"), grid)], x, y)


def gaussian_process(x: np.ndarray, y: np.ndarray) -> Predictor:
    """scikit-learn's Gaussian process, tuned by its marginal likelihood."""
    kernel = ConstantKernel() * Matern(x.shape[1] ** 0.5, nu=2.5) + WhiteKernel()
    return _on_standard_inputs([GaussianProcessRegressor(kernel, normalize_y=True)], x, y)


def himalaya(x: np.ndarray, y: np.ndarray) -> Predictor:
    """himalaya's kernel ridge regression, tuned over 3 widths and 20 penalties."""
    from himalaya.kernel_ridge import KernelRidgeCV

    scaler, alphas = StandardScaler().fit(x), np.logspace(-3, 3, 20)
    models = [
        KernelRidgeCV(alphas, kernel="rbf", kernel_params={"gamma": width / x.shape[1]})
        for width in (0.1, 0.3, 1)
    ]
    fits = [model.fit(scaler.transform(x), y - y.mean()) for model in models]
    best = max(fits, key=lambda model: float(np.mean(model.cv_scores_)))
    return lambda at: best.predict(scaler.transform(at)) + y.mean()


def nystroem(x: np.ndarray, y: np.ndarray) -> Predictor:
    """scikit-learn's Nyström features of rank 1,500, with a ridge tuned over 19 penalties."""
    features = Nystroem(gamma=0.02, n_components=1500, random_state=0)
    return _on_standard_inputs([features, RidgeCV(np.logspace(-6, 3, 19))], x, y)


def least_squares(simulator: Any, budget: int, seed: int) -> Tensor:
    """Least-squares Monte Carlo as a user would write it, with five inner samples a scenario.

    It returns the fit at its own scenarios, from 1, u, u² and u³ of each standardised input u.
    """

    def features(x: Tensor) -> Tensor:
        u = (x - centre) / scale
        return torch.cat([torch.ones_like(u[:, :1]), u, u**2, u**3], 1)

    generator = torch.Generator().manual_seed(seed)
    x = simulator.outer(budget // 5, generator)
    centre, scale = x.mean(0), x.std(0)
    products = x.new_zeros(())
    for rows in x.split(2**13):
        table = torch.column_stack([features(rows), simulator.inner(rows, 5, generator).mean(1)])
        products = products + table.T @ table
    slopes = torch.linalg.solve(products[:-1, :-1], products[:-1, -1])
    return torch.cat([features(rows) @ slopes for rows in x.split(2**13)])


def numpy_portfolio(
    portfolio: tn.simulators.OptionPortfolio, x: np.ndarray, m: int, rng: np.random.Generator
) -> np.ndarray:
    """The portfolio's inner samples, in plain vectorised float64 NumPy."""
    covariance, dt = portfolio.covariance.numpy(), portfolio.maturity / portfolio.steps
    root, variance = np.linalg.cholesky(covariance).T * dt**0.5, covariance.diagonal() * dt
    log, total, peak = np.split(np.log(np.repeat(x, m, 0)), 3, 1)
    total, left = total * portfolio.horizon_steps, portfolio.steps - portfolio.horizon_steps
    for _ in range(left):
        move = portfolio.rate * dt - variance / 2 + rng.standard_normal(log.shape) @ root
        reach = np.sqrt(move**2 - 2 * variance * np.log(1 - rng.random(log.shape)))
        peak = np.maximum(peak, log + (move + reach) / 2)
        log = log + move
        total = total + log
    strikes = portfolio.strikes.numpy()[:, None, None]
    asian = np.maximum(np.exp(total / portfolio.steps) - strikes, 0)
    barrier = np.maximum(np.exp(log) - strikes, 0) * (peak <= np.log(portfolio.barrier))
    payoff = np.exp(-portfolio.rate * left * dt) * (asian + barrier).sum((0, 2))
    return (portfolio.initial_value - payoff).reshape(len(x), m)
