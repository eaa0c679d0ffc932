"""The numbers that shape the rounds of a run.

Each is marked with its source, in the terms that ``torchnest.auto.constants`` defines.
"""

# --- The rounds of a run

# The share spent after the plain scenarios, after the rare ones, and after each focused round.
ROUND_ENDS = (0.27, 0.37, 0.62, 1.0)  # chosen
RARE_CANDIDATES = 2**17  # cost: the outer draws among which a small round finds its rare ones
RARE_SHARE = 0.1  # chosen: of a focused round's scenarios, that are drawn for their rarity,
NEAR_SHARE = 0.5  # chosen: and the most that are drawn like the surprises
FAR_INPUT = 3.5  # chosen: in deviations; an input that is further out counts as only this far
REPEAT_SAMPLES = 10  # chosen: the new inner samples of a surprise,
REPEAT_SHARE = 0.08  # chosen: the most that a round spends on them,
REPEAT_IMPORTANCE = 0.2  # chosen: and the share of a head's error by which one must matter
ONE_ROUND_GROWTH = 2  # cost: a run that goes on to at most this many times its samples fits once
FOCUS_LEAST_ROWS = 100  # calibrated: a smaller run has too few plain rows to point the way
FOCUS_DRAWS = 16  # cost: of the posterior
FOCUS_LEAST_NOISE = 0.25  # chosen: added to each bin's σ², as a share of the overall one
FOCUS_DENSITIES = (0.15, 40.0)  # chosen: the least q, which finds a missed tail; cost: the most
FOCUS_CLAMPS = 4  # derived: rounds of bounding q and scaling it to a mean of 1, which near a limit
FOCUS_GAIN = 1.3  # chosen: a round is plain unless q cuts the heads' variances by this factor


# --- The pilot of a run

PILOT_LEAST_BUDGET = 400  # chosen: below it, a pilot is too small to learn from
PILOT_POWER = 2 / 3  # cited: the standard estimator's n is budget^(2/3) (Wang, Wang and Zhang)
PILOT_SHARE = 0.25  # calibrated: of the budget, the most that a rough f takes before any rounds
PILOT_INNER = (2, 5)  # chosen: the least and the most m while it looks for roughness,
PILOT_NOISE_INNER = 4  # chosen: and within those, m for each unit of noise over signal
PILOT_TYPICAL_INNER = 4  # cost: sizes its blocks, so a change needs a new checkpoint version
ROWS_PER_INPUT = 25  # chosen: m leaves this many scenarios for each input,
ALWAYS_ALLOWED_INNER = 4  # chosen: but can always be this large
LEAST_SIGNAL = 1e-3  # chosen: as a share of the variance of the averages
ROUGH_SHARE = 0.2  # chosen: f is rough if a fit misses this share of its variance,
ROUGH_STDERRS = 2  # chosen: and misses it by this many standard errors
ROUGH_INNER = 16  # chosen: m is then this many times √(noise / missed variance),
NEGLIGIBLE_NOISE = 1e-3  # chosen: or 1, if the noise is under this share of what is missed
SMOOTH_ROWS = 2**20  # cost: m grows, so that a smooth f has about this many scenarios at most,
SMOOTH_CELLS = 2**26  # cost: and this many scenarios × inputs
