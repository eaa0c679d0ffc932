"""Tune kernel ridge regression with a BoTorch acquisition function of your own."""

import torch
from botorch.acquisition import AnalyticAcquisitionFunction

import torchnest as tn


class Optimism(AnalyticAcquisitionFunction):
    """The surrogate's mean plus its deviation. It models the negated score, so more is better."""

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        posterior = self.model.posterior(points)
        return (posterior.mean + posterior.variance.sqrt()).flatten()


problem, generator = tn.simulators.MaternFunction(5, nu=2.5), torch.Generator().manual_seed(0)
x = problem.outer(300, generator)
y = problem.inner(x, 5, generator)

head = tn.ExpectedExcess(y.median().item())
score = tn.tuning.CrossValidation(x, y, head)
trials = tn.tuning.search(
    score, score.space, trials=25, acquisition=lambda model, best: Optimism(model), seed=0
)
best = min(trials, key=lambda trial: trial.scores["score"])
print(best)
print(
    tn.NestedEstimator({"excess": head}, method=tn.KRR(**best.parameters), seed=0)
    .fit(x, y)
    .estimate()
)
