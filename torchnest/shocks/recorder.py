"""Records what a simulator draws from its generator, without changing any draw.

Torch's calls are seen through a ``TorchFunctionMode``. NumPy's are seen through a subclass of its
generator, which ``numpy_rng`` hands out while a recorder is active.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import lru_cache, wraps
from types import CodeType, FrameType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchnest.shocks import laws
from torchnest.shocks.layout import whole
from torchnest.shocks.sites import Site
from torchnest.shocks.tables import Tables, tabulate

_HELD = 2**24  # Cost: a site that holds more draws than this sums neighbouring steps.
_HELD_ON_GPU = 2**28  # Derived: as many as a block has there, so that all blocks get equal tables.
_LEAST_STEPS = 8  # Chosen: the fewest steps that such summing leaves.
_MOST_HELD = 2**26  # Cost: a site whose steps cannot be summed is dropped at this many draws.
_CALLS_PER_SAMPLE = 100  # Cost: recording stops if a simulator makes more calls than this.
_LEAST_CALLS = 2**14  # Cost: the calls that any block may make, however small it is.
_MOST_SITES = 256  # Cost: recording stops if a simulator draws in more places than this.

_ACTIVE: ContextVar[Recorder | None] = ContextVar("recorder", default=None)


class Recorder(TorchFunctionMode):
    """A context within which the draws from ``generator``, for n × m samples, are recorded.

    Recording stops for good if a generator is not in the state in which its last call left it. A
    generator that was reseeded or rewound repeats its draws, which are then not independent.

    Args:
        generator: The generator that ``inner`` is given.
        n: The number of scenarios in the block.
        m: The number of inner samples of each.
        seed: The seed of the recorder's own random numbers.
    """

    def __init__(self, generator: torch.Generator, n: int, m: int, seed: int) -> None:
        super().__init__()
        self.generator = generator
        self.is_recording = True
        self.draws = 0  # how many numbers it has seen
        self.thread = threading.get_ident()  # the draws of other threads have no fixed order
        self._held = _HELD if generator.device.type == "cpu" else _HELD_ON_GPU
        self._n = n
        self._m = m
        self._rng = np.random.default_rng(seed)
        self._calls_left = max(_CALLS_PER_SAMPLE * n * m, _LEAST_CALLS)
        self._state = generator.get_state()
        self._sites: dict[tuple[Any, ...], Site | None] = {}

    def __enter__(self) -> Self:
        self._token = _ACTIVE.set(self)
        self._root = sys._getframe(1)  # noqa: SLF001 (inspect's version is far slower)
        return super().__enter__()

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        _ACTIVE.reset(self._token)
        self.is_recording = False
        del self._root

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("generator", args[-1] if args else None) is not self.generator:
            return func(*args, **kwargs)
        self.is_recording &= self.generator.get_state().equal(self._state)
        result = self.call(laws.TORCH.get(func.__name__), func, args, kwargs)
        self._state = self.generator.get_state()
        return result

    def call(self, law: Any, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call ``func``, and keep its draws unless ``law``, its entry in ``laws``, is None."""
        if law is None or not self.is_recording:
            return func(*args, **kwargs)
        try:
            name, *arguments = law(*args, **kwargs)
            arguments = [_copy(each) for each in arguments]  # before a draw can overwrite them
        except Exception:  # arguments that we do not know, or that the call itself will refuse
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        self.draws += result.numel() if isinstance(result, Tensor) else np.size(result)
        try:
            self._keep(name, _copy(result), arguments)
        except Exception:  # as under vmap; nothing of ours may fail a simulation
            self._stop()
        return result

    def tables(self, width: int) -> Tables:
        """What was recorded, with at most ``width`` numbers of a sample in each table."""
        sites = [site for site in self._sites.values() if site]
        try:
            return tabulate(sites, self._n, self._m, width)
        except Exception:  # as in ``call``, since small calls are standardised only now
            return {}

    def _keep(self, law: str, values: np.ndarray, arguments: list[np.ndarray]) -> None:
        if values.dtype.kind == "c" or values.dtype == np.float16:
            return
        key = (law, *self._place())
        if key not in self._sites:
            self._sites[key] = Site(law, self._rng)
        if site := self._sites[key]:
            site.add(values, arguments)
            if site.size > self._held and not self._shrink(site):
                self._sites[key] = None
        self._calls_left -= 1
        if not self._calls_left or len(self._sites) > _MOST_SITES:
            self._stop()

    def _shrink(self, site: Site) -> bool:
        """Try to make a large site smaller, and say whether it can be kept.

        A few whole calls are always kept, since the simulator itself had room for each of them.
        """
        if any(whole(site.shapes[0], 1, self._n, self._m)) and len(set(site.shapes)) == 1:
            return len(site.shapes) <= _LEAST_STEPS or site.merge()
        return site.size <= _MOST_HELD

    def _stop(self) -> None:
        self.is_recording = False
        self._sites.clear()

    def _place(self) -> list[Any]:
        """The present place in the simulator's code: the position in each frame of its stack."""
        place: list[Any] = []
        frame: FrameType | None = sys._getframe(2)  # noqa: SLF001
        while frame is not None and frame is not self._root:
            place += frame.f_code.co_name, _positions(frame.f_code)[frame.f_lasti // 2]
            frame = frame.f_back
        return place


@lru_cache(_MOST_SITES)
def _positions(code: CodeType) -> list[Any]:
    """Each instruction's place in the source. Its own offset moves as Python optimises a call."""
    return list(code.co_positions())


def _copy(value: Any) -> np.ndarray:
    array = np.array(value.numpy(force=True) if isinstance(value, Tensor) else value)
    return array.astype(float) if array.dtype == object else array


class _RecordedRng(np.random.Generator):
    """A NumPy generator whose calls go through a recorder. Its copies and children are plain."""

    recorder: Recorder | None = None
    state: Any = None


def _through_recorder(name: str) -> Callable[..., Any]:
    method = getattr(np.random.Generator, name)
    law = laws.NUMPY.get(name)

    # Without its docstring, or NumPy's examples would count as ours.
    @wraps(method, assigned=["__name__"])
    def recorded(self: _RecordedRng, *args: Any, **kwargs: Any) -> Any:
        recorder = self.recorder
        if (
            recorder is None
            or not recorder.is_recording
            or recorder.thread != threading.get_ident()
        ):
            return method(self, *args, **kwargs)
        recorder.is_recording = self.bit_generator.state == self.state
        result = recorder.call(law, method.__get__(self), args, kwargs)
        self.state = self.bit_generator.state
        return result

    return recorded


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and callable(getattr(np.random.Generator, _name)):
        setattr(_RecordedRng, _name, _through_recorder(_name))


def recorded_rng(generator: torch.Generator, rng: np.random.Generator) -> np.random.Generator:
    """A NumPy generator with the state of ``rng``, which is recorded if ``generator`` is."""
    recorder = _ACTIVE.get()
    if recorder is None or recorder.generator is not generator:
        return rng
    recorded = _RecordedRng(rng.bit_generator)
    recorded.recorder = recorder
    recorded.state = rng.bit_generator.state
    return recorded
