"""Files that are whole or absent, carry a version, and hold no code."""

import os
import secrets
import shutil
import stat
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import torch
from torch.utils.serialization import config

StrPath = str | os.PathLike[str]


@contextmanager
def atomic(path: StrPath) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is complete.

    In other ways it is like ``open(path, "wb")``. It follows a symbolic link, keeps the permissions
    of an earlier file, and refuses one that is write-protected.
    """
    is_there = Path(path).exists()
    if is_there and not Path(path).is_file():  # a pipe or a device must not be replaced
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"cannot write {path}: there is no folder {target.parent}; create it"
        )
    if is_there and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is write-protected; allow writing, or choose another name")
    partial = target.with_name(f".torchnest-{secrets.token_hex(8)}.partial")
    # The successor of a private file is private from the start. A new file follows the umask.
    mode = 0o600 if is_there else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if is_there:
                _copy_permissions(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give the ``new`` file the owner, group and rights of the ``old`` one, as far as we may."""
    status = old.stat()
    with suppress(OSError, AttributeError):  # Windows has no owners of this kind
        os.chown(new, -1, status.st_gid)
        os.chown(new, status.st_uid, -1)
    with suppress(OSError):  # some file systems have no modes
        shutil.copystat(old, new)
        if new.stat().st_gid != status.st_gid:  # another group must not inherit the rights
            new.chmod(stat.S_IMODE(status.st_mode) & ~stat.S_IRWXG)


def write(path: StrPath, kind: str, version: int, content: dict[str, Any]) -> None:
    """Save tensors and builtins, marked with the kind of file and the version of its format."""
    # A program may have turned torch's checksums off, but they are how ``read`` finds damage.
    with atomic(path) as file, config.patch("save.compute_crc32", True):  # type: ignore[attr-defined]
        try:
            torch.save({"format": kind, "version": version, **content}, file)
        except RuntimeError as error:  # how torch reports a full disk
            raise OSError(f"cannot write {path}; check that the disk has room") from error


def load_data(file: IO[bytes]) -> Any:
    """Read tensors and builtins onto the CPU, whatever defaults a program has given to torch."""
    return torch.load(file, map_location="cpu", weights_only=True, mmap=False)


class DamagedFileError(ValueError):
    """The file is cut short, corrupt or of another kind."""


def read(path: StrPath, kind: str, version: int) -> dict[str, Any]:
    """Load what ``write`` saved, of this kind and at most this version, without running code."""
    with Path(path).open("rb") as file:
        try:
            # Torch does not check the sums. An earlier release could write a file without any.
            archive = zipfile.ZipFile(file)
            if any(entry.CRC for entry in archive.infolist()) and archive.testzip() is not None:
                raise ValueError("checksum")
            file.seek(0)
            content = load_data(file)
            if not isinstance(content, dict) or content["format"] != kind or content["version"] < 1:
                raise ValueError("format")
        except Exception as error:  # a parser of arbitrary bytes can raise anything
            raise DamagedFileError(
                f"{path} is truncated, damaged or not a {kind} file; restore it or write it again"
            ) from error
    check_version(path, content["version"], version)
    return content


def check_version(what: object, version: int, known: int) -> None:
    if version > known:
        raise ValueError(
            f"{what} has format version {version}, newer than the {known} that this release reads; "
            "upgrade torchnest"
        )
