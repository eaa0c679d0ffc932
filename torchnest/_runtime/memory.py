"""How much more memory this process can take, which in a container is less than the machine's."""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

_PROC = Path("/proc/self")
_BYTES = 8  # of a float64
_GIB = 2**30

# By kind of file system: the files of a limit and of its use, and the page cache in memory.stat.
_NAMES = {
    "cgroup2": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "cgroup": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available() -> float:
    """In bytes: the least that the machine, our control group or any above it has left."""
    rooms = [_room(kind, folder) for kind, folder in _groups()]
    return min([psutil.virtual_memory().available, *rooms])


def _groups() -> Iterator[tuple[str, Path]]:
    """The kind and folder of each group that holds this process, as far up as they are mounted."""
    paths = {}
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)", _read(_PROC / "cgroup"), re.M):
        if not controllers:
            paths["cgroup2"] = PurePosixPath(path)
        elif "memory" in controllers.split(","):
            paths["cgroup"] = PurePosixPath(path)
    mounts = re.findall(r"^\d+ \d+ \S+ (\S+) (\S+) .*? - (\S+)", _read(_PROC / "mountinfo"), re.M)
    for root, point, kind in mounts:
        # A container may mount its own group alone, and still be told the path from the top.
        if kind in paths and paths[kind].is_relative_to(_unescaped(root)):
            below = paths[kind].relative_to(_unescaped(root))
            if ".." not in below.parts:  # or we were moved out of what is mounted
                for group in (below, *below.parents):
                    yield kind, Path(_unescaped(point), group)


def _room(kind: str, folder: Path) -> float:
    limit_file, use_file, cache_names = _NAMES[kind]
    try:
        limit = int(_read(folder / limit_file))
        used = int(_read(folder / use_file))
    except ValueError:  # "max", or a group that does not count memory
        return math.inf
    stat = {k: int(v) for k, v in re.findall(r"(\w+) (\d+)", _read(folder / "memory.stat"))}
    limit = min(limit, stat.get("hierarchical_memory_limit", limit))  # of groups out of sight
    cache = sum(stat.get(name, 0) for name in cache_names)  # given back before any process dies
    return max(limit - used + cache, 0)


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape")
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    """mountinfo writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def fits_memory(what: str, numbers: float, device: torch.device, remedy: str) -> None:
    """Refuse work that holds more float64 numbers than the device has room for."""
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else available()
    if _BYTES * numbers > free:
        raise ValueError(
            f"{what} needs about {_BYTES * numbers / _GIB:,.1f} GiB of memory and "
            f"{free / _GIB:,.1f} GiB are free; {remedy}"
        )
