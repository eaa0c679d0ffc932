"""The value of information, for health economics and other decision models."""

from torchnest.information._analysis import evppi, value_of_information
from torchnest.information._table import Information, InformationTable

__all__ = ["Information", "InformationTable", "evppi", "value_of_information"]
