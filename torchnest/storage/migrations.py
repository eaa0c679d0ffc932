"""Bring what an earlier release stored into today's format.

Releases wrote the formats 1 and 7. A migration maps plain data to plain data and imports no class,
so classes can be renamed freely. To give a record a new field, add the value that stands for its
absence to ``_DEFAULTS``. A field that today's record no longer has is ignored when it is read.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnest.storage.records import VERSION

Content = dict[str, Any]

# For each kind of record, the fields that an earlier release may not have stored.
_DEFAULTS: dict[str, Content] = {
    "auto": {"trials": 8, "rank": None, "gradients": False}
    | dict.fromkeys(["controls", "fresh_scenarios", "learn_controls", "focus"], True),
    "krr": {"objective": "dependent"}
    | dict.fromkeys(["nu", "lengthscale", "regularization", "folds", "trials", "kernel", "rank"]),
    "kernel ridge": {"kernel": None},
    "regression": {"order": None},
    "samples": {"antithetic": False}
    | dict.fromkeys(["weights", "learned", "focused", "likelihood_ratios"])
    | dict.fromkeys(["categories", "parts", "clusters", "stderr", "gradients"]),
    "diagnostics": {"noise_removed": None, "notes": (), "failed": 0}
    | dict.fromkeys(["unseen_scenario", "unseen_event"]),
    "fit": {"result": None},
    "posterior": {"ratios": None, "clusters": None, "repeats": None},
    "splines": {"warp": None},
}

# Format 1 stored {"class": the name of a class, "fields": the arguments of its constructor}.
# A record's kind is that name in lower case, and its fields keep their names, except for these.
_KINDS_1 = {
    "ExpectedExcess": "excess",
    "KernelRidge": "kernel ridge",
    "LowRankGP": "low-rank model",
}
_RENAMED_1 = {
    "Regression": {"features": "function"},
    "Polynomial": {"features": "function"},
    "LowRankGP": {"root": "covariance_root"},
}
_METHOD_OF_MODEL = {"low-rank model": "auto", "kernel ridge": "krr", "polynomial": "regression"}
_LEAST_REPLICATES_1 = 10  # With fewer degrees of freedom, that release did not measure the noise.


def upgrade_state(state: Content) -> Content:
    """Return the stored state of an estimator in today's format."""
    return _upgrade(state, _state_from_1, "fit")


def upgrade_file(file: Content) -> Content:
    """Return a file's content in today's format. Its state has a version, and is left as it is."""
    return _upgrade(file, _file_from_1, "method")


def _upgrade(content: Content, from_1: Callable[[Content], Content], record: str) -> Content:
    version = content["version"]
    if version == VERSION:
        return content
    if version not in (1, 7):
        raise ValueError(
            f"this estimator has format version {version}, which no release of torchnest wrote; "
            "load it with the code that saved it, and fit its samples again"
        )
    if version == 1:
        content = from_1(content)
    return content | {record: _with_defaults(content[record])}


def _with_defaults(value: Any) -> Any:
    """Fill in the missing fields of a record, and of all the records that it holds."""
    if isinstance(value, tuple):
        return tuple(map(_with_defaults, value))
    if not isinstance(value, dict) or value["kind"] == "mapping":
        return value
    fields = {name: _with_defaults(item) for name, item in value.items()}
    return _DEFAULTS.get(value["kind"], {}) | fields


def _record_from_1(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_record_from_1, value))
    if not isinstance(value, dict):
        return value
    name = value["class"]
    renamed = _RENAMED_1.get(name, {})
    fields = {renamed.get(k, k): _record_from_1(v) for k, v in value.get("fields", {}).items()}
    if name == "dict":
        return {"kind": "mapping", "items": fields}
    return {"kind": _KINDS_1.get(name, name.lower())} | fields


def _file_from_1(file: Content) -> Content:
    settings = _record_from_1(file["settings"])["items"]
    method = settings["method"]
    if method["kind"] == "code":
        # A user's subclass of a method was stored without its settings. The fitted model shows
        # which of our methods it was based on.
        model = _record_from_1(file["state"]["fit"])["surfaces"][0]["model"] or {"kind": None}
        kind = _METHOD_OF_MODEL.get(model["kind"], "standard")
        method = {"kind": kind, "function": model.get("function")}
    return file | {"heads": settings["heads"]["items"], "method": method, "seed": settings["seed"]}


def _state_from_1(state: Content) -> Content:
    fit = _record_from_1(state["fit"])
    for surface in fit["surfaces"] if fit else ():
        if surface["kind"] == "posterior":
            surface["replicates"] = fit["samples"]["counts"][fit["order"]] - 1
            surface["noise"] = _noise_from_1(fit["samples"], fit["order"])
    return state | {"fit": fit}


def _noise_from_1(samples: Content, order: Tensor) -> Tensor | None:
    """Estimate the variance of each row's average, which format 1 did not store.

    With the residuals r_ij = (y_ij − ȳ_i) − β·(c_ij − c̄_i) of a least-squares fit on the controls
    c, it is Σ_j r_ij² / ((m_i − 1) m_i). A row with one sample gets the pooled variance.
    """
    counts = samples["counts"][order]
    dof = counts - 1
    if dof.sum() < min(_LEAST_REPLICATES_1, len(dof)):
        return None
    filled = torch.arange(samples["y"].shape[1], device=counts.device) < counts[:, None]

    def within(table: Tensor) -> Tensor:
        table = table[order]
        return (table - table.sum(1, keepdim=True) / counts[:, None, None]) * filled[..., None]

    y = within(samples["y"][..., None])
    if samples["controls"] is not None and 2 * samples["controls"].shape[2] < dof.sum():
        controls = within(samples["controls"])
        columns = controls.flatten(0, 1)
        scale = columns.norm(dim=0).clamp_min(1e-300)
        slopes = torch.linalg.pinv(columns / scale) @ y.flatten(0, 1) / scale[:, None]
        y = (y - controls @ slopes) * (dof.sum() / (dof.sum() - len(slopes))).sqrt()
    squares = y.square().sum((1, 2))
    return torch.where(dof > 0, squares / dof.clamp_min(1), squares.sum() / dof.sum()) / counts
