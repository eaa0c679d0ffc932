"""Imports point one way, as docs/architecture.md says."""

import ast
from pathlib import Path

import torchnest

# A module or a package may import only from those before it.
LAYERS = [
    "_checks",
    "_runtime",
    "_data",
    "_head",
    "heads",
    "theory",
    "samples",
    "result",
    "validation",
    "models",
    "shocks",
    "simulators",
    "sampling",
    "replication",
    "tuning",
    "inference",
    "auto",
    "controls",
    "plans",
    "methods",
    "storage",
    "parts",
    "gradients",
    "running",
    "estimator",
    "information",
    "decisions",
    "plots",
    "reporting",
    "sklearn",
    "cli",
]


def imported_places(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "torchnest" and name[1:])


def test_imports_point_one_way():
    root = Path(torchnest.__file__).parent
    for path in root.rglob("*.py"):
        place = path.relative_to(root).parts[0].removesuffix(".py")
        if not place.startswith("__"):
            later = LAYERS[LAYERS.index(place) + 1 :]
            assert not set(imported_places(path)) & set(later), path
