"""A folder of finished blocks, from which a run resumes or goes on to a larger budget.

A run resumes by making the same requests again, and reading the blocks that the folder has. The
requests of an earlier release cannot be made again, so its blocks are *inherited*: they are all
put in the table first, and the run goes on from there.

    settings.pt       the ``Settings`` and the ``History``
    block-NAME.pt     a ``Block``, under the name of its job
    round-NAME.pt     a decision of the plan, or the findings of the probe
"""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from torchnest._runtime import files
from torchnest.sampling import migration
from torchnest.sampling.blocks import Block, Job
from torchnest.sampling.fingerprint import fingerprint

_KIND = "torchnest checkpoint"
_VERSION = 5
_MUST_MATCH = "seed", "antithetic", "inner", "controls", "block", "device", "table", "gradients"


@dataclass(frozen=True)
class Settings:
    """All that decides which samples a run draws. An antithetic pair counts as one sample.

    Attributes:
        budget: The budget of the first call, which fixes m and the width of the recorded tables.
        inner: The inner samples of each scenario, or None if the plan chooses them.
        controls: Whether the simulator is asked for its own controls.
        block: The samples in a block, or None for the default cut.
        device: The kind of device on which the simulator runs.
        table: A digest of the simulator's fixed table of scenarios, or None.
        focus: Whether the plan may choose its scenarios.
        record: Whether the simulator's random numbers are recorded.
        for_workers: Whether the first call had an executor, for which the default cut is finer.
        gradients: Whether the blocks hold the slopes of their rows.
    """

    seed: int
    budget: int
    inner: int | None
    controls: bool
    block: int | None
    antithetic: bool
    device: str
    table: str | None
    focus: bool
    record: bool
    for_workers: bool = False
    gradients: bool = False


@dataclass
class History:
    """What earlier calls have done in a folder.

    Attributes:
        simulator: The ``fingerprint`` of the first call's simulator.
        stages: The total spending at which each stage ended. Every stage has rounds of its own, so
            a later call must go through the same ones.
        inherited: The names of the inherited blocks.
        inherited_rounds: The decision behind each inherited focused round, by its origin.
        seeds_used: Samples are seeded by their serial numbers. New ones are numbered from here, so
            that none gets the seed of an inherited sample.
    """

    simulator: dict[str, str]
    stages: list[int] = field(default_factory=list)
    inherited: list[str] = field(default_factory=list)
    inherited_rounds: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    seeds_used: int = 0


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for this run alone. The system frees the lock when the process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / "lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"the checkpoint {folder} is in use by another run, which holds its lock; wait for "
            "that one or stop it, or use another folder"
        ) from None
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EACCES):
            raise
        if os.access(folder, os.W_OK):  # a read-only folder needs no lock
            raise ValueError(
                f"the lock of the checkpoint {folder} cannot be taken ({error.strerror}), so "
                f"another user's run may be writing there; get the right to write "
                f"{folder / 'lock'}, or use another folder"
            ) from None
    try:
        yield
    finally:
        lock.release()


