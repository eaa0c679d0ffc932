"""An estimator keeps the result of its run for as long as it keeps that run's fit."""

import copy
import io
import json
import pickle
from pathlib import Path

import pytest
import torch
from toys import Linear

import torchnest as tn
from torchnest.cli import main
from torchnest.storage import records

HEADS = {"var": tn.VaR(0.9), "ruin": tn.Exceedance(1)}


class InParts(Linear):
    def inner(self, x, m, generator):
        return {"book": super().inner(x, m, generator), "fee": x[:, 0]}


def test_every_copy_has_the_result_until_the_next_fit(tmp_path):
    estimator = tn.NestedEstimator(HEADS, method=tn.Auto(trials=1), seed=0)
    assert estimator.result is None
    result = estimator.run(InParts(), 400)
    assert estimator.estimate() != result
    with pytest.raises(ZeroDivisionError):
        estimator.run(InParts(), 400, callback=lambda progress: 1 / 0)
    assert estimator.result is result

    estimator.save(tmp_path / "run.pt")
    torch.save(estimator.state_dict(), buffer := io.BytesIO())
    restored = tn.NestedEstimator(HEADS)
    restored.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    loaded = tn.NestedEstimator.load(tmp_path / "run.pt")
    for twin in (loaded, restored, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        assert twin.result.to_dict() == result.to_dict()
        assert twin.result["var"].parts == result["var"].parts != {}
    assert loaded.fit(loaded.samples).result is None


def test_a_file_of_an_earlier_release_has_none():
    assert tn.NestedEstimator.load(Path(__file__).parents[1] / "fixtures/auto-v1.pt").result is None


def test_every_kind_of_estimate_can_be_stored():
    ours = [cls for cls in tn.Estimate.__subclasses__() if cls.__module__.startswith("torchnest")]
    assert set(ours) <= set(records._NAMES)
    slopes = tn.Estimate(torch.ones(2), torch.zeros(2), (torch.ones(2), torch.ones(2)))
    assert records.unpack(records.pack({"w": [slopes]}))["w"][0].interval[1].tolist() == [1, 1]


def test_the_command_saves_what_it_prints(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("rates.csv").write_text("name,rate\na,7.5\n,\nb,2.5\nc,4.5\n")
    flags = "--scenarios rates.csv --budget 90 --head mean --method standard --json --save run.pt"
    assert main(["run", "toys:claims", *flags.split()]) == 0
    saved = tn.NestedEstimator.load("run.pt").result
    assert "empty rows" in saved.diagnostics.warnings[0]
    assert saved.to_dict().items() <= json.loads(capsys.readouterr().out).items()
