"""The numbers that shape the default model's features and prior variances.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines.
"""

MOST_SPLINES_PER_INPUT = 16  # Chosen.
SHAPE_ROWS = 2**12  # Cost: the rows on which an input's splines and warp are shaped.
QUANTILE_ROWS = 2**10  # Cost: the rows that are sorted for its inner quantiles.
EVEN_KNOTS = 0.15  # Chosen: the pull to even spacing, which keeps a discrete input's knots apart.
HEAVY_DEVIATION = 2.5  # Chosen: in interquartile ranges. A standard lognormal input has 1.5.
LEAST_INPUTS_TO_POOL = 3  # Chosen: fewer inputs get no common slope and curvature.

# The prior variances, for a standardised ȳ.
LEVEL_VARIANCE = 1e4  # Derived: the level's prior is all but flat.
START_VARIANCE = 0.1  # Chosen: each other part explains this share when the iteration starts.
START_NOISE = 0.5  # Chosen: the noise explains this share.
VARIANCE_PRIOR = 0.3  # Chosen: a, which keeps a part's variance from 0, where it adds no error.
RELEVANCE_DOF = 4.0  # Calibrated (newsvendor): n₀ of the Student-t prior. Fewer overfit.
VARIANCE_STEP = (1e-3, 1e2)  # Chosen: the least and the most that a step multiplies a variance by.
EVIDENCE_TOLERANCE = 0.2  # Calibrated: the steps end at one whose Σ γ (Δ log V)² is smaller.
EVIDENCE_WORK = 1e9  # Cost: the steps times the cube of the number of features.
EVIDENCE_STEPS = (4, 25)  # Cost: the fewest and the most steps.
