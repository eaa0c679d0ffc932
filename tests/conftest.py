import matplotlib
import pytest
import torch
from hypothesis import settings

import torchnest as tn

# Importing these registers a device for good, so they run only in a process of their own.
collect_ignore = ["runtime/fake_device.py", "runtime/on_fake_device.py"]

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture
def normal():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64)


@pytest.fixture
def data(normal):
    """Scenarios (200, 3) and four inner samples of a smooth f with an interaction."""
    x = normal(200, 3)
    return x, (x[:, 0] + x[:, 1] * x[:, 2])[:, None] + 0.5 * normal(200, 4)


@pytest.fixture
def heads():
    return {
        "mean": tn.Mean(),
        "excess": tn.ExpectedExcess(0.5),
        "var": tn.VaR(0.9),
        "cvar": tn.CVaR(0.9),
    }


@pytest.fixture(params=["auto", tn.KRR(trials=5), "regression", "standard"], ids=str)
def method(request):
    return request.param
