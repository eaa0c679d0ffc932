"""The decision with the least risk. Read ``minimization.minimize`` first, and then ``search``.

A decision a has its own simulator, and the risk θ(a) = T(f(X, a)), where f(x, a) = E[Y | x, a].

    feasible     the decisions that the bounds, the constraints and the whole numbers allow
    simulation   draws each block of samples from the simulator of its own decision
    outer        how the law of X moves with the decision, if it does
    fit          the default method's fit of f, to the samples of all decisions
    posterior    the posterior of θ(a) that follows from that fit
    proposal     the best decision so far, and the decisions to try next
    summary      the risk around the chosen decision, and the warnings about it
    search       the rounds, as a kind of run
    minimization the search, and then a run at the decision that it chose
    minimum      what the user gets

Decisions are NumPy arrays, ``(d,)`` or ``(k, d)``, since SciPy's solvers work on them.
"""

from torchnest.decisions.minimization import minimize
from torchnest.decisions.minimum import Minimum

__all__ = ["Minimum", "minimize"]
