"""One method on one problem, and its accuracy over seeded replications."""

import json
import re
import statistics
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchnest as tn
from studies import problems
from studies.harness.runner import Runner, cached
from studies.problems import Problem

# The methods that a case may name, besides the estimator's own names and "exact f".
METHODS = {
    "auto, no controls": tn.Auto(controls=False),
    "krr, plain score": tn.KRR(objective="plain"),
}


@dataclass(frozen=True)
class Case:
    """One method on one problem.

    Cases with the same problem, budget, ``inner`` and seed see the same samples.

    Attributes:
        problem: The name of a function in ``studies.problems``, followed by its arguments.
        method: A method's name, a key of ``METHODS``, or the settings of "krr". The name "exact f"
            takes the heads of the true E[Y | X], which is what a perfect fit would give.
        budget: The inner samples of one replication.
        inner: The inner samples of each scenario, or None to let the method choose.
        heads: The names of the heads to estimate, or None for all of the problem's.
    """

    problem: tuple[Any, ...]
    method: str | tn.KRR
    budget: int = 10_000
    inner: int | None = None
    heads: tuple[str, ...] | None = None

    def build(self) -> Problem:
        """The problem, with only the heads of this case."""
        simulator, heads, truth = _build(self.problem)
        names = self.heads or tuple(heads)
        return Problem(simulator, {k: heads[k] for k in names}, {k: truth[k] for k in names})


@cache
def _build(problem: tuple[Any, ...]) -> Problem:
    return getattr(problems, problem[0])(*problem[1:])


@dataclass(frozen=True)
class Performance:
    """How a case did over its replications.

    Attributes:
        accuracy: The errors and the coverage of each head.
        truth: The true value of each head.
        seconds: The median time of each stage of a run.
        m: The mean number of inner samples that a scenario got.
    """

    accuracy: dict[str, tn.Accuracy]
    truth: dict[str, float]
    seconds: dict[str, float]
    m: float

    def rrmse(self) -> list[float]:
        """The relative RMSE of each head."""
        return [head.rrmse for head in self.accuracy.values()]

    def times(self) -> dict[str, float]:
        """The seconds spent on simulating and on everything else, as columns of a table."""
        simulate = self.seconds["simulate"]
        return {"simulate_s": simulate, "estimate_s": sum(self.seconds.values()) - simulate}


def measure(runner: Runner, case: Case, replications: int) -> Performance:
    """Run the replications of a case that are not yet stored, and compare all with the truth."""
    problem = case.build()
    folder = runner.folder(re.sub(r"[^\w.+-]+", "_", repr(astuple(case))).strip("_"))
    experiment = _Experiment(case, problem, folder)
    accuracy = tn.replicate(experiment, problem.truth, replications, executor=runner.executor)
    records = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    seconds = {k: statistics.median(r["times"][k] for r in records) for k in records[0]["times"]}
    return Performance(accuracy, problem.truth, seconds, statistics.mean(r["m"] for r in records))


@dataclass(frozen=True)
class _Experiment:
    """The function of a seed that ``tn.replicate`` calls. It is a class so that it pickles."""

    case: Case
    problem: Problem
    folder: Path

    def __call__(self, seed: int) -> dict[str, tn.Estimate]:
        estimates = cached(self.folder, self._record, seed)["estimates"]
        return {name: tn.Estimate(**fields) for name, fields in estimates.items()}

    def _record(self, seed: int) -> dict[str, Any]:
        result = self._run(seed).to_dict()
        warned = result["diagnostics"]["warnings"]
        return {k: result[k] for k in ("estimates", "times", "m")} | {"warnings": warned}

    def _run(self, seed: int) -> tn.Result:
        simulator = self.problem.simulator
        method: Any = self.case.method
        if method == "regression":
            method = tn.Regression(features=getattr(simulator, "european_prices", None))
        elif method == "exact f":
            simulator, method = _Noiseless(simulator), "standard"
        else:
            method = METHODS.get(method, method)
        estimator = tn.NestedEstimator(self.problem.heads, method=method, seed=seed)
        return estimator.run(simulator, self.case.budget, inner=self.case.inner)


@dataclass(frozen=True)
class _Noiseless:
    """A simulator whose inner samples are the exact E[Y | X] of another one."""

    simulator: Any

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return self.simulator.outer(n, generator)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self.simulator.conditional_mean(x)[:, None].expand(-1, m)
