"""The random numbers behind each inner sample, which we call its shocks.

``recorder`` sees the calls that a simulator makes to its generator, ``laws`` knows what each call
draws, ``sites`` keeps the draws of one line of code, ``layout`` matches them to the samples, and
``tables`` reduces them to a few numbers for each. What comes out has a law that does not depend on
the scenario, or a mean of zero whatever it is:

    score       Φ⁻¹(F(v)) for a draw v with the distribution function F: a standard normal
    innovation  v − E v, in the draw's own units
"""
