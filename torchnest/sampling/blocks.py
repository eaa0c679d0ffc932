"""Simulation in seeded blocks, so that one seed gives the same samples however it is run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchnest import _random
from torchnest.samples import Samples, as_matrix, as_samples, as_tensor
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.executors import run_tasks
from torchnest.simulators import Simulator

_FRESH_BLOCK = 2**14


def simulator_device(simulator: Any, default: torch.device | None) -> torch.device:
    """Where a simulator's tensors are, if it is a module that has any."""
    if isinstance(simulator, type) or not isinstance(simulator, Simulator):
        raise TypeError(
            "simulator must be an object with the methods outer(n, generator) and "
            f"inner(x, m, generator), got {simulator!r}"
        )
    tensors = (
        [*simulator.buffers(), *simulator.parameters()] if isinstance(simulator, nn.Module) else []
    )
    return tensors[0].device if tensors else default or torch.device("cpu")


def _outer(simulator: Simulator, n: int, generator: torch.Generator) -> Tensor:
    x = as_matrix("simulator.outer(n, generator)", simulator.outer(n, generator), generator.device)
    if len(x) != n:
        raise ValueError(f"simulator.outer must return shape ({n}, d), got {tuple(x.shape)}")
    return x


@torch.no_grad()
def draw_scenarios(simulator: Simulator, n: int, seed: int, device: torch.device) -> Tensor:
    return _outer(simulator, n, _random.generator(seed, device))


@torch.no_grad()
def draw_block(
    simulator: Any, rows: int | Tensor, m: int, controls: bool, seed: int, device: torch.device
) -> Samples:
    """m inner samples for the given scenarios, or for that many new ones."""
    generator = _random.generator(seed, device)
    x = _outer(simulator, rows, generator) if isinstance(rows, int) else rows
    name = "simulator.inner_with_controls" if controls else "simulator.inner"
    # A copy, since a simulator may advance its scenarios in place.
    if controls:
        pair = simulator.inner_with_controls(x.clone(), m, generator)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                f"{name} must return the pair (y, controls), got {type(pair).__name__}"
            )
    else:
        pair = simulator.inner(x.clone(), m, generator), None
    y = as_tensor(f"the result of {name}", pair[0], device)
    if y.shape != (len(x), m) and not (m == 1 and y.shape == (len(x),)):
        raise ValueError(f"{name} must return shape (n, m) = ({len(x)}, {m}), got {tuple(y.shape)}")
    try:
        return as_samples(x, y, pair[1])
    except ValueError as error:
        raise ValueError(f"in a block from {name}, {error}") from None


class Sampler:
    """Grows a table of samples: wider by new scenarios, or deeper by more inner samples.

    A strip is a run of scenarios, and a block is some inner samples for one strip.
    """

    def __init__(
        self,
        simulator: Simulator,
        controls: bool,
        seed: int,
        device: torch.device,
        executor: Any,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._simulator, self._controls, self._seed = simulator, controls, seed
        self._device, self._executor, self._checkpoint = device, executor, checkpoint
        self._strips: dict[int, list[Samples]] = {}

    @property
    def spent(self) -> int:
        return sum(block.y.numel() for strip in self._strips.values() for block in strip)

    def widen(self, n: int, m: int, strip_rows: int) -> None:
        starts = enumerate(range(0, n, strip_rows), len(self._strips))
        self._draw([(strip, 0, min(strip_rows, n - start), m) for strip, start in starts])

    def deepen(self, m: int) -> None:
        depth = {k: sum(block.y.shape[1] for block in strip) for k, strip in self._strips.items()}
        self._draw([(k, had, self._strips[k][0].x, m - had) for k, had in depth.items() if had < m])

    def _draw(self, jobs: list[tuple[int, int, Any, int]]) -> None:
        names, tasks = [], []
        for strip, depth, rows, m in sorted(jobs, key=lambda job: job[0]):
            seed = _random.derive(self._seed, "block", strip, depth)
            task = (self._simulator, rows, m, self._controls, seed, self._device)
            name = f"{strip}-{depth}-{rows if isinstance(rows, int) else len(rows)}x{m}"
            replay = partial(draw_block, *task)
            if self._checkpoint and (block := self._checkpoint.read(name, replay)):
                self._keep(strip, block)
            else:
                names.append((strip, name))
                tasks.append(task)
        with closing(run_tasks(draw_block, tasks, self._executor, "simulating")) as finished:
            for k, block in finished:
                strip, name = names[k]
                self._keep(strip, block)
                if self._checkpoint:
                    self._checkpoint.write(name, block)

    def _keep(self, strip: int, block: Samples) -> None:
        if self._strips and _widths(block) != (
            first := _widths(next(iter(self._strips.values()))[0])
        ):
            raise ValueError(
                "the simulator must always return the same number of inputs and controls, "
                f"but gave {first} and then {_widths(block)}"
            )
        self._strips.setdefault(strip, []).append(block)

    def samples(self) -> Samples:
        """All that has been drawn so far."""
        strips = [self._strips[k] for k in sorted(self._strips)]
        depths = [sum(block.y.shape[1] for block in strip) for strip in strips]

        def table(field: str) -> Tensor:
            rows = [torch.cat([getattr(block, field) for block in strip], 1) for strip in strips]
            gaps = [(0, 0) * (row.ndim - 2) + (0, max(depths) - row.shape[1]) for row in rows]
            return torch.cat(list(map(nn.functional.pad, rows, gaps)))

        x = torch.cat([strip[0].x for strip in strips])
        counts = torch.cat(
            [x.new_full((len(s[0].x),), m) for s, m in zip(strips, depths, strict=True)]
        )
        return Samples(x, table("y"), table("controls") if self._controls else None, counts)

    def scenarios(self, first: int, blocks: int) -> Iterator[Tensor]:
        """Fresh scenarios with no inner samples, a few blocks at a time to bound the memory."""
        seeds = [_random.derive(self._seed, "fresh", k) for k in range(first, first + blocks)]
        for start in range(0, blocks, 4):
            tasks = [
                (self._simulator, _FRESH_BLOCK, seed, self._device)
                for seed in seeds[start : start + 4]
            ]
            drawn = dict(run_tasks(draw_scenarios, tasks, self._executor, "drawing scenarios"))
            yield from (drawn[k] for k in range(len(tasks)))


def _widths(block: Samples) -> tuple[int, int]:
    return block.x.shape[1], 0 if block.controls is None else block.controls.shape[2]
