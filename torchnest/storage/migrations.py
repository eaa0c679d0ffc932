"""From each earlier version of the format to the next.

A migration maps plain data to plain data, and imports no class, so it never has to change again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Content = dict[str, Any]

# Version 1 stored {"class": the name of a class, "fields": the arguments of its constructor}.
_KINDS_1 = {
    "Mean": "mean",
    "Quadratic": "quadratic",
    "ExpectedExcess": "excess",
    "Exceedance": "exceedance",
    "VaR": "var",
    "CVaR": "cvar",
    "Auto": "auto",
    "KRR": "krr",
    "Regression": "regression",
    "Standard": "standard",
    "Fit": "fit",
    "Samples": "samples",
    "Trial": "trial",
    "Diagnostics": "diagnostics",
    "Surface": "surface",
    "KernelRidge": "kernel ridge",
    "Polynomial": "polynomial",
    "Posterior": "posterior",
    "Link": "link",
    "LowRankGP": "low-rank model",
    "Features": "features",
    "Splines": "splines",
    "Nystrom": "nystrom",
    "code": "code",
}
_RENAMED_1 = {
    "Regression": {"features": "function"},
    "Polynomial": {"features": "function"},
    "Posterior": {"smooth": "errors", "reweighted": "prior_effects", "modelled": "model_share"},
    "LowRankGP": {"root": "covariance_root"},
}
# By the kind of its model, the method that made a fit, with the default settings of version 1.
_METHODS_1: dict[str | None, Content] = {
    "low-rank model": {
        "kind": "auto",
        "trials": 8,
        "rank": None,
        "controls": True,
        "fresh_scenarios": True,
    },
    "kernel ridge": {"kind": "krr", "objective": "dependent"}
    | dict.fromkeys(["nu", "lengthscale", "regularization", "folds", "trials"]),
    "polynomial": {"kind": "regression", "order": None},
    None: {"kind": "standard"},
}


def _record_2(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_record_2, value))
    if not isinstance(value, dict):
        return value
    fields = {key: _record_2(item) for key, item in value.get("fields", {}).items()}
    if value["class"] == "dict":
        return {"kind": "mapping", "items": fields}
    renamed = _RENAMED_1.get(value["class"], {})
    return {"kind": _KINDS_1[value["class"]]} | {renamed.get(k, k): v for k, v in fields.items()}


def _state_2(state: Content) -> Content:
    return state | {"fit": _record_2(state["fit"])}


def _file_2(file: Content) -> Content:
    settings = _record_2(file["settings"])["items"]
    if settings["method"] == {"kind": "code"}:
        # A subclass of a method lost its settings. Its fit is whole, and shows the base.
        model = _record_2(file["state"]["fit"])["surfaces"][0]["model"] or {}
        settings["method"] = dict(_METHODS_1[model.get("kind")])
        if "function" in model:
            settings["method"]["function"] = model["function"]
    return {
        "heads": settings["heads"]["items"],
        "method": settings["method"],
        "seed": settings["seed"],
        "parameters": file["parameters"],
        "state": file["state"],
    }


def _state_3(state: Content) -> Content:
    """Samples gain weights and pairs, and splines a warp. A posterior keeps only its sources."""
    if (fit := state["fit"]) is None:
        return state
    samples = fit["samples"] | {"weights": None, "antithetic": False}
    surfaces = []
    for surface in fit["surfaces"]:
        if surface["kind"] == "posterior":
            features = surface["model"]["features"]
            features = features | {"splines": features["splines"] | {"warp": None}}
            kept = {key: surface[key] for key in ("kind", "hyperparameters", "seed")}
            kept["model"] = surface["model"] | {"features": features}
            surfaces.append(kept | _noise_3(samples, fit["order"]))
        else:
            surfaces.append(surface)
    return state | {"fit": fit | {"samples": samples, "surfaces": tuple(surfaces)}}


def _noise_3(samples: Content, order: Tensor) -> Content:
    """The variance of each row's average, less what controls explain within the rows."""
    counts = samples["counts"][order]
    dof = counts - 1
    if dof.sum() < min(10, len(dof)):  # too few replicates to count, in versions 1 and 2
        return {"noise": None, "replicates": 0.0}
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
    variance = torch.where(dof > 0, squares / dof.clamp_min(1), squares.sum() / dof.sum())
    return {"noise": variance / counts, "replicates": dof.mean().item()}


def _state_4(state: Content) -> Content:
    """A posterior's ``replicates`` become each row's m_i − 1, in place of their mean."""
    if (fit := state["fit"]) is None:
        return state
    replicates = fit["samples"]["counts"][fit["order"]] - 1
    surfaces = tuple(
        surface | {"replicates": replicates} if surface["kind"] == "posterior" else surface
        for surface in fit["surfaces"]
    )
    return state | {"fit": fit | {"surfaces": surfaces}}


def _state_5(state: Content) -> Content:
    """Samples, posteriors and diagnostics gain what a run learns and focuses."""
    if (fit := state["fit"]) is None:
        return state
    samples = fit["samples"] | dict.fromkeys(["learned", "focused", "likelihood_ratios"])
    diagnostics = fit["diagnostics"] | {"noise_removed": None, "notes": ()}
    surfaces = tuple(
        surface | {"ratios": None} if surface["kind"] == "posterior" else surface
        for surface in fit["surfaces"]
    )
    changed = {"samples": samples, "surfaces": surfaces, "diagnostics": diagnostics}
    return state | {"fit": fit | changed}


def _file_5(file: Content) -> Content:
    if file["method"]["kind"] != "auto":
        return file
    return file | {"method": file["method"] | {"learn_controls": True, "focus": True}}


def _state_6(state: Content) -> Content:
    """Diagnostics count the scenarios that failed."""
    if (fit := state["fit"]) is None:
        return state
    return state | {"fit": fit | {"diagnostics": fit["diagnostics"] | {"failed": 0}}}


def _state_7(state: Content) -> Content:
    """Samples gain categories and parts."""
    if (fit := state["fit"]) is None:
        return state
    lacking = dict.fromkeys(["categories", "parts"])
    samples = fit["samples"] | lacking
    focused = samples["focused"] and samples["focused"] | lacking
    return state | {"fit": fit | {"samples": samples | {"focused": focused}}}


def _state_8(state: Content) -> Content:
    """Samples gain clusters and known errors, and a posterior its clusters and repeats."""
    if (fit := state["fit"]) is None:
        return state
    lacking = dict.fromkeys(["clusters", "stderr"])
    samples = fit["samples"] | lacking
    samples["focused"] = samples["focused"] and samples["focused"] | lacking
    surfaces = tuple(
        surface | {"clusters": None, "repeats": None} if surface["kind"] == "posterior" else surface
        for surface in fit["surfaces"]
    )
    return state | {"fit": fit | {"samples": samples, "surfaces": surfaces}}


# By the version that they read. A file's state has a version of its own, and is left to STATE.
Migrations = dict[int, Callable[[Content], Content]]
STATE: Migrations = dict(
    enumerate([_state_2, _state_3, _state_4, _state_5, _state_6, _state_7, _state_8], 1)
)
FILE: Migrations = dict(enumerate([_file_2, dict, dict, _file_5, dict, dict, dict], 1))


def upgrade(content: Content, migrations: Migrations, latest: int) -> Content:
    for version in range(content["version"], latest):
        content = migrations[version](content) | {"version": version + 1}
    return content
