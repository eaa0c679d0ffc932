"""What an estimator returns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from torchnest._runtime.display import as_html, as_json, as_text, estimate_cells, estimate_titles
from torchnest._runtime.optional import optional

__all__ = ["Diagnostics", "Estimate", "Progress", "Result", "Trial"]

_SHOWN_ENTRIES = 10  # of a tensor, in a printed result


@dataclass(frozen=True)
class Trial:
    """One set of hyperparameters and its scores, of which lower is better.

    Attributes:
        parameters: The hyperparameters, by name.
        scores: The ``"plain"`` score and those of heads; or what a search's objective returned.

    Examples:
        >>> from torchnest import tuning
        >>> space = tuning.SearchSpace(a=(1, 100))
        >>> tuning.search(lambda a: (a - 3) ** 2, space, trials=1, start=[{"a": 1}])
        [Trial(parameters={'a': 1.0}, scores={'score': 4.0})]
    """

    parameters: dict[str, float]
    scores: dict[str, float]


@dataclass(frozen=True)
class Progress:
    """How far a run has come. Its ``callback`` gets one after each round.

    Attributes:
        spent: The inner samples so far, with those that a checkpoint already had.
        budget: The most that the run will draw.
        values: A rough value of each head by name, from a quick fit with no learnt control. It is
            empty if the samples cannot be fitted yet.

    Examples:
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
        >>> seen = []
        >>> result = estimator.run(tn.simulators.Newsvendor(1), 1000, inner=4, callback=seen.append)
        >>> seen[-1].spent, seen[-1].budget, list(seen[-1].values)
        (1000, 1000, ['mean'])
    """

    spent: int
    budget: int
    values: dict[str, float]


@dataclass(frozen=True)
class Estimate:
    """One head's answer.

    Attributes:
        value: The estimate of θ.
        stderr: Its standard error.
        interval: The lower and the upper end of its confidence interval.
        parts: For a loss in parts, each one's contribution; their values add up to this one. Only
            the mean, VaR, CVaR and excess have them, and otherwise it is empty.
        gradient: After ``run(..., wrt=)``, the head's derivative in each of those names. Each is an
            ``Estimate`` whose ``method`` is ``"autograd"`` or ``"differences"``. For a tensor or
            an array, its value, its error and both ends of its interval are tensors of that shape.

    Examples:
        >>> import torchnest as tn
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
        >>> losses = {"life": [2, 4, 6], "hedge": [0, -1, -2]}
        >>> mean = estimator.fit([0, 1, 2], losses).estimate()["mean"]
        >>> mean.interval[0] < mean.value < mean.interval[1]
        True
        >>> mean.value, {name: round(part.value, 2) for name, part in mean.parts.items()}
        (3.0, {'life': 4.0, 'hedge': -1.0})
    """

    value: float
    stderr: float
    interval: tuple[float, float]

    if TYPE_CHECKING:

        @property
        def parts(self) -> Mapping[str, Estimate]: ...

        @property
        def gradient(self) -> Mapping[str, Derivative]: ...
    else:
        # A property would keep a subclass from setting them.
        parts = gradient = MappingProxyType({})


@dataclass(frozen=True)
class EstimateInParts(Estimate):
    """The estimate of a loss in parts. Other estimates have no field for parts, nor a JSON key."""

    parts: Mapping[str, Estimate] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class EstimateWithGradient(EstimateInParts):
    """The estimate of a run with ``wrt``."""

    gradient: Mapping[str, Derivative] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class Derivative(Estimate):
    """The estimate of a head's derivative in one parameter, with the way in which it was found."""

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    method: str

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Derivative):
            return NotImplemented
        return (self.method, self.entries()) == (other.method, other.entries())

    def entries(self) -> dict[str, Estimate]:
        """The estimate of each entry, by its index, as "[0, 1]". A number has the index ""."""
        value, *others = map(np.array, as_json([self.value, self.stderr, *self.interval]))
        table = np.stack([value, *others], -1).astype(float)
        rows = {str(list(k) or ""): table[k].tolist() for k in np.ndindex(value.shape)}
        return {k: Estimate(row[0], row[1], (row[2], row[3])) for k, row in rows.items()}


