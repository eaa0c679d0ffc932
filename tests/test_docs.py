"""The examples in the README, the manual and examples/ run, and say what they claim."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from torchnest.cli._arguments import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    for shown in blocks(page, "text"):
        # Rounding differs between machines, and can send a run's focus to other scenarios.
        # So the tolerance is about three standard errors of the difference of two runs.
        printed = numbers(capsys.readouterr().out)
        assert printed == pytest.approx(numbers(shown), rel=0.035, abs=0.4)
    for line in "".join(blocks(page, "console")).splitlines():
        if line.startswith("torchnest"):
            parse(shlex.split(line)[1:])
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


def test_the_hedge_nearly_attains_the_closed_form_minimum():
    example = runpy.run_path(str(ROOT / "examples" / "hedge.py"))
    exact = example["exact_cvar"]
    assert exact(example["hedge"].item()) < 1.05 * exact(2) < exact(0) / 2


def test_the_custom_acquisition_improves_on_the_first_trials():
    example = runpy.run_path(str(ROOT / "examples" / "tune.py"))
    assert example["trials"].index(example["best"]) >= 8
