"""Sees each call that a simulator makes to its generator, or to torch's global ones.

Torch's calls are seen through a ``TorchFunctionMode``. NumPy's are seen through a subclass of its
generator, which ``numpy_rng`` hands out while an interceptor is open.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache, wraps
from types import CodeType, FrameType
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from torchnest._runtime.global_rng import torch_states
from torchnest.shocks import laws

_OPEN: ContextVar[Interceptor | None] = ContextVar("interceptor", default=None)
_RANDOM = frozenset({*laws.TORCH, *laws.INDIRECT, *laws.UNKNOWN})


class Interceptor(TorchFunctionMode):
    """A context within which the draws from ``generator`` pass through the method ``seen``.

    So do those from torch's global generators, which must be seeded before the context is made.

    Attributes:
        is_active: It turns false for good if a generator is not in the state in which its last call
            left it. One that was reseeded or rewound repeats its draws, which are then dependent.
        sees_globals: The same for the global generators alone. It turns false too if another
            thread draws from them, since that cannot be told from a rewind.
        thread: The only thread whose draws are seen, since those of others have no fixed order.
        calls: How many calls have drawn from these generators, whether or not their law is known.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator
        self.is_active = True
        self.sees_globals = True
        self.thread: int | None = None
        self.calls = 0
        self._state = generator.get_state()
        self._global_states = torch_states()
        self._sites: dict[tuple[Any, ...], str] = {}
        self._codes: list[CodeType] = []  # kept alive, so that no other code can take their ids

    def seen(self, site: str, law: str, values: Any, arguments: list[Any]) -> Any:
        """Take note of one call, and return the draws that the simulator is to get.

        Args:
            site: Names the law and the place in the simulator's code, alike in every process.
            law: The name of the distribution, as in ``laws``.
            values: What the call returned: a tensor, an array or a number.
            arguments: Copies of the distribution's arguments.
        """
        raise NotImplementedError

    def stop(self) -> None:
        """Leave all later calls alone."""
        self.is_active = False

    def __enter__(self) -> Self:
        self._token = _OPEN.set(self)
        self._root = sys._getframe(1)  # noqa: SLF001 (inspect's version is far slower)
        self.thread = threading.get_ident()
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        _OPEN.reset(self._token)
        self.thread = None
        del self._root

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        source = kwargs.get("generator", args[-1] if args else None)
        if source is self.generator:
            return self._from_own(func, args, kwargs)
        # Compiled code keeps its draws to itself, since to see them would break its graph.
        is_random = not torch.compiler.is_compiling() and getattr(func, "__name__", "") in _RANDOM
        if is_random and (source is torch.default_generator or not isinstance(source, Generator)):
            return self._from_globals(func, args, kwargs)
        return func(*args, **kwargs)

    def _from_own(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        self.is_active &= self.generator.get_state().equal(self._state)
        result = self._torch_call(func, args, kwargs)
        self._state = self.generator.get_state()
        return result

    def _from_globals(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        # The lists differ in length if the simulator has started CUDA meanwhile.
        self.sees_globals &= all(map(torch.equal, torch_states(), self._global_states))
        if not self.sees_globals:
            return func(*args, **kwargs)
        result = self._torch_call(func, args, kwargs)
        self._global_states = torch_states()
        return result

    def _torch_call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.__name__
        if name not in laws.INDIRECT or not self.is_active:
            return self.call(laws.TORCH.get(name), func, args, kwargs)
        if name != "dropout":
            return self._indirect(func, args, kwargs)
        if not (args and kwargs.get("training")):  # a network in eval mode draws nothing
            return func(*args, **kwargs)
        # No device's dropout returns its mask, and an input of 0 hides it. Ones show it.
        mask = self._indirect(func, (torch.ones_like(args[0]), *args[1:]), kwargs)
        return args[0].mul_(mask) if kwargs.get("inplace") else args[0] * mask

    def _indirect(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call ``func``, and see the draws behind its result, which cannot be replaced."""
        result = self.call(None, func, args, kwargs)
        with suppress(Exception):  # arguments whose law we do not know
            law, values, *arguments = laws.INDIRECT[func.__name__](result, *args, **kwargs)
            if laws.is_precise(result):
                self._see(law, values, arguments)
        return result

    def call(self, law: Any, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call ``func``, and see its draws unless ``law``, its entry in ``laws``, is None."""
        self.calls += 1
        if law is None or not self.is_active:
            return func(*args, **kwargs)
        try:
            name, *arguments = law(*args, **kwargs)
            arguments = list(map(copied, arguments))  # before a draw can overwrite them
        except Exception:  # arguments that we do not know, or that the call itself will refuse
            return func(*args, **kwargs)
        values = func(*args, **kwargs)
        return self._see(name, values, arguments) if laws.is_precise(values) else values

    def _see(self, law: str, values: Any, arguments: list[Any]) -> Any:
        try:
            return self.seen(self._site(law), law, values, arguments)
        except Exception:  # as under vmap; nothing of ours may fail a simulation
            self.stop()
            return values

    def _site(self, law: str) -> str:
        """The name of the present site, from the position in each frame of the stack."""
        frames = []
        offsets: tuple[Any, ...] = (law,)  # far quicker to find than the positions
        frame: FrameType | None = sys._getframe(2)  # noqa: SLF001
        while frame is not None and frame is not self._root:
            frames.append(frame)
            offsets += id(frame.f_code), frame.f_lasti
            frame = frame.f_back
        if (site := self._sites.get(offsets)) is None:
            self._codes += [each.f_code for each in frames]
            place = [(f.f_code.co_name, _positions(f.f_code)[f.f_lasti // 2]) for f in frames]
            site = self._sites[offsets] = f"{law} at {place}"
        return site


@lru_cache
def _positions(code: CodeType) -> list[Any]:
    """Each instruction's place in the source. Its own offset moves as Python optimises a call."""
    return list(code.co_positions())


def copied(value: Any) -> Any:
    """A number as it is, and otherwise a tensor or an array that the simulator cannot change."""
    if isinstance(value, (float, int)):
        return value
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    return value.detach().clone() if isinstance(value, Tensor) else np.array(value, float)


class _InterceptedRng(np.random.Generator):
    """A NumPy generator whose calls go through an interceptor. Its copies are plain."""

    interceptor: Interceptor | None = None
    state: Any = None


def _intercepted(name: str) -> Callable[..., Any]:
    method = getattr(np.random.Generator, name)
    law = laws.NUMPY.get(name)

    # Without its docstring, or NumPy's examples would count as ours.
    @wraps(method, assigned=["__name__"])
    def draw(self: _InterceptedRng, *args: Any, **kwargs: Any) -> Any:
        interceptor = self.interceptor
        if not (
            interceptor and interceptor.is_active and interceptor.thread == threading.get_ident()
        ):
            return method(self, *args, **kwargs)
        interceptor.is_active = self.bit_generator.state == self.state
        result = interceptor.call(law, method.__get__(self), args, kwargs)
        self.state = self.bit_generator.state
        return result

    return draw


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and callable(getattr(np.random.Generator, _name)):
        setattr(_InterceptedRng, _name, _intercepted(_name))


def intercepted_rng(generator: torch.Generator, rng: np.random.Generator) -> np.random.Generator:
    """``rng``, which one call to ``generator`` has seeded, but intercepted if that one is."""
    interceptor = _OPEN.get()
    if interceptor is None or interceptor.generator is not generator:
        return rng
    interceptor.calls -= 1  # the simulator does not see the numbers of that call
    intercepted = _InterceptedRng(rng.bit_generator)
    intercepted.interceptor = interceptor
    intercepted.state = rng.bit_generator.state
    return intercepted
