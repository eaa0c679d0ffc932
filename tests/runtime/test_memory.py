"""The memory guard, on files like those that Linux shows of a control group."""

from types import SimpleNamespace

import numpy as np
import pytest

import torchnest as tn
from torchnest._runtime import memory

MACHINE = 2**40
NO_LIMIT = 9223372036854771712  # as version 1 writes it


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """Puts the process in a group, and returns the folder where ``root`` is mounted."""

    def mount(kind, groups, root="/"):
        point = tmp_path / "control groups"
        escaped = str(point).replace(" ", r"\040")
        (tmp_path / "cgroup").write_text(groups + "\n")
        (tmp_path / "mountinfo").write_text(
            "23 1 254:0 / / rw - ext4 /dev/vda rw\n"
            f"36 23 0:33 {root} {escaped} rw,relatime shared:9 - {kind} cgroup rw\n"
        )
        return point

    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    return mount


def write(folder, files, stat):
    folder.mkdir(parents=True, exist_ok=True)
    files["stat"] = "\n".join(f"{name} {value}" for name, value in stat.items())
    for name, value in files.items():
        (folder / f"memory.{name}").write_text(f"{value}\n")


def v2(folder, limit, used, **stat):
    write(folder, {"max": limit, "current": used}, stat)


def v1(folder, limit, used, **stat):
    write(folder, {"limit_in_bytes": limit, "usage_in_bytes": used}, stat)


def test_page_cache_is_free_and_shared_memory_is_not(mount):
    v2(mount("cgroup2", "0::/"), 1000, 900, file=600, shmem=100, active_file=200, inactive_file=300)
    assert memory.available() == 600


def test_the_tightest_of_nested_groups_counts(mount):
    top = mount("cgroup2", "0::/pod/job/step")
    v2(top / "pod/job/step", "max", 100)
    v2(top / "pod/job", 1000, 100)
    v2(top / "pod", 5000, 4700)
    v2(top / "other", 10, 0)
    assert memory.available() == 300
    v2(top / "pod/job", 1000, 1001)
    assert memory.available() == 0


def test_version_1_beside_version_2(mount):
    top = mount("cgroup", "5:pids:/other\n4:cpu,memory:/job/step\n1:cpu:/other\n0::/")
    v1(top, NO_LIMIT, 10**6)
    v1(top / "job/step", NO_LIMIT, 100)
    v1(top / "job", 1000, 900, inactive_file=1, total_active_file=20, total_inactive_file=300)
    assert memory.available() == 420


def test_a_container_that_mounts_only_its_own_group(mount):
    top = mount("cgroup", "4:memory:/docker/abc/job", root="/docker/abc")
    v1(top, NO_LIMIT, 200, hierarchical_memory_limit=1000)
    assert memory.available() == 800
    v1(top / "job", 500, 100)
    assert memory.available() == 400


@pytest.mark.parametrize(
    ("groups", "root", "limit"),
    [
        ("0::/", "/", "max"),
        ("0::/", "/", 2 * MACHINE),
        ("0::/", "/", ""),
        ("0::/ours", "/theirs", 10),
        ("0::/../ours", "/", 10),
        ("nonsense", "/", 10),
    ],
)
def test_without_a_tighter_limit_of_ours_the_machine_counts(groups, root, limit, mount):
    v2(mount("cgroup2", groups, root), limit, 0)
    assert memory.available() == MACHINE


def test_other_systems_have_no_such_files(mount):
    assert memory.available() == MACHINE


def test_a_fit_that_the_container_cannot_hold_is_refused(mount):
    v2(mount("cgroup2", "0::/"), 2**30, 2**30 - 2**20)
    x = np.linspace(0, 1, 500)
    with pytest.raises(ValueError, match=r"500 rows.*0\.0 GiB are free"):
        tn.KernelRidge(x, x, nu=2.5, lengthscale=1, regularization=1e-3)
