"""A SimPy queue whose rates are uncertain: how long might customers wait, on average?

Customers arrive at the rate λ, and one clerk serves them at the rate μ. Both were estimated from
data. The mean wait of this M/M/1 queue is λ / (μ (μ − λ)), so the answer can be checked.

    torchnest run examples/simpy_queue.py:mean_wait --outer examples/simpy_queue.py:rates \
        --budget 2000 --head var:0.9 --workers 2
"""

import random

import numpy as np
import simpy

import torchnest as tn

CUSTOMERS = 40
HEADS = {"mean": tn.Mean(), "var": tn.VaR(0.9)}


def rates(rng):
    """One scenario: λ and μ."""
    return rng.uniform(0.3, 0.6), rng.uniform(0.9, 1.1)


def mean_wait(scenario, seed):
    """One replication of the model, as its owner would write it."""
    arrival_rate, service_rate = scenario
    draws = random.Random(seed)
    env = simpy.Environment()
    clerk = simpy.Resource(env)
    waits = []

    def customer(record):
        arrived = env.now
        with clerk.request() as turn:
            yield turn
            record(env.now - arrived)
            yield env.timeout(draws.expovariate(service_rate))

    def door():
        # The queue starts in its steady state, with a geometric length, so it needs no warm-up.
        while draws.random() < arrival_rate / service_rate:
            env.process(customer(lambda wait: None))
        for _ in range(CUSTOMERS):
            env.process(customer(waits.append))
            yield env.timeout(draws.expovariate(arrival_rate))

    env.process(door())
    env.run()
    return sum(waits) / CUSTOMERS


def exact():
    """The heads of the closed form, over a fine grid of scenarios."""
    steps = (np.arange(500) + 0.5) / 500
    arrival, service = np.meshgrid(0.3 + 0.3 * steps, 0.9 + 0.2 * steps)
    wait = arrival / (service * (service - arrival))
    return {"mean": wait.mean(), "var": np.quantile(wait, 0.9)}


simulator = tn.simulators.from_function(mean_wait, rates)

if __name__ == "__main__":
    result = tn.NestedEstimator(HEADS, seed=0).run(simulator, budget=2_000)
    print(result)
    print("exact:", ", ".join(f"{name} {value:.3f}" for name, value in exact().items()))
