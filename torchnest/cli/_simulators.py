"""Import a user's simulator, start its worker processes, and put its errors in one line."""

from __future__ import annotations

import importlib
import inspect
import multiprocessing
import os
import sys
import threading
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import torchnest as tn


def load_simulator(spec: str, outer: str | None, has_table: bool) -> Any:
    """Import what ``MODULE:NAME`` names, and make a simulator of it."""
    target = imported(spec)
    if not outer and (hasattr(target, "inner") or not callable(target)):
        return target() if isinstance(target, type) else target
    if outer or (has_table and _needs_arguments(target)):
        return tn.simulators.from_function(target, imported(outer) if outer else None)
    if (
        inspect.isfunction(target)
        and target.__code__.co_argcount - len(target.__defaults__ or ()) > 1
    ):
        raise ValueError(f"{spec} takes a scenario and a seed, so add --outer or --scenarios")
    return target()


def _needs_arguments(function: Any) -> bool:
    """Whether it is a function of a scenario and a seed, and not one that makes a simulator."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # compiled code may have no signature to read
        return True
    return any(p.default is p.empty and p.kind is not p.VAR_KEYWORD for p in parameters)


def imported(spec: str) -> Any:
    """What ``MODULE:NAME`` names. The module may be the path of a file."""
    module, _, name = spec.rpartition(":")
    if not module or not name:
        raise ValueError(
            f"the simulator must be given as MODULE:NAME, such as mymodel:Simulator; got {spec!r}"
        )
    path = Path(module)
    folder, module = (path.parent, path.stem) if path.suffix == ".py" else (Path(), module)
    sys.path.insert(0, str(folder.resolve()))
    try:
        target = getattr(importlib.import_module(module), name, None)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"cannot import {module} ({error}); install it, or run from its folder"
        ) from None
    if target is None:
        raise ValueError(f"the module {module} has no {name!r}; name a simulator that it defines")
    return target


@contextmanager
def simulating(options: Namespace, ignored: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The context of a user's simulator. It yields the keywords that run and minimize share."""
    # These import torch, which a worker must not wait for before it watches its parent.
    from torchnest._checks import SimulatorWarning
    from torchnest.cli._outputs import print_warning

    # A warning about the simulator is printed while there is still time to stop the run.
    warnings.simplefilter("always", SimulatorWarning)
    warnings.showwarning = print_warning  # type: ignore[assignment]
    names = "budget", "inner", "confidence", "checkpoint", "block", "antithetic", "on_failure"
    # A simulator's own printing must not end up in the JSON.
    with _local_workers(options.workers) as executor, redirect_stdout(sys.stderr):
        try:
            yield {name: getattr(options, name) for name in names} | {"executor": executor}
        except Exception as error:
            raise _located(error, ignored) from None


def _local_workers(count: int | None) -> AbstractContextManager[Executor | None]:
    if not count:
        return nullcontext()
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)


def _start_worker() -> None:
    threading.Thread(target=_end_with_the_command, daemon=True).start()
    import torch

    torch.set_num_threads(1)
    sys.stdout = sys.stderr


def _end_with_the_command() -> None:
    """End this worker when the command does, even if it was killed and could not stop it."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _located(error: Exception, ignored: Sequence[str]) -> Exception:
    """Turn an error in the user's code into one line that says where. Our own stay as they are.

    The line names the ``ignored`` columns of a table of scenarios, which that code may have needed.
    """
    frame = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(frame.filename).is_relative_to(Path(tn.__file__).parent)
    notes = getattr(error, "__notes__", [])
    if is_ours and not notes and isinstance(error, ValueError | TypeError | OSError):
        return error
    where = f"{frame.filename}, line {frame.lineno}"
    if is_ours or "concurrent" in frame.filename:
        where = getattr(error, "raised_at", "the simulator")
    if ignored:  # a likelier cause than those in the notes, so it comes first
        notes = [f"the scenarios lack the columns {ignored}, unless --x names them", *notes]
    text = "; ".join([str(error), *(note for note in notes if "\n" not in note)])
    return ValueError(
        f"{type(error).__name__} in {where}: {text}; with --checkpoint, a repeat resumes"
    )
