"""How near ``minimize`` comes to the least risk, beside searches over plain nested estimates.

The excess is the true risk at the returned decision, in per cent above the least. A peer makes 40
plain nested estimates with common random numbers, and returns the decision with the lowest. It
keeps no samples for a last estimate, and takes neither constraints nor whole numbers.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import stats

import torchnest as tn
from studies.harness.runner import (
    REPORT_SEED,
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.harness.summaries import covers
from studies.problems.optimization import CHOICES, Choice

TRIALS, FIRST_TRIALS = 40, 10

Objective = Callable[[list[float]], float]


def nested_estimate(choice: Choice, seed: int, decision: list[float]) -> float:
    """The head of inner averages, with the same random numbers for every decision."""
    samples = choice.budget // TRIALS
    n = round(samples ** (2 / 3))  # the standard estimator's best split
    simulator = choice.make(torch.tensor(decision, dtype=torch.float64))
    generator = torch.Generator().manual_seed(seed)
    x = torch.as_tensor(simulator.outer(n, generator))
    return choice.head(torch.as_tensor(simulator.inner(x, samples // n, generator)).mean(1)).item()


def by_botorch(objective: Objective, bounds: list[tuple[float, float]], seed: int) -> list[float]:
    """Log expected improvement on a Gaussian process, with BoTorch's defaults."""
    import botorch
    from botorch.models.transforms import Normalize
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    box = torch.tensor(bounds, dtype=torch.float64).T
    x = botorch.utils.draw_sobol_samples(box, FIRST_TRIALS, 1)[:, 0]
    y = x.new_tensor([[-objective(each)] for each in x.tolist()])
    while len(x) < TRIALS:
        scaling = Normalize(len(bounds), bounds=box)
        model = botorch.models.SingleTaskGP(x, y, input_transform=scaling)
        botorch.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acquisition = botorch.acquisition.LogExpectedImprovement(model, y.max())
        new, _ = botorch.optim.optimize_acqf(acquisition, box, 1, num_restarts=5, raw_samples=256)
        x, y = torch.cat([x, new]), torch.cat([y, y.new_tensor([[-objective(new[0].tolist())]])])
    return x[y.argmax()].tolist()


def by_optuna(objective: Objective, bounds: list[tuple[float, float]], seed: int) -> list[float]:
    """Optuna's default sampler."""
    import optuna

    def of_trial(trial: optuna.Trial) -> float:
        return objective([trial.suggest_float(str(k), *pair) for k, pair in enumerate(bounds)])

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(of_trial, TRIALS)
    return list(study.best_params.values())


PEERS = {"botorch": by_botorch, "optuna": by_optuna}


def trial(name: str, method: str, seed: int) -> Row:
    """One search: its true risk and its seconds, and for ours what it said."""
    choice = CHOICES[name]
    started = time.process_time()
    if method in PEERS:
        decision = PEERS[method](partial(nested_estimate, choice, seed), choice.bounds, seed)
        return {"seconds": time.process_time() - started, "risk": choice.risk(decision)}
    arguments = choice.make, choice.bounds, choice.head, choice.budget
    best = tn.minimize(*arguments, **choice.options, seed=seed)
    row = {"seconds": time.process_time() - started, "risk": choice.risk(best.decision)}
    row["coverage"] = covers(best.estimate, row["risk"])
    row["on a bound"] = any("on a bound" in warning for warning in best.warnings)
    row["wide region"] = any("wide region" in warning for warning in best.warnings)
    return row


def summary(runner: Runner, name: str, method: str, seeds: range) -> Row:
    """The excess over all seeds, the median seconds, and the other shares in per cent."""
    trials = runner.map(f"minimize {name} {method}", partial(trial, name, method), seeds)
    columns = {key: np.array([each[key] for each in trials]) for key in trials[0]}
    excess = 100 * (columns.pop("risk") / CHOICES[name].risk(CHOICES[name].best) - 1)
    row: Row = {"problem": name, "method": method, "replications": len(trials)}
    row |= {"excess": excess.mean(), "stderr": stats.sem(excess), "worst": excess.max()}
    row["seconds"] = np.median(columns.pop("seconds"))
    return row | {key: 100 * values.mean() for key, values in columns.items()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, CHOICES)
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=REPORT_SEED, help="the first seed")
    parser.add_argument("--replications", type=int, default=20)
    methods = ["torchnest", *PEERS]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)


def main(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.replications)
    with open_runner(options) as runner:
        rows = [
            summary(runner, name, method, seeds)
            for name in chosen_names(options, CHOICES)
            for method in options.methods
            if method not in PEERS or not CHOICES[name].options
        ]
        runner.write_table("minimize", rows)
