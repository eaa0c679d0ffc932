"""The estimator, which composes sampling, a method and heads."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchnest._checks import DataWarning, NotFittedError, probability
from torchnest._data.clusters import clusters_of
from torchnest._data.inputs import as_scenarios, label_warnings
from torchnest._head import as_heads
from torchnest._runtime import seeding
from torchnest._runtime.devices import CPU, has_float64, simulator_device
from torchnest._runtime.files import StrPath
from torchnest.gradients.guards import Guard, guard_fit, guarded, training_warnings
from torchnest.inference import results
from torchnest.inference.checks.reach import reach_warnings
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios, new_scenarios
from torchnest.methods import Method, as_method
from torchnest.methods._intervals import process_of, result_of
from torchnest.parts import with_contributions
from torchnest.result import Progress, Result
from torchnest.running import Options, Run
from torchnest.samples import Samples, as_samples, checked_samples, count_samples, pair_up
from torchnest.simulators import Simulator
from torchnest.storage import formats
from torchnest.storage.proxy import Proxy, proxy_of
from torchnest.validation import Validation, compare

if TYPE_CHECKING:
    from torchnest.models.botorch import FittedGP

_CALLER = 3  # The stack level of a warning, which is past ``_warn`` and the public method.


class NestedEstimator(nn.Module):
    """Estimates θ = T(E[Y | X]) for each of some heads T, with error bars.

    Args:
        heads: Maps names to heads: ours, your own ``Head``, or any module that reduces the last
            axis of a tensor.
        method: ``"auto"``, ``"krr"``, ``"regression"`` or ``"standard"``; or one of ``Auto``,
            ``KRR``, ``Regression`` and ``Standard``, with its settings.
        seed: Fixes every result. Without one, each fit draws a seed and reports it.

    Attributes:
        method: The method, as an object with its settings.
        seed: The seed that was given, or None.

    Examples:
        >>> import torch
        >>> import torchnest as tn
        >>> generator = torch.Generator().manual_seed(0)
        >>> x = torch.rand(500, 2, generator=generator)
        >>> y = x.sum(1, keepdim=True) + 0.3 * torch.randn(500, 4, generator=generator)
        >>> result = tn.NestedEstimator({"median": tn.VaR(0.5)}, seed=0).fit(x, y).estimate()
        >>> round(result["median"].value, 1)
        1.0
    """

    def __init__(
        self,
        heads: Mapping[str, nn.Module],
        *,
        method: str | Method = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        _check_heads(heads)
        self._names = tuple(heads)
        self._heads = nn.ModuleList(heads.values())  # a ModuleDict refuses names such as "var:0.99"
        self.method = as_method(method)
        self.seed = None if seed is None else seeding.resolve(seed)
        self._device: torch.device | None = None
        self._guard: Guard | None = None
        self._adopt(None)

    @property
    def heads(self) -> dict[str, nn.Module]:
        """The heads, by name."""
        return dict(zip(self._names, self._heads, strict=True))

    @property
    def samples(self) -> Samples | None:
        """The latest samples, or None before there are any.

        The samples of a run that failed replace earlier ones only if they are at least as many. The
        run's exception always has them, as ``error.samples``.
        """
        return self._unfitted or (self._fit.samples if self._fit else None)

    @property
    def result(self) -> Result | None:
        """What the latest ``run`` returned. It is saved and copied with the estimator.

        It is None before a run, after a later ``fit``, and for a file of a release that did not
        save it. A run that fails leaves it as it was. ``estimate()`` gives another figure, since it
        applies the heads over the fitted scenarios, where a run may use many fresh ones.

        Examples:
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
            >>> result = estimator.run(tn.simulators.Newsvendor(1), budget=1000, inner=4)
            >>> estimator.result is result
            True
        """
        return self._fit.result if self._fit else None

    @cached_property
    def model(self) -> FittedGP:
        """The fit of ``"auto"`` or ``"krr"``, as a GPyTorch ``ExactGP`` and a BoTorch model.

        Its ``posterior(x)`` is that of E[Y | X = x] in the units of y, and has the mean
        ``predict(x)``. The model is a copy that is kept until the next fit, so changing it leaves
        the estimator as it is.

        Examples:
            >>> import torch
            >>> import torchnest as tn
            >>> generator = torch.Generator().manual_seed(0)
            >>> x = torch.rand(500, 2, generator=generator)
            >>> y = x.sum(1, keepdim=True) + 0.3 * torch.randn(500, 4, generator=generator)
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, seed=0).fit(x, y)
            >>> posterior = estimator.model.posterior(torch.tensor([[0.5, 0.5]]))
            >>> round(posterior.mean.item(), 1), posterior.variance.sqrt().item() < 0.05
            (1.0, True)
        """
        from torchnest.models.botorch import FittedGP

        fit = self.internal_fit()
        with _ordinary_tensors():
            process = process_of(fit, as_heads(self.heads))
        names, categories = fit.given.names, fit.given.categories
        check = partial(as_scenarios, fitted=process.model.x, names=names, categories=categories)
        return FittedGP(process, check)

    def fit(
        self,
        x: Any,
        y: Any = None,
        *,
        controls: Any = None,
        counts: Any = None,
        weights: Any = None,
        antithetic: bool = False,
        clusters: Any = None,
        stderr: Any = None,
        gradients: Any = None,
    ) -> Self:
        """Tune and fit on samples that you already have: tensors, arrays, lists or data frames.

        Args:
            x: The scenarios, ``(n, d)`` or ``(n,)``; a frame's text columns are categories. Or an
                estimator's ``samples``, alone, which hold all that a run drew and learnt.
            y: Their inner samples, ``(n, m)`` or ``(n,)``. Or a mapping from the names of parts
                of one loss to theirs, so that each estimate gives its ``parts``.
            controls: Control variates, ``(n, m, p)``, whose mean given x is zero.
            counts: Where rows differ, how many inner samples each has, ``(n,)``. A row's other
                entries are ignored.
            weights: Each scenario's probability or likelihood ratio, ``(n,)``, on any scale. They
                weight the heads, and not the regression.
            antithetic: Whether the inner samples come in antithetic pairs, as neighbours or as the
                two halves of a row.
            clusters: A label for each row, ``(n,)``. Rows with one label are not independent, as
                the dates of one path are not. Without it, rows that share a resampled draw of an
                input are found, and count as a cluster.
            stderr: Where ``y`` holds averages, ``(n,)``, the known standard error of each, or one
                for all. Precise rows then count for more.
            gradients: The slopes ∂ȳ/∂x of each row's average, ``(n, d)``, for the default method.
                A frame's columns are matched by name, and an unknown slope is NaN.

        Returns:
            The estimator.

        Examples:
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard")
            >>> x = [0.1, 0.5]
            >>> y = [[1, 3], [5, 7]]  # two inner samples of each scenario
            >>> estimator.fit(x, y).estimate()["mean"].value
            4.0
            >>> estimator.fit(x, y, weights=[3, 1]).estimate()["mean"].value
            3.0
        """
        by_row = {"y": y, "controls": controls, "counts": counts, "weights": weights}
        by_row |= {"clusters": clusters, "stderr": stderr, "gradients": gradients}
        self.method.check_gradients(gradients)
        # A method that shuffles copies x anyway, so the caller's can serve until the fit is made.
        borrows = self.method.shuffles and not isinstance(x, Samples)
        with _ordinary_tensors():
            if isinstance(x, Samples):
                if antithetic or any(each is not None for each in by_row.values()):
                    raise TypeError("a Samples holds all that fit needs; pass it alone")
                samples = checked_samples(x, self._device)
            elif y is None:
                raise TypeError("fit needs y, the inner samples of x, unless x is a run's samples")
            else:
                given = Samples(x, y, controls, counts, weights=weights, stderr=stderr)
                given = replace(given, gradients=gradients)
                samples = checked_samples(given, self._device, copy_x=not borrows)
                samples = replace(samples, clusters=clusters_of(samples.x, clusters))
                samples = pair_up(samples) if antithetic else samples
            seed = seeding.resolve(self.seed)
            with torch.no_grad():
                fit, of_fit = self.method.fit(samples, as_heads(self.heads), seed)
            fit = fit.holding_x_once() if borrows else fit
        of_labels = tuple(label_warnings(x, **by_row))
        _warn([*map(DataWarning, of_labels), *of_fit])
        diagnostics = replace(fit.diagnostics, warnings=of_labels + fit.diagnostics.warnings)
        self._adopt(replace(fit, diagnostics=diagnostics), guard=guard_fit(fit, x))
        return self

    def predict(self, x: Any, *, head: str | None = None) -> Tensor:
        """The fitted E[Y | X = x]. The method ``"standard"`` fits none.

        Args:
            x: Scenarios, ``(k, d)`` or ``(k,)``. A data frame's columns are matched by name.
            head: The name of the head whose own fit to use, since tuning may choose one for each.
                By default it is the fit with the best plain score.

        Returns:
            The predictions, ``(k,)``, differentiable in ``x``.

        Examples:
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
            >>> estimator = estimator.fit([0, 1, 2, 3], [1, 3, 5, 7])  # 1 + 2x
            >>> estimator.predict([0.5, 2.5]).round(decimals=6)
            tensor([2., 6.], dtype=torch.float64)
        """
        fit = self.internal_fit()
        surface = fit.surface_of(head)
        x = new_scenarios(x, fit.given)
        prediction = surface.predict(x)
        _warn(map(DataWarning, reach_warnings(fit, x, None, each=True)))
        return prediction

    def proxy(self, *, head: str | None = None) -> Proxy:
        """``predict`` as a plain module, to export, compile or hand on without the samples.

        Args:
            head: As in ``predict``.

        Returns:
            A copy of the fitted function, which maps tensors ``(..., d)`` to ``(...)``.

        Examples:
            >>> import torch
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
            >>> proxy = estimator.fit([0, 1, 2, 3], [1, 3, 5, 7]).proxy()  # 1 + 2x
            >>> proxy(torch.tensor([[0.5], [2.5]])).round(decimals=6)
            tensor([2., 6.], dtype=torch.float64)
        """
        fit = self.internal_fit()
        with _ordinary_tensors(), torch.no_grad():
            return proxy_of(fit.surface_of(head).fitted(), fit.given.names)

    def estimate(self, x: Any = None, *, weights: Any = None, confidence: float = 0.95) -> Result:
        """Every head's value, standard error and interval.

        Args:
            x: The scenarios to apply the heads over, ``(k, d)``. By default, the fitted ones.
            weights: Those of the scenarios, ``(k,)``, on any scale. By default the fitted ones
                keep the weights given to ``fit``, and others have equal ones.
            confidence: Of the intervals.

        Returns:
            An ``Estimate`` for each head, with the diagnostics.

        Examples:
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"median": tn.VaR(0.5)}, method="regression")
            >>> estimator = estimator.fit(range(101), range(0, 202, 2))  # 2x
            >>> round(estimator.estimate()["median"].value)
            100
            >>> round(estimator.estimate(range(50, 101))["median"].value)  # under a stress
            150
        """
        confidence = probability("confidence", confidence)
        fit = self.internal_fit()
        of_labels = (*label_warnings(x, weights=weights), *training_warnings(fit))
        scenarios = Scenarios.of(fit.given, x, weights)
        heads = as_heads(self.heads)
        result = result_of(fit, heads, scenarios, confidence, of_labels)
        result = with_contributions(result, fit, heads, scenarios)
        _warn(_beyond_the_fit(result, fit))
        return result

    def validate(self, x: Any, y: Any, stderr: Any = None) -> Validation:
        """The fit against precise values of E[Y | X], at scenarios that it was not fitted on.

        Args:
            x: The scenarios, as in ``predict``.
            y: Their precise values, ``(k,)``; or many inner samples of each, ``(k, m)``.
            stderr: The standard error of each value, ``(k,)``, or one for all. By default it is
                that of the inner samples' mean, or else 0.

        Returns:
            The errors, fitted − precise, and their summaries.

        Examples:
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
            >>> estimator = estimator.fit([0, 1, 2, 3], [1, 3, 5, 7])  # 1 + 2x
            >>> checked = estimator.validate([0.5, 2.5], [2.1, 6.3])
            >>> [round(point["error"], 2) for point in checked.points]  # the fit understates both
            [-0.1, -0.3]
        """
        fit = self.internal_fit()
        messages = list(label_warnings(x, y=y, stderr=stderr))
        x = new_scenarios(x, fit.given)
        messages += reach_warnings(fit, x, None, each=True)
        with torch.no_grad():
            fitted = fit.surfaces[0].predict(x)
            validation = compare(fitted, as_samples(x, y), stderr, messages, fit.given)
        _warn(map(DataWarning, validation.warnings))
        return validation

    def forward(self, x: Any = None, weights: Any = None) -> dict[str, Tensor]:
        """The values of ``estimate``, with gradients.

        Args:
            x: As in ``estimate``.
            weights: As in ``estimate``.

        Returns:
            A scalar tensor for each head. It is differentiable in ``x`` and ``weights``, and in the
            ``y`` of ``fit`` at fixed hyperparameters. For ``"auto"`` the gradient in y is
            approximate. To train a simulator's own parameters, use ``NestedLoss``: here, a
            gradient that would miss a part of their effect, or count it twice, raises an error.

        Examples:
            >>> import torch
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
            >>> estimator = estimator.fit([0, 1, 2, 3], [1, 3, 5, 7])  # 1 + 2x
            >>> shift = torch.tensor(0.0, requires_grad=True)
            >>> estimator(torch.tensor([1.0, 2.0]) + shift)["mean"].backward()
            >>> shift.grad
            tensor(2.)
        """
        fit = self.internal_fit()
        values = results.values(fit, as_heads(self.heads), Scenarios.of(fit.given, x, weights))
        return guarded(self._guard, x, values)

    def run(
        self,
        simulator: Simulator,
        budget: int,
        *,
        scenarios: Any = None,
        inner: int | None = None,
        confidence: float = 0.95,
        executor: Any = None,
        checkpoint: StrPath | None = None,
        block: int | None = None,
        antithetic: bool = False,
        tolerance: float | None = None,
        on_failure: str = "raise",
        callback: Callable[[Progress], object] | None = None,
        wrt: str | Sequence[str] | None = None,
    ) -> Result:
        """Simulate, fit and estimate.

        Args:
            simulator: An object with the methods ``outer`` and ``inner``.
            budget: The most inner samples to draw, in all. A few dozen of them check the simulator.
            scenarios: A fixed table of scenarios, ``(k, d)``, as an array or a data frame. It takes
                the place of ``outer``, and the heads then refer to it.
            inner: The inner samples for each scenario, m. By default the method chooses.
            confidence: Of the intervals.
            executor: A Dask ``Client`` or a ``concurrent.futures`` executor. Any number of workers
                gives one result, and so does a run without an executor if ``block`` is given.
            checkpoint: A folder that keeps finished blocks, so that the same call resumes, and
                a larger budget or a tighter tolerance pays only for the difference.
            block: The most inner samples in one call of the simulator. By default that is a tenth
                of the budget if memory allows, and with an executor or a table a round has 64.
            antithetic: Whether the two samples of ``inner(x, 2, generator)`` are an antithetic
                pair. ``budget`` and ``inner`` count both.
            tolerance: Stop once every interval lies within this share of its value, such as 0.02.
                ``budget`` is then a cap, and a warning says if it came first.
            on_failure: ``"raise"`` stops at a sample that raises or is not finite, and gives its
                scenario and seed. ``"skip"`` goes on without it, and a warning says what was lost.
            callback: It gets a ``Progress`` after each round, which costs a quick fit and does not
                change the result. If it raises, the run stops and keeps its samples.
            wrt: Names of the simulator's numbers or tensors, such as ``"vol"`` or
                ``"policy.weight"``. Half of the budget then goes to each head's derivatives in
                them, which are in ``result[head].gradient[name]``.

        Returns:
            An ``Estimate`` for each head. The estimator keeps the fit and its ``samples``.

        Examples:
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
            >>> result = estimator.run(tn.simulators.Newsvendor(1), budget=1000, inner=4)
            >>> result.n, result.m, result.probed, result.spent
            (241, 4, 36, 1000)
            >>> estimator.samples.y.shape
            torch.Size([241, 4])
        """
        given = Options(
            budget=budget,
            inner=inner,
            confidence=confidence,
            tolerance=tolerance,
            executor=executor,
            checkpoint=checkpoint,
            block=block,
            antithetic=antithetic,
            on_failure=on_failure,
            callback=callback,
            scenarios=scenarios,
            wrt=wrt,
        )
        options = given.checked()
        device = simulator_device(simulator, self._device, scenarios)
        heads = as_heads(self.heads)
        with _ordinary_tensors(), ExitStack() as stack:
            devices = device, self._device or device
            run = Run(simulator, self.method, heads, self.seed, devices, options, stack)
            try:
                result = run.result()
                assert run.fit is not None
                _warn([*run.warnings, *_beyond_the_fit(result, run.fit)])
            except BaseException as error:
                self._keep_failed(run, error)
                raise
            result = replace(result, settings=given.recorded(simulator))
            self._adopt(replace(run.fit, result=result), guard=run.guard)
        return result

    def save(self, path: StrPath) -> None:
        """Write the fit to one file, which holds no code and appears whole or not at all.

        The file holds every scenario and inner sample, and the ``result`` of a run, so guard it as
        you do the data. To hand on the fitted function alone, use ``proxy``.

        Args:
            path: The file, in a folder that exists. One that is replaced keeps its permissions,
                and a symbolic link is followed.

        Examples:
            >>> import tempfile
            >>> import torchnest as tn
            >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1))
            >>> estimator = estimator.fit([0, 1, 2, 3], [1, 3, 5, 7])  # 1 + 2x
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     estimator.save(f"{folder}/proxy.pt")
            ...     loaded = tn.NestedEstimator.load(f"{folder}/proxy.pt")
            >>> round(loaded.predict([0.5]).item(), 6)
            2.0
        """
        self.internal_fit()  # which raises if there is none
        parameters = dict(self._heads.state_dict())
        state = self.get_extra_state()
        formats.save(path, formats.Saved(self.heads, self.method, self.seed, parameters, state))

    @classmethod
    def load(
        cls,
        path: StrPath,
        *,
        heads: Mapping[str, nn.Module] | None = None,
        features: Callable[[Tensor], Any] | None = None,
        kernel: Kernel | None = None,
    ) -> Self:
        """Read a saved fit onto the CPU. A file holds no code, so your own is passed again.

        Args:
            path: A file that ``save`` wrote, in this release or an earlier one.
            heads: Those of the heads that have your own code, by name. An ``Expectation`` is one.
            features: Those of a ``Regression``.
            kernel: That of a ``KRR``, built as it was for the fit. The file holds its tuned
                parameters. It does not hold an ``acquisition``, which only later fits would use.

        Returns:
            The fitted estimator.

        Examples:
            >>> import tempfile
            >>> import torch
            >>> import torchnest as tn
            >>> own = {"root": tn.Expectation(torch.sqrt)}
            >>> estimator = tn.NestedEstimator(own, method="standard").fit([0, 1], [1, 9])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     estimator.save(f"{folder}/fit.pt")
            ...     loaded = tn.NestedEstimator.load(f"{folder}/fit.pt", heads=own)
            >>> loaded.estimate()["root"].value
            2.0
        """
        saved = formats.load(path, heads or {}, features if kernel is None else kernel)
        estimator = cls(saved.heads, method=saved.method, seed=saved.seed)
        estimator.set_extra_state(saved.state)
        nn.ModuleList(estimator.heads.values()).load_state_dict(saved.parameters, strict=False)
        return estimator

    def internal_fit(self) -> Fit:
        """For the package's own plots and reports. It is not part of the API, and may change."""
        if self._fit is None:
            raise NotFittedError("the estimator is not fitted yet; call fit or run first")
        return self._fit

    # A state_dict, a pickle, a copy and a move to another device all go through the stored state.

    def get_extra_state(self) -> dict[str, Any]:
        return formats.pack_state(self._fit)

    def set_extra_state(self, state: dict[str, Any], device: torch.device | None = None) -> None:
        with _ordinary_tensors():
            fit = formats.unpack_state(state, self.method, device or self._device)
        if fit is not None and set(fit.choice) != set(self._names):
            raise ValueError(
                f"the state is for the heads {list(fit.choice)}, not {list(self._names)}; "
                "load it into an estimator with the same heads"
            )
        self._adopt(fit)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("model", None)
        del state["_guard"]  # which refers to the user's own tensors
        unfitted = state.pop("_unfitted")
        return state | {
            "_fit": self.get_extra_state(),  # which leaves out the autograd graph of the samples
            "samples": unfitted,
            "_modules": self._modules | {"_models": None},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The fit stays where its tensors were put, as by the ``map_location`` of ``torch.load``.
        super().__setstate__(state | {"_device": None})
        self.set_extra_state(state["_fit"])
        if device := state["_device"]:
            self._device = self._fit.order.device if self._fit else device
        self._unfitted = vars(self).pop("samples")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``to(device)``, but stay in float64 whatever dtype a parent module takes."""
        here = self._fit.order.device if self._fit else self._device or CPU
        # The conversion is also tried from the CPU. Otherwise a move to the device that the fit is
        # already on would look like a change of dtype.
        device = _destination(fn, here) or _destination(fn, CPU)
        if device and not has_float64(device):
            warnings.warn(
                f"{device} has no float64, which the solves need, so the estimator is kept on the "
                "CPU; its inputs are moved there, and a result goes back by .float().to(device)",
                stacklevel=_CALLER,
            )
            device, fn = CPU, Tensor.cpu
        self._heads._apply(fn)  # noqa: SLF001 (torch has no public way to pass a conversion on)
        if device and device != here:
            unstored = self._unfitted, self._guard
            self.set_extra_state(self.get_extra_state(), device)
            self._unfitted, self._guard = unstored
        self._device = device or self._device
        return self

    def _keep_failed(self, run: Run, error: BaseException) -> None:
        """Keep the samples of a run that raised an error, and leave any earlier fit in place."""
        drawn = run.samples()
        with suppress(AttributeError):  # a user's exception may be frozen
            error.samples = drawn  # type: ignore[attr-defined]
        if drawn and (fewer := count_samples(drawn)) < (more := count_samples(self.samples)):
            error.add_note(
                f"estimator.samples still holds the {more:,} earlier inner samples; the {fewer:,} "
                "of this run are in this exception's attribute samples"
            )
            drawn = None
        guard = self._guard if self._fit else run.guard
        self._adopt(self._fit or run.fit, drawn or self._unfitted, guard)

    def _adopt(
        self, fit: Fit | None, unfitted: Samples | None = None, guard: Guard | None = None
    ) -> None:
        """Make this the estimator's fit."""
        self._fit = fit
        self._guard = guard
        vars(self).pop("model", None)
        self._unfitted = unfitted  # the samples of a run that failed, which the stored state lacks
        surfaces = fit.surfaces if fit else ()
        self._models = _Models(surface.model for surface in surfaces if surface.model)


class _Models(nn.ModuleList):
    """Shows a fit's GPyTorch models to ``modules()``."""

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:  # type: ignore[override]
        # The stored state has just rebuilt the models, so their own entries are not needed.
        for key in [key for key in state_dict if key.startswith(prefix)]:
            del state_dict[key]
        state_dict.update(self.state_dict(prefix=prefix))


def _check_heads(heads: Any) -> None:
    if not isinstance(heads, Mapping | nn.ModuleDict):
        raise TypeError(f'heads must map names to heads, as {{"var": VaR(0.99)}}; got {heads!r}')
    if not len(heads):
        raise ValueError('heads is empty; give at least one, as {"var": VaR(0.99)}')
    for name, head in heads.items():
        if not isinstance(name, str) or not isinstance(head, nn.Module):
            raise TypeError(
                f"heads must map text to heads such as VaR(0.99), got {name!r}: {head!r}; "
                "wrap a function in Expectation"
            )


def _destination(fn: Callable[[Tensor], Tensor], origin: torch.device) -> torch.device | None:
    """The other device, if any, to which a module's conversion takes a tensor."""
    device = fn(torch.empty(0, dtype=torch.float32, device=origin)).device
    return None if device == origin else device


def _beyond_the_fit(result: Result, fit: Fit) -> Iterator[Warning]:
    """The warnings of a ``result``, less those that its ``fit`` has already raised."""
    return map(DataWarning, result.diagnostics.warnings[len(fit.diagnostics.warnings) :])


def _warn(messages: Iterable[Warning]) -> None:
    """Raise each warning at the line that called the estimator."""
    for warning in messages:
        warnings.warn(warning, stacklevel=_CALLER)


@contextmanager
def _ordinary_tensors() -> Iterator[None]:
    """Leave inference mode, since tuning takes gradients and a fit may meet autograd later."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield
