"""Digests of a simulator's code and attributes, which show where it has changed.

A change that they show makes the replay draw more blocks, and is the only evidence there is if the
simulator cannot repeat itself from a seed. They miss closures and files, so the replay always runs.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

_METHODS = "outer", "inner", "inner_with_controls"
_DEPTH = 4  # Cost: how far into an attribute's own attributes a change is seen.


def fingerprint(simulator: Any) -> dict[str, str]:
    """A digest of its class, of its code and of each of its attributes."""
    methods = {name: getattr(simulator, name, None) for name in _METHODS}
    fields = {"class": type(simulator).__qualname__} | methods | _fields(simulator)
    return {name: digest(value) for name, value in fields.items()}


def digest(value: Any) -> str:
    with suppress(Exception):  # a user's object may raise anything, and a replay does not need this
        return hashlib.sha256(_bytes(value, _DEPTH)).hexdigest()
    return ""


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
