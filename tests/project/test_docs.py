"""The examples in the manual and in docstrings run, and its tables match the stored figures."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

import jaxsas
from experiments.manual import tables as doc_tables
from jaxsas.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_DOCTESTS = [p for p in sorted((ROOT / "jaxsas").rglob("*.py")) if ">>> " in p.read_text()]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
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
def test_docstring_examples(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(module)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)


def test_tables_match_the_stored_figures():
    assert [
        page.name for page, text in doc_tables.refreshed().items() if text != page.read_text()
    ] == []


def test_links_lead_somewhere_and_every_public_name_is_documented():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert "://" in target or (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/api.md").read_text()
    assert set(jaxsas.__all__) - set(re.findall(r"`(\w+)[`(]", reference)) == set()
