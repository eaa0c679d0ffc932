"""From a fit to estimates and intervals, by one path for every method.

    Fit  →  Draws  →  Estimate

``fit.py`` holds what a method has learnt. ``draws.py`` turns that into plausible values of
Z = E[Y | X] over some ``scenarios``, and measures each head on them. ``results.py`` adds the errors
that no draw shows, makes the intervals, and collects the warnings of ``checks/``. Read it first.
"""
