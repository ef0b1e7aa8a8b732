import subprocess
import sys
from argparse import Namespace

import numpy as np
import pytest

from experiments.measuring import ROOT, read_rows
from experiments.paper import study as paper_study
from experiments.speed import benchmark, fusions


@pytest.mark.slow
def test_the_quick_study_writes_scores_tables_and_figures(tmp_path, capsys):
    paper_study.main(["--quick", "--work", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("Table IV", "Table VII", "[1.64e-03]"))
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        f"figure-{n}.png" for n in range(3, 7)
    ]


@pytest.mark.slow
def test_the_benchmark_leads_with_genoxide(tmp_path):
    command = [sys.executable, "-m", "experiments.speed.benchmark", "standard", "--quick"]
    subprocess.run([*command, "--out", str(tmp_path)], cwd=ROOT, check=True, capture_output=True)
    rows = read_rows(tmp_path / "speed-standard.csv")
    assert [row["algorithm"] for row in rows] == ["genoxide MOEA/D-DE", "MOEA/D-SAS, cells"]
    seconds = np.array([float(row["run s"]) for row in rows])
    assert [float(r["speed-up"]) for r in rows] == pytest.approx(seconds[0] / seconds, rel=1e-4)
    assert all(0 < float(row["IGD"]) < 0.22 for row in rows)  # a random population is above 0.25


def test_cold_rows_name_the_algorithm_and_include_the_default(monkeypatch):
    seconds = {"genoxide": 2, "jaxsas": 4}

    def measure(library, *arguments, cold, **settings):
        return {"process": seconds[library] * cold, "memory": 1, "version": ""}

    monkeypatch.setattr(benchmark, "measure", measure)
    options = Namespace(quick=False, pythons=["python"], seeds=2, budget=600)
    rows = {row["algorithm"]: row["times genoxide's"] for row in benchmark.cold(options)}
    assert rows == {"genoxide MOEA/D-DE": 1, "MOEA/D-SAS, cells": 2, "SASPlus": 2}


@pytest.mark.parametrize("library", ["genoxide", "puggles"])
def test_the_peers_small_runs_work(library):
    exec(benchmark.FIRST_PEERS[library].format(budget=300), found := {})
    assert "problem" in found


def test_a_first_run_is_timed_with_an_empty_cache_and_then_the_same_one(monkeypatch):
    folders = []

    def time_script(code, python=None, JAXSAS_CACHE=None):
        folders.append(JAXSAS_CACHE)
        return 2 if "jaxsas" not in code else 6 / folders.count(JAXSAS_CACHE)

    monkeypatch.setattr(benchmark, "time_script", time_script)
    rows = benchmark.first(Namespace(quick=False, pythons=[sys.executable]))
    assert [(r["cache"], r["times pymoo's"]) for r in rows] == [
        *[("", 1)] * 3,
        ("empty", 3),
        ("filled", 1.5),
        ("after an edit", 1),
    ]
    assert len(folders) == 30


@pytest.mark.slow
@pytest.mark.parametrize("name", fusions.GUARDED)
def test_a_generation_has_no_more_fusions_than_are_stored(name):
    assert 50 < fusions.fusions(name) <= fusions.stored_fusions(name)
