"""Files that are whole or absent, carry a version, and hold no code."""

import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

StrPath = str | os.PathLike[str]


@contextmanager
def atomic(path: StrPath) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is complete."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}; create it")
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write(path: StrPath, kind: str, version: int, content: dict[str, Any]) -> None:
    """Save tensors and builtins, marked with the kind of file and the version of its format."""
    with atomic(path) as file:
        try:
            torch.save({"format": kind, "version": version, **content}, file)
        except RuntimeError as error:  # how torch reports a full disk
            raise OSError(f"cannot write {path}; check that the disk has room") from error


class DamagedFileError(ValueError):
    """The file is cut short, corrupt or of another kind."""


def read(path: StrPath, kind: str, version: int) -> dict[str, Any]:
    """Load what ``write`` saved, of this kind and at most this version, without running code."""
    with Path(path).open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # torch does not check the sums
                raise ValueError("checksum")
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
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
