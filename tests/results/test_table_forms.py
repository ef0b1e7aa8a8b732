"""Tables as people save them give the clean file's numbers, or an error with the cause."""

import pytest

import jaxsas
from jaxsas.core import checks
from jaxsas.results.files.export import write_columns
from jaxsas.results.tables.runs import read_runs
from jaxsas.results.tables.table import read_vectors


def read(path, names=("x1", "x2"), **variables):
    variables = {name: variables.get(name, jaxsas.Real(-1e7, 1e7)) for name in names}
    return read_runs(path, jaxsas.Problem(None, variables=variables)).X.tolist()


def read_plain(path):
    return read_runs(path, jaxsas.Problem(None, [-1e7] * 2, [1e7] * 2)).X.tolist()


CLEAN = "0.5,-1.25\n3,0.001\n"
SAME = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "another code page": ("Опыты\n" + CLEAN).encode("cp1251"),
    "a code page of two bytes": ("試験\n" + CLEAN).encode("cp932"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": b"0,5;-1,25\r\n3;0,001\r\n",
    "tabs and decimal commas": b"0,5\t-1,25\n3\t1,0E-03\n",
    "quoted decimal commas": b'"0,5","-1,25"\n3,"0,001"\n',
    "white space": b"  5e-1   -1.25\n  3.     1D-3",
    "spaces after commas": b"0.5 , -1.25\n3, 0.001\n",
    "title, header and empty rows": "Größen 2024,\n\nx1,x2\n0.5,-1.25\n,\n\n3,0.001\n\n".encode(
        "cp1252"
    ),
    "trailing separators": b"0.5,-1.25,,\n3,0.001,\n",
    "empty first column": b",x1,x2\n,0.5,-1.25\n,3,0.001\n",
    "empty first column with a name": b"note,x1,x2,f1\n,0.5,-1.25,7\n,3,0.001,7\n",
    "excel's sep line": b"sep=;\n0.5;-1.25\n3;0.001\n",
    "comments": b"# 2 points\n0.5 -1.25\n3 0.001\n",
    "commented header": b"# x2 x1\n-1.25 0.5\n0.001 3\n",
    "columns of text": b"name,x1,x2,note\nfirst try,0.5,-1.25,good\nB,3,0.001,not bad\n",
    "a note of two lines": b'x1;x2;note\n0.5;-1.25;"see\n7;8"\n3;0.001;\n',
    "ditto marks": b'x1,x2,note\n0.5,-1.25,""""\n3,0.001,""""\n',
    "units": b"x1,x2\nmm,-\n0.5,-1.25\n3,0.001\n",
    "a note left out": b"x1,x2,note\n0.5,-1.25,good\n3,0.001\n",
    "a note in a column without a name": b"x1,x2,,\n0.5,-1.25,,good\n3,0.001,,\n",
    "a declared space": b"sep= \n0,5 -1,25\n3 0,001\n",
    "fenced": b"Try these 2:\n\n```csv\nx1,x2\n0.5,-1.25\n3,0.001\n```\n",
    "fenced with tildes": b"~~~\n0.5 -1.25\n3 0.001\n~~~\n",
    "markdown table": b"| x2 | x1 |\n|---:|:--|\n| -1.25 | 0.5 |\n| 0.001 | 3 |\n",
    "fenced markdown table": b"```\n| a | b |\n| --- | --- |\n| .5 | -1.25 |\n| 3 | .001 |\n```",
    "typeset minus": "0.5,\u22121.25\n3,0.001\n".encode(),
    "named columns among others": b"seed,X2,x1,f1\n0,-1.25,0.5,9\n1,0.001,3,9\n",
}
REFUSED = {
    "0,5,1,25\n": "line 1: expected 2 values, got 4.*semicolons",
    "1,2\n3\n": "line 2: expected 2 values, got 1",
    "O.5,1\n2,3\n": "line 1: column 1 must be a plain finite number, got 'O.5'",
    "a,b\n1,2\n,3\n": "line 3: column 1",
    "nan,nan\n1,2\n": "line 1: column 1",
    "n,x2,x1\na,1,2\nb,3,oops\n": "line 3: column 3 must be a plain finite number, got 'oops'",
    "x2,x1\n1,2\n3\n": "line 3: has 1 values, but the header has 2 names",
    ",,1,2\n,,3,oops\n": "line 2: column 4 ",
    ",x2,x1\n,1,2\n,oops,4\n": "line 3: column 2 ",
    "| x2 | x1 |\n|--|--|\n| 1 | 2 |\n| 3 | oops |\n": "line 4: column 2 ",
    '"a\r\nnote",x1,x2\n"two\nlines",1,2\n,oops,4\n': "line 5: column 2 ",
    "1,2\n#DIV/0!,2\n": "line 2: column 1",
    "1,2\n1e999,2\n": "line 2: column 1",
    "1,2\nTotal,2\n": "line 2: column 1",
    "1,234;2\n": "line 1: '1,234' could hold a decimal mark or a thousands separator",
    "1.234;2\n": "line 1: '1.234' could hold a decimal mark or a thousands separator",
    "1.5;2\n1,5;2\n": "line 2: .* mixes decimal points and commas",
    "0,1\n0.5,0.25\n": "line 1: could be column numbers",
    "x2,other\n1,2\n": "line 1: the header moves 'x2'",
    "n,x1,x2\na,1,2\nb,3,5\nTotal,4,7\n": r"line 4: this row \('Total'\) sums up",
    ",x1,x2\n,1,2\n,3,5\n**Grand total:**,4,9\n": "line 4: this row",
    ",x1,x2\n0,1,2\n1,3,5\nAverage,2,3.5\n": "line 4: this row",
    "x1,x2,note\n1,2\n3,5\n4,7,Yhteensa\n2,3.5,Keskiarvo\n": "line 4: this row",
    "n;x1;x2\nHaus;1;2\nHof;3;5\nFeld;9;1\nKeskiarvo;4,33;2,67\n": "line 5: this row",
    "n,x1,x2\nfoo,1,2\nbar,3,5\nRazem,4,7\n": "line 4: this row",
    "n,x1,x2\nfoo,1,2\nbar,3,5\n,4,7\n": "line 4: this row",
    "n,x1,x2\na,1,2\nSubtotal,1,2\nb,3,5\n": "line 3: this row",
    "n,x1,x2\na,1,9\nb,3,5\nc,2,6\nMax,3,9\n": "line 5: this row",
    "1,200.5;1.200,5\n": "line 1: .* mixes decimal points and commas",
    "1,200.5;0,5\n": "line 1: .* mixes decimal points and commas",
    "3;4\n1,20.5;2\n": "line 2: column 1",
    "1.200.5;2\n": "line 1: column 1",
    "3;4\n12 34,5;2\n": "line 2: column 1",
    "```\n1,2\n```\n```\n3,4\n```\n": "line 3: expected 2 values",
    "```\n1,2\n```\nFrom 1, 2 and 3.\n": "line 3: expected 2 values",
    'x1,x2,note\n1,2,"\n3,4,"\n': "line 2: a quote stands alone",
    'x1,x2,note\n1,2,"open\n3,4,x\n': "line 2: .*check the quotes",
    "0,5 1,25\n3 0,75\n": "line 1: expected 2 values.*separator was taken to be ','",
    "0,5 125\n1,5 250\n": "line 1: '5 125' could be one number or two",
    "x1,x2,X1,x1\n1,2,3,4\n": "line 1: the header must name each of 'x1', 'x2' once",
    "```\n1,2\n3\n```\n": "line 3: expected 2 values",
    "|1|2|\n|-|-|\n": "line 2: column 1",
    "x1,y,f1\n1,2,3\n": "line 2: expected 2 values, got 3.*No header has 'x2'",
    "x1,x2,x3\n1,2,3\n": "line 1: the header has x3, but the problem ends at x2",
    "only words\n": "holds no rows of numbers",
    "": "holds no rows of numbers",
    "PK\x03\x04": "workbook",
}


