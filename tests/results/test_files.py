import pytest

from jaxsas.results.files.atomic import replacing
from jaxsas.results.files.export import csv_text, unguarded
from jaxsas.results.files.naming import file_stem


@pytest.mark.parametrize("text", ["=a", "+a", "-a", "@a", "\ta", " =a", "'=a"])
def test_every_start_of_a_formula_is_guarded(text):
    assert csv_text([[text, -1]]) == f"'{text},-1\r\n"
    assert unguarded(f"'{text}") == text


def test_labels_that_differ_only_in_case_get_different_files():
    assert len({file_stem(label).lower() for label in ("de", "DE", "De")}) == 3


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "file") as file:
        file.write(b"new")
        raise ZeroDivisionError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
