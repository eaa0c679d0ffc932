"""What the error of a failed sample says: where it failed, how to repeat it, and what to do.

The text is added to the simulator's own exception, because a caller may be catching its type.
"""

from __future__ import annotations

import pickle
import traceback
from typing import Any

import cloudpickle
import numpy as np
import torch

from torchnest._runtime.calls import generator_argument
from torchnest._runtime.global_rng import library_seeds
from torchnest.sampling.blocks import Block

_GENERATOR = "generator is torch's, so for NumPy take rng = tn.simulators.numpy_rng(generator)"
_ARGUMENTS_OF_INNER = (
    "x is a torch tensor (n, d) with no column names, so take a column as x[:, [0]], and for NumPy "
    f"take x.numpy(); a float32 network may need x.float(); {_GENERATOR}"
)
_ARGUMENTS_OF_A_FUNCTION = (
    "a scenario has no names, so take an input as scenario[0]; the seed is an integer, so take "
    "rng = np.random.default_rng(seed)"
)


def of_outer(
    error: Exception, simulator: Any, n: int, generator: torch.Generator, is_function: bool
) -> Exception:
    """Explain an error that was raised as n scenarios were drawn."""
    recipe = _generator(generator.initial_seed(), generator.device)
    where = f"it came from {_written(simulator, 'outer', str(n), recipe)}"
    if not generator_argument(simulator.outer, 1):
        return _explained(error, f"{where} after {_global_seed(generator.initial_seed())}")
    return _explained(error, where if is_function else f"{where}; note that {_GENERATOR}")


def of_sample(error: Exception, scenario: np.ndarray, seed: int) -> Exception:
    """Explain an error of a function of one scenario."""
    where = f"in the scenario {scenario.tolist()} with the seed {seed}"
    return _explained(error, f"{where}, which simulator.sample(scenario, seed) repeats")


def of_call(
    error: Exception,
    simulator: Any,
    method: str,
    arguments: str,
    seed: int,
    block: Block,
    row: int | None,
) -> Exception:
    """Explain the error of a vectorised call. The ``row`` is None if none failed by itself."""
    job, device = block.job, block.x.device
    error.scenarios = block.x.cpu().numpy()  # type: ignore[attr-defined]
    drawn = "error.scenarios"
    source = f"generator = {_generator(seed, device)} and "
    seeded = ""
    if not generator_argument(getattr(simulator, method), 2):
        source, seeded = "", f", after {_global_seed(seed)}"
    elif job.x is None and generator_argument(simulator.outer, 1):
        generator = "generator" if job.has_one_generator else _generator(job.seed, device)
        drawn = _written(simulator, "outer", str(job.n), generator)
    if row is None:
        where = f"in one of {job.n} scenarios, which passed in smaller calls with other seeds"
    else:
        where = f"in the scenario {block.x[row].tolist()}, row {row} of x"
    place = "" if device.type == "cpu" else f', device="{device}"'
    return _explained(
        error,
        f"{where}; to repeat it, call {_written(simulator, method, arguments)} with {source}"
        f"x = torch.as_tensor({drawn}, dtype={job.dtype or torch.float64}{place}){seeded}",
    )


def with_remedy(error: Exception, is_function: bool, has_worked: bool) -> Exception:
    """Add what to do about an error that is about to stop the run.

    A simulator that has never worked has most often mistaken its arguments, so they are described.
    """
    remedy = 'mend it, or pass on_failure="skip" (--on-failure skip)'
    arguments = _ARGUMENTS_OF_A_FUNCTION if is_function else _ARGUMENTS_OF_INNER
    if not has_worked:
        remedy = f"note that {arguments}; if only a few samples fail, {remedy}"
    return _explained(error, remedy)


def portable(error: Exception) -> Exception:
    """The error in a form that a worker process can return, with its traceback as a note."""
    frames = traceback.extract_tb(error.__traceback__)
    try:
        if str(pickle.loads(cloudpickle.dumps(error))) != str(error):
            raise ValueError("its constructor does not take its own message")
    except Exception:
        error = RuntimeError(in_words(error))
    if frames:
        error.add_note("Traceback in the worker:\n" + "".join(frames.format()).rstrip())
        error.raised_at = f"{frames[-1].filename}, line {frames[-1].lineno}"  # type: ignore[attr-defined]
    return error


def in_words(error: Exception) -> str:
    return "; ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])


def is_out_of_memory(error: Exception) -> bool:
    # Torch's allocator for the CPU raises a plain RuntimeError, which only its text tells apart.
    is_of_cpu = isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    return is_of_cpu or isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)


def _written(simulator: Any, method: str, arguments: str, generator: str = "generator") -> str:
    """A call of one of the simulator's methods, as its user would write it."""
    endings = {"positional": f", {generator}", "keyword": f", generator={generator}", None: ""}
    how = generator_argument(getattr(simulator, method), 1 if method == "outer" else 2)
    return f"simulator.{method}({arguments}{endings[how]})"


def _global_seed(seed: int) -> str:
    return f"torch.manual_seed({library_seeds(seed)[-1]})"


def _generator(seed: int, device: torch.device) -> str:
    place = "" if device.type == "cpu" else f'"{device}"'
    return f"torch.Generator({place}).manual_seed({seed})"


def _explained(error: Exception, text: str) -> Exception:
    """Add ``text`` to the message if that is plain text, and otherwise as a note."""
    if type(error).__str__ is BaseException.__str__ and list(map(type, error.args)) == [str]:
        error.args = (f"{error}; {text}",)
    else:
        error.add_note(text)
    return error
