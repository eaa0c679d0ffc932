"""A user's simulator under the command: finding it, its processes, and its errors."""

from __future__ import annotations

import importlib
import inspect
import multiprocessing
import os
import sys
import threading
import traceback
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torchnest as tn
from torchnest.cli._data import Scenarios


def load_simulator(spec: str, outer: str | None, table: Scenarios | None) -> Any:
    found = _named(spec)
    if outer or table:
        return tn.simulators.from_function(found, _named(outer) if outer else table)
    if inspect.isfunction(found) and found.__code__.co_argcount - len(found.__defaults__ or ()) > 1:
        raise ValueError(f"{spec} takes a scenario and a seed, so add --outer or --scenarios")
    is_maker = isinstance(found, type) or (callable(found) and not hasattr(found, "outer"))
    return found() if is_maker else found


def _named(spec: str) -> Any:
    module, _, name = spec.rpartition(":")
    if not module or not name:
        raise ValueError(
            f"the simulator must be given as MODULE:NAME, such as mymodel:Simulator; got {spec!r}"
        )
    path = Path(module)
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    sys.path.insert(0, str(folder.resolve()))
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"cannot import {module} ({error}); install it, or run from its folder"
        ) from None
    if found is None:
        raise ValueError(f"the module {module} has no {name!r}; name a simulator that it defines")
    return found


def local_workers(count: int | None) -> AbstractContextManager[Executor | None]:
    if not count:
        return nullcontext()
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)


def _start_worker() -> None:
    threading.Thread(target=_end_with_the_command, daemon=True).start()
    import torch

    torch.set_num_threads(1)
    sys.stdout = sys.stderr


def _end_with_the_command() -> None:
    """Even one that was killed, and so could not stop its workers."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def warn_at_once() -> None:
    """Print a doubt about the simulator while there is still time to stop the run."""
    from torchnest._checks import SimulatorWarning

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        print("torchnest: warning:", message, file=sys.stderr)

    warnings.simplefilter("always", SimulatorWarning)
    warnings.showwarning = show


def located(error: Exception) -> Exception:
    """An error in the user's code as one line that says where; the package's own as they are."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(frame.filename).is_relative_to(Path(tn.__file__).parent)
    notes = getattr(error, "__notes__", [])
    if is_ours and not notes and isinstance(error, ValueError | TypeError | OSError):
        return error
    where = f"{frame.filename}, line {frame.lineno}"
    if is_ours or "concurrent" in frame.filename:
        where = getattr(error, "raised_at", "a worker")
    text = "; ".join([str(error), *(note for note in notes if "\n" not in note)])
    return ValueError(
        f"{type(error).__name__} in {where}: {text}; with --checkpoint, a repeat resumes"
    )
