"""The risk of a book of sold options, written with pfhedge as its own manual would write it.

A scenario is the price of the stock in ten trading days. pfhedge then simulates daily paths to the
options' maturity, and the loss is what the book pays out. pfhedge takes no generator, so neither
does the simulator. A run still sees its random numbers, and learns a control variate from them.
The Black–Scholes formula gives the exact value of the book, so the answer can be checked.
"""

import torch
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes

import torchnest as tn

VOLATILITY = 0.3
HORIZON = 10 / 250  # until the risk is measured, in years
MATURITY = 20 / 250  # from then on
HEADS = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}


class Book:
    """Sold calls and puts on one stock, whose price today is 1."""

    def __init__(self):
        self.stock = BrownianStock(sigma=VOLATILITY, dtype=torch.float64)
        self.sold = [
            (100, EuropeanOption(self.stock, call=True, strike=1.05, maturity=MATURITY)),
            (150, EuropeanOption(self.stock, call=False, strike=0.95, maturity=MATURITY)),
        ]

    def outer(self, n):
        self.stock.simulate(n_paths=n, time_horizon=HORIZON)
        return self.stock.spot[:, -1:]

    def inner(self, x, m):
        start = x.repeat_interleave(m, 0)  # pfhedge has one row for each path
        self.stock.simulate(n_paths=len(start), time_horizon=MATURITY, init_state=(start,))
        return sum(units * option.payoff() for units, option in self.sold).view(len(x), m)

    def conditional_mean(self, x):
        """The value of the book by Black and Scholes. A run does not use it."""
        spot = x[:, 0]
        time, volatility = torch.full_like(spot, MATURITY), torch.full_like(spot, VOLATILITY)
        return sum(
            units * BlackScholes(option).price((spot / option.strike).log(), time, volatility)
            for units, option in self.sold
        )


def exact():
    """The heads over a fine grid of the quantiles of the stock's lognormal price."""
    levels = (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000
    deviation = VOLATILITY * HORIZON**0.5
    spot = (deviation * torch.special.ndtri(levels) - deviation**2 / 2).exp()
    values = Book().conditional_mean(spot[:, None])
    return {name: head(values).item() for name, head in HEADS.items()}


if __name__ == "__main__":
    print(tn.NestedEstimator(HEADS, seed=0).run(Book(), budget=10_000))
    print("exact:", ", ".join(f"{name} {value:.3f}" for name, value in exact().items()))
