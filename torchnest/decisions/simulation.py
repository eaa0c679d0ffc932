"""One simulation for all decisions. A row of its samples is a decision and then a scenario."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest._runtime.global_rng import seeded_globals
from torchnest.sampling.blocks import Block, Job
from torchnest.sampling.simulation import Simulation

Make = Callable[[Tensor], Any]


def made(make: Make, decision: list[float]) -> Any:
    """The simulator of a decision. Whatever ``make`` draws from global generators, it repeats."""
    with seeded_globals(0), torch.enable_grad():
        try:
            return make(torch.tensor(decision, dtype=torch.float64, device="cpu"))
        except Exception as error:
            error.add_note(f"it came from make(decision), for the decision {decision}")
            raise


def with_decision(decision: Any, x: Tensor) -> Tensor:
    """The rows of one decision, ``(d,)``, and these scenarios."""
    return torch.cat([x.new_tensor(decision).expand(len(x), -1), x], 1)


@dataclass(eq=False, kw_only=True)
class JointSimulation(Simulation):
    """Draws a job, whose rows all have one decision, from the simulator of that decision.

    Attributes:
        make: The user's function from a decision to its simulator.
        anchor: The decision of ``simulator``, which is the one that the run probes.
    """

    make: Make
    anchor: list[float]

    def scenarios(self, *arguments: Any, **options: Any) -> Tensor:
        return with_decision(self.anchor, super().scenarios(*arguments, **options))

    def scenarios_at(self, decision: list[float], n: int, purpose: str) -> Tensor:
        """n scenarios of a decision. All decisions get the same random numbers for a purpose."""
        return self._at(decision).scenarios(n, seeding.derive(self.seed, purpose))

    def draw(self, job: Job, is_replay: bool = False, is_trial: bool = False) -> Block:
        assert job.x is not None
        d = len(self.anchor)
        decision = job.x[0, :d].tolist()
        block = self._at(decision).draw(replace(job, x=job.x[:, d:]), is_replay, is_trial)
        if block.error:
            block.error.add_note(where := f"the simulator was that of the decision {decision}")
            block = replace(block, failure=f"{block.failure}; {where}")
        return replace(block, job=replace(block.job, x=job.x), x=job.x)

    def _at(self, decision: list[float]) -> Simulation:
        shared = {each.name: getattr(self, each.name) for each in fields(Simulation)}
        with self.seeded(0):  # which gives a worker the caller's default dtype and device
            return Simulation(**shared | {"simulator": made(self.make, decision)})
