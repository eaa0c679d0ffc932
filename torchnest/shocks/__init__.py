"""The random numbers behind each inner sample, which we call its shocks.

A control variate is learnt from them. ``recorder`` sees the calls that a simulator makes to its
generator, and ``laws`` knows the distribution of each call. ``sites`` keeps the draws of one place
in the simulator's code, ``layout`` matches them to the samples, and ``tables`` reduces them to a
few numbers for each sample.

Each draw is kept in two forms. The law of the first does not depend on the scenario, and the second
has a mean of zero in every scenario:

    score       Φ⁻¹(F(v)) for a draw v with the distribution function F: a standard normal
    innovation  v − E v, in the draw's own units
"""
