"""The numbers that shape the learnt control.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines.
"""

# Those calibrated were set on simulators that no report uses.

LEARNING_LEAST = (50, 400)  # chosen: the scenarios and the samples that it needs
LEARNING_SAMPLES = 2**15  # cost: those that it is fitted to
LEARNING_FOLDS = 4  # cost
STRIPS_PER_FOLD = 2  # chosen: with fewer, folds of whole blocks would be too unequal
PREDICTION_STDERRS = 10  # chosen: of the mean; f̂ is scaled as if it varied at least this much
TAMED_DEVIATIONS = 2  # chosen: past this an input grows as its logarithm
LEAST_NOISE_REMOVED = 0.02  # chosen: the share of the variance, or the control is not used
CONTROL_MEAN_STDERRS = 5  # chosen: nor if its mean is this far from 0,
MATCHED_STDERRS = 4  # chosen: nor if the sums of rows or of calls plainly fall as it rises,
MATCHED_SLOPE = 0.1  # chosen: those of calls by this share of it
SHARED_CHANCE = 1e-3  # chosen: of taking the rows of each call for a cluster when they are not

# Its linear part.
MODULATION_LEVELS = (0.02, 0.25, 0.5, 0.8, 0.98)  # chosen: the quantiles of f̂ at the hats' peaks
MODULATION_GAP = 2  # chosen: in deviations of f̂, over which the peaks are spread further
MODULATION_LEAST_ROWS = 10  # chosen: that a hat must hold, each by its squared height
MODULATED_OWN = 32  # cost: of the simulator's own controls
CHANNEL_DEGREE = 3  # chosen: of each channel's own polynomial
MOST_DEGREE = 4  # chosen: of any other product of scores,
DEGREE_COSTS = (1.0, 1.5, 2.0)  # chosen: in which a path's level, trend and bend count this much
MOST_OWN_INPUTS = 4  # cost: for each channel
TERM_MEAN_STDERRS = 3.5  # chosen: within which of 0 a term's mean must lie
GROUP_STDERRS = 2.5  # chosen: by which a group must pass chance
SCREENING_PASSES = 2  # cost
TERM_STEPS = 4  # cost: on the evidence
TERM_DOF = 2  # chosen: of the Student-t prior within a group

# Its network.
NETWORK_INPUTS = 64  # cost: the most relevant
NETWORK_SCORES = 160  # calibrated: on more, it learnt nothing that the linear part had not
NETWORK_STEPS_SEEN = 32  # chosen: of a longer run it sees only the polynomials of time
NETWORK_UNITS = 64  # calibrated: half as many left an eighth more noise
NETWORK_START = (0.5, 0.3, 0.7)  # calibrated: the deviation of a from the inputs, f̂ and the level
NETWORK_STEPS = 700  # cost: of Adam,
SAMPLES_PER_STEP = 8  # cost: but no more than one for this many samples
NETWORK_BATCH = 256  # calibrated: samples
LEARNING_RATE = 0.02  # calibrated: half or twice this does about as well
WARM_UP_STEPS = 20  # chosen
ADAM_BETAS = (0.9, 0.99)  # chosen
GROUP_LASSO = 0.003  # calibrated
