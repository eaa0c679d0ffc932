"""What scripts/_venv asks of pip, which here is a mock."""

import configparser
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
INDEX = "--index-url https://download.pytorch.org/whl/cpu"

# It has torch only in the place that HAS names, and logs in order with the script's messages.
PIP = """#!/bin/sh
case "$*" in
    *--editable*) place=package ;;
    list*) [ "$HAS" = installed ] && grep ^torch== constraints.txt; exit 0 ;;
    *--index-url*+cpu) place=pytorch ;;
    *+cpu) place=configured ;;
    *) exit 1 ;;
esac
echo "pip $place: $*"
[ $place = package ] || [ $place = "$HAS" ]
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs bash")


@pytest.fixture
def install(tmp_path):
    def install(has="", system="Linux", **variables):
        (tmp_path / "bin").mkdir(exist_ok=True)
        for name, text in {"pip": PIP, "uname": f"#!/bin/sh\necho {system}\n"}.items():
            (tmp_path / "bin" / name).write_text(text)
            (tmp_path / "bin" / name).chmod(0o755)
        path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
        return subprocess.check_output(
            ["bash", "-euo", "pipefail", "-c", "source scripts/_venv test"],
            cwd=ROOT,
            env={"PATH": path, "HAS": has, "TORCHNEST_VENV": str(tmp_path), **variables},
            stdin=subprocess.DEVNULL,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return install


def asked(log):
    return re.findall(r"^pip (\w+):", log, re.M)


@pytest.mark.parametrize(
    ("has", "places"),
    [
        ("installed", []),
        ("configured", ["configured"]),
        ("pytorch", ["configured", "pytorch"]),
    ],
)
def test_torch_comes_from_the_nearest_place_without_cuda(has, places, install):
    log = install(has)
    assert asked(log) == [*places, "package"]
    assert (INDEX in log) == (has == "pytorch")
    assert "3 GB" not in log
    assert install(has) == ""


def test_cuda_is_announced_before_it_is_fetched(install):
    log = install(has="")
    assert log.index("PIP_FIND_LINKS") < log.index("3 GB of CUDA") < log.index("pip package")


def test_cuda_can_be_chosen(install):
    log = install("configured", TORCHNEST_CUDA="1")
    assert asked(log) == ["package"]
    assert "3 GB of CUDA" in log


def test_a_mac_needs_no_choice(install):
    assert asked(install(system="Darwin")) == ["package"]


@pytest.mark.parametrize("floors", ["", "1"])
def test_every_dependency_is_pinned(floors, install, tmp_path):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lists = [setup["options"]["install_requires"], *setup["options.extras_require"].values()]
    wanted = [line for line in "\n".join(lists).split() if not line.startswith("torchnest")]
    lowest = dict(line.split(",")[0].split(">=") for line in wanted)

    assert f"--constraint {tmp_path}/constraints.txt" in install(TORCHNEST_FLOORS=floors)
    pins = dict(re.findall(r"(.+)==(.+)", (tmp_path / "constraints.txt").read_text()))
    assert pins.keys() >= lowest.keys()
    assert (pins == lowest) == bool(floors)
