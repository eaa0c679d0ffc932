"""GPyTorch's settings, which all the threads of a process share."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import gpytorch
import linear_operator

# GPyTorch and BoTorch set a value and later put back what they saw, which on two threads is wrong.
_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child would inherit a lock that nobody is left to release
    os.register_at_fork(
        before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release
    )


@contextmanager
def exact_solves() -> Iterator[None]:
    """For any use of GPyTorch's own inference: no iterative solves, and one thread at a time."""
    with _LOCK, gpytorch.settings.fast_computations(False, False, False):
        yield


@contextmanager
def importing_botorch() -> Iterator[None]:
    """Undo the changes that an import of BoTorch makes to settings and to warning filters."""
    # Each setting is a class, whose attributes hold its value.
    modules = gpytorch.settings, gpytorch.beta_features, linear_operator.settings
    classes = {cls for module in modules for cls in vars(module).values() if isinstance(cls, type)}
    with _LOCK, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        before = {cls: dict(vars(cls)) for cls in classes}
        try:
            yield
        finally:
            for cls, attributes in before.items():
                for name in vars(cls).keys() - attributes.keys():
                    delattr(cls, name)
                for name, value in attributes.items():
                    if vars(cls).get(name) is not value:
                        setattr(cls, name, value)
