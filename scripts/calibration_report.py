"""The tables of the calibration study. Shares are in per cent.

The intervals of one problem share its samples, so standard errors treat problems as the units.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

KINDS = ("head", "trap", "f", "inputs", "noise", "growing", "m", "scenarios")
FAR = 4  # standard errors
SHARES = ("coverage", "understated", "far", "warned", "covered_or_warned")
_ROUNDING = 1e-9
_KEY = ["seed", "head", "scenarios"]


def frame(records: list[dict]) -> pd.DataFrame:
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


def mean_and_stderr(values: pd.Series, seeds: pd.Series) -> tuple[float, float]:
    deviations = (values - values.mean()).groupby(seeds).sum()
    return values.mean(), np.sqrt(np.square(deviations).sum()) / len(values)


def _share(name: str, table: pd.DataFrame, values: pd.Series) -> dict[str, float]:
    mean, stderr = mean_and_stderr(100 * values, table.seed)
    return {name: mean, f"{name}_stderr": stderr}


def _ratio(name: str, table: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, float]:
    """The geometric mean, which no problem's units can dominate."""
    both = (table[name] > 0) & (theirs[name] > 0)
    logs = np.log(table[name][both] / theirs[name][both])
    mean, stderr = mean_and_stderr(logs, table.seed[both])
    return {f"{name}_ratio": np.exp(mean), f"{name}_ratio_stderr": np.exp(mean) * stderr}


def _row(table: pd.DataFrame, baseline: pd.DataFrame | None) -> dict[str, float]:
    row = {"problems": table.seed.nunique()}
    for name in SHARES:
        row |= _share(name, table, table[name])
    # A problem is run once, so the real error's deviation is read from the median of |t|.
    row["stderr_over_error"] = norm.ppf(0.75) * (table.stderr / table.error).median()
    if baseline is not None:
        theirs = baseline.loc[table.index]
        row |= _share("coverage_change", table, table.coverage.astype(int) - theirs.coverage)
        row |= _ratio("error", table, theirs) | _ratio("width", table, theirs)
    return row


def rows(records: list[dict], baseline: list[dict] | None = None) -> list[dict]:
    """A row for all well-posed heads, one for each kind, and one for each way to be ill posed."""
    table = frame(records)
    theirs = frame(baseline) if baseline else None
    posed = table[table.ill == ""]
    parts = {("all", "all"): posed}
    if theirs is not None:
        differs = posed.stderr != theirs.loc[posed.index].stderr
        parts["all", "changed"] = posed[differs.groupby(posed.seed).transform("any")]
    parts |= {(kind, name): part for kind in KINDS for name, part in posed.groupby(kind)}
    rough = posed[posed.f == "rough"]
    parts |= {("rough", "m = 1"): rough[rough.m == 1], ("rough", "m > 1"): rough[rough.m > 1]}
    parts |= {("ill posed", why): part for why, part in table[table.ill != ""].groupby("ill")}
    return [
        {"by": kind, "kind": name} | _row(part, theirs)
        for (kind, name), part in parts.items()
        if len(part)
    ]
