"""The numbers that shape the learnt control.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines. Those that
were calibrated were set on simulators that no report uses.
"""

# --- The samples
LEARNING_LEAST = (50, 400)  # Chosen: the fewest scenarios, and samples, to learn a control from.
LEARNING_SAMPLES = 2**15  # Cost: the most samples that it is fitted to.
LEARNING_FOLDS = 4  # Cost.
CALLS_PER_FOLD = 16  # Chosen: with fewer, folds of whole calls would be too unlike each other.
PREDICTION_STDERRS = 10  # Chosen: f̂ is scaled as if it varied by this many errors of its mean.
TAMED_DEVIATIONS = 2  # Chosen: past this many deviations, an input grows only as its logarithm.

# --- The tests
LEAST_NOISE_REMOVED = 0.02  # Chosen: a control that removes less of the variance is not used.
CONTROL_MEAN_STDERRS = 5  # Chosen: nor is one whose mean lies this many standard errors from 0.
CLEAR_STDERRS = 4  # Chosen: beyond this, a test of terms or of moment matching is not chance.
MATCHED_SLOPE = 0.1  # Chosen: matching matters if the control adds this share of itself to a call.
MATCHED_STDERRS = 3  # Chosen: the t that their correlation must reach, where calls may be few.
SHARED_CHANCE = 1e-3  # Chosen: the chance of taking independent rows of a call for a cluster.

# --- The linear part
DEGREE = 4  # Chosen: the highest degree of a polynomial of the scores.
MOST_OWN_INPUTS = 4  # Cost: the most inputs that are taken to belong to one channel.
SCREENING_PASSES = 2  # Cost.
TERM_STEPS = 3  # Cost: the steps on the evidence.

# --- The network
NETWORK_SCORES = 160  # Calibrated: on more, it learnt nothing that the linear part had not.
NETWORK_STEPS_SEEN = 32  # Chosen: of a longer path, it sees only the polynomials of time.
NETWORK_UNITS = 48  # Calibrated: in the same time, more units with fewer steps left more noise.
NETWORK_START = 0.5  # Calibrated: the deviation that the inputs, f̂ and 1 each first give a hinge.
NETWORK_STEPS = 280  # Cost: the steps of Adam.
SAMPLES_PER_STEP = 8  # Cost: a small run takes only one step for this many samples.
NETWORK_BATCH = 352  # Calibrated: the samples of one step.
LEARNING_RATE = 0.045  # Calibrated: twice this left more noise where the scores are many.
GROUP_LASSO = 0.003  # Calibrated.
