"""A folder of finished blocks, from which a run resumes, or goes on to a larger budget."""

from __future__ import annotations

import errno
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from torchnest import _files
from torchnest.sampling.blocks import Block, with_gaps
from torchnest.sampling.fingerprint import fingerprint

_KIND = "torchnest checkpoint"
_VERSION = 4
_EARLIER_FOCUS_ROWS = 400  # the fewest scenarios of a run that focused, before version 4
_BLOCK_NAME = re.compile(r"(?P<strip>\d+)-(?P<depth>\d+)-\d+x(?P<m>\d+)")
_REMEDY = "repeat the original call, or use another folder"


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
        if error.errno not in (errno.EROFS, errno.EACCES):  # else it is read, and never written
            raise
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
    """

    def __init__(self, folder: Path, simulator: Any, device: torch.device) -> None:
        self._folder = folder
        self._simulator = simulator
        self._device = device
        self._path = folder / "settings.pt"
        self._unread = {path.stem.removeprefix("block-") for path in folder.glob("block-*.pt")}
        self._at_start: dict[str, str] | None = fingerprint(simulator)
        self._known = self._at_start
        self.settings: dict[str, Any] | None = None
        self.seed: int | None = None
        if self._path.exists():
            stored = _files.read(self._path, _KIND, _VERSION)
            self.seed = stored["settings"]["seed"]
            if self._unread:
                self.settings = _upgraded(stored["settings"])
                self._known = stored["simulator"]
        elif self._unread:
            raise ValueError(
                f"the checkpoint {folder} has lost its settings.pt; use another folder"
            )
        self.changed = [k for k, known in self._known.items() if known != self._at_start.get(k)]

    def adopt(self, settings: dict[str, Any], same: tuple[str, ...]) -> dict[str, Any]:
        """The folder's settings, or else these. It is an error if any of ``same`` differ."""
        if self.settings is None:
            for path in self._folder.glob("round-*.pt"):
                path.unlink()
            self.settings = settings | {"looks": []}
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
        budget = settings["budget"]
        if budget < (most := max(before["looks"], default=0)) and budget not in before["looks"]:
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

    def read(self, name: str) -> Block | None:
        self._unread.discard(name)
        try:
            stored = _files.read(self._folder / f"block-{name}.pt", _KIND, _VERSION)
        except (FileNotFoundError, _files.DamagedFileError):
            return None
        stored = {"parts": None, "shocks": {}, "failure": "", "is_sole": False} | stored  # if older
        samples = with_gaps(stored["x"], stored["y"], stored["controls"], stored["parts"])
        return Block(samples, stored["shocks"], stored["failure"], stored["is_sole"])

    def write(self, name: str, block: Block) -> None:
        samples = block.samples
        content = {
            "x": samples.x,
            "y": samples.y,
            "controls": samples.controls,
            "parts": samples.parts,
            "shocks": block.shocks,
            "failure": block.failure,
            "is_sole": block.is_sole,
        }
        _files.write(self._folder / f"block-{name}.pt", _KIND, _VERSION, content)
        if (at_start := self._at_start) is not None:
            # An attribute that moves with a block, such as a count of calls, is not a setting.
            now = fingerprint(self._simulator)
            self._known = {k: v for k, v in self._known.items() if now.get(k) == at_start.get(k)}
            self._at_start = None
            self._store()

    def remember(self, name: str, decide: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """A decision as it was first made."""
        path = self._folder / f"round-{name}.pt"
        try:
            stored = _files.read(path, _KIND, _VERSION)["decision"]
        except (FileNotFoundError, _files.DamagedFileError):
            decision = decide()
            _files.write(path, _KIND, _VERSION, {"decision": decision})
            return decision
        return {name: tensor.to(self._device) for name, tensor in stored.items()}

    def next_inner(self) -> int | None:
        """The m that a pilot chose, from the next block that has not been read, if there is one."""
        assert self.settings is not None
        if self.settings["focus"]:
            return None  # each round has an m of its own
        names = filter(None, map(_BLOCK_NAME.fullmatch, self._unread))
        places = sorted(tuple(map(int, name.groups())) for name in names)
        if not places:
            return None
        _, depth, m = places[0]
        return depth + m

    def other_simulator(self) -> ValueError:
        where = f"differs in {', '.join(self.changed)}" if self.changed else "gives other samples"
        return self._refusal(f"another simulator, which {where}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"the checkpoint {self._folder} was made with {reason}; {_REMEDY}")

    def _store(self) -> None:
        content = {"settings": self.settings, "simulator": self._known}
        _files.write(self._path, _KIND, _VERSION, content)


def _upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of any version as this one's. The earlier ones always name their ``block``."""
    looks = [] if settings.get("tolerance") else [settings["budget"]]
    lacking = {"antithetic": False, "focus": False, "record": False, "table": None, "looks": looks}
    return lacking | {"focus_rows": _EARLIER_FOCUS_ROWS} | settings
