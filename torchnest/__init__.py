"""Nested simulation by kernel ridge regression: θ = T(E[Y | X]), with error bars."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from torchnest import plots, simulators, theory, tuning
    from torchnest._checks import DataWarning, NotFittedError, TuningWarning
    from torchnest.decisions import Minimum, minimize
    from torchnest.estimator import NestedEstimator
    from torchnest.gradients import NestedLoss
    from torchnest.heads import (
        CVaR,
        Exceedance,
        Expectation,
        ExpectedExcess,
        Head,
        Mean,
        Quadratic,
        VaR,
        credible_interval,
    )
    from torchnest.information import Information, InformationTable, evppi, value_of_information
    from torchnest.methods import KRR, Auto, Regression, Standard
    from torchnest.models.matern import MaternKernel
    from torchnest.models.ridge import KernelRidge
    from torchnest.replication import Accuracy, replicate
    from torchnest.reporting import report
    from torchnest.result import Diagnostics, Estimate, Progress, Result
    from torchnest.samples import Samples
    from torchnest.storage.proxy import Proxy
    from torchnest.validation import Validation

__all__ = [
    "KRR", "Accuracy", "Auto", "CVaR", "DataWarning", "Diagnostics", "Estimate", "Exceedance",
    "Expectation", "ExpectedExcess", "Head", "Information", "InformationTable", "KernelRidge",
    "MaternKernel", "Mean", "Minimum", "NestedEstimator", "NestedLoss", "NotFittedError",
    "Progress", "Proxy", "Quadratic", "Regression", "Result", "Samples", "Standard",
    "TuningWarning", "VaR", "Validation", "credible_interval", "evppi", "minimize", "plots",
    "replicate", "report", "simulators", "theory", "tuning", "value_of_information",
]  # fmt: skip

_SUBMODULES = ("heads", "plots", "simulators", "sklearn", "theory", "tuning")
# The modules that hold the other names. The first that has a name gives it, so light ones lead.
_HOMES = (
    "_checks", "heads", "result", "samples", "models.matern", "models.ridge", "methods",
    "validation", "gradients", "estimator", "information", "decisions", "replication", "reporting",
)  # fmt: skip

if not TYPE_CHECKING:
    # Names load on first use: torch takes seconds to import, and `torchnest --help` should not.
    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return importlib.import_module(f"torchnest.{name}")
        if name in __all__:
            for home in _HOMES:
                module = importlib.import_module(f"torchnest.{home}")
                if hasattr(module, name):
                    return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module 'torchnest' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__all__, "__version__"])
