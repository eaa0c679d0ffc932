"""Each check warns of its own cause, and is silent on samples that lack it."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchnest as tn

PACKAGE = Path(tn.__file__).parent
MANUAL = Path(__file__).parents[2] / "docs" / "warnings.md"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def warnings(x, y, at=None, **keywords):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="regression", seed=0)
    return " ".join(estimator.fit(x, y, **keywords).estimate(at).diagnostics.warnings)


def test_a_control_whose_mean_is_not_zero(rng):
    x, controls = rng.normal(size=200), rng.normal(size=(200, 2, 3))
    y = x[:, None] + controls[..., 0]
    assert not warnings(x, y, controls=controls)
    assert "the mean of control 1 (" in warnings(x, y, controls=controls + np.array([0, 0.4, 0]))


def test_a_biased_control_says_how_far_it_moved_the_losses(rng):
    x, noise = rng.normal(size=200), rng.normal(size=(200, 4))
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Auto(trials=1), seed=0)
    estimator.fit(x, 1e4 * (x[:, None] + noise), controls=noise[..., None] + 0.5)
    message = " ".join(estimator.estimate().diagnostics.warnings)
    moved = re.search(r"moved the mean loss by (-[\d,]+);", message)[1]
    assert float(moved.replace(",", "")) == pytest.approx(-1e4 * (noise.mean() + 0.5), rel=0.05)


def test_a_level_with_few_samples(rng):
    x = pd.DataFrame({"rate": rng.normal(size=300), "crisis": np.arange(300) < 4})
    y = x.rate + rng.normal(size=300)
    assert not warnings(x, y, at=x)
    message = warnings(x, y, at=x.assign(crisis=np.arange(300) < 150))
    assert "50% of the scenarios have input 'crisis' at 1, but only 4 of" in message


def is_about_warnings(node):
    """Whether a function, the target of an assignment or a call has "warn" in its name."""
    if isinstance(node, ast.FunctionDef):
        return "warn" in node.name
    names = getattr(node, "targets", None) or [getattr(node, k, None) for k in ("target", "func")]
    return any("warn" in ast.unparse(name).lower() for name in names if name)


def warning_texts(node, constants, is_inside=False):
    """The longest literal piece of each text in such code, and in the constants that it names."""
    is_inside = is_inside or is_about_warnings(node)
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if is_docstring or isinstance(node, ast.Raise):
        return
    if isinstance(node, ast.JoinedStr | ast.Constant):
        pieces = [getattr(each, "value", None) for each in getattr(node, "values", [node])]
        if is_inside:
            yield max((each for each in pieces if isinstance(each, str)), key=len, default="")
    elif is_inside and isinstance(node, ast.Name) and node.id in constants:
        yield from warning_texts(constants[node.id], {}, True)
    else:
        for child in ast.iter_child_nodes(node):
            yield from warning_texts(child, constants, is_inside)


def test_the_manual_quotes_every_warning():
    manual = " ".join(MANUAL.read_text(encoding="utf-8").split())
    sentences = []
    for path in PACKAGE.rglob("*.py"):
        if "warn" in (source := path.read_text(encoding="utf-8")):
            module = ast.parse(source)
            assigned = (each for each in module.body if isinstance(each, ast.Assign))
            constants = {ast.unparse(each.targets[0]): each.value for each in assigned}
            texts = warning_texts(module, constants)
            sentences += [text.strip() for text in texts if len(text.split()) > 6]
    assert len(sentences) > 40
    assert not [each for each in sentences if each not in manual]
