"""The estimator, which composes sampling, a method and heads."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchnest import _files, _random, _storage
from torchnest._checks import DataWarning, NotFittedError, integer, probability
from torchnest.inference.fit import Fit
from torchnest.methods import Auto, Method, Regression, _as_method
from torchnest.result import Result
from torchnest.samples import Samples, as_samples, as_scenarios
from torchnest.sampling.allocation import default_block, pilot, spend
from torchnest.sampling.blocks import Sampler, simulator_device
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.simulators import Simulator

_FORMAT, _VERSION = "torchnest estimator", 1


class NestedEstimator(nn.Module):
    """Estimates θ = T(E[Y | X]) for each of ``heads``, a mapping from names to heads T.

    ``method`` is ``"auto"``, ``"krr"``, ``"regression"`` or ``"standard"``, or one of ``Auto``,
    ``KRR``, ``Regression`` and ``Standard`` with its settings. Without a ``seed``, each fit draws
    one and reports it. ``samples`` holds the latest samples, even of a run that failed.

    >>> import torchnest as tn
    >>> generator = torch.Generator().manual_seed(0)
    >>> x = torch.rand(500, 2, generator=generator)
    >>> y = x.sum(1, keepdim=True) + 0.3 * torch.randn(500, 4, generator=generator)
    >>> result = tn.NestedEstimator({"median": tn.VaR(0.5)}, seed=0).fit(x, y).estimate()
    >>> round(result["median"].value, 1)
    1.0
    """

    samples: Samples | None

    def __init__(
        self,
        heads: Mapping[str, nn.Module],
        *,
        method: str | Method = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(heads, Mapping | nn.ModuleDict):
            raise TypeError(
                f'heads must map names to heads, as {{"var": VaR(0.99)}}; got {heads!r}'
            )
        if not len(heads):
            raise ValueError('heads is empty; give at least one, as {"var": VaR(0.99)}')
        for name, head in heads.items():
            if not isinstance(name, str) or not isinstance(head, nn.Module):
                raise TypeError(
                    f"heads must map text to heads such as VaR(0.99), got {name!r}: {head!r}; "
                    "wrap a function in Expectation"
                )
        # A list, since a ModuleDict refuses names such as "var:0.99".
        self._names, self._heads = tuple(heads), nn.ModuleList(heads.values())
        self.method = _as_method(method)
        self.seed = None if seed is None else _random.resolve(seed)
        self._device: torch.device | None = None
        self._adopt(None)

    @property
    def heads(self) -> dict[str, nn.Module]:
        return dict(zip(self._names, self._heads, strict=True))

    def fit(self, x: Any, y: Any, *, controls: Any = None, counts: Any = None) -> Self:
        """Tune and fit on ``x``, ``(n, d)`` or ``(n,)``, and ``y``, ``(n, m)`` or ``(n,)``.

        ``controls`` ``(n, m, p)`` have mean zero given x. Where the numbers of inner samples
        differ, row i has ``counts[i]`` of them, and its other entries are ignored.
        """
        with _ordinary_tensors():
            self._train(
                as_samples(x, y, controls, counts, self._device), _random.resolve(self.seed)
            )
        return self

    def predict(self, x: Any, *, head: str | None = None) -> Tensor:
        """The fitted E[Y | X = x], ``(len(x),)``: the plain best fit, or that of the ``head``."""
        fit = self._fitted()
        if head is not None and head not in fit.choice:
            raise ValueError(f"head must be one of {list(fit.choice)}, got {head!r}")
        model = fit.surfaces[0 if head is None else fit.choice[head]].fitted()
        return model._combine(self._scenarios(x), model.coefficients)

    def estimate(self, x: Any = None, *, confidence: float = 0.95) -> Result:
        """Every head with its error, over the fitted scenarios or over ``x``."""
        confidence = probability("confidence", confidence)
        return self._result(None if x is None else self._scenarios(x), confidence)

    def forward(self, x: Any = None) -> dict[str, Tensor]:
        """The values of ``estimate`` as scalar tensors.

        They are differentiable in ``x``, and in the ``y`` of ``fit`` at fixed hyperparameters.
        """
        return self._fitted().forward(self.heads, None if x is None else self._scenarios(x))

    def run(
        self,
        simulator: Simulator,
        budget: int,
        *,
        inner: int | None = None,
        confidence: float = 0.95,
        executor: Any = None,
        checkpoint: _files.StrPath | None = None,
        block: int | None = None,
    ) -> Result:
        """Draw at most ``budget`` inner samples, fit and estimate. ``inner`` fixes m.

        ``executor`` is a Dask ``Client`` or a ``concurrent.futures`` executor. Work goes in seeded
        blocks of about ``block`` inner samples, which a ``checkpoint`` folder keeps, so that the
        same call resumes.
        """
        started, method = time.perf_counter(), self.method
        device = simulator_device(simulator, self._device)
        budget, confidence = integer("budget", budget), probability("confidence", confidence)
        block = default_block(budget) if block is None else integer("block", block)
        m = method._inner(budget) if inner is None else integer("inner", inner)
        method._check_budget(budget, m, device)
        auto = method if isinstance(method, Auto) else None
        controls = bool(auto and auto.controls and hasattr(simulator, "inner_with_controls"))
        store = None
        if checkpoint is not None:
            settings = {"budget": budget, "inner": m, "controls": controls, "block": block}
            store = Checkpoint(checkpoint, simulator, self.seed, device, settings)
        seed = store.seed if store else _random.resolve(self.seed)
        sampler = Sampler(simulator, controls, seed, device, executor, store)
        with _ordinary_tensors():
            try:
                m = m or pilot(sampler, budget, block, *Auto()._probes(seed))
                spend(sampler, budget, m, block)
            finally:
                if sampler.spent:
                    self.samples = sampler.samples()
            samples, earlier = sampler.samples(), self._fit
            self._train(samples, seed, {"simulate": time.perf_counter() - started})
            try:
                if not (auto and auto.fresh_scenarios):
                    return self._result(None, confidence)
                first = next(sampler.scenarios(0, 1))
                return self._result(first, confidence, lambda blocks: sampler.scenarios(1, blocks))
            except BaseException:
                if earlier is not None:
                    self._adopt(earlier)
                    self.samples = samples
                raise

    def save(self, path: _files.StrPath) -> None:
        """Write the fit to one file, which holds no code and appears whole or not at all."""
        self._fitted()
        parts = {"heads": self.heads, "method": self.method, "seed": self.seed}
        content = {"settings": _storage.pack(parts), "state": self.get_extra_state()}
        content["parameters"] = dict(self._heads.state_dict())
        _files.write(path, _FORMAT, _VERSION, content)

    @classmethod
    def load(
        cls,
        path: _files.StrPath,
        *,
        heads: Mapping[str, nn.Module] | None = None,
        features: Callable[[Tensor], Any] | None = None,
    ) -> Self:
        """Read a saved fit onto the CPU.

        A file holds no code, so pass again the ``heads`` that have your own, and the ``features``
        of a ``Regression``.
        """
        content = _files.read(path, _FORMAT, _VERSION)
        settings = _storage.unpack_settings(content["settings"], heads or {}, features)
        estimator = cls(settings["heads"], method=settings["method"], seed=settings["seed"])
        estimator.set_extra_state(content["state"])
        estimator._heads.load_state_dict(content["parameters"], strict=False)
        return estimator

    def get_extra_state(self) -> dict[str, Any]:
        return {"version": _VERSION, "fit": _storage.pack(self._fit)}

    def set_extra_state(self, state: dict[str, Any], device: torch.device | None = None) -> None:
        _files.check_version("this state", state["version"], _VERSION)
        features = self.method.features if isinstance(self.method, Regression) else None
        with _ordinary_tensors():
            fit = _storage.unpack(state["fit"], features, device or self._device)
        if fit is not None and set(fit.choice) != set(self._names):
            raise ValueError(
                f"the state is for the heads {list(fit.choice)}, not {list(self._names)}; "
                "load it into an estimator with the same heads"
            )
        self._adopt(fit)

    def __getstate__(self) -> dict[str, Any]:
        # Through the stored form, which leaves out the autograd graph of the samples.
        state = super().__getstate__() | {"_fit": self.get_extra_state(), "samples": None}
        if self._fit is None or self.samples is not self._fit.samples:
            state["samples"] = self.samples
        return state | {"_modules": {"_heads": self._heads}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.set_extra_state(state["_fit"])
        self.samples = state["samples"] or self.samples

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``to(device)``, but stay in float64 whatever dtype a parent module takes."""
        self._heads._apply(fn)
        here = self._fit.order.device if self._fit else self._device or torch.device("cpu")
        if (device := fn(torch.empty(0, device=here)).device) != here:
            self._device = device
            self.set_extra_state(self.get_extra_state())
        return self

    def _adopt(self, fit: Fit | None) -> None:
        self._fit = fit
        self.samples = fit.samples if fit else None
        models = [surface.model for surface in fit.surfaces if surface.model] if fit else []
        self._models = nn.ModuleList(models)

    def _train(self, samples: Samples, seed: int, times: dict[str, float] | None = None) -> None:
        with torch.no_grad():
            fit, doubts = self.method._fit(samples, self.heads, seed)
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        self._adopt(replace(fit, times=(times or {}) | fit.times))

    def _result(self, x: Tensor | None, confidence: float, more: Any = None) -> Result:
        fit = self._fitted()
        result = fit.result(self.heads, x, confidence, more)
        for message in result.diagnostics.warnings[len(fit.diagnostics.warnings) :]:
            warnings.warn(message, DataWarning, stacklevel=3)
        return result

    def _fitted(self) -> Fit:
        if self._fit is None:
            raise NotFittedError("the estimator is not fitted yet; call fit or run first")
        return self._fit

    def _scenarios(self, x: Any) -> Tensor:
        samples = self._fitted().samples
        return as_scenarios(x, samples.x, samples.names)


@contextmanager
def _ordinary_tensors() -> Iterator[None]:
    """Leave inference mode, since tuning takes gradients and a fit may meet autograd later."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield
