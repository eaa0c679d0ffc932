"""Control variates that are learnt from a simulator's own shocks. Read ``control.learn`` first.

A control is a function of a scenario and of the shocks of one sample. Its mean over the shocks is
exactly zero in every scenario, so subtracting it from the sample adds no bias. The rows are cut
into folds, and each sample gets a function that was fitted to the other folds, so the mean stays
zero however poor the fit is.

    batch        the samples and their shocks, in the form that the fits take
    pairs        least squares that cancels the error of the first fit f̂
    terms        polynomials of the shocks, which ``linear`` regresses the noise on
    network      a layer of ``hinges``, for what the polynomials miss
    dependence   tests for samples that are not independent

Features are in float32, and solves in float64.
"""
