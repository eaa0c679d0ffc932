"""The ``torchnest`` command. Torch loads only once the arguments and files are read."""

import io
import sys
import warnings
from collections.abc import Sequence

from torchnest.cli._arguments import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input, and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a column's name may not suit the terminal
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(argv)
        from torchnest.cli import _commands

        with warnings.catch_warnings(action="ignore"):  # the result carries those that matter
            getattr(_commands, arguments.command)(arguments)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print("torchnest: error:", *(str(error) or repr(error)).splitlines(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(
            "torchnest: interrupted; a run with --checkpoint resumes if repeated", file=sys.stderr
        )
        return 130
    return 0
