"""The default method. Read ``method.fit`` first: it calls each step in turn.

The model is a Gaussian process in feature form. For scenario i, with the inner average ȳ_i,

    ȳ_i = φ(x_i)ᵀβ + ε_i,    β_k ~ N(0, V_k),    ε_i ~ N(0, σ² / p_i).

These letters and words mean the same in every module:

    φ, Φ      the features of one scenario, and of all: the additive part, then the Matérn part
    z         the standardised inputs
    V         the prior variance of each coefficient
    p, P      each row's precision, relative to a typical row's; the diagonal matrix of them
    σ²        the noise variance of a row of precision 1
    μ, Σ      the posterior mean and covariance of β
    h_i       the leverage of row i: how far its own ȳ_i moves its fitted value
    f̂₋ᵢ, r_i  the prediction for row i from all the others, and the residual ȳ_i − f̂₋ᵢ
    deviance  n log(mean p_i r_i²), by which two fits are compared
"""
