"""The examples in the README, the manual and examples/ run, and say what they claim."""

import re
import runpy

import pytest
from pages import BLOCK, PAGES, ROOT, commands, outputs, pictures

import torchnest as tn
from torchnest.cli._arguments import parse


def numbers(text):
    return [float(number) for number in re.findall(r"-?\d+\.\d+", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    # Rounding differs between machines, and can send a run's focus to other scenarios.
    # So the tolerance is about three standard errors of the difference of two runs.
    share = 0.15 if page.stem in ("queue", "staffing") else 0.035
    for shown, printed in outputs(page):
        assert numbers(printed) == pytest.approx(numbers(shown), rel=share, abs=0.6)
        assert printed.count("Warning") == shown.count("Warning")
    if page.parent.name == "tutorials":
        assert all((tmp_path / picture.name).exists() for picture in pictures(page))

    for language, block in BLOCK.findall(text):
        for arguments in commands(block) if language in ("console", "sh") else ():
            parse(arguments)
    for link in re.findall(r"\]\((?!http)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / link).exists()


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: torchnest\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert set(listed) >= {*tn.__all__, "sklearn"}


def test_the_hedge_nearly_attains_the_closed_form_minimum():
    example = runpy.run_path(str(ROOT / "examples" / "hedge.py"))
    assert example["after"] < 1.1 * example["best"] < 0.6 * example["before"]


def test_the_custom_acquisition_improves_on_the_first_trials():
    example = runpy.run_path(str(ROOT / "examples" / "tune.py"))
    assert example["trials"].index(example["best"]) >= 8
