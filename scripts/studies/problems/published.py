"""The errors that papers report, for comparison with ours.

They are from Wang, Wang and Zhang, "Smooth Nested Simulation", unless another source is named.
"""

# Relative RMSE in per cent, by (method, budget) and assets, with the heads ordered as in HEADS.
PORTFOLIO: dict[tuple[str, int], dict[int, tuple[float, ...]]] = {
    ("krr", 10_000): {
        10: (3.67, 3.23, 2.44, 2.64, 2.83),
        20: (3.46, 3.92, 2.93, 3.07, 3.28),
        50: (3.30, 4.23, 3.10, 3.33, 3.45),
        100: (3.37, 4.82, 3.71, 3.52, 3.82),
    },
    ("krr", 100_000): {
        10: (1.21, 1.44, 0.77, 0.91, 0.83),
        20: (1.13, 1.23, 0.93, 0.99, 1.33),
        50: (1.08, 1.35, 1.00, 1.09, 1.13),
        100: (1.10, 1.57, 1.19, 1.13, 1.17),
    },
    ("regression", 10_000): {
        10: (8.11, 6.30, 3.59, 5.16, 5.57),
        20: (10.96, 9.43, 4.30, 6.71, 6.94),
        50: (18.29, 13.31, 4.67, 9.84, 10.42),
        100: (24.50, 27.75, 9.19, 15.29, 15.77),
    },
    ("regression", 100_000): {
        10: (2.31, 1.94, 1.13, 1.58, 1.65),
        20: (2.55, 2.54, 1.37, 1.75, 1.80),
        50: (2.74, 2.97, 1.52, 1.93, 1.95),
        100: (3.88, 4.80, 2.26, 2.65, 2.69),
    },
    ("standard", 10_000): {
        10: (19.56, 15.07, 5.84, 10.13, 11.32),
        20: (18.75, 20.18, 8.36, 12.02, 13.31),
        50: (18.88, 20.61, 9.86, 11.46, 12.97),
        100: (17.67, 25.72, 13.57, 12.44, 14.03),
    },
    ("standard", 100_000): {
        10: (8.64, 7.23, 2.75, 5.50, 5.81),
        20: (8.29, 8.83, 4.15, 6.73, 6.62),
        50: (8.00, 9.93, 4.93, 6.02, 6.39),
        100: (8.08, 11.68, 6.32, 6.24, 6.78),
    },
    ("krr, plain score", 10_000): {
        10: (6.17, 6.74, 4.48),
        20: (3.61, 7.86, 6.42),
        50: (5.42, 8.22, 7.49),
        100: (8.84, 10.86, 10.55),
    },
    ("krr, plain score", 100_000): {
        10: (5.78, 6.51, 3.99),
        20: (1.53, 7.03, 5.92),
        50: (3.66, 7.89, 7.13),
        100: (8.38, 9.55, 9.96),
    },
}

# The probability content of a credible interval in per cent, by (budget, products, level).
NEWSVENDOR = {(5000, 100, 0.95): {"krr": 94.05, "regression": 98.97, "standard": 99.01}}

# The RMSE of the VaR, by (method, budget): Boumezoued and others, arXiv 2510.18995.
LIFE_FUND = {
    ("regression", 10**4): 5.14,
    ("regression", 10**5): 2.81,
    ("regression", 10**6): 2.16,
    ("multilevel", 10**4): 23.1,
    ("multilevel", 10**5): 10.9,
    ("multilevel", 10**6): 5.35,
}

# Relative RMSE in per cent of the exceedance, excess and quadratic, by (method, budget): Liang, Luo
# and Zhang, INFORMS Journal on Computing, 2023.0118.
BARRIER_CALLS: dict[tuple[str, int], tuple[float, ...]] = {
    ("regression", 10**4): (6.58, 11.34, 4.59),
    ("regression", 10**5): (2.84, 4.25, 1.53),
    ("jackknife", 10**4): (19.4, 20.5, 6.47),
    ("jackknife", 10**5): (8.47, 8.03, 2.48),
}
