"""A head as the loss of a training loop."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, distributed, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils._pytree import tree_map_only

from torchnest._checks import DataWarning, integer
from torchnest._head import as_head
from torchnest._runtime import seeding
from torchnest._runtime.devices import simulator_device
from torchnest._runtime.threads import one_thread
from torchnest.gradients import calls
from torchnest.gradients.calls import PAIR, Batch
from torchnest.gradients.check import REACHES, Check
from torchnest.gradients.parameters import moved
from torchnest.gradients.rows import choose
from torchnest.gradients.tracing import Trace
from torchnest.gradients.tracking import TrackingFit
from torchnest.inference.estimates import apply_head
from torchnest.inference.influence import influence
from torchnest.sampling.simulation import Simulation

_LEAST_BUDGET = 120  # Derived: each call of a check then has a row, and the first fit has enough.
_POOL_PER_SAMPLE = 2  # Cost: the scenarios of a pool, for each inner sample of the budget.
_TAIL_SCENARIOS = 50  # Chosen: the fewest in the head's tail; a CVaR is then biased by under 1%.
_MOST_FOR_A_TAIL = 2**18  # Cost: the largest pool that a small tail may ask for.
_MOST_MISSED = 0.2  # Chosen: the share of Z's variance that the fit may miss without a warning,
_CLEAR = 4  # to within this many standard errors,
_SETTLED = 16  # once it has had this many steps.
_CALLER = 6  # The stack level of a warning, which is past ``forward`` and torch's own calls.
_WRONG = (
    "the gradient of this loss is wrong: autograd disagrees with differences on common random "
    "numbers. The loss may jump, or leave autograd as by detach() or NumPy, or ignore its seed. "
    "Smooth any jump, as by a sigmoid, or use tn.minimize or run(..., wrt=), which need no autograd"
)


@dataclass
class _State:
    """What a loss carries from call to call, beside its fit.

    Attributes:
        pool: The scenarios of a pool.
        steps: The calls so far.
        trained: Those of them that had a gradient.
        reach: The place in ``REACHES`` of the check's reach.
        dtype: That in which ``inner`` takes its scenarios, if it refuses the one of ``outer``.
        normalizes: Whether it normalises over the scenarios of a call, as a BatchNorm does.
        has_slopes: Whether it can be differentiated in x.
        replay: The fields of a batch with some rows of the last call.
        residuals: Those of their averages, from the fit.
        misfit: The sums that ``_watch_the_fit`` has gathered since it last looked.
    """

    pool: int
    steps: int = 0
    trained: int = 0
    reach: int = 0
    dtype: torch.dtype | None = None
    normalizes: bool = False
    has_slopes: bool = True
    replay: dict[str, Any] = field(default_factory=dict)
    residuals: Tensor | float = 0.0
    misfit: Tensor | float = 0.0


class NestedLoss(nn.Module):
    """A head of a simulator's E[Y | X], as a loss whose gradient reaches its parameters.

    Each call draws new samples, and differentiates them through ``outer`` and ``inner`` both. A fit
    says which scenarios matter. It is carried from call to call, and is in the ``state_dict``.

    Autograd misses a jump in the loss, as of a digital option. The gradient is therefore compared
    with differences from time to time, and a ``DataWarning`` says if it is wrong.

    Args:
        simulator: An object with the methods ``outer`` and ``inner``, written in torch. If it is a
            module, then ``parameters()``, ``to`` and ``state_dict`` include it.
        head: The risk measure, such as ``CVaR(0.99)``.
        budget: The most inner samples in one call.
        seed: Fixes every call. Each process of a distributed job derives a seed of its own from it.

    Examples:
        >>> import torch
        >>> import torchnest as tn
        >>> class Book(torch.nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.hedge = torch.nn.Parameter(torch.zeros(()))
        ...
        ...     def outer(self, n, generator):
        ...         return torch.randn(n, 1, generator=generator)
        ...
        ...     def inner(self, x, m, generator):
        ...         return (2 - self.hedge) * x + torch.randn(len(x), m, generator=generator)
        >>> book = Book()
        >>> loss = tn.NestedLoss(book, tn.CVaR(0.9), budget=1000, seed=0)
        >>> loss().backward()
        >>> round(book.hedge.grad.item(), 1)  # minus the CVaR of a standard normal, 1.75
        -1.8
    """

    _place: Tensor

    def __init__(
        self, simulator: Any, head: nn.Module, budget: int, *, seed: int | None = None
    ) -> None:
        super().__init__()
        if not isinstance(head, nn.Module):
            raise TypeError(f"head must be one risk measure, such as CVaR(0.99); got {head!r}")
        self.simulator = simulator
        self.head = head
        self.budget = integer("budget", budget, _LEAST_BUDGET)
        self.seed = seeding.resolve(seed)
        # It follows ``to``, and tells where a simulator that is not a module may be.
        self.register_buffer("_place", torch.empty(0), persistent=False)
        self._device = simulator_device(simulator, None)
        self._fit: TrackingFit | None = None
        self._state = _State(pool=_POOL_PER_SAMPLE * self.budget)

    def forward(self) -> Tensor:
        """The head, from new samples, as a float64 scalar."""
        wants_gradient = torch.is_grad_enabled()
        # What is kept may meet autograd later, so it must not be made in inference mode.
        with torch.inference_mode(False), torch.set_grad_enabled(wants_gradient):
            return self._step(Simulation(self.simulator, self.seed, self._device), self._state)

    def _step(self, simulation: Simulation, state: _State) -> Tensor:
        rank = distributed.get_rank() if distributed.is_initialized() else 0
        seed = seeding.derive(self.seed, "step", state.steps, rank)
        stream = seeding.Stream(seed, "rows", self._device)
        is_checked = torch.is_grad_enabled() and _is_due(state.trained)
        # A third of the budget is for the replay. The rows and their partners share the rest,
        # with any check.
        n = self.budget // PAIR // (6 if is_checked else 3)

        fit = self._updated_fit(simulation, seed)
        trace = Trace()
        with trace if is_checked else nullcontext():
            pool = calls.outer(simulation, state.pool, seed).to(dtype=state.dtype)
            z, rows, weights = self._rows(fit, pool, n, stream)
            batch = Batch(seed, len(pool), rows, pool[rows], state.dtype)
            y, slopes = self._samples(simulation, batch)
        # The partners are plain scenarios, with the same inner random numbers as the rows.
        partners = stream.integers(len(pool), n)
        plain = Batch(seed, len(pool), partners, pool[partners].detach())
        others, their_slopes = self._samples(simulation, plain)
        misses = others.detach() - z[partners, None]
        if is_checked:
            self._check(simulation, batch, trace.used)

        # The head of the fit is corrected, to first order, by the residuals of the new samples.
        # Those of the partners have much the same noise and the mean 0, so they are a control.
        residuals = y.mean(1) - z[rows] - fit.correlation() * misses.mean(1)
        value = apply_head(as_head(self.head), z, None) + weights @ residuals

        pairs = (rows, partners), (y.mean(1), others.mean(1)), (slopes, their_slopes)
        self._learn(fit, batch, pool, *(torch.stack(each, 1).detach() for each in pairs))
        self._watch_the_fit(misses, z)
        state.steps += 1
        state.trained += torch.is_grad_enabled() and not is_checked
        return value

    @torch.no_grad()
    def _updated_fit(self, simulation: Simulation, seed: int) -> TrackingFit:
        """The fit, for the parameters as they are now."""
        if self._fit is None:
            return self._first_fit(simulation, seeding.derive(seed, "first"))
        replay = Batch(**self._state.replay)
        x = replay.scenarios(simulation)
        y = replay.averages(simulation, x)
        with one_thread():
            change = y - self._fit.predict(x.double()) - self._state.residuals
            fit = replace(self._fit)  # so that a call which raises leaves the state as it was
            fit.follow(x.double(), change)
            return fit.tuned(seed) if _is_due(self._state.steps) else fit

    def _first_fit(self, simulation: Simulation, seed: int) -> TrackingFit:
        """A fit to plain scenarios. These calls also show what ``inner`` needs."""
        state, n = self._state, self.budget // PAIR // 7
        x = calls.outer(simulation, 2 * n, seed).view(2, n, -1)

        def see(layer: nn.Module, *_: Any) -> None:
            may_train = layer.training or not self.training
            state.normalizes |= isinstance(layer, _BatchNorm) and may_train

        with nn.modules.module.register_module_forward_hook(see), warnings.catch_warnings():
            # Torch warns that a compiled module calls the hook twice, which does no harm here.
            warnings.filterwarnings("ignore", ".*when there are global hooks")
            try:
                first = calls.inner(simulation, x[0], seed)
            except RuntimeError:  # as from float64 weights, since a run gives float64 scenarios
                first = calls.inner(simulation, (x := x.double())[0], seed)
                state.dtype = torch.float64
        y = torch.stack([first, calls.inner(simulation, x[1], seed)], 1).mean(2)
        try:
            with torch.enable_grad():
                few = torch.arange(max(n // 4, 2), device=x.device)
                self._samples(simulation, Batch(seed, 2 * n, few, x[0, few]))
        except RuntimeError:  # as from x.numpy()
            state.has_slopes = False

        with one_thread():
            x = x.double().transpose(0, 1)
            fit = TrackingFit.of(x, y, torch.ones_like(y[:, 0]), y[:, 0], seed)
            tail = as_head(self.head).deciding_tail(fit.predict(x.flatten(0, 1))) or 1.0
        state.pool = max(state.pool, min(math.ceil(_TAIL_SCENARIOS / tail), _MOST_FOR_A_TAIL))
        return fit

    @torch.no_grad()
    @one_thread()
    def _rows(
        self, fit: TrackingFit, pool: Tensor, n: int, stream: seeding.Stream
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The predictions of a pool; and n rows to simulate, in random order, with weights."""
        z = fit.predict(pool.double())
        influences = influence(as_head(self.head), z).nan_to_num(0.0, 0.0, 0.0)
        if self._state.normalizes:  # among tail scenarios alone, that would be another function
            rows = stream.permutation(len(z))[:n]
            return z, rows, influences[rows] / n
        rows, weights = choose(influences[None, None], z, n, stream)
        order = stream.permutation(n)
        return z, rows[order], weights[0, 0, order]

    def _samples(self, simulation: Simulation, batch: Batch) -> tuple[Tensor, Tensor]:
        """The samples at the batch's own x, and the slopes in x of their averages, or zeros."""
        x = batch.x
        if not (torch.is_grad_enabled() and self._state.has_slopes):
            return batch.samples(simulation, x), torch.zeros_like(x)
        y = batch.samples(simulation, x.requires_grad_())
        total = y.mean(1).sum() + 0 * x.sum()  # which has a gradient, even if y has none
        return y, torch.autograd.grad(total, x, retain_graph=True)[0].nan_to_num(0.0, 0.0, 0.0)

    @torch.no_grad()
    @one_thread()
    def _learn(
        self, fit: TrackingFit, batch: Batch, pool: Tensor, rows: Tensor, y: Tensor, slopes: Tensor
    ) -> None:
        """Add the couples of this call to the fit, and note the rows that the next will replay."""
        for each in (rows, y, slopes):  # so that the first members of the couples lie everywhere
            each[::2] = each[::2].flip(1)
        x = pool[rows].double()
        fit.add(x, fit.controlled(x, y, slopes.double()), torch.ones_like(y[:, 0]))
        fit.solve()
        self._fit = fit
        self._state.replay = vars(replace(batch, rows=rows[:, 0], x=pool[rows[:, 0]]))
        self._state.residuals = y[:, 0] - fit.predict(x[:, 0])

    def _watch_the_fit(self, misses: Tensor, z: Tensor) -> None:
        """Warn if the fit misses much of f. Two samples of a scenario share only what it misses."""
        state, products = self._state, misses.prod(1)
        sums = torch.stack([products.mean(), products.var() / len(products), z.var()])
        state.misfit = sums + state.misfit
        if _is_due(state.steps):
            (missed, variance, fitted), state.misfit = state.misfit.tolist(), 0.0
            share = missed / (missed + fitted) if missed > 0 else 0
            is_clear = missed - _CLEAR * variance**0.5 > _MOST_MISSED * (missed + fitted)
            if is_clear and state.steps >= _SETTLED:
                warnings.warn(
                    f"the fit that ranks the scenarios misses about {share:.0%} "
                    "of the variance of their losses, so the value may understate the risk, and "
                    "its gradient ignores that part; raise budget, or give x fewer or more direct "
                    "inputs, and judge the result with NestedEstimator.run",
                    DataWarning,
                    _CALLER,
                )

    def _check(self, simulation: Simulation, batch: Batch, used: Iterable[Tensor]) -> None:
        """Warn if autograd is wrong for the parameters, or for other tensors that are ``used``."""
        parameters = [
            (each.detach().clone(), partial(moved, each))
            for each in dict.fromkeys([*self.parameters(), *used])
            if _is_movable(each)
        ]
        check = Check(simulation, parameters, batch, 2 * len(batch.rows))
        try:
            with ExitStack() as stack, torch.no_grad():
                for buffer in self.buffers():  # running statistics must forget these calls
                    stack.callback(buffer.data.copy_, buffer.clone())
                is_wrong = parameters and check.largest_miss(REACHES[self._state.reach])
            message = _WRONG if is_wrong else None
        except Exception as error:
            # A parameter may have left its domain, so the next call tries a shorter reach.
            if self._state.reach + 1 < len(REACHES):
                self._state.reach += 1
                return
            message = f"the gradient of this loss could not be checked for jumps: {error}"
        self._state.trained += 1
        if message:
            warnings.warn(message, DataWarning, stacklevel=_CALLER)

    # A state_dict and a move to another device both go through the same plain state.

    def get_extra_state(self) -> dict[str, Any]:
        fit = self._fit and asdict(self._fit)
        return {"seed": self.seed, "state": asdict(self._state), "fit": fit}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = tree_map_only(Tensor, lambda tensor: tensor.to(self._device), state)
        self.seed, self._state = state["seed"], _State(**state["state"])
        self._fit = state["fit"] and TrackingFit.from_fields(state["fit"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``to(device)``, but keep the fit in float64 whatever dtype the weights take."""
        super()._apply(fn, recurse)
        self._device = simulator_device(self.simulator, self._place.device)
        self.set_extra_state(self.get_extra_state())
        return self


def _is_movable(tensor: Tensor) -> bool:
    """Whether this is a parameter that the check can move by a little."""
    # A view that was made under no_grad passes for a leaf, and an expanded one cannot be written.
    base = tensor._base  # noqa: SLF001
    is_view = (base is not None and base.requires_grad) or 0 in tensor.stride()
    is_precise = tensor.dtype in (torch.float32, torch.float64)
    return tensor.requires_grad and tensor.is_leaf and is_precise and not is_view


def _is_due(step: int) -> bool:
    """Whether to tune or check: at the steps 0, 4, 16, 36 and so on, as training settles."""
    return step % 4 == 0 and math.isqrt(step) ** 2 == step
