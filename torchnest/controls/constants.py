"""The numbers that shape the learnt control.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines. Those that
were calibrated were set on simulators that no report uses.
"""

# --- The samples

LEARNING_LEAST = (50, 400)  # chosen: the fewest scenarios, and samples, to learn a control from
LEARNING_SAMPLES = 2**15  # cost: the most samples that it is fitted to
LEARNING_FOLDS = 4  # cost
CALLS_PER_FOLD = 2  # chosen: with fewer, folds of whole calls would be too unequal
PREDICTION_STDERRS = 10  # chosen: f̂ is scaled as if it varied by this many errors of its mean
TAMED_DEVIATIONS = 2  # chosen: past this many deviations, an input grows only as its logarithm

# --- The tests

LEAST_NOISE_REMOVED = 0.02  # chosen: a control that removes less of the variance is not used
CONTROL_MEAN_STDERRS = 5  # chosen: nor is one whose mean lies this far from 0
CLEAR_STDERRS = 4  # chosen: beyond this, a test of terms or of moment matching is not chance
MATCHED_SLOPE = 0.1  # chosen: matching matters if the control adds this share of itself to a call
SHARED_CHANCE = 1e-3  # chosen: the chance of taking independent rows of a call for a cluster

# --- The linear part

DEGREE = 4  # chosen: the highest degree of a polynomial of the scores
MOST_OWN_INPUTS = 4  # cost: the most inputs that are taken to belong to one channel
SCREENING_PASSES = 2  # cost
TERM_STEPS = 3  # cost: the steps on the evidence

# --- The network

NETWORK_SCORES = 160  # calibrated: on more, it learnt nothing that the linear part had not
NETWORK_STEPS_SEEN = 32  # chosen: of a longer path, it sees only the polynomials of time
NETWORK_UNITS = 64  # calibrated: half as many left an eighth more noise
NETWORK_START = 0.5  # calibrated: the deviation that the inputs, f̂ and 1 each first give a hinge
NETWORK_STEPS = 700  # cost: the steps of Adam
SAMPLES_PER_STEP = 8  # cost: a small run takes only one step for this many samples
NETWORK_BATCH = 256  # calibrated: the samples of one step
LEARNING_RATE = 0.02  # calibrated: half or twice this does about as well
GROUP_LASSO = 0.003  # calibrated
