"""Simulators that worker processes can import."""

import os
import uuid
from pathlib import Path

import numpy as np
import torch

import torchnest as tn


class Linear:
    """Z = x₀ + x₁ ~ N(0, 2), in NumPy. It counts its inner samples, and can fail after some."""

    def __init__(self, noise=1.0, fail_after=None, error=RuntimeError):
        self.noise, self.fail_after, self.error, self.drawn = noise, fail_after, error, 0

    def outer(self, n, generator):
        return tn.simulators.numpy_rng(generator).normal(size=(n, 2))

    def inner(self, x, m, generator):
        if self.fail_after is not None and self.drawn >= self.fail_after:
            raise self.error("the simulator failed")
        self.drawn += len(x) * m
        shocks = tn.simulators.numpy_rng(generator).normal(size=(len(x), m))
        return x.numpy().sum(1, keepdims=True) + self.noise * shocks


class Controlled(Linear):
    """A control explains all but a tenth of the noise."""

    def inner_with_controls(self, x, m, generator):
        shocks = torch.randn(2, len(x), m, generator=generator, dtype=x.dtype)
        return x.sum(1, keepdim=True) + self.noise * (shocks[0] + 0.1 * shocks[1]), shocks[0]


class Mirrored(Linear):
    """The second half of each row's shocks mirrors the first."""

    def inner(self, x, m, generator):
        self.drawn += len(x) * m
        shocks = torch.randn(len(x), m // 2, generator=generator, dtype=x.dtype)
        shocks = torch.cat([shocks, -shocks], 1)
        return x.sum(1, keepdim=True) + self.noise * shocks + 0.02 * (shocks**2 - 1)


class SoldPut:
    """The README's simulator, which names no device."""

    def outer(self, n, generator):
        return 100 * (0.2 * torch.randn(n, 1, generator=generator)).exp()

    def inner(self, x, m, generator):
        return (100 - x * (0.4 * torch.randn(len(x), m, generator=generator) - 0.08).exp()).relu()


class GlobalOnGpu(Linear):
    """Its noise comes from CUDA's global generator, though it lives on the CPU."""

    def inner(self, x, m, generator):
        return x[:, :1] + torch.randn(len(x), m, device="cuda").cpu()


class Fatal(Linear):
    """Ends its process, once, in the fourth block, which follows the probe's three calls."""

    def __init__(self, folder):
        super().__init__()
        self.folder = str(folder)

    def inner(self, x, m, generator):
        for k in range(7):
            try:
                Path(self.folder, f"block {k}").touch(exist_ok=False)
            except FileExistsError:
                continue
            if k == 6:
                os._exit(9)
            break
        return super().inner(x, m, generator)


class Logged(Linear):
    """Leaves a file for each block that it finishes, and for each time that it is pickled."""

    def __init__(self, folder, bad=float("inf")):
        super().__init__()
        self.folder, self.bad = Path(folder), bad

    def __getstate__(self):
        (self.folder / f"pickled {uuid.uuid4()}").touch()
        return self.__dict__

    def inner(self, x, m, generator):
        y = super().inner(x, m, generator)
        if x.max() > self.bad:
            y[0, 0] = float("nan")
        else:
            (self.folder / f"block {uuid.uuid4()}").touch()
        return y


def claims(scenario, seed):
    return np.random.default_rng(seed).poisson(scenario[0])


def frequency(rng):
    return rng.uniform(5, 15)


def standard_mean(seed):
    return tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=seed).run(Linear(), 200)


class Books(Linear):
    """Two books and a hedge, whose expected losses are LOADINGS @ x + MEANS for a normal x."""

    NAMES = "life", "motor", "hedge"
    LOADINGS = np.array([[2.0, 1.0], [0.0, 1.5], [-1.2, 0.0]])
    MEANS = np.array([1.0, 2.0, 0.0])

    def inner(self, x, m, generator):
        self.drawn += len(x) * m
        shocks = tn.simulators.numpy_rng(generator).normal(size=(3, len(x), m))
        means = self.LOADINGS @ np.asarray(x).T + self.MEANS[:, None]
        return dict(zip(self.NAMES, means[..., None] + self.noise * shocks, strict=True))


def two_books(scenario, seed):
    """It fails where the scenario is negative."""
    rng = np.random.default_rng(seed)
    return {"claims": rng.poisson(scenario[0]), "premium": -0.5 * scenario[0]}


def error_ratio(accuracy, truth):
    """The root mean square of the errors in standard errors, which is 1 for right error bars."""
    return np.sqrt(np.mean([((e.value - truth) / e.stderr) ** 2 for e in accuracy.estimates]))
