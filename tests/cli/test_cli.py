import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from toys import Linear, claims, frequency

import torchnest as tn
from torchnest.cli import main

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs the public data sets")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    frame = pd.DataFrame(np.hstack(data), columns=["=a", "b", "c", "y1", "y2", "y3", "y4"])
    frame.to_csv("runs.csv")
    frame[["c", "b", "=a"]].head(120).to_csv("at.csv", index=False)


def test_estimate_matches_the_library_and_writes_its_files(data, capsys):
    flags = "--y y1,y2,y3,y4 --head var:0.9 --head Mean --seed 3 --profit --at at.csv --json"
    outputs = "--fitted out.csv --save fit.pt --plot fit.png"
    assert main(f"estimate runs.csv {flags} {outputs}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    estimator = tn.NestedEstimator({"var:0.9": tn.VaR(0.9), "Mean": tn.Mean()}, seed=3)
    estimator.fit(data[0], -data[1])
    assert printed["estimates"] == estimator.estimate(data[0][:120]).to_dict()["estimates"]
    assert (printed["inputs"], printed["ignored"]) == (["=a", "b", "c"], ["unnamed 1"])
    fitted = pd.read_csv("out.csv")
    assert list(fitted) == ["row", "'=a", "b", "c", "fitted"]
    np.testing.assert_allclose(fitted["fitted"], estimator.predict(data[0][:120]))
    assert tn.NestedEstimator.load("fit.pt").estimate() == estimator.estimate()
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("estimate runs.csv --y y1 --head var:99", "0.99"),
        ("estimate runs.csv --y y1 --head median", "is not a head"),
        ("estimate runs.csv --head mean", "--y"),
        ("estimate runs.csv --y y1 y2 y3 --head mean", "with commas"),
        ("estimate runs.csv --y y1 --head mean --report page.pdf", "must end in .html"),
        ("estimate none.csv --y y1 --head mean", "none.csv"),
        ("estimate runs.csv --y y1 --x b,y1 --head mean", "also in --y"),
        ("estimate runs.csv --y y1 --head mean --fitted runs.csv", "already an input"),
        ("estimate runs.csv --y y1 --head mean --save no/fit.pt", "cannot write"),
        ("estimate runs.csv --y y1 --head mean --report no/page.html", "cannot write"),
        ("estimate runs.csv --y y1 --part y2 --head mean", "not allowed with"),
        ("estimate runs.csv --part y* --part y2 --head mean", "both match the column 'y2'"),
        ("estimate runs.csv --part a=y1 --part a=y2 --head mean", "the same name"),
        ("estimate runs.csv --part y1,y2 --part y3,y4,c --head mean", "every inner sample"),
        ("estimate runs.csv --y y* --head mean --validate at.csv", "--validate-y"),
        ("estimate runs.csv --y y* --head mean --validate runs.csv at.csv", "would not be used"),
        ("estimate runs.csv --y y* --head mean --validate runs.csv --validate-stderr s", "'s'"),
        ("estimate runs.csv --y y1 --head mean --validate-y y2", "are for --validate"),
        ("evppi runs.csv --effects runs.csv --wtp 1", "all of --effects, --costs and --wtp"),
        ("evppi runs.csv --effects at.csv --costs at.csv --wtp 20,000", "thousands separator"),
        ("evppi runs.csv --net-benefit at.csv", "has 200 rows but at.csv has 120"),
        ("evppi runs.csv --net-benefit-columns y* --group b,z", "no column is named 'z'"),
        ("run nowhere:Simulator --budget 100 --head mean", "cannot import nowhere"),
        ("run toys:Nothing --budget 100 --head mean", "has no 'Nothing'"),
        ("run toys:Linear --budget 2 --head mean", "too small"),
        ("run toys:claims --budget 100 --head mean", "add --outer or --scenarios"),
        ("run toys:claims --scenarios none.csv --budget 100 --head mean", "none.csv"),
        ("run toys:claims --scenarios at.csv --budget 100 --head mean", "with the seed"),
        ("run toys:Linear --x a --budget 100 --head mean", "are for --scenarios"),
        ("run toys:Fatal --budget 100 --head mean", "missing 1 required"),
    ],
)
def test_bad_input_is_one_line(command, message, capsys):
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_parts_and_validation_match_the_library(data, capsys):
    x, y = data
    precise = pd.DataFrame({"Stress": range(1, 121), "true": y[:120].sum(1) / 2, "se": 0.25})
    precise[::-1].to_csv("precise.csv", index=False)
    flags = "--part life=y1,y2 --part y3,y4 --head cvar:0.9 --seed 3 --profit --json"
    checks = "--validate at.csv precise.csv --validate-y true --validate-stderr se"
    pd.read_csv("at.csv").set_axis(range(1, 121)).to_csv("at.csv", index_label="Scenario")
    assert main(f"estimate runs.csv {flags} {checks} --report page.html --plot f.svg".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    estimator = tn.NestedEstimator({"cvar:0.9": tn.CVaR(0.9)}, seed=3)
    estimator.fit(x, {"life": -y[:, :2], "y3,y4": -y[:, 2:]})
    assert printed["estimates"] == estimator.estimate().to_dict()["estimates"]
    expected = estimator.validate(x[:120], -precise.true, 0.25)
    assert printed["validation"][0]["net_mae"] == pytest.approx(expected.net_mae)
    assert f"torchnest estimate runs.csv {flags}" in Path("page.html").read_text("utf-8")


def test_evppi_gives_its_rows_in_the_order_asked(data, capsys):
    x, y = data
    effects = pd.DataFrame({"old": 0.0, "new": y[:, 0]})
    effects[::-1].to_csv("effects.csv", index_label="id")
    (effects * 0 + [0, 1]).to_csv("costs.csv", index=False)
    files = "runs.csv --effects effects.csv --costs costs.csv --report page.html --plot f.png"
    assert main(f"evppi {files} --wtp 3,2 --group c,b --group =a --seed 0 --json".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    asked = [(group, wtp) for group in (["c", "b"], ["=a"]) for wtp in (3, 2)]
    assert [(row["group"], row["wtp"]) for row in printed["rows"]] == asked
    expected = tn.evppi(x[:, 0], 2 * effects - [0, 1], seed=0)
    assert printed["rows"][3]["value"] == pytest.approx(expected.value, abs=0.3 * expected.stderr)
    assert len(printed["evpi"]) == 2
    assert "EVPPI of c, b" in Path("page.html").read_text("utf-8")


def test_evppi_gives_the_net_benefit_of_a_study(capsys):
    Path("design.py").write_text("def trial(psa, n, rng):\n    return rng.normal(psa.b, n**-0.5)\n")
    study = "--study design.py:trial --sizes 4 --study-cost 30 2"
    people = "--population 100 --horizon 2 --discount 0.25"
    command = f"evppi runs.csv --net-benefit-columns y1,y2 {study} {people} --seed 0 --json"
    assert main(command.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    ((evpi,), (evsi,)) = printed["evpi"], printed["rows"]
    assert evpi["population_value"]["value"] == pytest.approx(180 * evpi["value"])
    assert evsi["enbs"]["value"] == pytest.approx(180 * evsi["value"] - 38)
    assert printed["best_sizes"] == [{"wtp": None, "size": 4 if evsi["value"] > 38 / 180 else 0}]


def test_run_with_workers_and_a_checkpoint(capsys):
    flags = "--budget 1e3 --head var:0.9 --seed 0 --json --workers 1 --block 50 --checkpoint run"
    assert main(["run", f"{Path(__file__).parents[1] / 'toys.py'}:Linear", *flags.split()]) == 0
    expected = tn.NestedEstimator({"var:0.9": tn.VaR(0.9)}, seed=0).run(Linear(), 1000, block=50)
    assert json.loads(capsys.readouterr().out)["estimates"] == expected.to_dict()["estimates"]
    assert list(Path("run").glob("block-*.pt"))


def test_run_to_a_tolerance(capsys):
    flags = "--budget 1e6 --tolerance 0.1 --head var:0.9 --method regression --inner 2 --json"
    assert main(["run", "toys:Linear", "--seed", "0", *flags.split()]) == 0
    assert 1000 < json.loads(capsys.readouterr().out)["spent"] < 10_000


def test_scenarios_results_and_precise_values_in_the_sheets_of_one_workbook(capsys):
    frame = pd.DataFrame({"id": range(12), "a": np.linspace(-1, 2, 12), "se": 0.01})
    frame["loss"] = 2 * frame.a
    with pd.ExcelWriter("book.xlsx") as book:
        frame[["id", "a"]].to_excel(book, sheet_name="In", index=False)
        frame[["id", "loss", "se"]][::-1].to_excel(book, sheet_name="Run #1", index=False)
        frame.assign(loss=frame.loss + 1, se=9).to_excel(book, sheet_name="Precise", index=False)
    flags = "--y loss --stderr se --head mean --method regression --validate book.xlsx#precise"
    command = ["estimate", "book.xlsx#In", "book.xlsx#Run #1", "--json", *flags.split()]
    assert main(command) == 0
    (checked,) = json.loads(capsys.readouterr().out)["validation"]
    assert checked["mae"] == pytest.approx(1, abs=0.01)
    assert checked["net_mae"] < 0.5  # the errors of the precise values were read
    assert main([*command, "--fitted", "book.xlsx"]) == 2
    assert "already an input" in capsys.readouterr().err


def test_run_a_function(capsys):
    flags = "--outer toys:frequency --budget 300 --head mean --method standard --seed 0 --json"
    assert main(["run", "toys:claims", *flags.split()]) == 0
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard", seed=0)
    expected = estimator.run(tn.simulators.from_function(claims, frequency), 300)
    assert json.loads(capsys.readouterr().out)["estimates"] == expected.to_dict()["estimates"]


def test_run_on_a_table_with_a_scenario_that_fails(capsys):
    Path("rates.csv").write_text("name,rate\n" + "".join(f"s,{k}.5\n" for k in (7, 2, -1, 4, 9)))
    flags = "--scenarios rates.csv --budget 500 --head mean --method standard --on-failure skip"
    assert main(["run", "toys:claims", "--json", "--seed", "0", *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["estimates"]["mean"]["value"] == pytest.approx(6, abs=3.5 * (6 / 400) ** 0.5)
    assert (printed["inputs"], printed["ignored"]) == (["rate"], ["name"])
    assert printed["diagnostics"]["failed"] == 1


def test_a_failure_names_the_columns_that_the_simulator_did_not_get(capsys):
    Path("rates.csv").write_text("name,rate\n" + "".join(f"s,{k}.5\n" for k in (7, 2, -1, 4, 9)))
    command = "run toys:claims --scenarios rates.csv --budget 500 --head mean"
    assert main(command.split()) == 2
    assert "lack the columns ['name']" in capsys.readouterr().err


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchnest", "estimate", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "cvar:LEVEL" in done.stdout
    assert not [line for line in done.stderr.splitlines() if line.endswith(" torch")]


def test_demo(capsys):
    assert main(["demo"]) == 0
    rows = [line[10:].split() for line in capsys.readouterr().out.splitlines()[3:8]]
    for true, value, stderr in (map(float, row[:3]) for row in rows):
        assert abs(value - true) < 4 * stderr < 0.12 * true


@needs_data
def test_insurance_files_as_they_are(capsys):
    names = "train_input_reconstructed", "train_result", "nested_input", "nested_result"
    inputs, results, at, precise = (str(DATA / "insurance" / f"{name}.csv") for name in names)
    flags = "--y o1 --profit --head var:0.9 --seed 0 --fitted out.csv"
    checks = ["--at", at, "--json", "--validate", at, precise]
    assert main(["estimate", inputs, results, *checks, *flags.split()]) == 0
    mae = (pd.read_csv("out.csv")["fitted"] + pd.read_csv(precise)["o1"]).abs().mean()
    assert json.loads(capsys.readouterr().out)["validation"][0]["mae"] == pytest.approx(mae)
    assert mae < 0.028


@needs_data
def test_published_evppis_lie_in_the_intervals():
    from studies import health

    for columns, estimate in health.estimates(DATA / "health").items():
        assert estimate.interval[0] < health.PUBLISHED[columns] < estimate.interval[1]
