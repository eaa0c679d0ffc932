"""Control variates that are learnt from a simulator's own shocks. Read ``control.learn`` first.

Every part is a function of a scenario and its sample's shocks, whose mean over the shocks is
exactly zero. The function that a sample gets was fitted to other folds, so its mean is zero too,
however poor the fit. Features are in float32, and solves in float64.
"""
