"""How a task, and the argument that all tasks share, get to another process and back."""

from __future__ import annotations

import io
import os
import pickle
import random
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch

# A shared argument's name, and its pickle: as such, in a file, or None if a Dask worker holds it.
Parcel = tuple[str, bytes | Path | None]

_GLOBAL_GENERATORS = random.seed.__self__, np.random.normal.__self__, torch.default_generator  # type: ignore[attr-defined]
_IMPORTED_IN = os.getpid()
_HELD: dict[str, bytes] = {}  # on a Dask worker, the pickles of the runs that it serves
_OPENED = threading.local()  # in a worker's thread, the last argument that it unpickled


def process_token() -> str:
    """Tells this process from every other, on any machine."""
    return _token(os.getpid())


@cache
def _token(pid: int) -> str:
    return secrets.token_hex(8)


class Call:
    """``function(shared, *task)``. Only if an executor pickles it is the ``parcel`` made."""

    def __init__(
        self,
        function: Callable[..., Any],
        shared: Any,
        task: tuple[Any, ...],
        parcel: Callable[[], Parcel],
    ) -> None:
        self._function = function
        self._shared = shared
        self._task = task
        self._parcel = parcel

    def make(self) -> tuple[Any]:
        return (self._function(self._shared, *self._task),)

    def __reduce__(self) -> tuple[Any, ...]:
        # As bytes, since a process pool would move every tensor to memory that its workers share.
        return _Sent, (self._parcel(), pickle.dumps((self._function, self._task)))


class _Sent:
    def __init__(self, parcel: Parcel, work: bytes) -> None:
        self._parcel = parcel
        self._work = work

    def make(self) -> bytes:
        if os.getpid() != _IMPORTED_IN:  # a forked worker would hang on its parent's OpenMP threads
            torch.set_num_threads(1)
        name, source = self._parcel
        data = _HELD[name] if source is None else source  # gone once the run has been stopped
        if getattr(_OPENED, "name", None) != name:
            _OPENED.shared = pickle.loads(data.read_bytes() if isinstance(data, Path) else data)
            _OPENED.name = name
        function, task = pickle.loads(self._work)
        return cloudpickle.dumps((function(_OPENED.shared, *task),))


def make(call: Call | _Sent) -> tuple[Any] | bytes:
    """What an executor runs."""
    return call.make()


def result_of(made: tuple[Any] | bytes) -> Any:
    return (pickle.loads(made) if isinstance(made, bytes) else made)[0]


def pickled(shared: Any, by_name: bool) -> bytes:
    """Code of the main script goes ``by_name`` where it can, or else whole."""
    first, second = (_ByName, _Whole) if by_name else (_Whole, _ByName)
    with suppress(Exception):
        return _dumped(first, shared)
    try:
        return _dumped(second, shared)
    except Exception as error:
        raise TypeError(
            f"the work cannot be sent to other processes ({error}); make any such object inside "
            "the function that uses it, or use a ThreadPoolExecutor"
        ) from error


def _dumped(pickler: type[pickle.Pickler], shared: Any) -> bytes:
    file = io.BytesIO()
    pickler(file, pickle.HIGHEST_PROTOCOL).dump(shared)
    return file.getvalue()


def _global_generator(k: int) -> Any:
    return _GLOBAL_GENERATORS[k]


def _as_global(thing: Any) -> Any:
    """A global generator, which scipy.stats holds too, stands for the worker's own, not a copy."""
    found = [k for k, generator in enumerate(_GLOBAL_GENERATORS) if thing is generator]
    return (_global_generator, (*found,)) if found else None


class _ByName(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return _as_global(thing) or NotImplemented


class _Whole(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return _as_global(thing) or super().reducer_override(thing)


def dask_plugin(name: str, data: bytes) -> Any:
    """It gives a pickle to each Dask worker, and to any that joins or restarts later."""
    from distributed import WorkerPlugin

    class Holder(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            _hold(name, data)

        def teardown(self, worker: Any) -> None:
            _hold(name, None)

    return Holder()


def _hold(name: str, data: bytes | None) -> None:
    if data is None:
        _HELD.pop(name, None)
    else:
        _HELD[name] = data
