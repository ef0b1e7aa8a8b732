"""The examples in the manual and in docstrings run, and its tables match the stored figures."""

import doctest
import importlib
import inspect
import re
import shlex
from pathlib import Path

import pytest

import jaxsas
from experiments.manual import tables as doc_tables
from jaxsas.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = sorted(doc_tables.PAGES)
WITH_DOCTESTS = [p for p in sorted((ROOT / "jaxsas").rglob("*.py")) if ">>> " in p.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or blocks(page, "console")],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSAS_CACHE", "off")
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", code):
            Path(named[1]).write_text(code)
        exec(code, namespace)
    for command in "".join(blocks(page, "console")).splitlines():
        program, *arguments = shlex.split(command)
        assert (
            program,
            main([*arguments, *["--seeds", "2", "--evaluations", "600"] * (arguments != ["list"])]),
        ) == ("jaxsas", 0)


@pytest.mark.xdist_group("docstrings")
@pytest.mark.parametrize("path", WITH_DOCTESTS, ids=lambda p: p.stem)
@pytest.mark.slow
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(module)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


def test_tables_match_the_stored_figures():
    assert [
        page.name for page, text in doc_tables.refreshed().items() if text != page.read_text()
    ] == []


def test_figures_are_taken_from_the_stored_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(doc_tables, "RESULTS", tmp_path)
    (tmp_path / "t.csv").write_text(
        "problem,our s,rival,verdict\na,31.16,40,better\nb,1308.5,900.25,worse\nc,2,2,level\n"
    )
    assert doc_tables.figure("t 'our s' problem=a") == "31"
    assert doc_tables.figure("t 'our s' problem=a problem=b") == "31 to 1,300"
    assert doc_tables.table("t problem=c verdict") == "| verdict |\n| --- |\n| level |\n"
    assert doc_tables.verdicts("t") == "better on 1, level on 1 and worse on 1"
    assert doc_tables.verdicts("t problem=a") == "better on all 1"
    assert doc_tables.verdicts("t 'our s' rival").endswith("on 1 (b with 1.31e+03 against 900)")
    for query, cause in [("t ours", "no column 'ours'"), ("t rival problem=d", "no stored row")]:
        with pytest.raises(ValueError, match=cause):
            doc_tables.figure(query)


def test_every_comment_in_a_page_is_one_that_gets_filled():
    for page in PAGES:
        text = page.read_text()
        filled = len(doc_tables.TABLE.findall(text)) + 2 * len(doc_tables.PHRASE.findall(text))
        assert text.count("<!--") == filled, page.name
        assert not re.search(r"(?m)^(- )?<!-- (?!table)", text), page.name  # it would be HTML


def test_links_lead_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert "://" in target or (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/api.md").read_text()
    assert set(jaxsas.__all__) - set(re.findall(r"`(\w+)[`(]", reference)) == set()


def test_help_shows_the_short_names_of_types():
    for item in (jaxsas.Problem, jaxsas.minimize, jaxsas.Result.score, jaxsas.sas_select):
        assert "numpy.ndarray" not in str(inspect.signature(item))
