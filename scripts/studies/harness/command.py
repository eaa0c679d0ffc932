"""A study's module as a command."""

import argparse
import importlib
from collections.abc import Sequence


def run(module_name: str, arguments: Sequence[str] | None = None, prog: str | None = None) -> None:
    """Parse the arguments that the module's ``add_arguments`` declares, and call its ``main``.

    The module's docstring is the command's help, and ``prog`` is the name shown there.
    """
    module = importlib.import_module(module_name)
    parser = argparse.ArgumentParser(
        prog, description=module.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    module.add_arguments(parser)
    module.main(parser.parse_args(arguments))
