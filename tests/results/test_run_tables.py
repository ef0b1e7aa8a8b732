"""Old runs from workbooks, files and DataFrames: failed rows, constraints and gaps."""

import datetime
import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxsas
from jaxsas.cli.main import main
from jaxsas.results.tables.runs import read_runs
from jaxsas.results.tables.table import read_vectors

NAMES = dict(variable_names=["a", "b"], objective_names=["cost", "loss"], constraint_names=["heat"])
PROBLEM = jaxsas.Problem(None, [0, 0], [99, 99], **NAMES)
CLEAN = "a,b,cost,loss,heat\n2,0.5,2,1.234,-0.5\n3,1,,,\n1,4,1,4,0.25\n"
WORKBOOK = [
    [None, "Runs of 2024"],
    [],
    [None, "Day", "B", "A", "Cost", "Loss", "Heat"],
    [None, datetime.date(2024, 3, 1), 0.5, 2, 2, 1.234, -0.5, None, "a remark"],
    [None, None, 1, 3, "#DIV/0!", "crashed"],
    [],
    [None, None, "4", 1, 1, 4, 0.25],
]
USER_FILE = f"""
import jaxsas
def fn(x):
    print("called", *x)
    return jaxsas.Outcome([x[0], 9 - x[0]], -1.0)
problem = jaxsas.Problem(fn, [0, 0], [4, 4], traceable=False, name="mine", **{NAMES})
"""


def workbook(path, **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.create_chartsheet("chart").add_chart(openpyxl.chart.LineChart())
    book.save(path)
    return path


@pytest.fixture
def file(tmp_path):
    def written(text):
        (tmp_path / "old.csv").write_text(text, "utf-8")
        return tmp_path / "old.csv"

    return written


@pytest.fixture(params=["file", "frame"])
def table(request, file):
    def frame(text):
        return pd.read_csv(io.StringIO(text), keep_default_na=False)

    return file if request.param == "file" else frame


def test_a_workbook_with_a_title_is_read_as_the_clean_file(tmp_path, file):
    path = workbook(tmp_path / "old.XLSX", notes=[["Rig", 2]], runs=WORKBOOK)
    found, expected = read_runs(str(path), PROBLEM), read_runs(file(CLEAN), PROBLEM)
    assert found.X.tolist() == [[2, 0.5], [3, 1], [1, 4]]
    np.testing.assert_equal(found.values, expected.values)
    front = workbook(tmp_path / "front.xlsx", front=[["Front"], [0.125, 1.234], [1e-20, 3]])
    assert read_vectors(front, ["f1", "f2"]).tolist() == [[0.125, 1.234], [1e-20, 3]]


def test_a_workbook_reaches_the_run_through_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.py").write_text(USER_FILE)
    workbook("old.xlsx", runs=WORKBOOK)
    options = "--algorithm nsga2 --seeds 1 --pop-size 10 --evaluations 8 --out out"
    assert main(["run", "rig.py", "--initial", "old.xlsx", *options.split()]) == 0
    assert "called 2.0 0.5" not in capsys.readouterr().out
    assert [2, 1.234] in jaxsas.load("out/mine.npz").F[0].astype(float).round(3).tolist()


@pytest.mark.parametrize(
    ("sheets", "cause"),
    [
        ({"march": WORKBOOK, "april": WORKBOOK}, "'march' and .*'april' could both be the table"),
        ({"runs": [*WORKBOOK, [None, None, "x", 1]]}, "sheet 'runs', row 8: column 3 .* got 'x'"),
        ({"runs": [["a", "b"], [datetime.date(2024, 5, 1), 1]]}, "row 2: column 1 .*'2024-05-01'"),
        ({"runs": [["a", "b"], ["1.000,5", 1.234]]}, "row 2: '1.234' could hold a decimal mark"),
        ({}, "holds no rows of numbers"),
    ],
)
def test_a_doubtful_workbook_is_refused(sheets, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        read_runs(workbook(tmp_path / "old.xlsx", **sheets), PROBLEM)


def test_a_file_that_is_not_what_its_name_says_is_refused(tmp_path):
    (tmp_path / "text.xlsx").write_text(CLEAN)
    with pytest.raises(ValueError, match="text.xlsx cannot be opened as a workbook"):
        read_runs(tmp_path / "text.xlsx", PROBLEM)
    with pytest.raises(ValueError, match="book.csv is not text"):
        read_runs(workbook(tmp_path / "book.csv", runs=WORKBOOK), PROBLEM)


def test_a_word_as_a_constraints_value_is_refused_by_cell(table):
    with pytest.raises(ValueError, match=r"line 4: column 5 .* got 'ok'|'heat'.* 'ok' in row 2"):
        read_runs(table(CLEAN.replace("0.25", "ok")), PROBLEM)


def test_a_constraint_may_be_missing_or_infinite_and_a_failed_row_may_hold_words(table):
    text = CLEAN.replace(",,,", ",failed,failed,failed").replace("0.25", "n/a")
    found = read_runs(table(text.replace("-0.5", "-inf")), PROBLEM).values
    np.testing.assert_array_equal(found["constraints"], [[-np.inf], [np.nan], [np.nan]])
    assert np.isnan(found["F"]).all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "5,6\n", "line 5: has 2 values, but the header has 5"),
        (CLEAN + "5,6,1,2\n\n", "line 5: has 4 values"),
        (CLEAN.replace("2,1.234", "1.234"), "line 2: has 4 values"),
        ("a,b,cost,loss,note\n1,2,3,4,x\n5,6,7,0.1", "line 3: has 4 values"),
    ],
)
def test_a_short_row_is_refused_by_line(text, cause, file):
    with pytest.raises(ValueError, match=cause):
        read_runs(file(text), PROBLEM)


@pytest.mark.parametrize("gap", ["n/a", "N/A", "-", "#N/A", ""])
def test_only_an_inactive_variable_may_have_no_value(gap, table):
    variables = {
        "cooling": jaxsas.Choice(["none", "fan"]),
        "speed": jaxsas.Real(1, 9, when={"cooling": "fan"}),
        "make": jaxsas.Choice(["acme", "none"], when={"cooling": "fan"}),
    }
    problem = jaxsas.Problem(None, variables=variables)
    text = f"cooling,speed,make\nnone,{gap},{gap}\nfan,3,none\n"
    assert problem.variables.designs(read_runs(table(text), problem).X) == [
        {"cooling": "none", "speed": problem.variables.rest[1], "make": "acme"},
        {"cooling": "fan", "speed": 3, "make": "none"},
    ]
    with pytest.raises(ValueError, match="speed'? (is empty|must have a value)"):
        read_runs(table(text.replace("3", gap)), problem)


@pytest.mark.parametrize("label", ["Total", "Итого", "合计"])
def test_a_row_of_sums_is_refused_in_any_language(label, table):
    text = f"run,a,b,cost,loss\nfirst,2,1,2,3\nsecond,3,1,,\nthird,1,4,1,4\n{label},6,6,3,7\n"
    with pytest.raises(ValueError, match=rf"(line 5|row 3).*\('{label}'\) sums up"):
        read_runs(table(text), PROBLEM)


def test_the_libraries_are_imported_only_to_read_a_file():
    names = {"chardet", "clevercsv", "python_calamine", "pandas"}
    code = f"import sys, jaxsas.cli.main; print({names} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"
