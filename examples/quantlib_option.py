"""The capital for a sold put that a QuantLib Monte Carlo engine prices, on fixed scenarios.

Each scenario is next year's spot price and volatility. The engine prices the put there from a few
paths. The Black–Scholes formula gives the exact price, so the answer can be checked.
"""

import numpy as np
import QuantLib as ql
import torch

import torchnest as tn

TODAY = ql.Date(4, 1, 2027)
PATHS = 20
HEADS = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}

# An insurer would read these from its scenario generator's file.
scenarios = np.random.default_rng(0).lognormal(np.log([100, 0.2]), [0.2, 0.15], size=(5_000, 2))


def price(scenario, make_engine):
    spot, volatility = scenario
    ql.Settings.instance().evaluationDate = TODAY
    days = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, days)
        ),
    )
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(TODAY + 730)
    )
    put.setPricingEngine(make_engine(process))
    return put.NPV()


def simulated_price(scenario, seed):
    def engine(process):
        return ql.MCEuropeanEngine(
            process, "pseudorandom", timeSteps=1, requiredSamples=PATHS, seed=seed
        )

    return price(scenario, engine)


def exact():
    prices = torch.tensor([price(scenario, ql.AnalyticEuropeanEngine) for scenario in scenarios])
    return {name: head(prices).item() for name, head in HEADS.items()}


simulator = tn.simulators.from_function(simulated_price, scenarios)

if __name__ == "__main__":
    result = tn.NestedEstimator(HEADS, seed=0).run(simulator, budget=2_000)
    print(result)
    print("exact:", ", ".join(f"{name} {value:.3f}" for name, value in exact().items()))
