"""Every number that shapes the default method's fit and draws, in the order of its steps.

Each is marked with its source:

    derived      it follows from the mathematics beside it
    cited        it comes from the work that is named
    calibrated   it was set on the development seeds of ``scripts/study.py calibration``, or on the
                 named problem of ``scripts/studies/problems``
    chosen       it was set by judgement, and no study has varied it alone
    cost         it bounds time or memory; a larger value would do no statistical harm

Floors that only guard against rounding, and sizes of chunks, stay beside their code. So do the
numbers that all methods share, such as those of the bootstrap in ``inference``.
"""

# --- What can be fitted

LEAST_ROWS = 5  # chosen
MOST_INPUTS = 2000  # cost: a solve is cubic in the number of inputs

# --- 1. Order: equal rows are copies, and not replicates, only if

COPIES_LEAST_DISTINCT = 20  # chosen: there are this many distinct rows,
COPIES_DISTINCT_Y = 0.9  # chosen: this share of them have a ȳ of their own,
COPIES_DISTINCT_X = 0.5  # chosen: and this share a scenario of their own

# --- 2. Controls

CONTROL_FOLDS = 8  # chosen: each slope is learnt from 7/8 of the rows
CONTROL_RIDGES = (1e-9, 1e-4, 1e-2, 1e-1, 1.0, 10.0)  # chosen: held-out error picks among them
REPLICATED = 1.5  # chosen: the mean m from which variation within scenarios gives the slopes

# --- 3. The additive part

TUNING_ROWS = 2**12  # cost: steps 3 to 6 see this many rows,
TUNING_ROWS_PER_INPUT = 4  # derived: or twice the two features that each input has at least
SPLINES = 160  # chosen: in all, shared among the inputs,
WARP_DEVIANCE = 20  # chosen: what a warp must gain, since it flattens a trend past the last row

# --- 4. The noise

NOISE_LEAST_ROWS = 50  # chosen: with fewer, the noise is taken to be the same everywhere
LEAST_DEVIATION = 0.3  # chosen: the floor of a row's noise, as a share of the mean deviation
UNEVEN_PRECISION = 0.1  # calibrated (portfolio): rows are weighted if sd(p) / mean(p) is this
# Noise is skewed if residuals and deviations correlate this much. For exponential noise it is 0.7.
SKEW_CORRELATION = 0.5  # calibrated (portfolio): a milder skew leaves weights worth their bias
REWEIGHTINGS = 4  # cost: the most fits that settle the weights of unequal rows
WEIGHTED_SIGNAL = 40  # calibrated: the deviance that a weighted fit must gain on a constant
WEIGHTED_LOSS_STDERRS = 1  # chosen: by which weights may worsen the unweighted score

# --- 5. The search for the Matérn part. Length scales are in typical distances between rows.

NU_RANGE = (0.5, 12.0)  # chosen
LENGTHSCALE_RANGE = (0.015, 6.0)  # chosen
FIRST_TRIALS = ((2.5, 1.5), (1.5, 0.3), (12.0, 0.7), (2.5, 0.06))  # chosen: (ν, ℓ), wide to narrow
CLOSED_FORM_NU = (0.5, 1.5, 2.5)  # cost: ν is rounded to one that needs no Bessel function,
GAUSSIAN_NU = 6  # cost: and above this to ∞
WIDEST_GAUSSIAN = 1.5  # chosen: wider is a low polynomial in float64, which rows cannot improve
SEARCH_RANK = 128  # cost: the centres of each trial
SWEEP_DECADES = (-1, 11)  # chosen: of n ρ, the reciprocal of λ,
SWEEP_POINTS = 25  # chosen: at two to a decade
# The deviance that the best of many trials gains on noise alone, and so must beat.
SEARCH_PENALTY = 8  # chosen
INPUTS_PER_PENALTY = 30  # chosen: and 1 more for each so many inputs
# The largest of d² chance products has a squared score near 2 log d².
INTERACTION_THRESHOLD = 4  # derived: so an interaction must pass this times log d,
INTERACTION_MARGIN = 4  # chosen: and this much more

# Its metric.
SLOPE_ROWS = 1024  # cost: the rows at which the fit's slopes are taken
STRETCHES = 4  # cost: the most rounds of stretching
# Cited, and damped: the recursive feature machine of Radhakrishnan and others (arXiv 2212.13881)
# has the power 1/2. A lower one, which is chosen, lets weak directions survive.
STRETCH_POWER = 0.375
LEAST_GAIN = 2.0  # chosen: stretching stops at a round that gains less deviance than this,
LEAST_GAIN_PER_ROW = 0.002  # chosen: or than this for each row
ROTATION_PENALTY = 3  # chosen: the deviance charged for each number in a rotation

# --- The heads' influence, for step 6 and for the rounds of a run

INFLUENCE_BLUR = 0.2  # chosen: in probits

# --- 6. Each head's choice

PLAIN_SHARE = 0.1  # calibrated: of the constant in a head's emphasis; a half does as well
FURTHER_TRIALS = 0.5  # cost: for each of BoTorch's trials in step 5
CLEAR_STDERRS = 2.0  # chosen: by which a head's own score must be better

# --- 7. The rank

