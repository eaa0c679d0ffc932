"""The rows of the calibration study, from one record for each interval. Shares are in per cent.

The intervals of one problem share its samples, so standard errors treat problems as the units.

coverage           the interval holds the true value
understated        the true value lies above the interval
far                the estimate is over ``FAR`` standard errors out, and there was no warning
warned             a user who asked for that head alone would see a warning
stderr_over_error  the stated standard error over the real one, which is 1 if it is right
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

from studies.harness.runner import Row

KINDS = ("head", "trap", "f", "inputs", "noise", "growing", "m", "scenarios")  # to group by
FAR = 4  # standard errors
SHARES = ("coverage", "understated", "far", "warned", "covered_or_warned")
_ROUNDING = 1e-9  # An interval of width 0 may miss the true value by this share of it.
_KEY = ["seed", "head", "scenarios"]


def _frame(records: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame(records).set_index(_KEY, drop=False).rename_axis([None] * len(_KEY))
    slack = _ROUNDING * table.truth.abs()
    table["error"] = (table.value - table.truth).abs()
    table["width"] = table.high - table.low
    table["understated"] = table.truth > table.high + slack
    table["coverage"] = ~table.understated & (table.truth >= table.low - slack)
    table["warned"] = table.warnings.map(bool)
    table["covered_or_warned"] = table.coverage | table.warned
    table["far"] = (table.error > FAR * table.stderr + slack) & ~table.warned
    return table


def _mean_and_stderr(values: pd.Series, seeds: pd.Series) -> tuple[float, float]:
    """The mean, and its cluster-robust standard error with one cluster for each seed."""
    deviations = (values - values.mean()).groupby(seeds).sum()
    return values.mean(), np.sqrt(np.square(deviations).sum()) / len(values)


def _share(name: str, table: pd.DataFrame, values: pd.Series) -> dict[str, float]:
    mean, stderr = _mean_and_stderr(100 * values, table.seed)
    return {name: mean, f"{name}_stderr": stderr}


def _ratio(name: str, table: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, float]:
    """The geometric mean of the ratios, so that no problem's units can dominate it."""
    both = (table[name] > 0) & (theirs[name] > 0)
    logs = np.log(table[name][both] / theirs[name][both])
    mean, stderr = _mean_and_stderr(logs, table.seed[both])
    return {f"{name}_ratio": np.exp(mean), f"{name}_ratio_stderr": np.exp(mean) * stderr}


def _row(table: pd.DataFrame) -> Row:
    row = {"problems": table.seed.nunique()}
    for name in SHARES:
        row |= _share(name, table, table[name])
    # A problem is run only once, so its real standard error is unknown. But the median of a normal
    # |error| is Φ⁻¹(0.75) times that standard error, which gives the ratio over many problems.
    row["stderr_over_error"] = norm.ppf(0.75) * (table.stderr / table.error).median()
    return row


def rows(records: list[Row]) -> list[Row]:
    """A row for all well-posed heads, one for each kind, and one for each way to be ill posed."""
    table = _frame(records)
    posed = table[table.ill == ""]
    groups = {("all", "all"): posed}
    groups |= {(kind, name): group for kind in KINDS for name, group in posed.groupby(kind)}
    rough = posed[posed.f == "rough"]
    groups |= {("rough", "m = 1"): rough[rough.m == 1], ("rough", "m > 1"): rough[rough.m > 1]}
    groups |= {("ill posed", why): group for why, group in table[table.ill != ""].groupby("ill")}
    return [
        {"by": kind, "kind": name} | _row(group)
        for (kind, name), group in groups.items()
        if len(group)
    ]


def comparison(records: list[Row], baseline: list[Row]) -> list[Row]:
    """How the well-posed heads of ``records`` compare with those of a ``baseline``.

    One row is of all problems, and another of only those on which the two differ.
    """
    table, theirs = _frame(records), _frame(baseline)
    posed = table[table.ill == ""]
    differs = posed.stderr != theirs.loc[posed.index].stderr
    groups = {"all": posed, "changed": posed[differs.groupby(posed.seed).transform("any")]}

    def compared(ours: pd.DataFrame) -> Row:
        paired = theirs.loc[ours.index]
        row = {"problems": ours.seed.nunique(), "coverage": 100 * ours.coverage.mean()}
        row |= _share("coverage_change", ours, ours.coverage.astype(int) - paired.coverage)
        return row | _ratio("error", ours, paired) | _ratio("width", ours, paired)

    return [{"among": name} | compared(group) for name, group in groups.items() if len(group)]
