"""Refuse work that would not fit in memory, before the system kills the process for it."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

_BYTES = 8  # of a float64
_GIB = 2**30

# Where Linux shows a container its own memory limit, in versions 2 and 1 of control groups.
# psutil reports the memory of the whole machine, even inside a container.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Return how many more bytes this process can take, on this machine and in its container."""
    free = psutil.virtual_memory().available
    for path in _LIMIT_FILES:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limit = int(Path(path).read_bytes())
            free = min(free, limit - psutil.Process().memory_info().rss)
    return max(free, 0)


def fits_memory(what: str, numbers: float, device: torch.device, remedy: str) -> None:
    """Refuse work that holds more float64 numbers than the device has room for."""
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else available()
    if _BYTES * numbers > free:
        raise ValueError(
            f"{what} needs about {_BYTES * numbers / _GIB:,.1f} GiB of memory and "
            f"{free / _GIB:,.1f} GiB are free; {remedy}"
        )
