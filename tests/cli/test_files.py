"""The command reads a file as people save it, or says where it cannot."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchnest.cli._arguments import parse
from torchnest.cli._data import read_samples

CLEAN = "größe,b,loss\n0.5,1200.25,-3\n1.5,7,4000000.5\n-2,0.125,1e-3\n"
X, Y = [[0.5, 1200.25], [1.5, 7], [-2, 0.125]], [[-3], [4000000.5], [1e-3]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(*contents, flags="--y loss"):
        paths = [tmp_path / f"file{k}.csv" for k in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            if callable(content):
                with path.open("wb") as file:
                    content(file)
            else:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(parse(["estimate", *map(str, paths), "--head", "mean", *flags.split()]))

    return read


def workbook(file):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("runs")
    for row in [["Title"], [], ["größe", "b", "loss"], *(x + y for x, y in zip(X, Y, strict=True))]:
        sheet.append([None, *row])
    book.save(file)


FRAME = pd.DataFrame(np.hstack([X, Y]), columns=["größe", "b", "loss"], index=[9, 4, 6])
SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("4000000", "4.000.000"),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200").replace("4000000", "4 000 000"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "accounting": CLEAN.replace(",-3", ",($3.00)")
    .replace("0.125", "12.5%")
    .replace("-2", "\u22122"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Loss report, 2026,,\nloss\n\n" + CLEAN,
    "names": CLEAN.replace("b,loss", "b , LOSS "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "index": FRAME.to_csv(),
    "row numbers": FRAME.set_axis([1, 2, 3]).to_csv(index_label="Stress"),
    "labels": FRAME.set_axis(list("xyz")).to_csv(index_label="Scenario ID"),
    "remarks": FRAME.assign(note=["checked", "", "to do"]).to_csv(index=False),
    "a few remarks, and decimal commas": FRAME.assign(note=["checked", "", ""]).to_csv(
        index=False, sep=";", decimal=","
    ),
    "other minuses": CLEAN.replace("-2", "2-").replace("0.5,", "\uff10\uff0e\uff15,"),
    "full-width points": GERMAN.replace(",", "\uff0e"),
    "xlsx": workbook,
    "parquet": FRAME.to_parquet,
    "npz": lambda file: np.savez(file, **FRAME),
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_clean(name, read):
    data = read(SAME[name])
    assert (data.scenarios.x.columns, data.scenarios.x.values.tolist(), data.y.tolist()) == (
        ["größe", "b"],
        X,
        Y,
    )


@pytest.mark.parametrize(("name", "code_page"), [("убыток", "cp1251"), ("損失", "cp932")])
def test_other_code_pages_are_named(name, code_page, read):
    inputs, results = "größe\n0.5\n0.7\n", f"{name}\n1\n2\n".encode(code_page)
    with pytest.raises(ValueError, match="give --encoding"):
        read(inputs, results, flags=f"--y {name}")
    data = read(inputs, results, flags=f"--y {name} --encoding {code_page}")
    assert (data.columns["inputs"], data.y.tolist()) == (["größe"], [[1], [2]])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_sign_at_the_end_of_a_long_file(encoding, read):
    text = "a,loss\n" + f"0.5,{1:.200f}\n" * 2000 + "0.7,£2\n"
    assert read(text.encode(encoding)).y[-1] == 2


def test_single_columns_and_arrays(read):
    assert read("a\n0,5\n1,5\n", "loss\n2,25\n-1,5\n").y.tolist() == [[2.25], [-1.5]]
    assert (
        read(lambda file: np.savez(file, x=X, y=X), flags="--y y --profit").y.tolist()
        == (-np.array(X)).tolist()
    )
    assert read("a,y1,y2\n0.5,1,2\n0.7,3,4\n", flags="--y y*").y.tolist() == [[1, 2], [3, 4]]
    assert read(",0,1\n0,0.5,1.5\n1,0.7,3.5\n", flags="--y 1").scenarios.x.values.tolist() == [
        [0.5],
        [0.7],
    ]
    assert read(
        "a;loss\n1.234;5\n7;6\n", flags="--y loss --decimal ,"
    ).scenarios.x.values.tolist() == [
        [1234],
        [7],
    ]


def test_rows_that_share_an_id(read):
    one = read("s,rep,a,loss\nA,1,0.5,1\nB,1,0.7,5\nA,2,0.5,3\n", flags="--y loss --id s")
    two = read("s,a\nA,0.5\nB,0.7\n", "s,loss\nB,5\nA,1\nA,3\n", flags="--y loss --id s")
    for data in (one, two):
        assert data.scenarios.x.values.tolist() == [[0.5], [0.7]]
        np.testing.assert_array_equal(data.y, [[1, 3], [5, np.nan]])
        assert data.counts.tolist() == [2, 1]


def test_two_files_are_matched_by_their_row_numbers(read):
    data = read("Scenario,a\n2,0.2\n3,0.3\n1,0.1\n", "Stress,loss\n3,30\n1,10\n2,20\n")
    assert (data.y.tolist(), data.columns["ignored"]) == ([[20], [30], [10]], ["Scenario"])


def test_two_files_are_matched_by_a_shared_column(read):
    data = read("a,name\n0.2,B\n0.1,A\n", "loss,name\n10,A\n20,B\n")
    assert data.y.tolist() == [[20], [10]]


def test_flags_add_up_and_whole_numbers_can_be_inputs(read):
    data = read("y1,y2,age\n1.5,2.5,21\n3.5,4.5,20\n", flags="--y y1 --y y2")
    assert (data.columns["inputs"], data.columns["outputs"]) == (["age"], ["y1", "y2"])


REFUSED = {
    r"row 3, column 'scenario': this id repeats": ["scenario,a,loss\n1,.5,1\n1,.5,2\n2,.7,3\n"],
    r"no rows of numbers below its names; add them, with commas": ["1.5 2.5\n" * 5],
    r"file0.csv: row 3, column 'b': the cell is empty; enter": [CLEAN.replace(",7,", ",,")],
    r"row 3, column 'b': 'n/a' is not a number": [CLEAN.replace(",7,", ",n/a,")],
    r"row 2, column 'loss': 'NaN'": [CLEAN.replace("-3", "NaN")],
    r"row 3, column 'b': '1_0'": [CLEAN.replace(",7,", ",1_0,")],
    r"row 3, column 'b': '7,5' is not a number with the decimal mark": [
        CLEAN.replace(",7,", ',"7,5",')
    ],
    r"row 4, column 'loss': the cell is empty": [CLEAN.replace(",1e-3", "")],
    r"row 2, column 4: a value beyond": [CLEAN.replace("1200.25", "1,200.25")],
    r"row 2, column 'a': '1.234' could be 1.234 or 1234; give --decimal": [
        "a;loss\n1.234;5\n7;6\n"
    ],
    r"row 5: this looks like a row of totals": [CLEAN + "Total,1,2\n"],
    r"no column is named 'loss'; choose from 'a', 'b'": ["a,b\n1,2\n"],
    r"no row that names every column": ["1,2\n3,4\n"],
    r"both named": ["a,loss,loss\n1,2,3\n"],
    r"is empty": [""],
    r"no rows": ["a,loss\n"],
    r"not a readable": [b"PK\x03\x04broken"],
    r"not a text file": [bytes(range(256))],
    r"has 3 rows but .* has 1": [CLEAN, "loss\n1\n"],
    r"number their rows differently": ["id,a\n1,0.5\n2,0.7\n", "id,loss\n1,0.5\n5,0.7\n"],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message, read):
    with pytest.raises(ValueError, match=message):
        read(*REFUSED[message])


def test_ids_must_agree(read):
    with pytest.raises(ValueError, match="row 3, column 'a': differs from row 2"):
        read("s,a,loss\nA,0.5,1\nA,0.7,5\n", flags="--y loss --id s")
    with pytest.raises(ValueError, match=r"file1\.csv: row 3, column 's': the id 'B' is not in"):
        read("s,a\nA,0.5\n", "s,loss\nA,1\nB,2\n", flags="--y loss --id s")


def test_a_very_wide_file(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 8000))).add_prefix("y")
    data = read(frame.assign(a=0.5).to_csv(index=False), flags="--y y*")
    np.testing.assert_array_equal(data.y, frame)


def test_what_holds_no_input_is_left_out(read):
    joined = FRAME.set_axis([0, 1, 0]).assign(spare=np.nan)
    for content in (joined.to_parquet, joined.to_csv()):
        data = read(content)
        assert data.scenarios.x.values.tolist() == X
        assert "spare" in data.columns["ignored"]


def test_rows_without_values_are_not_lost_in_silence(read):
    (warning,) = read(FRAME.reindex([9, 0, 4, 6, 1]).to_csv(index=False)).scenarios.warnings
    assert "2 empty rows were skipped (row 3, 6)" in warning

    def with_formulas(file):
        book = openpyxl.Workbook()
        for row in [["a", "loss"], [0.5, 1], [2.5, 3], ["=A2*2", "=B2*2"]]:
            book.active.append(row)
        book.save(file)

    with pytest.raises(ValueError, match=r"row 4, column 'a': the formula has no stored value"):
        read(with_formulas)


FLAGGED = FRAME.assign(se=[0.5, 1250.75, 0], path=["north 1", "NA", "north 1"])


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, file: frame.to_csv(file, sep=";", decimal=",", index=False),
        lambda frame, file: frame.to_excel(file, engine="openpyxl", index=False),
        lambda frame, file: frame.to_parquet(file, index=False),
    ],
    ids=["decimal commas", "xlsx", "parquet"],
)
def test_standard_errors_and_clusters_read_as_other_columns_do(save, read):
    def read_with(**columns):
        flags = "--y loss --stderr SE --cluster Path"
        return read(lambda file: save(FLAGGED.assign(**columns), file), flags=flags)

    data = read_with()
    assert data.scenarios.x.values.tolist() == X
    assert data.stderr.tolist() == [0.5, 1250.75, 0]
    assert data.clusters.tolist() == ["north 1", "NA", "north 1"]
    assert read_with(path=[7, 8, 7]).clusters.tolist() == ["7", "8", "7"]
    with pytest.raises(ValueError, match="column 'se': the cell is empty"):
        read_with(se=[0.5, np.nan, 1])
    for labels in ([1, np.nan, 1], ["1", "NA", "1"], ["a", None, "a"]):
        with pytest.raises(ValueError, match="column 'path': the cluster is missing"):
            read_with(path=labels)


def test_a_wildcard_does_not_take_a_flagged_column_for_a_sample(read):
    with pytest.raises(ValueError, match="two flags both match the column 'year'"):
        read("a,y1,y2,year\n0.5,1,2,2026\n0.7,3,4,2027\n", flags="--y y* --cluster year")


@pytest.mark.parametrize(
    ("column", "flags", "message"),
    [
        (np.arange(120) // 3, "", "number groups of rows"),
        (np.arange(120) % 40 + 1, "", "number groups of rows"),
        (np.arange(120) // 3, "--cluster k", None),
        (np.arange(120) // 3, "--x a,k", None),
        (np.arange(120) % 12, "", None),
        ((np.arange(120) / 7140).round(6), "", "adds up to 1"),
        (np.arange(120) / 7140, "--weight k", None),
        (np.arange(120) == 7, "", None),
    ],
)
def test_an_input_that_looks_like_paths_or_probabilities(column, flags, message, read):
    frame = pd.DataFrame({"a": np.sin(range(120)), "k": column, "loss": 1.5})
    warnings = read(frame.to_csv(index=False), flags=f"--y loss {flags}").scenarios.warnings
    assert [message in each for each in warnings] == [True] * bool(message)
