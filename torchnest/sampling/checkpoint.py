"""A folder of finished blocks, from which a run resumes, or goes on to a larger budget.

A run resumes by making the same requests again. Those of an earlier version cannot be made again,
so all the blocks of its folder are inherited: they come first, and the run goes on from them.
"""

from __future__ import annotations

import errno
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from torchnest._runtime import files
from torchnest.sampling.blocks import Block, Job, with_gaps
from torchnest.sampling.fingerprint import fingerprint

_KIND = "torchnest checkpoint"
_VERSION = 5
_BLOCK_NAME = re.compile(r"block-(\d+)-(\d+)-(\d+)x(\d+)(?:-(\d+))?\.pt")
_REMEDY = "repeat the original call, or use another folder"
_UNKNOWN_FIRST = -(2**30)  # Derived: far from a run's own seeds, and from the probe's.
_LACKING: dict[str, Any] = {  # what the settings of an earlier version do not say
    "antithetic": False,
    "record": False,
    "table": None,
    "looks": [],
    "inherited": [],  # the names of those blocks
    "inherited_rounds": {},
    "seeds_used": 0,  # a number beyond those of all the seeds that a function had in them
}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The folder for this run alone. The system frees the lock when its process ends."""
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
        if os.access(folder, os.W_OK):  # else it is read, and never written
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
    """``settings.pt`` says what run this is, and each other file holds a block or a decision.

    Args:
        folder: It is ``locked``.
        simulator: That of this run.
        device: Where the tensors that are read go.

    Attributes:
        settings: Those of the folder, or None if it has no block, and so binds this run to nothing.
        seed: That of the run that made it, if any.
        changed: The simulator's attributes that differ from those of that run.
        inherited: The jobs whose blocks come before all requests.
    """

    def __init__(self, folder: Path, simulator: Any, device: torch.device) -> None:
        self._folder = folder
        self._simulator = simulator
        self._device = device
        self._path = folder / "settings.pt"
        self._jobs = _jobs_of(folder)
        self._unread: dict[str, tuple[Job, Block]] = {}
        self._is_old = False
        self.inherited: list[Job] = []
        self._at_start: dict[str, str] | None = fingerprint(simulator)
        self._known = self._at_start
        self.settings: dict[str, Any] | None = None
        self.seed: int | None = None
        if self._path.exists():
            stored = files.read(self._path, _KIND, _VERSION)
            self.seed = stored["settings"]["seed"]
            if self._jobs:
                self._is_old = stored["version"] < _VERSION
                self.settings = _LACKING | stored["settings"]
                self._known = stored["simulator"]
        elif self._jobs:
            raise ValueError(
                f"the checkpoint {folder} has lost its settings.pt; use another folder"
            )
        self.changed = [k for k, known in self._known.items() if known != self._at_start.get(k)]

    def adopt(self, settings: dict[str, Any], same: tuple[str, ...]) -> dict[str, Any]:
        """The folder's settings, or else these. It is an error if any of ``same`` differ."""
        if self.settings is None:
            for path in self._folder.glob("round-*.pt"):
                path.unlink()
            self.settings = _LACKING | settings
            self._store()
        before = self.settings

        def given(name: str, value: Any) -> str:
            """As the user wrote it, who counts both samples of an antithetic pair."""
            is_of_pairs = before["antithetic"] and name in ("budget", "inner")
            return f"{name}={2 * value if is_of_pairs and value else value!r}"

        for name in same:
            if before[name] != settings[name]:
                raise self._refusal(
                    f"{given(name, before[name])}, but this run has {given(name, settings[name])}"
                )
        if self._is_old:
            before["focus"] = settings["focus"]
        self._read_blocks()
        budget = settings["budget"]
        most = max([sum(job.n * job.m for job in self.inherited), *before["looks"]])
        if budget < most and budget not in before["looks"]:
            raise self._refusal(
                f"{given('budget', most)}, and can grow, but this run has {given('budget', budget)}"
            )
        return before

    def begin(self, budget: int) -> None:
        """Note a look, since each has rounds of its own that any later call must repeat."""
        assert self.settings is not None
        if budget not in self.settings["looks"]:
            self.settings["looks"] = [*self.settings["looks"], budget]
            self._store()

    def replayable(self, one_by_one: bool) -> list[tuple[Job, Block]]:
        """The stored blocks, with the jobs that would draw them again."""
        return [each for each in self._unread.values() if each[0].first >= 0 or not one_by_one]

    def read(self, name: str) -> Block | None:
        return self._unread.pop(name, (None, None))[1]

    def write(self, job: Job, block: Block) -> None:
        samples = block.samples
        content = {
            "x": samples.x,
            "y": samples.y,
            "controls": samples.controls,
            "parts": samples.parts,
            "shocks": block.shocks,
            "failure": block.failure,
            "is_sole": block.is_sole,
            "dtypes": block.dtypes,
            "first": job.first,
            "has_one_generator": job.has_one_generator,
        }
        files.write(self._folder / f"block-{job.name}.pt", _KIND, _VERSION, content)
        if (at_start := self._at_start) is not None:
            # An attribute that moves with a block, such as a count of calls, is not a setting.
            now = fingerprint(self._simulator)
            self._known = {k: v for k, v in self._known.items() if now.get(k) == at_start.get(k)}
            self._at_start = None
            self._store()

    def remember(self, name: str, decide: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A decision as it was first made."""
        assert self.settings is not None
        # Those that led to inherited blocks may have had the same names.
        prefix = f"{used}_" if (used := self.settings["seeds_used"]) else ""
        path = self._folder / f"round-{prefix}{name}.pt"
        if (stored := _read(path)) is None:
            decision = decide()
            files.write(path, _KIND, _VERSION, {"decision": decision})
            return decision
        return self._on_device(stored["decision"])

    def inherited_rounds(self) -> dict[int, dict[str, Tensor]]:
        assert self.settings is not None
        return {k: self._on_device(each) for k, each in self.settings["inherited_rounds"].items()}

    def other_simulator(self) -> ValueError:
        where = f"differs in {', '.join(self.changed)}" if self.changed else "gives other samples"
        return self._refusal(f"another simulator, which {where}")

    def _read_blocks(self) -> None:
        assert self.settings is not None
        for job in self._jobs:
            if stored := _read(self._folder / f"block-{job.name}.pt"):
                self._unread[job.name] = _opened(job, stored, self.settings["table"] is not None)
        # With one of them lost, the requests that followed would not be made again either.
        if self._is_old or not self._unread.keys() >= set(self.settings["inherited"]):
            self._inherit()
        self.inherited = [self._unread[name][0] for name in self.settings["inherited"]]

    def _inherit(self) -> None:
        """Take over every block. The folder changes only once the run adds to it."""
        settings = self.settings
        assert settings is not None
        rounds = dict(settings["inherited_rounds"])
        prefix = f"{used}_" if (used := settings["seeds_used"]) else ""
        for origin in {job.origin for job, _ in self._unread.values()} - {0, *rounds}:
            decisions = map(_read, self._folder.glob(f"round-{prefix}{origin}+*.pt"))
            if (stored := next(filter(None, decisions), None)) is None:
                raise ValueError(
                    f"the checkpoint {self._folder} has lost its round-{prefix}{origin}+*.pt, "
                    f"which weights the blocks block-*-{origin}.pt; restore it, or delete them"
                )
            rounds[origin] = stored["decision"]
        settings["seeds_used"] += max([settings["budget"], *settings["looks"]])
        # Runs of two methods may have shared the folder. A place's blocks have the same draws.
        places: dict[tuple[int, int], Job] = {}
        for job, _ in self._unread.values():
            if job.n == places.get((job.strip, 0), job).n:
                places.setdefault((job.strip, job.depth), job)
        names = [job.name for job in places.values()]
        settings.update(inherited=names, inherited_rounds=rounds, looks=[])

    def _on_device(self, decision: dict[str, Any]) -> dict[str, Any]:
        return {k: v.to(self._device) if isinstance(v, Tensor) else v for k, v in decision.items()}

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"the checkpoint {self._folder} was made with {reason}; {_REMEDY}")

    def _store(self) -> None:
        content = {"settings": self.settings, "simulator": self._known}
        files.write(self._path, _KIND, _VERSION, content)


def _read(path: Path) -> dict[str, Any] | None:
    try:
        return files.read(path, _KIND, _VERSION)
    except (FileNotFoundError, files.DamagedFileError):
        return None


def _jobs_of(folder: Path) -> list[Job]:
    """Those that the files' names tell, in the order in which an earlier version drew them.

    It stored no ``first``, which is the count of the samples before. After a missing block that is
    unknown, and a negative one stands in, whose seeds no other job has.
    """
    jobs = []
    for name in filter(None, (_BLOCK_NAME.fullmatch(path.name) for path in folder.iterdir())):
        strip, depth, n, m, origin = map(int, name.groups("0"))
        jobs.append(Job(strip, depth, n, m, origin))
    jobs.sort(key=lambda job: (job.depth, job.strip))
    # A pilot's strips all grew before any other began, with another m.
    starts = [job for job in jobs if not job.depth]
    pilot_end = next((job.strip for job in starts if job.m != starts[0].m or job.origin), math.inf)
    jobs.sort(key=lambda job: job.strip >= pilot_end)
    places = {(job.strip, job.depth) for job in jobs}
    first = 0
    for k, job in enumerate(jobs):
        if first >= 0 and job.strip and (job.strip - 1, job.depth) not in places:
            first = _UNKNOWN_FIRST
        jobs[k] = replace(job, first=first)
        first += job.n * job.m
    return jobs


def _opened(job: Job, stored: dict[str, Any], has_table: bool) -> tuple[Job, Block]:
    """A file's block, and the job that drew it."""
    x = stored["x"]
    narrow = (torch.float32,) if x.float().double().equal(x) else ()
    lacking: dict[str, Any] = {"parts": None, "shocks": {}, "failure": "", "is_sole": False}
    old: dict[str, Any] = {
        "dtypes": (torch.float64, *narrow),
        "first": job.first,
        "has_one_generator": True,
    }
    stored = lacking | old | stored
    samples = with_gaps(x, stored["y"], stored["controls"], stored["parts"])
    block = Block(samples, stored["shocks"], stored["failure"], stored["is_sole"], stored["dtypes"])
    rows = x if job.depth or job.origin or has_table else job.n
    return replace(job, rows=rows, **{name: stored[name] for name in old}), block