EXACT_ROWS = 512  # cost: up to here, every row is a centre
FIRST_RANK = 256  # cost
MOST_RANK = 2048  # cost
MOST_WORK = 1.4e11  # cost: n × rank², past the first rank; it keeps the time linear in n
RANK_ROWS = 2**15  # cost: a large fit tries its small ranks on this many rows
SETTLED_ROWS = 8192  # cost: the scenarios over which two ranks are compared
SETTLED_TAILS = (0.01, 0.1, 0.5)  # chosen: the tail means that stand for any head
SETTLED_STDERRS = 0.6  # chosen: how near they must be
SETTLED_OUTER_VARIANCE = 0.02  # chosen: stands for outer sampling, which remains without noise
LEVERAGE_ROUNDS = 3  # derived: of lowering the precision of rows that are all but interpolated,
LEVERAGE_STEP = 1e3  # derived: by this factor, which takes 1 − h from 1e-16 past 1e-8

# --- 8. The posterior

DRAWS = 128  # derived: the fit error is then good to 1 / √(2 · 128), about 6%
PAIRS = (3, 32)  # cost: the fewest and the most pairs of opposite draws behind a value,
PAIRED_VALUES = 2**20  # cost: and within those, pairs × scenarios
ONE_PAIR_ROWS = 2**20  # cost: past it, one pair; they differ by a few hundredths of a stderr
BOOTSTRAP_ROWS = 2**13  # cost: the residuals that get random signs,
BOOTSTRAP_ROWS_PER_FEATURE = 8  # cost: or this many for each feature

# The bins of like predictions.
BIN_TAILS = (0.2, 0.06, 0.015, 0.004)  # chosen: the tails that their knots cut off,
BIN_LEAST_ROWS = 20  # chosen: as far as a tail holds this many rows
BIN_POOLED_ROWS = 1  # chosen: the rows' worth of the overall mean in each bin's
BIN_OVERLAP = 1.2  # derived: √(3/2), as each row is in two bins that count as independent
POSITION_JITTER = 0.5  # chosen: in errors of the prediction; a row's own pull on it is far less
WEIGHT_REACH = 0.02  # chosen: the share of the rows, either way, that a focused row is set against

# The calibration.
CALIBRATION_TAILS = (
    0.3,
    0.15,
    0.07,
    0.03,
    0.012,
    0.005,
    0.002,
)  # chosen: those that its knots cut off,
CALIBRATION_LEAST_ROWS = 8  # chosen: as far as a tail holds this many rows
CALIBRATION_SCALES = (
    5e-4,
    0.8,
)  # calibrated: the range of a, the typical change of slope
CALIBRATION_FLOOR = 0.06  # calibrated: the most to which a poor fit raises the least a
CALIBRATION_LOCAL_SCALE = 1.0  # chosen: the deviation of log u
CONVEXITY_SCALES = (0.05, 0.25)  # calibrated: the range of the deviation of its coefficient
CONVEXITY_REACH = 3  # chosen: at a new scenario, it is at most this many times the largest fitted
CONVEXITY_LEVERAGE = 0.05  # cost: rows with less are sampled, to take their own y out of it
CALIBRATION_PRIORS = 256  # cost
SLOPE_STEP = 0.02  # chosen: the shortest step for its slope, as a share of the bins' range
SLOPE_RANGE = (0.15, 3.0)  # chosen: of that slope

# The share of the residuals that belongs to f.
COMMON_SCALE = 1.0  # calibrated: of the Cauchy term a
BIN_SCALE = 0.5  # calibrated: of the Student terms a_k,
BIN_DOF = 4  # chosen: and their degrees of freedom
UNREPLICATED_SCALES = (0.4, 0.8)  # calibrated: of log e² without replicates, down and up
MOST_MODEL_SHARE = 0.9  # chosen: past it, replicates that show no noise still give b = 1
SHARE_GRID_POINTS = 81  # cost: about each of the two estimates, and below 1,
SHARE_GRID_LOGS = 8  # chosen: reaching this far in logs from the model's
SHARE_GRID_STDERRS = 6  # chosen: and this many standard errors from that of the replicates
COMMON_GRID = (-2.8, 4.2)  # chosen: of t, so that a runs from −8 to 33

# The surprises.
SURPRISE_STDERRS = 3  # chosen: of a surprising residual, and of new samples that confirm one
MOST_SURPRISES = 256  # cost
REPEATED_SHARE = 1 / 3  # chosen: of the residual, which the new samples must also bear out
SURPRISE_CHANCE = 0.01  # chosen: that a row's own samples confirm any normal residual on one side
# Two loud normal samples agree one time in seven, so at most about a third of those confirmed do.
LOUD_PER_SURPRISE = 2  # chosen: the loud rows that there may be for each whose samples agree
OWN_NOISE_STDERRS = 2  # chosen: a residual within this many of its own errors is noise
PERMUTATIONS = 99  # chosen: surprises are then taken to lie together one time in 100 by chance

# The donors of residuals.
NEIGHBOURS = 8  # chosen: the ranks, either way, among which a donor is taken
STRATA_ROUGHNESS = 0.25  # cost: below this b, too little is borrowed for strata to matter
STRATA = (2, 8)  # chosen: the fewest and the most,
STRATUM_ROWS = 100  # chosen: and within those, the rows of each
STRATA_EXPLAINED = 0.05  # chosen: the share of the sizes' variance that the inputs must explain,
STRATA_DEVIANCE = 20  # chosen: and the deviance that they must gain