@pytest.mark.parametrize("form", SAME)
def test_reads_files_as_people_save_them(form, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAME[form])
    assert read_plain(tmp_path / "t.csv") == [
        [0.5, -1.25],
        [3, 0.001],
    ]


@pytest.mark.parametrize("text", REFUSED)
def test_refuses_what_is_wrong_or_ambiguous(text, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=f"t.csv.* {REFUSED[text]}"):
        read_plain(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        '"1,200.5","-3,000"\n0.25,"1,000,000"\n',
        "sep= \n1,200.5 -3,000\n0.25 10,00,000\n",
        "1.200,5;-3.000\n0,25;1.000.000\n",
        "1 200,5;-3 000\n0,25;1 000 000\n",
        "x1\tx2\n1\u202f200,5\t-3\u00a0000\n0,25\t1\u2009000\u2009000\n",
        "1'200.5,-3'000\n0.25,1\u2019000\u2019000\n",
    ],
)
def test_reads_grouped_digits(text, tmp_path):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    assert read_vectors(tmp_path / "t.csv", ["f1", "f2"]).tolist() == [[1200.5, -3000], [0.25, 1e6]]


@pytest.mark.parametrize(
    "rows",
    [
        "run 1,1,2\nrun 2,3,5\nrun 3,4,7",
        "a,1,2\nb,3,5\nc,4,7",
        "left,1,0\nright,0,1\nboth,1,1",
        "low,0,2\nhigh,4,8\ncentre,2,5",
        "min,0,2\nmid,1,3\nmax,4,8",
        "mean,1,2\nbest,3,5\nmean,2,9",
    ],
)
def test_named_points_are_not_taken_for_totals(rows, tmp_path):
    (tmp_path / "t.csv").write_text(f"name,x1,x2\n{rows}")
    assert len(read_plain(tmp_path / "t.csv")) == 3


