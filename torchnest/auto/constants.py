"""Every number that shapes the default method's fit and draws, in the order of its steps.

Each is marked with its source:

    Derived      It follows from the mathematics beside it.
    Cited        It comes from the work that is named.
    Calibrated   It was set on the development seeds of ``scripts/study.py calibration``, or on the
                 named problem of ``scripts/studies/problems``.
    Chosen       It was set by judgement, and no study has varied it alone.
    Cost         It bounds time or memory. A larger value would do no statistical harm.

Floors that only guard against rounding, and sizes of chunks, stay beside their code. So do the
numbers that all methods share, such as those of the bootstrap in ``inference``.
"""

# --- Shared by several steps
LEAST_ROWS = 5  # Chosen: the fewest rows that can be fitted.
MOST_INPUTS = 2000  # Cost: a solve is cubic in the number of inputs.
GROUP_ROWS = 20  # Chosen: the fewest rows from which a bin, or any other group, is judged.
SAMPLE_ROWS = 2**13  # Cost: where random rows can stand for all, this many are taken.
CLEAR_STDERRS = 2  # Chosen: a difference of this many standard errors is not taken for chance.
CLEAR_DEVIANCE = 20  # Chosen: the deviance that a warp, or a set of strata, must gain to be used.
# Chosen: the tails, on either side, that the knots of the calibration cut off.
TAILS = (0.3, 0.15, 0.07, 0.03, 0.012, 0.005, 0.002)

# --- 1. Order. Equal rows are copies, and not replicates, only if enough of the rows differ.
COPIES_DISTINCT_Y = 0.9  # Chosen: the share of the distinct rows that must have a ȳ of their own.
COPIES_DISTINCT_X = 0.5  # Chosen: the share of them that must have a scenario of their own.

# --- 2. Controls
CONTROL_FOLDS = 8  # Chosen: each slope is learnt from 7/8 of the rows.
CONTROL_RIDGES = (1e-9, 1e-4, 1e-2, 1e-1, 1.0, 10.0)  # Chosen: held-out error picks among these.
REPLICATED = 1.5  # Chosen: from this mean m on, variation within scenarios gives the slopes.

# --- 3. The additive part
TUNING_ROWS = 2**12  # Cost: the rows that steps 3 to 6 see.
TUNING_ROWS_PER_INPUT = 4  # Derived: they see at least twice as many rows as there are features.
SPLINES = 160  # Chosen: the splines that all inputs share.

# --- 4. The noise
NOISE_LEAST_ROWS = 50  # Chosen: with fewer rows, the noise is taken to be the same everywhere.
LEAST_DEVIATION = 0.3  # Chosen: the floor of a row's noise, as a share of the mean deviation.
UNEVEN_PRECISION = 0.1  # Calibrated (portfolio): rows are weighted if sd(p) / mean(p) is this.
# Calibrated (portfolio): the noise is skewed if residuals and deviations correlate this much. The
# correlation is 0.7 for exponential noise, and a milder skew leaves weights worth their bias.
SKEW_CORRELATION = 0.5
REWEIGHTINGS = 4  # Cost: the most fits that settle the weights of unequal rows.
WEIGHTED_SIGNAL = 2 * CLEAR_DEVIANCE  # Calibrated: what a weighted fit must gain on a constant.

# --- 5. The search for the Matérn part. Length scales are in typical distances between rows.
NU_RANGE = (0.5, 12.0)  # Chosen.
LENGTHSCALE_RANGE = (0.015, 6.0)  # Chosen.
FIRST_TRIALS = ((2.5, 1.5), (1.5, 0.3), (12.0, 0.7), (2.5, 0.06))  # Chosen: (ν, ℓ), wide to narrow.
CLOSED_FORM_NU = (0.5, 1.5, 2.5)  # Cost: ν is rounded to one that needs no Bessel function.
WIDEST_GAUSSIAN = 1.5  # Chosen: a wider one is a low polynomial in float64, whatever the rows say.
FIRST_RANK = 128  # Cost: the centres of each trial, and the first rank that step 7 tries.
SWEEP_DECADES = (-1, 11)  # Chosen: the range of nρ, which is 1 / λ. Each decade has two points.
SEARCH_PENALTY = 8  # Chosen: about the deviance that the best of many trials gains on noise alone.
INPUTS_PER_PENALTY = 30  # Chosen: that gain grows by 1 for each so many inputs.
# Derived: the largest of d² chance products has a squared score near 2 log d². So an interaction
# must pass this times (1 + log d).
INTERACTION_THRESHOLD = 4
SLOPE_ROWS = 1024  # Cost: the rows whose slopes stretch the metric.
STRETCHES = 4  # Cost: the most rounds of stretching.
# Cited, and damped: the recursive feature machine of Radhakrishnan and others (arXiv 2212.13881)
# has the power 1/2. A lower one, which is chosen, lets weak directions survive.
STRETCH_POWER = 0.375
LEAST_GAIN = 0.002  # Chosen: stretching stops at a round that gains less deviance for each row.
ROTATION_PENALTY = 3  # Chosen: the deviance that is charged for each number in a rotation.

