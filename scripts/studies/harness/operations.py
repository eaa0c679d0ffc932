"""Counts torch's operations, and those of them that would make the CPU wait for a GPU.

The count is made on the CPU. So it cannot tell by their device which tensors would stay there, and
it tells by the code that uses them: BoTorch's surrogate, Sobol's direction numbers, and the state
of a generator.
"""

import inspect
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# The operations whose result, or whose result's size, the CPU has to read.
_WAITS = {
    "_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "masked_scatter",
    "_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors",
    "_linalg_eigh",
}  # fmt: skip
_COPIES = {"tolist", "numpy", "__array__"}
_ON_THE_CPU = ("/_search.py", "/_candidates.py", "shocks/sobol.py", "shocks/interceptor.py")


@contextmanager
def counting() -> Iterator[Counter[str]]:
    counts: Counter[str] = Counter()

    def wait() -> None:
        frame = inspect.currentframe()
        while frame and "torchnest/" not in frame.f_code.co_filename.rpartition("studies/")[2]:
            frame = frame.f_back
        stays = frame and frame.f_code.co_filename.endswith(_ON_THE_CPU)
        counts["reads of what stays on the CPU" if stays else "waits"] += 1

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            counts["operations"] += 1
            name = func.overloadpacket.__name__
            indices = args[1] if name.startswith("index") and isinstance(args[1], list) else []
            is_masked = any(each is not None and each.dtype == torch.bool for each in indices)
            is_repeat = name == "repeat_interleave" and not (kwargs or {}).get("output_size")
            if name in _WAITS or is_masked or (is_repeat and "self_int" not in str(func)):
                wait()
            return func(*args, **kwargs or {})

    class Copies(TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            if getattr(func, "__name__", "") in _COPIES:
                wait()
            return func(*args, **kwargs or {})

    with Operations(), Copies():
        yield counts
