"""The tables of the calibration study. Shares are in per cent.

The intervals of one problem share its samples, so standard errors treat problems as the units.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

KINDS = ("head", "f", "inputs", "noise", "growing", "m", "scenarios")
FAR = 4  # standard errors
CALIBRATED = 0.93  # the baseline's least coverage for a pair of a shape and a noise
_ROUNDING = 1e-9
_KEY = ["seed", "head", "scenarios"]


def frame(records: list[dict]) -> pd.DataFrame:
    table = pd.DataFrame(records).set_index(_KEY, drop=False).rename_axis([None] * len(_KEY))
    slack = _ROUNDING * table.truth.abs()
    table["error"] = (table.value - table.truth).abs()
    table["width"] = table.high - table.low
    table["above"] = table.truth > table.high + slack
    table["covered"] = ~table.above & (table.truth >= table.low - slack)
    table["warned"] = table.warnings.map(bool)
    table["far"] = (table.error > FAR * table.stderr + slack) & ~table.warned
    return table


def mean_and_stderr(values: pd.Series, seeds: pd.Series) -> tuple[float, float]:
    deviations = (values - values.mean()).groupby(seeds).sum()
    return values.mean(), np.sqrt(np.square(deviations).sum()) / len(values)


def _share(table: pd.DataFrame, values: pd.Series) -> str:
    return "{:.2f} ± {:.2f}".format(*mean_and_stderr(100 * values, table.seed))


def _ratio(table: pd.DataFrame, ours: pd.Series, theirs: pd.Series) -> str:
    """The geometric mean, which no problem's units can dominate."""
    both = (ours > 0) & (theirs > 0)
    mean, stderr = mean_and_stderr(np.log(ours[both] / theirs[both]), table.seed[both])
    return f"{np.exp(mean):.3f} ± {np.exp(mean) * stderr:.3f}"


def _row(table: pd.DataFrame, baseline: pd.DataFrame | None) -> dict[str, object]:
    row: dict[str, object] = {"problems": table.seed.nunique()}
    row |= {name: _share(table, table[name]) for name in ("covered", "above", "far", "warned")}
    # A problem is run once, so the real error's deviation is read from the median of |t|.
    row["stderr/real"] = f"{norm.ppf(0.75) * (table.stderr / table.error).median():.2f}"
    if baseline is not None:
        theirs = baseline.loc[table.index]
        row["baseline covered"] = f"{100 * theirs.covered.mean():.1f}"
        row |= {
            f"{name} ratio": _ratio(table, table[name], theirs[name]) for name in ("error", "width")
        }
    return row


def report(records: list[dict], baseline: list[dict] | None = None) -> str:
    table = frame(records)
    theirs = frame(baseline) if baseline else None
    posed = table[table.ill == ""]
    rows = {"all": _row(posed, theirs)}
    if theirs is not None:
        before = theirs.loc[posed.index]
        coverage = before.groupby(["f", "noise"]).covered.transform("mean")
        is_changed = (posed.stderr != before.stderr).groupby(posed.seed).transform("any")
        parts = {"baseline calibrated": coverage >= CALIBRATED, "changed": is_changed}
        rows |= {name: _row(posed[part], theirs) for name, part in parts.items() if part.any()}
    for kind in KINDS:
        rows |= {f"{kind}: {name}": _row(part, theirs) for name, part in posed.groupby(kind)}
    others = {
        reason: {
            "problems": part.seed.nunique(),
            "covered or warned": _share(part, part.covered | part.warned),
            "far": _share(part, part.far),
        }
        for reason, part in table[table.ill != ""].groupby("ill")
    }
    seconds = table.groupby("seed").seconds.first().mean()
    tables = (pd.DataFrame.from_dict(each, orient="index").to_string() for each in (rows, others))
    return "Well posed\n{}\n\nIll posed\n{}\n\n{:.2f} s a problem".format(*tables, seconds)
