"""The numbers that shape the rounds of a run.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines.
"""

# --- The pilot
PILOT_LEAST_BUDGET = 400  # Chosen: below it, a pilot is too small to learn from.
PILOT_POWER = 2 / 3  # Cited: the standard estimator's n is budget^(2/3) (Wang, Wang and Zhang).
PILOT_INNER = (2, 5)  # Chosen: the least and the most m while the pilot looks for roughness.
# Chosen: the m for noise as large as the signal. A pilot's blocks are cut for this m.
USUAL_INNER = 4
ROWS_PER_INPUT = 25  # Chosen: an m above the usual one must leave this many rows for each input.
NEGLIGIBLE = 1e-3  # Chosen: a variance that is this share of another counts as nothing beside it.
ROUGH_SHARE = 0.2  # Chosen: f is rough if a fit clearly misses this share of its variance.
ROUGH_INNER = 16  # Chosen: m is then this many times √(noise / missed variance).
SMOOTH_ROWS = 2**20  # Cost: m grows, so that a smooth f has at most about this many scenarios.
SMOOTH_CELLS = 2**26  # Cost: the same limit for scenarios × inputs.

# --- The rounds
# Chosen: the share spent after the plain scenarios, the rare ones, and each focused round.
ROUND_ENDS = (0.27, 0.37, 0.62, 1.0)
# Cost: until its samples have grown by this factor, a run starts from its last control and kernel,
# and a run that goes on to a larger budget takes only one focused round.
SMALL_GROWTH = 2
RARE_CANDIDATES = 2**17  # Cost: the outer draws among which a small round finds its rare ones.
RARE_SHARE = 0.1  # Chosen: the share of a focused round that is drawn for its rarity.
NEAR_SHARE = 0.5  # Chosen: the largest share of it that is drawn near the surprises.
FAR_INPUT = 3.5  # Chosen: an input that is more deviations out than this counts as only this far.
REPEAT_SAMPLES = 10  # Chosen: the new inner samples of a surprise.
REPEAT_SHARE = 0.08  # Chosen: the largest share of a round that is spent on them.
REPEAT_IMPORTANCE = 0.2  # Chosen: a surprise must move a head by this share of its error.
FOCUS_LEAST_ROWS = 100  # Calibrated: a smaller run has too few plain rows to point the way.
FOCUS_LEAST_NOISE = 0.25  # Chosen: this share of the overall σ² is added to each bin's.
FOCUS_DENSITIES = (0.15, 40.0)  # Chosen: the least q, which finds a missed tail. Cost: the most.
FOCUS_CLAMPS = 4  # Derived: after so many rounds of bounding and scaling, q is near its limit.
FOCUS_GAIN = 1.3  # Chosen: a round is plain unless q cuts the heads' variances by this factor.

# --- Scenarios of a call that affect each other
STRATUM_ROWS = 16  # Chosen: so many rows with neighbouring likelihood ratios are compared.
DISAGREEMENT = 0.25  # Chosen: the least gap between rounds, in standard deviations of plain rows.
DISAGREEMENT_STDERRS = 6  # Chosen: the least gap in standard errors.
SHARED_CHANCE = 1e-8  # Chosen: how seldom noise that a call shares may pass for such a gap.
