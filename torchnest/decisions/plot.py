"""The picture of a ``Minimum``, which ``torchnest.plots`` exports."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchnest._runtime.display import number
from torchnest._runtime.optional import optional
from torchnest.decisions.minimum import Minimum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED_ENTRIES = 8  # the most that a legend names


def minimum(best: Minimum, *, unit: str = "", ax: Axes | None = None) -> Axes:
    """How the fitted risk rises as each entry of the decision moves from its best value.

    Each band spans two standard errors of the rise. Where it reaches down to the level of the dots,
    the search cannot tell that decision from the best. The curves are rough far from the dots,
    since few samples were drawn there.

    Args:
        best: What ``minimize`` returned.
        unit: The unit of the risk, for the axis's label.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> def make(decision):
        ...     return tn.simulators.from_function(lambda x, _: abs(x - decision.item()), range(5))
        >>> best = tn.minimize(make, [(0, 4)], tn.Mean(), 150, integers=[0], seed=0)
        >>> tn.plots.minimum(best, ax=Figure().subplots()).get_legend_handles_labels()[1]
        ['decision[0] = 2']
    """
    if not isinstance(best, Minimum):
        raise TypeError(f"this plot takes what minimize returned, got {type(best).__name__}")
    ax = ax or optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    risk, decision = best.estimate.value, best.decision.tolist()
    for k, profile in enumerate(best.profiles):
        values, rise, stderr = np.transpose(profile)
        at = np.append(values, decision[k])
        label = f"decision[{k}] = {number(decision[k], 4)}"
        if len(decision) > 1:  # the entries have different units
            at = (at - values[0]) / (np.ptp(values) or 1)
            label += f", from {number(values[0])} to {number(values[-1])}"
        (curve,) = ax.plot(at[:-1], risk + rise, label=label if k < _NAMED_ENTRIES else None)
        colour = curve.get_color()
        band = risk + rise - 2 * stderr, risk + rise + 2 * stderr
        ax.fill_between(at[:-1], *band, color=colour, alpha=0.2, linewidth=0)
        ax.plot(at[-1], risk, "o", color=colour)
    along = "one entry of the decision, as a share of its range" if decision[1:] else "decision"
    ax.set(xlabel=along, ylabel=f"risk ({unit})".replace("$", r"\$") if unit else "risk")
    ax.legend(fontsize="small")
    return ax
