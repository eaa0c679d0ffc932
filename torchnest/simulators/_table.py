"""A fixed table of scenarios, which takes the place of a simulator's ``outer``."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnest._data.categories import Categories, encode
from torchnest._data.inputs import as_matrix, column_names


class Table(NamedTuple):
    """Scenarios ``(k, d)``, with the names and the categories that ``Samples`` keeps of them."""

    x: Tensor
    names: tuple[str, ...] | None
    categories: Categories | None


def as_table(name: str, data: Any, device: torch.device) -> Table:
    """A user's scenarios, checked and copied. ``name`` is what an error calls them."""
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"{name} must be an array or a frame, got {data!r}; read the file first")
    data, categories = encode(data)
    return Table(as_matrix(name, data, device).detach(), column_names(data), categories)