class Checkpoint:
    """A folder that is ``locked``. Call ``adopt`` before anything else.

    Args:
        folder: The folder.
        simulator: The simulator of this run.
        device: Where the tensors of a stored decision are put.

    Attributes:
        seed: The seed of the run that made the folder, or None for a new one.
        settings: The folder's settings. They are None if it has no block, and so binds no run.
        history: What earlier calls have done.
        changed: The methods and attributes in which this simulator differs from the first call's.
        unread: The stored blocks that the run has not yet used, by name.
        inherited: The jobs whose blocks come before all requests.
    """

    def __init__(self, folder: Path, simulator: Any, device: torch.device) -> None:
        self._folder = folder
        self._simulator = simulator
        self._device = device
        self._is_old = False
        self._at_start = fingerprint(simulator)
        self._has_written = False
        self.seed: int | None = None
        self.settings: Settings | None = None
        self.history = History(self._at_start)
        self.unread: dict[str, Block] = {}
        self.inherited: list[Job] = []
        has_blocks = any(folder.glob("block-*.pt"))
        if (folder / "settings.pt").exists():
            stored = files.read(folder / "settings.pt", _KIND, _VERSION)
            self.seed = stored["settings"]["seed"]
            if has_blocks:
                self._is_old = stored["version"] < _VERSION
                stored = migration.upgraded_settings(stored) if self._is_old else stored
                self.settings = Settings(**stored["settings"])
                self.history = History(**stored["history"])
        elif has_blocks:
            raise ValueError(
                f"the checkpoint {folder} has lost its settings.pt; use another folder"
            )
        known = self.history.simulator
        self.changed = [name for name, now in self._at_start.items() if known.get(name, now) != now]

    def adopt(self, wanted: Settings) -> Settings:
        """The settings that the run must use. Those of a new folder are the ``wanted`` ones."""
        if self.settings is None:
            for path in self._folder.glob("round-*.pt"):
                path.unlink()
            self.settings = wanted
            self._store()
        settings = self.settings

        def given(name: str, value: Any) -> str:
            """A setting as the user wrote it, who counts both samples of an antithetic pair."""
            is_of_pairs = settings.antithetic and name in ("budget", "inner")
            return f"{name}={2 * value if is_of_pairs and value else value!r}"

        for name in _MUST_MATCH:
            if (before := getattr(settings, name)) != (now := getattr(wanted, name)):
                raise self.refusal(f"{given(name, before)}, but this run has {given(name, now)}")
        self._read_blocks(settings)
        stages = self.history.stages
        most = max([sum(job.size for job in self.inherited), *stages])
        if wanted.budget < most and wanted.budget not in stages:
            now = given("budget", wanted.budget)
            raise self.refusal(f"{given('budget', most)}, and can grow, but this run has {now}")
        if self._is_old:
            self.settings = replace(settings, focus=wanted.focus, for_workers=wanted.for_workers)
        return self.settings

    def begin(self, stage: int) -> None:
        """Note that the run is about to spend up to ``stage`` samples in all."""
        if stage not in self.history.stages:
            self.history.stages.append(stage)
            self._store()

    def write(self, block: Block) -> None:
        content = vars(block) | {"job": vars(block.job), "error": None}
        self._write(f"block-{block.job.name}", {"block": content})
        if not self._has_written:
            # An attribute that moves as blocks are drawn, such as a counter, is not a setting.
            now, known = fingerprint(self._simulator), self.history.simulator
            steady = (name for name in known if now.get(name) == self._at_start.get(name))
            self.history.simulator = {name: known[name] for name in steady}
            self._has_written = True
            self._store()

    def remember(self, name: str, decide: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The decision that is stored under this name, which ``decide`` makes the first time."""
        if stored := _read(self._folder / f"{self._round(name)}.pt"):
            return self._on_device(stored["decision"])
        decision = decide()
        self._write(self._round(name), {"decision": decision})
        return decision

    def inherited_rounds(self) -> dict[int, dict[str, Tensor]]:
        return {k: self._on_device(each) for k, each in self.history.inherited_rounds.items()}

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._folder} was made with {reason}; repeat the original call, or "
            "use another folder"
        )

    def _read_blocks(self, settings: Settings) -> None:
        stored = {path.stem: _read(path) for path in self._folder.glob("block-*.pt")}
        old = {name: each for name, each in stored.items() if each and each["version"] < _VERSION}
        blocks = migration.upgraded_blocks(old, settings.seed, settings.table is not None)
        for content in (each["block"] for each in stored.values() if each and "block" in each):
            blocks.append(Block(**content | {"job": Job(**content["job"])}))
        blocks.sort(key=lambda block: (block.job.batch, block.job.depth, block.job.name))
        self.unread = {block.job.name: block for block in blocks}
        # If an inherited block is lost, the requests that followed it would not be made again.
        if self._is_old or not self.unread.keys() >= set(self.history.inherited):
            self._inherit([block.job for block in blocks], settings.budget)
        self.inherited = [self.unread[name].job for name in self.history.inherited]

    def _inherit(self, jobs: list[Job], budget: int) -> None:
        """Take over the blocks of these jobs. The folder changes only once the run adds to it."""
        history = self.history
        for origin in {job.origin for job in jobs} - {0, *history.inherited_rounds}:
            pattern = self._round(f"{origin}+*.pt")
            if not (stored := next(filter(None, map(_read, self._folder.glob(pattern))), None)):
                raise ValueError(
                    f"the checkpoint {self._folder} has lost its {pattern}, which weights the "
                    f"blocks block-*-{origin}.pt; restore it, or delete them"
                )
            history.inherited_rounds[origin] = stored["decision"]
        # If runs of two methods shared the folder, it may have two blocks from the same seed.
        kept: dict[tuple[int, int], Job] = {}
        for job in jobs:
            if job.n == kept.get((job.batch, 0), job).n:
                kept.setdefault((job.batch, job.depth), job)
        history.inherited = [job.name for job in kept.values()]
        history.seeds_used += max([budget, *history.stages])
        history.stages = []

    def _round(self, name: str) -> str:
        """The file name of a decision. The prefix keeps it apart from the inherited decisions."""
        return f"round-{used}_{name}" if (used := self.history.seeds_used) else f"round-{name}"

    def _on_device(self, decision: dict[str, Any]) -> dict[str, Any]:
        return {k: v.to(self._device) if isinstance(v, Tensor) else v for k, v in decision.items()}

    def _store(self) -> None:
        self._write("settings", {"settings": vars(self.settings), "history": vars(self.history)})

    def _write(self, name: str, content: dict[str, Any]) -> None:
        files.write(self._folder / f"{name}.pt", _KIND, _VERSION, content)


def _read(path: Path) -> dict[str, Any] | None:
    """The content of a file, or None if it is missing or damaged, and so must be made again."""
    try:
        return files.read(path, _KIND, _VERSION)
    except (FileNotFoundError, files.DamagedFileError):
        return None
