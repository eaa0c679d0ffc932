"""The command reads one PSA alike from every layout, or says where it cannot."""

import numpy as np
import pandas as pd
import pytest

from torchnest.cli._arguments import parse
from torchnest.cli._psa import read_analysis

DRAWS = pd.Index([1, 2, 5], name="iteration")
PARAMETERS = pd.DataFrame({"risk": [0.1, 0.3, 0.2], "price": [7.5, 6.5, 8.5]}, DRAWS)
EFFECTS = pd.DataFrame({"old care": [0.5, 1.5, 2.5], "new": [3.5, 4.5, 5.5]}, DRAWS)
COSTS = 100 - EFFECTS
WIDE = PARAMETERS.join(EFFECTS.add_prefix("qaly ")).join(COSTS.add_prefix("cost "))
LONG = pd.DataFrame({"qaly": EFFECTS.stack(), "cost": COSTS.stack()}).rename_axis(
    ["iteration", "strategy"]
)
BY_COLUMNS = "--effect-columns qaly* --cost-columns cost* --wtp 1"
AS_LONG = f"{BY_COLUMNS} --id iteration --decision strategy"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PARAMETERS.to_csv("p.csv")
    PARAMETERS.to_csv("unnumbered.csv", index=False)
    EFFECTS.to_csv("e.csv")
    COSTS[::-1].to_csv("c.csv")
    WIDE.to_csv("wide.csv")
    LONG.iloc[[4, 1, 0, 3, 5, 2]].to_csv("results.csv")
    LONG.join(PARAMETERS).assign(years=LONG.qaly + 1).to_csv("long.csv")


def read(flags):
    return read_analysis(parse(["evppi", *flags.split()]))


def assert_whole(arguments):
    assert arguments["parameters"].columns == list(PARAMETERS)
    for name, table in {"parameters": PARAMETERS, "effects": EFFECTS, "costs": COSTS}.items():
        np.testing.assert_array_equal(arguments[name], table)


@pytest.mark.parametrize(
    "flags",
    [
        "p.csv --effects e.csv --costs c.csv --wtp 1",
        "p.csv --effects e.csv --costs c.csv --wtp 1 --id iteration",
        "unnumbered.csv --effects e.csv --costs c.csv --wtp 1",
        f"wide.csv {BY_COLUMNS}",
        f"long.csv {AS_LONG}",
        f"p.csv --effects results.csv --costs results.csv {AS_LONG}",
    ],
)
def test_every_layout_gives_the_same_tables(flags):
    arguments, _, warnings = read(flags)
    assert_whole(arguments)
    assert not warnings


def test_the_sheets_of_a_workbook():
    with pd.ExcelWriter("psa.xlsx") as book:
        for name, table in {"Costs": COSTS[::-1], "Inputs": PARAMETERS, "QALYs": EFFECTS}.items():
            table.to_excel(book, sheet_name=name)
    assert_whole(read("psa.xlsx --sheet inputs --effect-sheet qalys --cost-sheet costs --wtp 1")[0])
    flags = "--sheet inputs --effects psa.xlsx#qalys --costs psa.xlsx#costs --wtp 1"
    assert_whole(read(f"psa.xlsx {flags}")[0])


def test_parameters_are_not_needed():
    for flags in ("--effects e.csv --costs c.csv --wtp 1", f"results.csv {AS_LONG}"):
        arguments, columns, _ = read(flags)
        assert "parameters" not in arguments
        assert columns["decisions"] == ["old care", "new"]
        np.testing.assert_array_equal(100 - arguments["effects"].values, arguments["costs"])


def test_what_is_left_out_is_named():
    assert read(f"long.csv {AS_LONG}")[1]["ignored"] == ["years"]
    PARAMETERS.to_csv("p.csv", index_label="X")
    EFFECTS.assign(third="1 GBP").to_csv("e.csv", index_label="X")
    arguments, columns, warnings = read("p.csv --net-benefit e.csv")
    assert columns == {"decisions": ["old care", "new"], "ignored": ["X", "third"]}
    assert arguments["parameters"].columns == list(PARAMETERS)
    assert "'third' has no number" in warnings[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("p.csv --effects wide.csv --costs wide.csv --wtp 1", "with --effect-columns or"),
        ("wide.csv --net-benefit wide.csv", "with --net-benefit-columns or"),
        ("wide.csv --effect-columns *new,*care --cost-columns cost* --wtp 1", "two flags both"),
        (f"long.csv {BY_COLUMNS}", "with --decision and --id"),
        ("--net-benefit results.csv", "the ids in 'iteration' repeat"),
        (f"short.csv {AS_LONG}", r"row 6, .* needs one row for each of \['old care', 'new'\]"),
        (f"dirty.csv {AS_LONG}", "row 3, column 'risk': the cell is empty"),
        (f"other.csv --effects results.csv --costs results.csv {AS_LONG}", "the id '6' is not in"),
    ],
)
def test_refused(flags, message):
    LONG[:-1].to_csv("short.csv")
    LONG.assign(risk=[0.1, np.nan, 0.3, 0.3, 0.2, 0.2]).to_csv("dirty.csv")
    PARAMETERS.rename({5: 6}).to_csv("other.csv")
    with pytest.raises(ValueError, match=message):
        read(flags)
