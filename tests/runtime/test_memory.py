"""The memory guard, on a mock of the files in which Linux shows the limits of a process."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchnest as tn
from torchnest._runtime import memory

MACHINE, OURS = 2**40, 2**28
VERSION_1, VERSION_2 = "sys/fs/cgroup/memory/memory.limit_in_bytes", "sys/fs/cgroup/memory.max"


@pytest.fixture
def root(tmp_path, monkeypatch):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("4:cpu,memory:/job/step\n0::/job/step\n")
    monkeypatch.setattr(memory, "Path", lambda path: tmp_path / path.lstrip("/"))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    monkeypatch.setattr("psutil.Process.memory_info", lambda _: SimpleNamespace(rss=OURS))
    return tmp_path


@pytest.mark.parametrize(
    ("file", "limit", "free"),
    [
        (VERSION_2, OURS + 600, 600),
        (VERSION_1, OURS + 600, 600),
        (VERSION_2, OURS - 1, 0),
        (VERSION_2, "max", MACHINE),
        (VERSION_1, 9223372036854771712, MACHINE),  # how version 1 says that there is no limit
        ("sys/fs/cgroup/job/memory.max", OURS + 600, 600),  # as Slurm sets it
        ("sys/fs/cgroup/memory/job/step/memory.limit_in_bytes", OURS + 600, 600),
        ("sys/fs/cgroup/other/memory.max", 10, MACHINE),
    ],
)
def test_the_tighter_of_the_machine_and_the_container_counts(file, limit, free, root):
    (root / file).parent.mkdir(parents=True, exist_ok=True)
    (root / file).write_text(f"{limit}\n")
    assert memory.available() == free


def test_a_fit_that_the_container_cannot_hold_is_refused(root):
    (root / VERSION_2).parent.mkdir(parents=True)
    (root / VERSION_2).write_text(f"{OURS + 2**20}\n")
    x = np.linspace(0, 1, 500)
    with pytest.raises(ValueError, match=r"500 rows.*0\.0 GiB are free"):
        tn.KernelRidge(x, x, nu=2.5, lengthscale=1, regularization=1e-3)


def test_the_blocks_in_a_gpus_cache_count_as_free(monkeypatch):
    monkeypatch.setattr("torch.cuda.mem_get_info", lambda _: (80, 10_000))
    monkeypatch.setattr("torch.cuda.memory_reserved", lambda _: 1000)
    monkeypatch.setattr("torch.cuda.memory_allocated", lambda _: 280)
    memory.fits_memory("a fit", 100, torch.device("cuda"), "")
    with pytest.raises(ValueError, match="a fit needs"):
        memory.fits_memory("a fit", 101, torch.device("cuda"), "")
