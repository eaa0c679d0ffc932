"""What ``minimize`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchnest._runtime.display import as_html, as_text, estimate_cells, estimate_titles
from torchnest.result import Estimate, Result

RISK = "risk"  # the name of the head, in a ``Progress`` and in the last run's result


class Round(NamedTuple):
    """The best ``decision`` once the search had ``spent`` so much, and the ``value`` of its fit."""

    spent: int
    decision: Tensor
    value: float


def in_words(decision: Tensor) -> str:
    """Write a decision to six digits, and its whole numbers in full."""
    return ", ".join(f"{v:.0f}" if v.is_integer() else f"{v:.6g}" for v in decision.tolist())


@dataclass(frozen=True, eq=False, repr=False)
class Minimum:
    """The decision with the least risk, and that risk.

    Attributes:
        decision: The decision, ``(d,)`` in float64 on the CPU.
        estimate: Its risk, from samples that had no part in the choice.
        history: For each round of the search, the inner samples ``spent`` by then, the best
            ``decision`` so far, and its ``value`` by the search's own fit. Such a value is often
            too low, since that fit chose the decision.
        profiles: For each entry of the decision, how the fitted risk changes as that entry moves,
            and the others only as far as the constraints demand. Each row holds a value of the
            entry, the rise over the best decision, and the standard error of that rise.
        warnings: Every warning about the choice and the estimate.
        result: All of the run that gave the estimate, whose head is named ``"risk"``.
        head: The head, in words.
        spent: The inner samples of the search and of that run together.
        seed: The seed that repeats all this.
        settings: The name of ``make``, and the arguments that decide what is drawn.

    Examples:
        >>> import torchnest as tn
        >>> def make(decision):
        ...     return tn.simulators.from_function(
        ...         lambda demand, seed: (demand[0] - decision[0]) ** 2, [1, 2, 3, 4, 5]
        ...     )
        >>> best = tn.minimize(make, [(0, 9)], tn.Mean(), 150, integers=[0], seed=0)
        >>> best.decision.tolist(), round(best.estimate.value, 1), best.warnings
        ([3.0], 2.0, ())
    """

    decision: Tensor
    estimate: Estimate
    history: tuple[Round, ...]
    profiles: list[list[list[float]]]
    warnings: tuple[str, ...]
    result: Result
    head: str
    spent: int
    seed: int
    settings: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON can hold it."""
        result = self.result.to_dict()
        return vars(self) | {
            "decision": self.decision.tolist(),
            "estimate": result["estimates"][RISK],
            "history": [r._asdict() | {"decision": r.decision.tolist()} for r in self.history],
            "warnings": list(self.warnings),
            "result": result,
        }

    def __repr__(self) -> str:
        return as_text(self._rows(), self._footer())

    def _repr_html_(self) -> str:
        return as_html(self._rows(), self._footer())

    def _rows(self) -> list[list[str]]:
        named = {self.head: self.estimate} | {f"  {k}": e for k, e in self.estimate.parts.items()}
        rows = [[k, *estimate_cells(e.value, e.stderr, e.interval)] for k, e in named.items()]
        return [["head", *estimate_titles(self.result.confidence)], *rows]

    def _footer(self) -> list[str]:
        return [
            f"decision: {in_words(self.decision)}",
            f"{self.history[-1].spent:,} inner samples chose it, and {self.result.spent:,} others "
            f"estimated its risk; seed {self.seed}",
            *self.result.to_dict()["notes"],
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
