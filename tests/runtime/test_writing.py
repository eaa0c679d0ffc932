"""Every file that we write treats an earlier one as ``open`` would, under any settings of torch."""

import os
import stat
from pathlib import Path

import pytest
import torch
from torch.utils.serialization import config
from toys import Linear

import torchnest as tn
from torchnest._runtime.files import atomic
from torchnest.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_outputs_keep_their_links_and_modes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text("x,y\n" + "".join(f"{k % 7}.5,{k}.5\n" for k in range(20)))
    outputs = {"--save": "fit.pt", "--fitted": "z.csv", "--plot": "z.svg", "--report": "z.html"}
    Path("private").mkdir()
    for name in outputs.values():
        Path("private", name).touch(0o600)
        Path(name).symlink_to(Path("private", name))
    command = "estimate runs.csv --y y --head mean --method standard --unit kg"
    assert main([*command.split(), *(word for pair in outputs.items() for word in pair)]) == 0
    for path in map(Path, outputs.values()):
        assert (path.is_symlink(), mode(path), path.stat().st_size > 0) == (True, 0o600, True)
    assert "loss (kg)" in Path("z.svg").read_text("utf-8")
    assert "Losses are in kg" in Path("z.html").read_text("utf-8")


def test_a_file_is_never_more_open_than_the_one_that_it_replaces(tmp_path):
    path = tmp_path / ("long" * 63)
    path.touch()
    usual = mode(path)
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 123, 456)
    before = path.stat()
    with atomic(path) as file:
        assert {mode(each) for each in tmp_path.iterdir()} == {0o640}
        file.write(b"new")
    assert (path.stat().st_uid, path.stat().st_gid) == (before.st_uid, before.st_gid)
    with atomic(tmp_path / "new"):
        pass
    assert mode(tmp_path / "new") == usual


def test_a_write_protected_file_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "signed").write_text("old")
    monkeypatch.setattr("os.access", lambda *_: False)  # as no mode can do for root
    with pytest.raises(PermissionError, match="write-protected"), atomic(path):
        pass
    assert path.read_text() == "old"


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic(path) as file:
            file.write(b"rows")
        assert reader.read() == b"rows"


@pytest.mark.parametrize("setting", [{"load.mmap": True}, {"save.compute_crc32": False}], ids=str)
def test_torchs_settings_neither_spoil_files_nor_hide_damage(setting, tmp_path):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
    path, folder = tmp_path / "fit.pt", tmp_path / "run"
    with config.patch(setting):
        result = estimator.run(Linear(), 200, inner=4, checkpoint=folder)
        blocks = {each: each.stat().st_ino for each in folder.glob("block-*")}
        assert estimator.run(Linear(), 200, inner=4, checkpoint=folder) == result
        assert blocks == {each: each.stat().st_ino for each in folder.glob("block-*")}
        estimator.save(path)
        assert tn.NestedEstimator.load(path).result == result
        assert torch.serialization.get_crc32_options() == setting.get("save.compute_crc32", True)
        # An earlier release wrote its files under the program's setting.
        torch.save(torch.load(path, mmap=False), tmp_path / "old.pt")
    assert tn.NestedEstimator.load(tmp_path / "old.pt").result == result
    sample = estimator.samples.y[0].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(sample, bytes(len(sample))))
    with pytest.raises(ValueError, match="damaged"):
        tn.NestedEstimator.load(path)
