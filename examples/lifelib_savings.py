"""The capital for a maturity guarantee that one of lifelib's savings models projects.

A scenario is next year's account value and the volatility of the fund, from a fixed table. In each,
the model projects the policies month by month, and the loss is what the guarantee pays beyond the
account. That guarantee is a put, so the Black–Scholes formula checks the answer.

Two things matter with a lifelib model:

- It is vectorised. A projection takes about as long for thousands of paths as for one, so each
  call projects a whole block, with a model point for each scenario.
- It draws its returns from the fixed seed 1234, and gives all model points the same paths. So they
  are replaced by returns from the run's generator, with paths of their own for each scenario.
"""

from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

import torchnest as tn

MODEL = Path(lifelib.__file__).parent / "libraries" / "savings" / "CashValue_ME_EX1"
RATE = 0.02  # at which the model discounts, compounded continuously
HEADS = {"var": tn.VaR(0.995), "cvar": tn.CVaR(0.99)}

# An insurer would read these from its scenario generator's file.
scenarios = pd.DataFrame(
    np.random.default_rng(0).lognormal(np.log([500_000, 0.05]), [0.1, 0.2], size=(10_000, 2)),
    columns=["account", "volatility"],
)


class Savings:
    """The model's own sample policies, with a guarantee that falls due after some ``years``.

    It holds one model, which every call changes. So use it with no executor, and not on threads.
    """

    def __init__(self, years=10):
        self.years = years
        self.projection = modelx.read_model(MODEL).Projection
        self.policies = self.projection.model_point_1.assign(policy_term=years)
        self.projection.inv_return_mth.formula = "lambda t: returns[:, t]"

    def inner(self, x, m, generator):
        account, volatility = x.numpy().T
        points = self.policies.loc[self.policies.index.repeat(len(x))].assign(premium_pp=account)
        points.index = pd.RangeIndex(1, len(x) + 1, name=points.index.name)

        shocks = tn.simulators.numpy_rng(generator).normal(size=(len(x), m, 12 * self.years + 1))
        monthly = volatility[:, None, None] / 12**0.5
        returns = np.expm1(RATE / 12 - monthly**2 / 2 + monthly * shocks)

        # The model has a row for each model point and path, in that order.
        self.projection.model_point_table = points
        self.projection.scen_size = m
        self.projection.returns = returns.reshape(len(x) * m, -1)
        return self.projection.pv_claims_over_av("MATURITY").reshape(len(x), m)

    def conditional_mean(self, x):
        """The value of the guarantee by Black and Scholes. A run does not use it."""
        account, volatility = np.asarray(x).T
        strike = self.policies["sum_assured"].item() * np.exp(-RATE * self.years)
        deviation = volatility * self.years**0.5
        d = np.log(account / strike) / deviation + deviation / 2
        put = strike * norm.cdf(deviation - d) - account * norm.cdf(-d)
        return torch.as_tensor(self.policies["policy_count"].item() * put)


if __name__ == "__main__":
    savings = Savings()
    estimator = tn.NestedEstimator(HEADS, seed=0)
    # Large blocks keep the projections few.
    print(estimator.run(savings, budget=20_000, scenarios=scenarios, block=10_000))
    values = savings.conditional_mean(scenarios)
    print("exact:", ", ".join(f"{name} {head(values):.0f}" for name, head in HEADS.items()))
