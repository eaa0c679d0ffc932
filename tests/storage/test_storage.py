import copy
import datetime
import io
import pickle
import pickletools
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchnest as tn
from torchnest.storage import records

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_every_copy_is_whole(heads, data, method, tmp_path):
    frame = pd.DataFrame(data[0].numpy(), columns=list("abc"))
    estimator = tn.NestedEstimator(heads, method=method).fit(frame, data[1].requires_grad_())
    estimator.save(tmp_path / "fit.pt")
    torch.save(estimator.state_dict(), buffer := io.BytesIO())
    restored = tn.NestedEstimator(heads, method=method)
    restored.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    loaded, expected = tn.NestedEstimator.load(tmp_path / "fit.pt"), estimator.estimate()
    assert loaded.method == estimator.method
    for twin in (loaded, restored, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        result = twin.estimate()
        assert result.to_dict() | {"times": 0} == expected.to_dict() | {"times": 0}
        if method != "standard":
            assert torch.equal(twin.predict(frame[list("cab")]), estimator.predict(frame))


def test_a_new_process_gives_identical_results(heads, data, tmp_path):
    estimator = tn.NestedEstimator(heads).fit(*data)
    estimator.save(tmp_path / "fit.pt")
    code = "import torchnest as tn; print(tn.NestedEstimator.load('fit.pt').estimate().estimates)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == str(estimator.estimate().estimates)


def test_own_code_is_passed_again(data, tmp_path):
    heads, path = {"cube": tn.Expectation(lambda z: z**3), "var": tn.VaR(0.5)}, tmp_path / "fit.pt"
    estimator = tn.NestedEstimator(heads, method=tn.Regression(features=torch.sin)).fit(*data)
    estimator.save(path)
    with pytest.raises(ValueError, match=r"'cube'.*pass them again"):
        tn.NestedEstimator.load(path)
    with pytest.raises(ValueError, match="features="):
        tn.NestedEstimator.load(path, heads={"cube": heads["cube"]})
    loaded = tn.NestedEstimator.load(path, heads={"cube": heads["cube"]}, features=torch.sin)
    assert loaded.estimate() == estimator.estimate()


class Scaled(torch.nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor(scale))

    def forward(self, z):
        return self.scale * z.mean(-1)


def test_a_custom_head_gets_its_parameters_back(data, tmp_path):
    estimator = tn.NestedEstimator({"own": Scaled(3.0)}, method="standard").fit(*data)
    estimator.save(tmp_path / "fit.pt")
    loaded = tn.NestedEstimator.load(tmp_path / "fit.pt", heads={"own": Scaled(1.0)})
    assert loaded.estimate()["own"].value == pytest.approx(3 * data[1].mean().item())


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_files(tmp_path):
    path, good = tmp_path / "fit.pt", (FIXTURES / "auto-v1.pt").read_bytes()
    flipped = good[: len(good) // 2] + bytes(200) + good[len(good) // 2 + 200 :]
    for content in (
        b"",
        good[:-100],
        flipped,
        b"x,y\n1,2\n",
        {"a": 1},
        torch.ones(2),
        Touch(tmp_path / "ran"),
    ):
        path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
        with pytest.raises(ValueError, match="truncated, damaged or not a torchnest"):
            tn.NestedEstimator.load(path)
    assert not (tmp_path / "ran").exists()
    torch.save(torch.load(FIXTURES / "auto-v1.pt") | {"version": 99}, path)
    with pytest.raises(ValueError, match="upgrade torchnest"):
        tn.NestedEstimator.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    estimator, path = tn.NestedEstimator.load(FIXTURES / "auto-v1.pt"), tmp_path / "fit.pt"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", lambda descriptor: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        estimator.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_file_names_no_class(heads, data, method, tmp_path):
    tn.NestedEstimator(heads, method=method).fit(*data).save(tmp_path / "fit.pt")
    with zipfile.ZipFile(tmp_path / "fit.pt") as archive:
        (index,) = [archive.read(name) for name in archive.namelist() if name.endswith(".pkl")]
    texts = {text for _, text, _ in pickletools.genops(index) if isinstance(text, str)}
    assert "samples" in texts
    assert not texts & {kind.cls.__name__ for kind in records._KINDS.values()}


class Quick(tn.Regression):
    """A user's subclass of a method."""


def test_a_subclass_of_a_method_is_saved_as_its_base(heads, data, tmp_path):
    estimator = tn.NestedEstimator(heads, method=Quick(order=2)).fit(*data)
    estimator.seed = np.int64(3)
    estimator.save(tmp_path / "fit.pt")
    loaded = tn.NestedEstimator.load(tmp_path / "fit.pt")
    assert (loaded.method, loaded.seed) == (tn.Regression(order=2), 3)
    assert loaded.estimate() == estimator.estimate()
    assert pickle.loads(pickle.dumps(estimator)).method == Quick(order=2)


def test_what_could_not_be_loaded_is_not_saved(data, tmp_path):
    class Dated(Scaled):
        def get_extra_state(self):
            return datetime.date(2020, 1, 1)

    def fitted(head):
        return tn.NestedEstimator({"own": head}, method="standard").fit(*data)

    class Noted(tn.NestedEstimator):
        def get_extra_state(self):
            return super().get_extra_state() | {"scale": np.float64(2)}

    moved, seeded = fitted(tn.VaR(0.5)), fitted(tn.Mean())
    moved.heads["own"].level = 50
    seeded.seed = -1
    changed = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(features=torch.sin))
    changed.fit(*data).method = tn.Auto()
    for estimator, message in [
        (fitted(Dated(1.0)), "load would refuse"),
        (Noted({"mean": tn.Mean()}, method="standard").fit(*data), "load would refuse"),
        (moved, "level"),
        (seeded, "seed"),
        (changed, "features that the method no longer has"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            estimator.save(tmp_path / "fit.pt")
    assert not list(tmp_path.iterdir())


def test_a_loader_that_shares_one_dictionary_keeps_its_other_entries(heads, data):
    """Some training libraries walk the modules themselves, and hand each the whole state_dict."""

    def parent():
        risk = tn.NestedEstimator(heads, method=tn.KRR(trials=2), seed=0)
        return torch.nn.ModuleDict({"risk": risk, "after": Scaled(1.0)})

    def load(module, prefix=""):
        module._load_from_state_dict(state, prefix, {}, True, [], [], [])
        for name, child in module.named_children():
            load(child, f"{prefix}{name}.")

    source, target = parent(), parent()
    source["risk"].fit(*data)
    state = source.state_dict() | {"after.scale": torch.tensor(3.0)}
    load(target)
    assert target["after"].scale == 3
    assert target["risk"].estimate() == source["risk"].estimate()


class WithLayer(tn.NestedEstimator):
    def __init__(self, heads):
        super().__init__(heads, method="standard")
        self.layer = torch.nn.Linear(1, 1)


def test_a_subclass_of_the_estimator_keeps_its_own_modules(heads, data):
    estimator = WithLayer(heads).fit(*data)
    twin = pickle.loads(pickle.dumps(estimator))
    assert torch.equal(twin.layer.weight, estimator.layer.weight)
