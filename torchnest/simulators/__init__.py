"""The simulator protocol, ``from_function``, and three problems with exact conditional means."""

from torchnest.simulators._function import from_function
from torchnest.simulators._matern_function import MaternFunction
from torchnest.simulators._newsvendor import Newsvendor
from torchnest.simulators._portfolio import OptionPortfolio
from torchnest.simulators._protocol import Simulator, numpy_rng

__all__ = [
    "MaternFunction",
    "Newsvendor",
    "OptionPortfolio",
    "Simulator",
    "from_function",
    "numpy_rng",
]
