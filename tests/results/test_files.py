import errno
import os
import re

import numpy as np
import pytest

from jaxsas.results.files import container
from jaxsas.results.files.atomic import replacing, write_text
from jaxsas.results.files.container import Contents
from jaxsas.results.files.export import csv_text, unguarded
from jaxsas.results.files.naming import file_stem
from jaxsas.results.plots import plot_convergence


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


WRITERS = {
    "text": lambda path: write_text(path, "new"),
    "checkpoint": lambda path: container.write(
        path, "checkpoint", Contents({}, {"X": np.zeros(3)}, [])
    ),
    "picture": lambda path: plot_convergence(np.arange(2), np.ones((1, 2)), "IGD", "", path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_full_disk_is_reported_with_the_path(kind, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=re.escape(f"{tmp_path / 'out'}: No space left")) as caught:
        WRITERS[kind](tmp_path / "out")
    assert (caught.value.errno, list(tmp_path.iterdir())) == (errno.ENOSPC, [])


@pytest.mark.parametrize("name", ["folder", "file/below", "x" * 300], ids=lambda name: name[:10])
def test_a_path_that_cannot_be_written_is_named(name, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=re.escape(f"cannot write {tmp_path / name}: ")):
        write_text(tmp_path / name, "new")
