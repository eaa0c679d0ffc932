"""The derivatives of a run's heads in some parameters of its simulator, with error bars.

Each of some independent batches gives an estimate. These errors are added in squares:

    sampling    the standard error of the mean of the batches
    fit         how far that mean moves when the influence comes from a perturbed draw of the fit
    smoothing   half of how far it moves when a density is measured in a window twice as wide
    roughness   the bound on what a fit that misses a part of f leaves out
    step        for differences, half of the bias that their second step removed
    jump        for differences, the effect of one more jump like the one that the check saw
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.gradients import derivatives
from torchnest.gradients.calls import PAIR, Batch
from torchnest.gradients.derivatives import MULTIPLES
from torchnest.gradients.parameters import Parameter, scale
from torchnest.gradients.pools import BEST, PERTURBED, ROUGH, SMOOTHED, Pools
from torchnest.gradients.quasi import DESIGN_CALLS, ordered_design
from torchnest.inference.estimates import with_interval
from torchnest.models.linalg import TINY
from torchnest.result import Derivative, Result, noted, with_gradient
from torchnest.sampling.executors import Workers
from torchnest.sampling.fingerprint import digest
from torchnest.sampling.simulation import Simulation
from torchnest.simulators._protocol import has_batch_statistics

_CHECK_SHARE = 0.2  # Chosen: the share of the samples that checks autograd.
_LEAST_BATCHES = 12  # Chosen: the fewest from which the sampling error is measured.
_LEAST_ROWS = 2  # Chosen: of a call, since a simulator may not take a single scenario.
_AUTOGRAD_CALLS = 4  # Cost: the calls of a batch, so that those which test a design are small.
_ROUNDING = 1e-6  # Derived: the relative error of a simulator in float32.

Remember = Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]]


def checked_names(wrt: Any, simulator: Any, device: torch.device) -> list[str]:
    """The names in a user's ``wrt``, each of which is a parameter of the simulator."""
    names = [] if wrt is None else [wrt] if isinstance(wrt, str) else wrt
    if not (isinstance(names, Collection) and all(isinstance(name, str) for name in names)):
        raise TypeError(f'wrt must list the names of parameters, as ["vol"]; got {wrt!r:.60}')
    for name in names:
        Parameter(simulator, name, device)
    if names and has_batch_statistics(simulator):
        raise ValueError(
            "wrt simulates the scenarios of the tail together, and a BatchNorm in training mode "
            "would normalise over them alone; call eval() on it first"
        )
    return list(dict.fromkeys(names))


def check_options(names: list[str], budget: int, on_failure: str) -> None:
    """Refuse a run whose derivatives in these ``names`` could not be had."""
    if names and on_failure == "skip":
        raise ValueError(
            'wrt cannot be used with on_failure="skip", since a parameter may change which samples '
            "fail; make the simulator return a loss for those"
        )
    if names and budget < (least := 2 * least_samples(len(names))):
        raise ValueError(
            f"a budget of {budget:,} is too small for wrt, which needs {least:,} for this many "
            "names; raise budget, or ask for fewer"
        )


def least_samples(parameters: int) -> int:
    """The fewest samples that can give derivatives in so many numbers, by differences."""
    rows = _LEAST_ROWS * (len(MULTIPLES) * _LEAST_BATCHES + DESIGN_CALLS)
    # The search for a step may take about 1.2 times as many as the check.
    return math.ceil(PAIR * parameters * rows / (1 - 2.2 * _CHECK_SHARE))


