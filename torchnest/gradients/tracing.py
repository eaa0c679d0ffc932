"""What a simulator does with its parameters, as its calls of torch and its graphs show."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These give floats that move in steps. Any other such function gives Booleans or integers.
_STEPPED = {"sign", "sgn", "round", "floor", "ceil", "trunc", "bernoulli", "poisson", "binomial"}
_BOOKKEEPING = {"requires_grad", "is_leaf", "grad"}  # To read or set these is not to use a tensor.


class Trace(TorchFunctionMode):
    """A context that sees each call of torch, and so finds what autograd has lost.

    Args:
        device: If it is given, autocast is off there, even where the simulator turns it on.

    Attributes:
        used: The tensors that were used and require a gradient, wherever they are kept, in order.
        stepped: Those that were compared or rounded, where floats were then computed from the
            outcome. A mere test of an argument, as ``torch.distributions`` makes, does not count.
    """

    def __init__(self, device: torch.device | None = None) -> None:
        super().__init__()
        self.used: dict[Tensor, None] = {}
        self.stepped: set[Tensor] = set()
        self._device = device and device.type
        self._sources: dict[Tensor, set[Tensor]] = {}  # what each outcome was decided by

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(getattr(func, "__self__", None), "__name__", None) in _BOOKKEEPING:
            return func(*args)
        given = (*args, *(kwargs or {}).values())
        flat = (each for a in given for each in (a if isinstance(a, list | tuple) else [a]))
        tensors = [each for each in flat if isinstance(each, Tensor)]
        moving = [each for each in tensors if each.requires_grad]
        self.used.update(dict.fromkeys(moving))
        is_cast = tensors and self._device and torch.is_autocast_enabled(self._device)
        with torch.autocast(str(self._device), enabled=False) if is_cast else nullcontext():
            result = func(*args, **(kwargs or {}))

        sources = {source for each in tensors for source in self._sources.get(each, ())}
        changed = args[0] if func is Tensor.__setitem__ else result
        if isinstance(changed, Tensor) and changed.is_floating_point():
            self.stepped.update(
                sources, moving if getattr(func, "__name__", "") in _STEPPED else ()
            )
        elif isinstance(changed, Tensor) and (sources or moving):
            self._sources[changed] = sources.union(moving)
        return result


def nodes(tensors: Iterable[Any]) -> set[Any]:
    """All nodes of the autograd graphs behind these tensors."""
    with torch.enable_grad():  # a view gives even a leaf a node
        waiting = [t.view_as(t).grad_fn for t in tensors if getattr(t, "requires_grad", False)]
    found = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in found:
            found.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return found


def leaves(tensors: Iterable[Any]) -> set[Tensor]:
    """The parameters from which these tensors were computed."""
    return {node.variable for node in nodes(tensors) if hasattr(node, "variable")}