AWKWARD = [
    *("wall\nthickness", "a\r\nb\rc", "\nleading", "a\n1,2\n3", "a\n```\nb", 'say "x"\n(in)'),
    *("a,b", "a;b", "a|b", "a\tb", "'quoted'", "=a", "-a", "# a", " padded ", "2nd stage", "7"),
    *("T", "a\u00a0b", "\u2212a", "nan"),
]


@pytest.mark.parametrize("name", AWKWARD)
def test_reads_our_own_tables_whatever_the_names(name, tmp_path):
    path, header = tmp_path / "t.csv", ["seed", name, "t", f"cost of {name}"]
    write_columns(path, dict(zip(header, [[0, 1], [0.5, 3], [2, 4], [9, 9]], strict=True)))
    assert read(path, ["t", name]) == [[2, 0.5], [4, 3]]
    options = ["wall thickness", name]
    write_columns(path, dict(zip(header, [[0, 1], options[::-1], [2, 4], [9, 9]], strict=True)))
    assert read(path, ["t", name], **{name: jaxsas.Choice(options)}) == [[2, 1], [4, 0]]


def test_spaces_between_thousands_do_not_hide_the_separator(tmp_path):
    (tmp_path / "t.csv").write_text("0,5;4 126,5\n8 712,5;0,25\n1 000,5;5 934,25\n")
    assert read_plain(tmp_path / "t.csv") == [[0.5, 4126.5], [8712.5, 0.25], [1000.5, 5934.25]]


def test_weights_may_begin_with_an_axis(tmp_path):
    (tmp_path / "t.csv").write_text("0,1\n0.25,0.75\n")
    assert read_vectors(tmp_path / "t.csv", ["f1", "f2"]).tolist() == [[0, 1], [0.25, 0.75]]


def test_refuses_a_huge_file_unread(tmp_path):
    with open(tmp_path / "t.csv", "wb") as file:
        file.truncate(checks.MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        read_plain(tmp_path / "t.csv")


OPTIONS = {
    "m": jaxsas.Choice(["cast iron", "=1+1", "#8", "Total", "a;b,c", "Stähl"]),
    "n": jaxsas.Choice([0.5, 16]),
    "on": jaxsas.Binary(),
}


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("m,t,n,on\ncast iron,0.25,16,1\n", 0),
        ("Trial 3\n\non;n;t;M;note\nTRUE;16,0;0,25;Cast Iron;ok\n", 0),
        ("m,t,n,on\n'=1+1,0.25,16.0,True\n", 1),
        ("m,t,n,on\n# a remark\n#8,0.25,16,1\n", 2),
        ("m\tt\tn\ton\nTotal\t0.25\t16\t1\n", 3),
        ('m,t,n,on\n"a;b,c",0.25,16,1\n', 4),
        ("Sta\u0308hl,0.25,16,1\n", 5),
    ],
)
def test_reads_options_as_their_positions(text, option, tmp_path):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    assert read(tmp_path / "t.csv", ["m", "t", "n", "on"], **OPTIONS) == [[option, 0.25, 1, 1]]


def test_reads_a_table_without_numbers_and_refuses_an_unknown_option(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text('m\n"cast iron"\nTotal\n')
    assert read(path, ["m"], **OPTIONS) == [[0], [3]]
    for text, cause in [
        (b"m\niron\nTotal\n", "line 2: m must be exactly one of 'cast iron'.*got 'iron'"),
        ("m\nTotal\nStähl\n".encode("cp850"), "line 3: .*save it as UTF-8"),
    ]:
        path.write_bytes(text)
        with pytest.raises(ValueError, match=cause):
            read(path, ["m"], **OPTIONS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_and_options_outside_ascii_are_matched(encoding, tmp_path):
    (tmp_path / "t.csv").write_text("Höhe;m;Größe\n2,5;Stähl;1\n", encoding)
    assert read(tmp_path / "t.csv", ["größe", "höhe", "m"], **OPTIONS) == [[1, 2.5, 5]]


def test_a_header_is_never_read_in_another_order_than_its_own(tmp_path):
    path, names = tmp_path / "t.csv", ["cost", "loss"]
    path.write_text("f2,f1\n1,2\n")
    assert read_vectors(path, names).tolist() == [[2, 1]]
    path.write_text("Loss (W),Cost (EUR)\n1,2\n")
    with pytest.raises(ValueError, match="line 1: the header does not name each of 'cost', 'loss'"):
        read_vectors(path, names)
