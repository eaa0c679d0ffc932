"""Refuse work that would not fit in memory, before the system kills the process for it."""

from contextlib import suppress
from itertools import product
from pathlib import Path, PurePosixPath

import psutil
import torch

_BYTES = 8  # of a float64
_GIB = 2**30

# Where Linux shows the memory limit of a control group, in versions 2 and 1. Containers and batch
# schedulers such as Slurm set these, and psutil reports only the memory of the whole machine.
_LIMIT_FILES = ("/sys/fs/cgroup{}/memory.max", "/sys/fs/cgroup/memory{}/memory.limit_in_bytes")


def available() -> int:
    """Return how many more bytes this process can take, on this machine and within its limits."""
    free = psutil.virtual_memory().available
    for group, file in product(_control_groups(), _LIMIT_FILES):
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limit = int(Path(file.format(group)).read_bytes())
            free = min(free, limit - psutil.Process().memory_info().rss)
    return max(free, 0)


def _control_groups() -> set[PurePosixPath]:
    """The groups of this process and all above them, since a limit may be set at any level."""
    listing = Path("/proc/self/cgroup")
    lines = listing.read_text(errors="replace").splitlines() if listing.exists() else []
    own = [PurePosixPath(line.split(":", 2)[2]) for line in lines]
    return {group for each in own for group in (each, *each.parents)}


def _available_on_gpu(device: torch.device) -> int:
    """The driver counts the blocks in torch's cache as used, but torch can use them again."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def fits_memory(what: str, numbers: float, device: torch.device, remedy: str) -> None:
    """Refuse work that holds more float64 numbers than the device has room for."""
    free = _available_on_gpu(device) if device.type == "cuda" else available()
    if _BYTES * numbers > free:
        raise ValueError(
            f"{what} needs about {_BYTES * numbers / _GIB:,.1f} GiB of memory and "
            f"{free / _GIB:,.1f} GiB are free; {remedy}"
        )