@dataclass(frozen=True)
class Diagnostics:
    """How well the samples support the fit. A figure that cannot be had is None.

    Attributes:
        signal_variance: An estimate of Var E[Y | X].
        noise_variance: The variance of one inner sample about E[Y | X], after any controls.
        loo_r2: The share of the inner averages' variance that leave-one-out predictions explain.
        importance: Maps each input, by name or number, to its share of the fit's squared slope
            per standard deviation, largest first.
        warnings: Every warning about the fit and the estimates.
        noise_removed: The share of the inner samples' variance that controls removed, the
            simulator's own and the learnt one together; None without any.
        notes: What else a run has to say, such as why it learnt no control.
        failed: The scenarios in which a sample failed, and was skipped.
        unseen_scenario: A kind of scenario whose chance is below this could well have gone
            unsimulated, and then neither the estimates nor their intervals know of it.
        unseen_event: The same for an event within the inner samples. It is None where only
            averages were given.

    Examples:
        >>> import torchnest as tn
        >>> x = [[a, b] for a in range(5) for b in range(5)]
        >>> y = [[3 * a + b - 1, 3 * a + b + 1] for a, b in x]
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
        >>> diagnostics = estimator.fit(x, y).estimate().diagnostics
        >>> round(diagnostics.noise_variance, 2), round(diagnostics.loo_r2, 2)
        (2.0, 1.0)
        >>> {column: round(share, 2) for column, share in diagnostics.importance.items()}
        {'0': 0.9, '1': 0.1}
    """

    signal_variance: float | None
    noise_variance: float | None
    loo_r2: float | None
    importance: dict[str, float]
    warnings: tuple[str, ...]
    noise_removed: float | None = None
    notes: tuple[str, ...] = ()
    failed: int = 0
    unseen_scenario: float | None = None
    unseen_event: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result(Mapping[str, Estimate]):
    """Maps each head's name to its ``Estimate``, and tells what was done.

    Attributes:
        estimates: The same mapping, as a dictionary.
        confidence: The level of the intervals, such as 0.95.
        method: The method's name.
        n: The scenarios that were fitted.
        m: The inner samples of each; the average, rounded down, where counts differ.
        scenarios: How many scenarios the heads were applied over.
        seed: The seed that repeats this result.
        hyperparameters: The tuned values of each head's fit, by the head's name.
        trace: Every tuning trial. For ``"auto"`` the first has no Matérn part, and its plain
            score is lowered by the margin that a tuned one must beat.
        diagnostics: How well the samples support the fit.
        times: Seconds, by task. A run's ``"learn"`` holds its control and its choice of scenarios.
        spent: The inner samples that were drawn, or given. Those of a run's probe are among them.
        focused: How many of the n scenarios were drawn where the heads look.
        settings: After a run, the simulator's name and the arguments that decide what is drawn.
        probed: The inner samples that a run took to check its simulator, and did not fit.
        for_gradients: The inner samples that a run with ``wrt`` took for the derivatives.

    Examples:
        >>> import torchnest as tn
        >>> heads = {"var": tn.VaR(0.9), "cvar": tn.CVaR(0.9)}
        >>> estimator = tn.NestedEstimator(heads, method="standard", seed=0)
        >>> result = estimator.fit(range(200), range(1, 201)).estimate()
        >>> {name: round(estimate.value, 1) for name, estimate in result.items()}
        {'var': 180.0, 'cvar': 190.5}
        >>> result.n, result.m, result.diagnostics.warnings
        (200, 1, ())
    """

    estimates: dict[str, Estimate]
    confidence: float
    method: str
    n: int
    m: int
    scenarios: int
    seed: int
    hyperparameters: dict[str, dict[str, float]]
    trace: tuple[Trial, ...]
    diagnostics: Diagnostics
    times: dict[str, float]
    spent: int = 0
    focused: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    probed: int = 0
    for_gradients: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of the first release has no count of its samples, and no settings.
        self.__dict__.update({"spent": state["n"] * state["m"], "settings": {}} | state)

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.estimates:
            missing = KeyError(name)
            missing.add_note(f"the heads are named {list(self.estimates)}")
            raise missing
        return self.estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    def __len__(self) -> int:
        return len(self.estimates)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON can hold it: an infinite ν or score is the text "inf"."""
        return as_json(asdict(self)) | {"notes": self._notes()}

    def to_frame(self, *, parts: bool = False, gradient: bool = False) -> Any:
        """A pandas frame with a row for each head: value, stderr, lower and upper.

        Args:
            parts: Whether to give the contributions instead, indexed by head and part.
            gradient: Whether to give the derivatives instead, indexed by head and parameter.
        """
        pandas = optional("pandas", "pandas")
        estimates = list(self.values())
        index = list(self)
        if parts or gradient:
            inner = {k: _derivatives(e) if gradient else e.parts for k, e in self.items()}
            estimates = [each for of_head in inner.values() for each in of_head.values()]
            pairs = [(name, key) for name, of_head in inner.items() for key in of_head]
            names = ["head", "parameter" if gradient else "part"]
            index = pandas.MultiIndex.from_tuples(pairs, names=names)
        rows = [[e.value, e.stderr, *e.interval] for e in estimates]
        return pandas.DataFrame(rows, index, ["value", "stderr", "lower", "upper"])

    def __repr__(self) -> str:
        return as_text(self._rows(), self._footer())

    def _repr_html_(self) -> str:
        return as_html(self._rows(), self._footer())

    def _rows(self) -> list[list[str]]:
        rows = [["head", *estimate_titles(self.confidence)]]
        for name, e in self.items():
            rows.append([name, *estimate_cells(e.value, e.stderr, e.interval)])
            for part, its in e.parts.items():
                rows.append([f"  {part}", *estimate_cells(its.value, its.stderr, its.interval)])
            for parameter, its in _derivatives(e, _SHOWN_ENTRIES).items():
                cells = estimate_cells(its.value, its.stderr, its.interval)
                rows.append([f"  d/d {parameter}", *cells])
        return rows

    def _notes(self) -> list[str]:
        notes = list(self.diagnostics.notes)
        if (removed := self.diagnostics.noise_removed) is not None:
            share = math.floor(1000 * removed) / 10  # so that nearly all is never shown as all
            notes.append(f"Controls removed {share:g}% of the noise's variance.")
        unseen = {"scenarios": self.diagnostics.unseen_scenario}
        unseen["inner events"] = self.diagnostics.unseen_event
        if rare := [f"{what} rarer than 1 in {_odds(p)}" for what, p in unseen.items() if p]:
            notes.append(f"{' and '.join(rare).capitalize()} could have gone unseen.")
        return notes

    def _footer(self) -> list[str]:
        focused = f" ({self.focused:,} focused)" if self.focused else ""
        over = f", over {self.scenarios:,} scenarios" if self.scenarios != self.n else ""
        fitted = self.spent - self.probed - self.for_gradients
        m = round(fitted / self.n, 1) if self.spent else self.m
        done = f"{self.method}: n = {self.n:,}{focused}, m = {m:,.10g}{over}, seed {self.seed}"
        return [done, *self._notes(), *(f"Warning: {w}" for w in self.diagnostics.warnings)]


def _derivatives(estimate: Estimate, most: int | None = None) -> dict[str, Estimate]:
    """A head's derivative in each entry of each parameter, or in the first few of them."""
    return {
        name + index: entry
        for name, derivative in estimate.gradient.items()
        for index, entry in list(derivative.entries().items())[:most]
    }


def with_gradient(estimate: Estimate, gradient: Mapping[str, Derivative]) -> Estimate:
    """Return the ``estimate`` with these derivatives."""
    fields = estimate.value, estimate.stderr, estimate.interval, dict(estimate.parts)
    return EstimateWithGradient(*fields, gradient)


def _odds(chance: float) -> str:
    """Write 1 / chance to two significant figures."""
    return f"{float(f'{1 / chance:.2g}'):,.0f}"


def noted(result: Result, *notes: str) -> Result:
    """Return the ``result`` with more notes."""
    diagnostics = replace(result.diagnostics, notes=(*result.diagnostics.notes, *notes))
    return replace(result, diagnostics=diagnostics)


def warned(result: Result, warning: str) -> Result:
    """Return the ``result`` with one more warning."""
    warnings = (*result.diagnostics.warnings, warning)
    return replace(result, diagnostics=replace(result.diagnostics, warnings=warnings))
