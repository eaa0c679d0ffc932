"""The numbers that shape the default model's features and prior variances.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines.
"""

MOST_SPLINES_PER_INPUT = 16  # chosen
KNOT_ROWS = 2**14  # cost: the rows whose quantiles place the knots
EVEN_KNOTS = 0.15  # chosen: the pull to even spacing, which keeps a discrete input's knots apart
HEAVY_DEVIATION = 2.5  # chosen: in interquartile ranges; a standard lognormal input has 1.5
LEAST_INPUTS_TO_POOL = 3  # chosen: fewer get no common slope and curvature

# The prior variances, for a standardised ȳ.
LEVEL_VARIANCE = 1e4  # derived: all but flat
START_LINEAR = 0.3  # chosen: where the iteration starts; the inputs share it, like the next two
START_QUADRATIC = 0.1  # chosen
START_SPLINE = 0.03  # chosen
START_COMMON = 0.03  # chosen
START_MATERN = 0.1  # chosen
START_NOISE = 0.5  # chosen
VARIANCE_PRIOR = 0.3  # chosen: a, which keeps a part's variance from 0, where it adds no error
RELEVANCE_DOF = 4.0  # calibrated (newsvendor): n₀ of the Student-t prior; fewer overfit
VARIANCE_STEP = (1e-3, 1e2)  # chosen: the least and the most that one step multiplies a variance by
EVIDENCE_WORK = 1e9  # cost: the steps times the cube of the number of features
EVIDENCE_STEPS = (6, 25)  # cost: the least and the most steps
WIDE_EVIDENCE_STEPS = 3  # cost: the least steps for a wide model,
WIDE_FEATURES = 1000  # cost: which is one of more features than this
