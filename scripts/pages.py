#!/usr/bin/env python
"""Run pages of the manual, and rewrite the output and the pictures that they show.

A ``python`` block is run, and so is a tutorial's ``console`` block. A ``text`` block holds what
was printed since the previous one. The tests use these functions to check the pages.
"""

import argparse
import contextlib
import io
import re
import shlex
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib

from torchnest.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def commands(block: str) -> list[list[str]]:
    """The arguments of each call of torchnest."""
    lines = block.replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("torchnest")]


def outputs(page: Path) -> Iterator[tuple[str, str]]:
    """Run the page in the current folder, and yield each text block with what was printed."""
    names = {"__name__": "example"}
    printed = io.StringIO()
    for language, block in BLOCK.findall(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(printed):
            if language == "python":
                exec(block, names)
            elif language == "console" and page.parent.name == "tutorials":
                assert not any(map(main, commands(block)))
        if language == "text":
            yield block, printed.getvalue()
            printed = io.StringIO()


def pictures(page: Path) -> list[Path]:
    links = re.findall(r"!\[.*?\]\((.*?)\)", page.read_text(encoding="utf-8"))
    return [page.parent / link for link in links]


def rewrite(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = iter([new for _, new in outputs(page)])
        for picture in pictures(page):
            if Path(picture.name).exists():
                shutil.copyfile(picture.name, picture)

    def fresh(block: re.Match[str]) -> str:
        return f"```text\n{next(printed)}```" if block[1] == "text" else block[0]

    page.write_text(BLOCK.sub(fresh, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.figsize"] = 6.4, 3.8
    warnings.simplefilter("ignore")
    for page in parser.parse_args().pages:
        rewrite(page.resolve())
