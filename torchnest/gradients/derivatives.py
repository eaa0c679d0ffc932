"""The derivative of Σ w ȳ over one batch, by autograd or by differences. Workers run these.

A central difference D(h) = (ȳ(p + h) − ȳ(p − h)) / 2h has a bias in h². A second step removes it:

    D = D(h) + c,    c = (D(h) − D(2h)) / 3    (Richardson).

The weights w hold only while a scenario moves smoothly. One that jumps, as when a default is drawn
or the common random numbers are lost, stays where it was here. The fit then accounts for its jump.
"""

from __future__ import annotations

from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnest.gradients import calls
from torchnest.gradients.calls import Batch
from torchnest.gradients.check import REACHES, Check
from torchnest.gradients.jacobian import weighted_jacobian
from torchnest.gradients.parameters import Parameter, scale
from torchnest.models.linalg import standardizer
from torchnest.sampling.simulation import Simulation

MULTIPLES = (1, -1, 2, -2)  # of the step h, at which differences simulate
_STEPS = (0.1, 0.025, 0.006, 0.0015)  # Chosen: h, as a share of a parameter, in the order tried.
_CURVED = 0.015  # Chosen: a step is too long if c is more than this share of the derivative,
_CLEAR = 3  # and more than this many of its own standard errors.
_OFF_CENTRE = 12  # Derived: twice the most, in units of c, that one jump leaves the centre off.
_BEND = 0.25  # Chosen: a scenario jumps if its second difference is this share of the first ones.
_MOST_JUMPS = 0.1  # Chosen: if a larger share of them jumps, the others may seem smooth by chance.


class Differences(NamedTuple):
    """The result of the differences along one direction.

    Attributes:
        averages: ȳ at each of the ``MULTIPLES`` of the step, ``(4, n)``.
        pools: The pool at each of them, with only its jumps made; or None if it has none.
    """

    averages: Tensor
    pools: list[Tensor] | None


def extrapolated(values: Tensor, step: Tensor | float) -> tuple[Tensor, Tensor]:
    """D and c, from some ``values`` at the ``MULTIPLES`` of the step, which are the first axis."""
    short, long = (values[0] - values[1]) / (2 * step), (values[2] - values[3]) / (4 * step)
    return short + (short - long) / 3, (short - long) / 3


@torch.enable_grad()
def by_autograd(simulation: Simulation, names: list[str], batch: Batch, weights: Tensor) -> Tensor:
    """The gradient for each row of ``weights``, in all entries of the parameters, end to end."""
    with ExitStack() as restore:
        parameters = [Parameter(simulation.simulator, name, simulation.device) for name in names]
        tensors = [restore.enter_context(each.at(each.value)) for each in parameters]
        y = batch.averages(simulation)
        sums = weighted_jacobian(y, tensors, weights.to(y.device).flatten(0, -2))
    return sums.unflatten(0, weights.shape[:-1])


@torch.no_grad()
def by_differences(simulation: Simulation, name: str, step: Tensor, batch: Batch) -> Differences:
    """Simulate with the parameter moved by each of the ``MULTIPLES`` of this ``step``."""
    parameter = Parameter(simulation.simulator, name, simulation.device)
    values = [parameter.value + k * step for k in MULTIPLES]
    xs, pools = [batch.x] * len(values), None
    if batch.pool:
        moved = []
        for value in [*values, parameter.value]:
            with parameter.at(value):
                moved.append(calls.outer(simulation, batch.pool, batch.seed).double())
        pool = moved.pop()
        jumps = _jumps(moved[-1], pool, moved[-2])[:, None]
        xs = [batch.x.where(jumps[batch.rows], each[batch.rows].to(batch.x)) for each in moved]
        pools = [each.where(jumps, pool) for each in moved] if jumps.any() else None
    averages = []
    for value, x in zip(values, xs, strict=True):
        with parameter.at(value):
            try:
                averages.append(batch.averages(simulation, x))
            except Exception as error:
                error.add_note(f"wrt had moved {name} a little; it must be free to move both ways")
                raise
    return Differences(torch.stack(averages), pools)


def _jumps(below: Tensor, pool: Tensor, above: Tensor) -> Tensor:
    """Which scenarios do not move along a nearly straight line."""
    # An input that is constant in the pool has no effect in the fit either, so it is left out.
    _, inverse_scale = standardizer(pool)
    first = ((above - below) * inverse_scale).norm(dim=1)
    second = ((above - 2 * pool + below) * inverse_scale).norm(dim=1)
    jumps = second > _BEND * (first + first.mean())
    return jumps | (jumps.double().mean() > _MOST_JUMPS)


def examine(simulation: Simulation, name: str, batch: Batch, rows: int) -> dict[str, float]:
    """Choose between autograd and differences for one parameter, by a check of so many ``rows``.

    Returns:
        The ``step`` of the differences as a share of the parameter's size, or 0 for autograd; the
        largest ``jump`` that the check saw; and the number of ``rows`` that were simulated.
    """
    parameter = Parameter(simulation.simulator, name, simulation.device)
    check = Check(simulation, [(parameter.value, parameter.at)], batch, rows)
    jump, is_number = 0.0, parameter.value.numel() == 1
    for reach in REACHES:
        with suppress(Exception):  # the reach has left the parameter's domain, or this is not torch
            jump = check.largest_miss(reach)
            # The check has too few samples to meet a rare jump. So a number that may have one takes
            # differences, which cost it little if it has none. They would cost a tensor too much.
            if not (jump or (check.may_jump and is_number)):
                return {"step": 0.0, "jump": 0.0, "rows": check.simulated}
            break

    n = 2 * len(check.batches[0].rows)
    batch, simulated = replace(batch, rows=batch.rows[:n], x=batch.x[:n]), check.simulated + n
    with torch.no_grad():
        centre = batch.averages(simulation, batch.x)
    for step in _STEPS[:-1]:
        simulated += len(MULTIPLES) * n
        with suppress(Exception):  # the last step will raise it again, if it was not too long
            found = by_differences(simulation, name, step * scale(parameter.value), batch)
            if not _is_too_long(found.averages, centre):
                break
    else:
        step = _STEPS[-1]
    return {"step": step, "jump": jump, "rows": simulated}


def _is_too_long(averages: Tensor, centre: Tensor) -> bool:
    """Whether a step is too long, given ȳ at its ``MULTIPLES``, and ȳ where it starts."""
    change, bias = extrapolated(averages, 1.0)
    least = _CURVED * change.abs().mean()
    is_curved = bias.mean().abs() > max(least, _CLEAR * bias.std() / len(bias) ** 0.5)
    # A step may pass right over a narrow feature. Then the centre lies off the cubic through the
    # other four points, which at 0 is (4 ȳ(h) + 4 ȳ(−h) − ȳ(2h) − ȳ(−2h)) / 6.
    off = centre - (4 * averages[:2].sum(0) - averages[2:].sum(0)) / 6
    return bool(is_curved or off.abs().mean() > max(least, _OFF_CENTRE * bias.abs().mean()))
