"""A folder of finished blocks, from which a run resumes."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnest import _files, _random
from torchnest.samples import as_samples
from torchnest.sampling.blocks import Block

_KIND = "torchnest checkpoint"
_VERSION = 2
_METHODS = "outer", "inner", "inner_with_controls"
_LATER_SETTINGS = "antithetic", "tolerance", "focus", "record"  # version 1 may lack them
_BLOCK_NAME = re.compile(r"\d+-(?P<depth>\d+)-\d+x(?P<m>\d+)")
_REMEDY = "repeat the original call, or use another folder"
_DIGEST_DEPTH = 4  # how far into an attribute's own attributes a change is seen
_ROUNDING = 1e-9  # the share by which a block that is drawn again may differ


class Checkpoint:
    """``settings.pt`` says what run this is, and each other file holds a block or a decision.

    Attributes:
        seed: That of the run. Without one, it takes the folder's.
        is_focused: Whether the run that made the folder was to ``focus`` its scenarios,
        is_recorded: and to ``record`` its shocks.
    """

    def __init__(
        self,
        folder: _files.StrPath,
        simulator: Any,
        seed: int | None,
        device: torch.device,
        settings: dict[str, Any],
        *,
        focus: bool,
        record: bool,
    ) -> None:
        self._folder = Path(folder)
        self._simulator = simulator
        self._device = device
        self._folder.mkdir(parents=True, exist_ok=True)
        self._path = self._folder / "settings.pt"
        self._attributes = _attributes(simulator)
        settings = {**settings, "device": device.type}
        if not self._path.exists():
            if any(self._folder.glob("block-*.pt")):
                raise ValueError(
                    f"the checkpoint {folder} has lost its settings.pt; use another folder"
                )
            self._store(
                {
                    "settings": settings
                    | {"seed": _random.resolve(seed), "focus": focus, "record": record},
                    "simulator": self._attributes,
                }
            )
        self._stored = _files.read(self._path, _KIND, _VERSION)
        before = dict.fromkeys(_LATER_SETTINGS, False) | self._stored["settings"]
        self.is_focused: bool = before["focus"]
        self.is_recorded: bool = before["record"]
        self._unread = {
            path.stem.removeprefix("block-") for path in self._folder.glob("block-*.pt")
        }
        self.seed: int = before["seed"] if seed is None else seed
        for name, value in (settings | {"seed": self.seed}).items():
            if before[name] != value:
                raise ValueError(
                    f"the checkpoint {folder} was made with {name}={before[name]!r}, but this run "
                    f"has {name}={value!r}; {_REMEDY}"
                )
        known = self._stored["simulator"]
        self._changed = [name for name in known if known[name] != self._attributes.get(name)]
        if self._changed and not any(self._folder.glob("block-*.pt")):
            self._stored["simulator"] = self._attributes
            self._changed = []
            self._store(self._stored)

    def read(self, name: str, replay: Callable[[], Block]) -> Block | None:
        """A stored block. If the simulator looks different, it must first draw that block again."""
        self._unread.discard(name)
        try:
            stored = _files.read(self._folder / f"block-{name}.pt", _KIND, _VERSION)
        except (FileNotFoundError, _files.DamagedFileError):
            if self._changed:  # nothing to compare with, and new blocks must not be mixed in
                raise self._other_simulator() from None
            return None
        block = as_samples(stored["x"], stored["y"], stored["controls"], device=self._device)
        if self._changed:
            again = replay().samples
            pairs = (again.x, block.x), (again.y, block.y)
            if not all(a.shape == b.shape and a.allclose(b, _ROUNDING, 0) for a, b in pairs):
                raise self._other_simulator()
            self._changed = []
        return Block(block, self._on_device(stored.get("shocks", {})))

    def remember(self, name: str, decide: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """A decision as it was first made."""
        path = self._folder / f"round-{name}.pt"
        try:
            return self._on_device(_files.read(path, _KIND, _VERSION)["decision"])
        except (FileNotFoundError, _files.DamagedFileError):
            decision = decide()
        _files.write(path, _KIND, _VERSION, {"decision": decision})
        return decision

    def next_inner(self) -> int | None:
        """The m that a pilot chose, from the blocks that have not been read, if there are any."""
        if self.is_focused or self._stored["settings"].get("tolerance"):
            return None  # its rounds and looks each have an m of their own
        names = filter(None, map(_BLOCK_NAME.match, self._unread))
        return min((int(name["depth"]) + int(name["m"]) for name in names), default=None)

    def write(self, name: str, block: Block) -> None:
        samples, shocks = block
        content = {"x": samples.x, "y": samples.y, "controls": samples.controls, "shocks": shocks}
        _files.write(self._folder / f"block-{name}.pt", _KIND, _VERSION, content)
        # An attribute that moves during a run, such as a count of calls, is not a setting.
        now = _attributes(self._simulator)
        known = self._stored["simulator"]
        if moved := [name for name in known if now.get(name) != self._attributes.get(name)]:
            self._stored["simulator"] = {k: v for k, v in known.items() if k not in moved}
            self._store(self._stored)

    def _on_device(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: tensor.to(self._device) for name, tensor in tensors.items()}

    def _store(self, content: dict[str, Any]) -> None:
        _files.write(self._path, _KIND, _VERSION, content)

    def _other_simulator(self) -> ValueError:
        return ValueError(
            f"the checkpoint {self._folder} was made with another simulator, which differs in "
            f"{', '.join(self._changed)}; {_REMEDY}"
        )


def _attributes(simulator: Any) -> dict[str, str]:
    """A digest of the simulator's class, of its code and of each of its attributes."""
    methods = {name: getattr(simulator, name, None) for name in _METHODS}
    fields = {"class": type(simulator).__qualname__} | methods | _fields(simulator)
    return {
        k: hashlib.sha256(_bytes(value, _DIGEST_DEPTH)).hexdigest() for k, value in fields.items()
    }


def _fields(thing: Any) -> dict[str, Any]:
    fields = dict(getattr(thing, "__dict__", {}))
    fields |= {name: getattr(thing, name, None) for name in getattr(thing, "__slots__", ())}
    if isinstance(thing, nn.Module):
        own = {name: value for name, value in fields.items() if name not in vars(nn.Module())}
        return own | thing.state_dict()
    return fields


def _bytes(value: Any, depth: int) -> bytes:
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.tobytes()
    if value is None or isinstance(value, int | float | str | Path):
        return repr(value).encode()
    if depth == 0:
        return b""
    if code := getattr(value, "__code__", None):
        return code.co_code + _bytes((code.co_names, code.co_consts), depth)
    if isinstance(name := getattr(value, "__name__", None), str):
        return name.encode()
    if hasattr(value, "to_numpy"):
        return _bytes(value.to_numpy(), depth)
    if not isinstance(value, list | tuple):
        value = list((value if isinstance(value, dict) else _fields(value)).items())
    return b",".join(_bytes(item, depth - 1) for item in value)
