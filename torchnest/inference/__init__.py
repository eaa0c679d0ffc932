"""From a fit to estimates and intervals, by one path for every method.

    surface, fit  →  draws  →  estimates  →  results

A ``Fit`` turns its response surfaces into ``Draws``, the only thing that ``estimates`` sees.
"""
