"""The two things that are stored: a state, which holds a fit, and a file, which adds the settings.

A state is what a ``state_dict``, a pickle and a copy hold. Its fit includes every sample, and the
result of the run that made it.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from torchnest._runtime import files, seeding
from torchnest.inference.fit import Fit
from torchnest.methods import KRR, Method, Regression
from torchnest.storage import migrations
from torchnest.storage.records import CODE, VERSION, pack, pack_head, unpack

_FORMAT = "torchnest estimator"

Function = Callable[..., Any]


def pack_state(fit: Fit | None) -> dict[str, Any]:
    """Return the state of an estimator with this fit, as tensors and builtins."""
    return {"version": VERSION, "fit": pack(fit and replace(fit, given=fit.samples))}


def unpack_state(state: dict[str, Any], method: Method, device: torch.device | None) -> Fit | None:
    """Rebuild the fit from a state that this release or an earlier one stored.

    The state holds no code, so the ``method`` gives any features or kernel of the user's.
    """
    files.check_version("this state", state["version"], VERSION)
    return unpack(migrations.upgrade_state(state)["fit"], _code_of(method), device)


def _code_of(method: Method) -> Function | None:
    if isinstance(method, KRR):
        return method.kernel
    return method.features if isinstance(method, Regression) else None


@dataclass(frozen=True)
class Saved:
    """The content of a file."""

    heads: Mapping[str, nn.Module]
    method: Method
    seed: int | None
    parameters: dict[str, Any]  # the state_dict of the heads
    state: dict[str, Any]


def save(path: files.StrPath, saved: Saved) -> None:
    """Write a file, unless ``load`` would not be able to read it."""
    content = {
        "heads": {pack(name): pack_head(head) for name, head in saved.heads.items()},
        "method": pack(saved.method),
        "seed": None if saved.seed is None else seeding.resolve(saved.seed),
        "parameters": saved.parameters,
        "state": saved.state,
    }
    _refuse_unloadable(content, saved.method)
    files.write(path, _FORMAT, VERSION, content)


def _refuse_unloadable(content: dict[str, Any], method: Method) -> None:
    """Try to read back the parts that users control: heads, settings and a subclass's state."""
    try:
        buffer = io.BytesIO()
        torch.save([content["parameters"], content["state"] | {"fit": None}], buffer)
        files.load_data(io.BytesIO(buffer.getvalue()))
    except Exception as error:  # pickling arbitrary objects can raise anything
        raise TypeError(
            "cannot save: the state_dict holds objects that load would refuse; "
            "keep only tensors and builtins in a head's state, and in any extra state"
        ) from error
    for record in (*content["heads"].values(), content["method"]):
        unpack(record, _code_of(method) or torch.clone)  # the constructors check the values
    model = content["state"]["fit"]["surfaces"][0]["model"] or {}
    if model.get("function") and not content["method"].get("function"):
        raise ValueError(
            "cannot save: the fit used features that the method no longer has; "
            "put that method back, or fit again"
        )
    unpack(model.get("kernel"), _code_of(method))  # the method must still have the fit's kernel


def load(path: files.StrPath, own_heads: Mapping[str, nn.Module], code: Function | None) -> Saved:
    """Read a file. It holds no code, so the user passes their heads, features or kernel again."""
    content = files.read(path, _FORMAT, VERSION)
    try:
        content = migrations.upgrade_file(content)
        return Saved(
            heads=_unpack_heads(content["heads"], own_heads),
            method=unpack(content["method"], code),
            seed=content["seed"],
            parameters=content["parameters"],
            state=content["state"],
        )
    except KeyError as error:
        raise files.DamagedFileError(
            f"{path} does not match its format version, at {error}; restore it, or upgrade "
            "torchnest if a later release wrote it"
        ) from None


def _unpack_heads(stored: dict[str, Any], own: Mapping[str, nn.Module]) -> dict[str, nn.Module]:
    if unknown := [name for name in own if name not in stored]:
        raise ValueError(f"the file has no head named {unknown}; its heads are {list(stored)}")
    if missing := [name for name, head in stored.items() if head == CODE and name not in own]:
        raise ValueError(
            f"the heads {missing} hold your own code, which a file does not; "
            f"pass them again, as load(path, heads={{{missing[0]!r}: ...}})"
        )
    return {name: own[name] if name in own else unpack(head) for name, head in stored.items()}
