"""The four methods. Each holds its own settings, and turns samples into a fit."""

from torchnest.methods._auto import Auto
from torchnest.methods._base import Method
from torchnest.methods._baselines import Regression, Standard
from torchnest.methods._krr import KRR

__all__ = ["KRR", "Auto", "Regression", "Standard"]


def as_method(method: str | Method) -> Method:
    """The method itself, or the one of that name with its default settings."""
    named = {kind.name: kind for kind in (Auto, KRR, Regression, Standard)}
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in named:
        return named[method]()
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"method must be one of {list(named)} or an object such as KRR(nu=2.5), got {method!r}"
    )
