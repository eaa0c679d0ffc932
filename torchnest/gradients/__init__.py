"""Derivatives of a head in a simulator's parameters p: sensitivities, and a loss for training.

    dθ/dp = E[I(Z) · dY/dp]

I is the head's influence, and dY/dp is the derivative of an inner sample at fixed random numbers,
through ``outer`` and ``inner`` both. So a fit of Z only has to say which scenarios matter.

1. ``calls`` draws a pool of scenarios, and a fit to earlier samples predicts their losses.
2. ``rows`` chooses scenarios from the pool in proportion to |I|, and gives each a weight w.
3. ``calls`` simulates those rows anew, and Σ w ȳ is differentiated.
4. ``check`` compares autograd with differences, since autograd misses a jump in silence.
   ``tracing`` tells it which tensors are used, and whether they meet a comparison.

``sensitivities`` does this in independent batches, with the fit of a run. ``loss`` does it once in
each step, with the fit of ``tracking``. ``guards`` refuses what a plain fit would get wrong.
"""

from torchnest.gradients.loss import NestedLoss

__all__ = ["NestedLoss"]
