"""Calls a method of a simulator, with the generator if the method takes one."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import Any, Literal

import torch

# An optional argument gets the generator only under one of these names, or if it is annotated as
# one. Any other is the simulator's own, as in ``inner(x, m, steps=50)``.
_NAMES = "generator", "gen", "g", "rng"


def call(method: Callable[..., Any], *args: Any, generator: torch.Generator) -> Any:
    """Call ``method(*args)``, and pass it the ``generator`` too if it takes one.

    A method that takes none draws from the global generators, so the caller must seed those.
    """
    match generator_argument(method, len(args)):
        case "positional":
            return method(*args, generator)
        case "keyword":
            return method(*args, generator=generator)
    return method(*args)


def generator_argument(method: Any, count: int) -> Literal["positional", "keyword"] | None:
    """How a method takes the generator after ``count`` other arguments, or None if it does not."""
    method = method.forward if isinstance(method, torch.nn.Module) else method
    try:
        # A decorator may change the arguments, so what it wraps counts only if it passes all on.
        parameters = inspect.signature(method, follow_wrapped=False).parameters
        if any(each.kind is Parameter.VAR_POSITIONAL for each in parameters.values()):
            parameters = inspect.signature(method).parameters
    except (TypeError, ValueError):  # compiled code may have no signature to read
        return "positional"
    positional = [each for each in parameters.values() if each.kind <= Parameter.VAR_POSITIONAL]
    following = positional[count] if len(positional) > count else None
    if "generator" in parameters and parameters["generator"] is not following:
        return "keyword"
    if following is None:
        return "positional" if any(p.kind is p.VAR_POSITIONAL for p in positional) else None
    is_named = following.name in _NAMES or "Generator" in str(following.annotation)
    return "positional" if is_named or following.default is Parameter.empty else None
