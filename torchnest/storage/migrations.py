"""From each earlier version of the format to the next.

A migration maps plain data to plain data, and imports no class, so it never has to change again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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


# By the version that they read. A file's state has a version of its own, and is left to STATE.
Migrations = dict[int, Callable[[Content], Content]]
STATE: Migrations = {1: _state_2}
FILE: Migrations = {1: _file_2}


def upgrade(content: Content, migrations: Migrations, latest: int) -> Content:
    for version in range(content["version"], latest):
        content = migrations[version](content) | {"version": version + 1}
    return content
