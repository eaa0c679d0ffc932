"""A simulator's parameters by name, and how to give them other values for a while."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial, reduce
from numbers import Real
from operator import setitem
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The threads of a worker share the global generators, so they take turns to get common numbers.
_LOCK = threading.RLock()
_LEAST_SCALE = 0.1  # Chosen: an entry's scale is at least this share of its tensor's mean size.


class Parameter:
    """A number, an array or a tensor of a simulator. Its dotted name passes through attributes,
    the keys of mappings, and the positions of lists.

    Attributes:
        value: Its value, as a float64 tensor.
    """

    def __init__(self, simulator: Any, name: str, device: torch.device) -> None:
        *path, self._key = name.split(".")
        try:
            self._owner: Any = reduce(_member, path, simulator)
            self._found = found = _member(self._owner, self._key)
        except (AttributeError, LookupError, ValueError) as error:
            raise ValueError(
                f"wrt names {name!r}, which the simulator does not have ({error}); name one of its "
                'attributes, such as "vol" or "policy.weight", or for a function "function.vol"'
            ) from None
        is_number = isinstance(found, Real) and not isinstance(found, bool)
        is_array = isinstance(found, np.ndarray) and found.dtype.kind in "fi"
        if not (is_number or is_array or (isinstance(found, Tensor) and found.is_floating_point())):
            raise TypeError(
                f"wrt names {name!r}, which is {found!r:.60}; it must be a number, an array, or a "
                "tensor of floats"
            )
        self.value = torch.as_tensor(found, dtype=torch.float64, device=device).detach().clone()
        try:
            with self.at(self.value):
                pass
        except (AttributeError, TypeError, RuntimeError):
            raise ValueError(
                f"wrt names {name!r}, which cannot be set; name what it is computed from, or keep "
                "it in a plain attribute"
            ) from None

    @contextmanager
    def at(self, value: Tensor) -> Iterator[Any]:
        """Give it this value, and yield what the simulator then holds.

        With gradients enabled, that is a tensor which requires one. Otherwise it keeps its type.
        """
        found, owner, key = self._found, self._owner, self._key
        with _LOCK, ExitStack() as restore:
            if isinstance(found, Tensor):
                yield restore.enter_context(moved(found, value))
                return
            if torch.is_grad_enabled():
                new: Any = value.clone().requires_grad_()
            else:
                new = value.item() if isinstance(found, Real) else value.cpu().numpy().copy()
            if isinstance(owner, Mapping | list):
                put: Any = partial(setitem, owner, int(key) if isinstance(owner, list) else key)
            else:
                put = partial(object.__setattr__, owner, key)  # which a frozen dataclass allows
            attributes = getattr(owner, "__dict__", {})
            was_its_own = key in attributes
            put(new)
            if key in attributes and not was_its_own:  # it now hides an attribute of the class
                restore.callback(attributes.pop, key)
            else:
                restore.callback(put, found)
            yield new


def _member(owner: Any, key: str) -> Any:
    if isinstance(owner, list | tuple) and key.isdigit():
        return owner[int(key)]
    return owner[key] if isinstance(owner, Mapping) else getattr(owner, key)


@contextmanager
def moved(tensor: Tensor, value: Tensor) -> Iterator[Tensor]:
    """Give a tensor another value and, if gradients are enabled, make it require one.

    It stays the same object, so the change reaches every alias of it. Autograd does not see a
    change to ``data``, so the user's graphs are still valid once the value is put back.
    """
    before, required = tensor.detach().clone(), tensor.requires_grad
    try:
        tensor.data.copy_(value)
        yield tensor if required else tensor.requires_grad_(torch.is_grad_enabled())
    finally:
        tensor.data.copy_(before)
        if not required:
            tensor.requires_grad_(False)


def scale(value: Tensor) -> Tensor:
    """The size of each entry, to which steps are in proportion. A value of 0 has the size 1."""
    sizes = value.abs()
    return sizes.where(sizes > 0, _LEAST_SCALE * sizes.mean()).where(sizes.any(), 1.0)