# --- 6. Each head's choice
INFLUENCE_BLUR = 0.2  # Chosen: the probits over which a head's influence is smoothed.
PLAIN_SHARE = 0.1  # Calibrated: the constant's share in a head's emphasis. A half does as well.

# --- 7. The rank
EXACT_ROWS = 512  # Cost: with up to this many rows, every row is a centre.
MOST_RANK = 2048  # Cost.
MOST_WORK = 1.4e11  # Cost: the largest n × rank² past the first rank. It keeps time linear in n.
RANK_ROWS = 2**15  # Cost: a large fit tries its small ranks on this many rows.
SETTLED_TAILS = (0.01, 0.1, 0.5)  # Chosen: the tail means that stand for any head.
SETTLED_STDERRS = 0.6  # Chosen: how near those of two ranks must be.
SETTLED_OUTER_VARIANCE = 0.02  # Chosen: it stands for outer sampling, which remains without noise.

# The trend, which step 7 fits to any slopes.
TREND_SPLINES = 300  # Chosen: slopes show more of each curve than values do.
TREND_RANK = 128  # Cost: the centres of its Matérn kernel.
TREND_LENGTHSCALES = (3.0, 0.7, 0.15)  # Chosen: held-out slopes pick among these.
PRODUCT_INPUTS = 500  # Cost: with more inputs, the trend has no product.
TREND_FOLDS = 8  # Chosen: a row is judged by a trend from 7/8 of the slopes.
# Calibrated (newsvendor): it is added to the slopes' correlations, so that no direction is exact.
SLOPE_RIDGE = 0.1
TREND_PENALTY = 4  # Derived: the deviance of a coefficient at two standard errors from 0.
# Chosen: the deviance that tuning gains on noise, for each degree of freedom. It is often more.
TUNING_OPTIMISM = 0.25

# --- 8. The posterior
DRAWS = 128  # Derived: the fit error is then good to 1 / √(2 · 128), about 6%.
INTERIM_DRAWS = 8  # Cost: the draws from which a run plans a round.
PAIRS = (3, 32)  # Cost: the fewest and the most pairs of opposite draws behind a value.
PAIRED_VALUES = 2**18  # Cost: pairs × scenarios, within that range. So many rows need one pair.
BOOTSTRAP_ROWS_PER_FEATURE = 8  # Cost: the fewest residuals with random signs, for each feature.

# The bins of similar predictions.
BIN_TAILS = (0.2, 0.06, 0.015, 0.004)  # Chosen: the tails that their knots cut off.
BIN_OVERLAP = 1.2  # Derived: √(3/2), as each row is in two bins that count as independent.
POSITION_JITTER = 0.5  # Chosen: in errors of the prediction. A row's own pull on it is far less.
NEIGHBOURS = 8  # Chosen: the rows on either side, in order of prediction, that count as similar.
WEIGHT_REACH = 0.02  # Chosen: the share of the rows on either side that a focused row is set among.

# The calibration.
CALIBRATION_SCALES = (5e-4, 0.8)  # Calibrated: the range of a, the typical change of slope.
CALIBRATION_FLOOR = 0.06  # Calibrated: the most to which a poor fit raises the least a.
CONVEXITY_SCALES = (0.05, 0.25)  # Calibrated: the range of the deviation of its coefficient.
CONVEXITY_REACH = 3  # Chosen: at a new scenario, it is at most this many times the largest fitted.
CONVEXITY_LEVERAGE = 0.05  # Cost: rows with less are sampled, to take their own y out of it.

# The share of the residuals that belongs to f.
BIN_SCALE = 0.5  # Calibrated: the scale of the Student terms a_k.
BIN_DOF = 4  # Chosen: their degrees of freedom.
UNREPLICATED_SCALES = (0.4, 0.8)  # Calibrated: those of log e² without replicates, down and up.
MOST_MODEL_SHARE = 0.9  # Chosen: past it, replicates that show no noise still give b = 1.
GRID_POINTS = 81  # Cost: the points of each grid over which that share is integrated.
GRID_REACH = 8  # Chosen: how far a grid reaches from an estimate, in logs or in standard errors.

# The surprises.
SURPRISE_STDERRS = 3  # Chosen: the size of a surprise, and of the new samples' gap that confirm it.
MOST_SURPRISES = 256  # Cost.
REPEATED_SHARE = 1 / 3  # Chosen: the share of its residual that the new samples must also show.
SURPRISE_CHANCE = 0.01  # Chosen: the chance of a false alarm in each test of the surprises.
# Chosen: the noisy rows that there may be for each whose samples agree. Two noisy normal samples
# agree one time in seven, so at most about a third of the confirmed rows do so by chance.
NOISY_PER_SURPRISE = 2

# The donors of residuals.
STRATA_ROUGHNESS = 0.25  # Cost: below this b, too little is borrowed for strata to matter.
STRATA = 8  # Chosen: the most strata.
STRATUM_ROWS = 100  # Chosen: the rows that each should have.
