"""The random numbers behind each inner sample, which we call its shocks, and behind each scenario.

``interceptor`` sees the calls that a simulator makes to its generator or to torch's global ones.
``laws`` knows the distribution of each call, and ``layout`` matches its draws to the samples or the
scenarios.

A control variate is learnt from the draws of ``inner``. The ``recorder`` keeps them by ``sites``,
the places in the simulator's code, and ``tables`` reduces them to a few numbers for each sample.
The draws of ``outer`` are not kept. In fresh scenarios, ``quasi`` replaces them by ``sobol`` ones.

A recorded draw has two forms. The law of the first does not depend on the scenario, and the second
has a mean of zero in every scenario:

    score       Φ⁻¹(F(v)) for a draw v with the distribution function F: a standard normal
    innovation  v − E v, in the draw's own units
"""
