"""Dependencies that come with the package's extras."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from the extra torchnest[{extra}]; "
            f'run pip install ".[{extra}]" in a clone of torchnest'
        ) from error
