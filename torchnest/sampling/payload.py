"""How a task, and the large argument that all tasks share, travel to another process.

Nothing here is pickled unless the executor pickles it. A thread pool therefore works on the
caller's own simulator, which then need not be picklable at all.
"""

from __future__ import annotations

import io
import pickle
import random
import secrets
import sys
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch

_INLINE_BYTES = 2**18  # Cost: a process pool reads a larger payload from a file.
_GLOBAL_GENERATORS = random.seed.__self__, np.random.normal.__self__, torch.default_generator  # type: ignore[attr-defined]
_OPENED = threading.local()  # in each thread of a worker, the last payload that it unpickled


class ByValue:
    """Holds a value that is to be copied to another process, by cloudpickle.

    Left to itself, a process pool would move every tensor into memory that its workers share.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.value)

    def __setstate__(self, state: bytes) -> None:
        self.value = pickle.loads(state)


class Payload:
    """The argument that all tasks share. It is pickled once, and unpickled once by each worker.

    Args:
        value: The argument.
        executor: The executor that will run the tasks.
        client: The Dask client behind that executor, or None.

    Attributes:
        cleanup: Closing it removes the pickle from the disk or from the Dask cluster.
    """

    def __init__(self, value: Any, executor: Any, client: Any) -> None:
        self.cleanup = ExitStack()
        self._value = value
        self._name = f"torchnest-{secrets.token_hex(8)}"
        self._is_for_a_pool = isinstance(executor, ProcessPoolExecutor)
        self._client = client

    def open(self) -> Any:
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return _Received, (self._name, self.source)

    @cached_property
    def source(self) -> bytes | Path | None:
        """The pickle itself, the file that holds it, or None if every Dask worker holds it."""
        # A process pool imports a script again, with any globals that its initializer sets, so the
        # script's code goes by name. A notebook cannot be imported, so its code goes by value.
        is_script = hasattr(sys.modules["__main__"], "__file__")
        data = _pickled(self._value, by_name=self._is_for_a_pool and is_script)
        if self._client:
            from distributed import WorkerPlugin

            # Dask gives a plugin to every worker, including any that joins or restarts later.
            plugin: Any = WorkerPlugin()
            plugin.data = data
            self._client.register_plugin(plugin, name=self._name)
            self.cleanup.callback(self._unregister)
            return None
        if self._is_for_a_pool and len(data) > _INLINE_BYTES:
            path = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()), self._name)
            path.write_bytes(data)
            return path
        return data

    def _unregister(self) -> None:
        with suppress(Exception):  # a cluster that has gone must not cost a finished run its result
            self._client.unregister_worker_plugin(self._name)


class _Received:
    """What a ``Payload`` becomes in a worker."""

    def __init__(self, name: str, source: bytes | Path | None) -> None:
        self._name = name
        self._source = source

    def open(self) -> Any:
        source = self._source
        if source is None:
            from distributed import get_worker

            source = get_worker().plugins[self._name].data  # type: ignore[attr-defined]
        if getattr(_OPENED, "name", None) != self._name:
            _OPENED.value = pickle.loads(
                source.read_bytes() if isinstance(source, Path) else source
            )
            _OPENED.name = self._name
        return _OPENED.value


def _pickled(value: Any, by_name: bool) -> bytes:
    """Pickle the code of the main script ``by_name`` or by value; the other way, if that fails."""
    for pickler in (_NamePickler, _ValuePickler) if by_name else (_ValuePickler, _NamePickler):
        try:
            pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
            return file.getvalue()
        except Exception as error:
            cause = error
    raise TypeError(
        f"the work cannot be sent to other processes ({cause}); make any such object inside the "
        "function that uses it, or use a ThreadPoolExecutor"
    ) from cause


def _global_generator(k: int) -> Any:
    return _GLOBAL_GENERATORS[k]


def _reduce_global(thing: Any) -> Any:
    """Send a global generator as a reference to the worker's own, which is seeded for each block.

    The distributions of ``scipy.stats`` hold NumPy's, and copies of it would repeat their draws.
    """
    matches = (k for k, generator in enumerate(_GLOBAL_GENERATORS) if thing is generator)
    return next(((_global_generator, (k,)) for k in matches), None)


class _NamePickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return _reduce_global(thing) or NotImplemented


class _ValuePickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return _reduce_global(thing) or super().reducer_override(thing)