class Sensitivities:
    """Spends so many inner ``samples`` on the derivatives of the heads.

    Args:
        simulation: The simulator, and how to call it.
        workers: They make the calls. Their shared argument is the ``simulation``.
        pools: They give the batches.
        samples: The most inner samples to draw.
    """

    def __init__(
        self, simulation: Simulation, workers: Workers, pools: Pools, samples: int
    ) -> None:
        self._simulation = simulation
        # The threads of a pool share one simulator, so they cannot move its parameters at once.
        self._workers = workers if workers.copies else Workers(None, simulation)
        self._pools = pools
        self._batch = partial(pools.batch, self._workers, simulation.device)
        self._rows = samples // PAIR

    @torch.no_grad()
    def added_to(self, result: Result, names: list[str], remember: Remember) -> Result:
        """The ``result`` with derivatives. A checkpoint may ``remember`` each part of the work."""
        started = time.perf_counter()
        simulator, device = self._simulation.simulator, self._simulation.device
        values = {name: Parameter(simulator, name, device).value for name in names}
        for_a_check = int(_CHECK_SHARE * self._rows / len(names))
        pilot, _ = self._batch(for_a_check, "check")
        key = "gradients-" + digest((names, repr(self._pools.heads), pilot.x))[:12]
        checks = remember(key, partial(self._examine, names, pilot))
        used = sum(each["rows"] for each in checks.values())

        # The names share the rest equally, and those that use autograd can all use the same rows.
        share = (self._rows - used) // len(names)
        smooth = [name for name in names if not checks[name]["step"]]
        groups = ([smooth] if smooth else []) + [[name] for name in names if name not in smooth]
        found: dict[str, list[Derivative]] = {}
        for k, group in enumerate(groups):
            check = checks[group[0]]
            steps = check["step"] * scale(values[group[0]]) if check["step"] else None
            measure = partial(self._measure, group, steps, check["jump"], share * len(group))
            measured = remember(f"{key}-{k}", measure)
            used += measured["rows"]
            table = _estimates(measured["sums"], result.confidence)
            tables = table.split([values[name].numel() for name in group], -1)
            method = "autograd" if steps is None else "differences"
            for name, table in zip(group, tables, strict=True):
                found[name] = [_derivative(each, values[name].shape, method) for each in table]

        estimates = {
            head: with_gradient(estimate, {name: found[name][k] for name in names})
            for k, (head, estimate) in enumerate(result.items())
        }
        warnings = (
            *result.diagnostics.warnings,
            *filter(None, map(_warning, found, found.values())),
        )
        result = replace(
            result,
            estimates=estimates,
            diagnostics=replace(result.diagnostics, warnings=warnings),
            times=result.times | {"gradient": time.perf_counter() - started},
            spent=result.spent + PAIR * used,
            for_gradients=PAIR * used,
        )
        ways = ", ".join(f"{name} by {found[name][0].method}" for name in names)
        return noted(result, f"Derivatives, from {PAIR * used:,} inner samples: {ways}.")

    def _examine(self, names: list[str], batch: Batch) -> dict[str, Any]:
        """What the check finds of each name. It may simulate as many rows as the ``batch`` has."""
        order = Stream(batch.seed, "order", batch.x.device).permutation(len(batch.x))
        batch = replace(batch, rows=batch.rows[order], x=batch.x[order])
        tasks = [(name, batch, len(order)) for name in names]
        return dict(zip(names, self._workers.map(derivatives.examine, tasks), strict=True))

    def _measure(
        self, names: list[str], steps: Tensor | None, jump: float, rows: int
    ) -> dict[str, Any]:
        """Each batch's ``sums``, ``(batches, heads, ·, entries)``, and the ``rows`` that they took.

        After the sums of the weights come the errors of the step and of a jump. With ``steps``
        there is one name, and without them autograd is used. Too few rows give NaN.
        """
        # A batch takes so many calls, of n rows each.
        cost = _AUTOGRAD_CALLS if steps is None else len(MULTIPLES) * steps.numel()
        n = 2 ** (rows // (cost * _LEAST_BATCHES + DESIGN_CALLS)).bit_length() // 2
        heads = len(self._pools.heads)
        if steps is not None and n < _LEAST_ROWS:
            return {
                "sums": steps.new_full((2, heads, ROUGH + 3, steps.numel()), math.nan),
                "rows": 0,
            }
        count = (rows // n - DESIGN_CALLS) // cost
        size = n * cost if steps is None else n
        chosen = [self._batch(size, f"gradient {names[0]}", k) for k in range(count)]
        ((design, made),) = self._workers.map(
            ordered_design, [(chosen[0][0].x[:n], chosen[0][0].seed)]
        )
        chosen = [(replace(batch, design=design), weights) for batch, weights in chosen]

        if steps is None:
            sums = self._workers.map(derivatives.by_autograd, [(names, *each) for each in chosen])
            table = torch.nn.functional.pad(torch.stack(sums), (0, 0, 0, 2))
        else:
            entries = range(steps.numel())
            sums = [self._differences(names[0], steps, k, jump, chosen) for k in entries]
            table = torch.stack(sums, -1)
        return {"sums": table, "rows": n * (count * cost + made)}

    def _differences(
        self, name: str, steps: Tensor, entry: int, jump: float, chosen: list[tuple[Batch, Tensor]]
    ) -> Tensor:
        """The sums of one entry of a parameter, ``(batches, heads, ·)``."""
        step = steps.new_zeros(steps.shape)
        step.view(-1)[entry] = size = steps.flatten()[entry].item()
        sums: dict[int, Tensor] = {}

        def keep(k: int, found: derivatives.Differences) -> None:
            weights = chosen[k][1]
            values = (weights @ found.averages.to(weights).T).movedim(-1, 0)
            if found.pools:
                values = values + torch.stack(list(map(self._pools.values, found.pools)))
            slopes, bias = derivatives.extrapolated(values, size)
            of_a_jump = jump * weights[:, BEST].abs().amax(1) / (2 * size * len(chosen))
            sums[k] = torch.column_stack([slopes, bias[:, BEST] / 2, of_a_jump])

        tasks = [(name, step, batch) for batch, _ in chosen]
        self._workers.run(derivatives.by_differences, tasks, keep)
        return torch.stack([sums[k] for k in range(len(chosen))])


def _estimates(sums: Tensor, confidence: float) -> Tensor:
    """The value, the error and the two ends for each head and entry, ``(heads, 4, entries)``."""
    count, means = len(sums), sums.mean(0)
    value = means[:, BEST]
    deviations = sums[:, :, BEST] - value
    variance = (
        deviations.square().sum(0) / (count * (count - 1))
        + (means[:, PERTURBED] - value[:, None]).square().mean(1)
        + ((means[:, SMOOTHED] - value) / 2).square()
        + sums[:, :, ROUGH].square().mean(0)
        + means[:, ROUGH + 1 :].square().sum(1)
        + (_ROUNDING * value).square()
    )
    stderr = variance.sqrt()
    skewness = (deviations / count / stderr.clamp_min(TINY)).pow(3).sum(0)
    found = [
        with_interval(centre, error, confidence, dof=count - 1, skewness=gamma)
        for centre, error, gamma in torch.stack([value, stderr, skewness], -1).view(-1, 3).tolist()
    ]
    table = sums.new_tensor([[each.value, each.stderr, *each.interval] for each in found])
    return table.view(len(value), -1, 4).mT


def _derivative(table: Tensor, shape: torch.Size, method: str) -> Derivative:
    value, stderr, *ends = table.reshape(4, *shape).clone() if shape else table[:, 0].tolist()
    return Derivative(value, stderr, (ends[0], ends[1]), method)


def _warning(name: str, found: list[Derivative]) -> str | None:
    """A warning about the derivatives of all heads in one parameter, if they call for one."""
    errors = torch.stack([torch.as_tensor(each.stderr) for each in found])
    if errors.isnan().any():
        return (
            f"the derivatives in {name} are NaN, since autograd gave NaN, or was wrong for more "
            "entries than differences could cover; smooth the loss, or raise budget"
        )
    if not errors.any():
        return (
            f"{name} changed no sample, so its derivatives are 0. If it should have, it acts too "
            "rarely to be seen, or the simulator holds something that was computed from it earlier"
        )
    return None
