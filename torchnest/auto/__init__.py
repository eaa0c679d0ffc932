"""The default method. Read ``method.fit`` first: it calls each step in turn.

The model is a Gaussian process in feature form. For scenario i, with the inner average ȳ_i,

    ȳ_i = φ(x_i)ᵀβ + ε_i,    β_k ~ N(0, V_k),    ε_i ~ N(0, σ² / p_i).

These letters and words mean the same in every module. Any other is defined where it is used, and is
local to that module.

    u         the standardised inputs; z is kept for values of the loss Z
    φ, Φ      the features of one scenario, and of all: the additive part, then the Matérn part
    V         the prior variance of each coefficient
    μ, S      the posterior mean and covariance of β
    m_i       the number of inner samples in row i
    p, P      each row's precision, relative to a typical row's; the diagonal matrix of them
    σ²        the noise variance of a row of precision 1
    h_i       the leverage of row i: how far its own ȳ_i moves its fitted value
    f̂₋ᵢ, v_i  the prediction for row i from all the others, and its posterior variance
    r_i       the leave-one-out residual ȳ_i − f̂₋ᵢ

    plain score  mean p_i r_i², which depends on no head
    deviance     n log(plain score), less the search's penalty if there is no Matérn part
    centres      the first rows, at which the Matérn part is exact; their number is the rank
    tuning rows  the first few thousand rows, which are all that steps 3 to 6 fit
    trend        a function g that is fitted to the slopes of the rows, if they have any
    the paper    Wang, Wang and Zhang, "Smooth Nested Simulation"
"""
