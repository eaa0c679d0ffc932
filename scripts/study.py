#!/usr/bin/env python
"""Run one of the studies behind docs/benchmarks.md. "study.py NAME --help" describes each.

rate         how the error falls with the budget, for each method
accuracy     errors and coverage on everyday simulators and small awkward problems
calibration  whether the intervals hold on problems that are drawn at random
posterior    whether those of estimator.model hold at single scenarios
ablation     what each heuristic of the default fit earns
misleading   whether the intervals hold on problems that are made to mislead the default
parts        whether those of contributions hold
slopes       what gradients as labels gain, and whether wrong ones do harm
gradients    those of sensitivities, and how well NestedLoss trains
information  whether those of the value of information hold
minimize     how near the chosen decision comes to the least risk, beside BoTorch and Optuna
health       the value of information on published data
clock        error against time, beside least squares
distributions  the README's put, written with torch.distributions and with a generator
speed        time and memory, beside other libraries
figures      draw a study's picture from its tables
truth        recompute the true values of the published problems

The paper's own experiments are run by reproduce.py.
"""

import argparse

from studies.harness import command

MODULES = {
    "rate": "studies.rate",
    "accuracy": "studies.accuracy",
    "calibration": "studies.calibration",
    "posterior": "studies.posterior",
    "ablation": "studies.ablation",
    "misleading": "studies.misleading",
    "parts": "studies.parts",
    "slopes": "studies.slopes",
    "gradients": "studies.gradients",
    "information": "studies.information",
    "minimize": "studies.minimize",
    "health": "studies.health",
    "clock": "studies.clock",
    "distributions": "studies.distributions",
    "speed": "studies.speed",
    "figures": "studies.harness.figures",
    "truth": "studies.problems.truth",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=MODULES, metavar="NAME")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the study's own")
    options = parser.parse_args()
    command.run(MODULES[options.name], options.arguments, f"{parser.prog} {options.name}")
