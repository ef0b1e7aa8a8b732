import subprocess
import sys

import pytest

from experiments import paper_study
from experiments.measuring import ROOT, read_rows


def test_the_quick_study_writes_scores_tables_and_figures(tmp_path, capsys):
    paper_study.main(["--quick", "--work", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("Table IV", "Table VII", "[1.64e-03]"))
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        f"figure-{n}.png" for n in range(3, 7)
    ]


def test_the_benchmark_runs_beside_pygmo(tmp_path):
    command = [
        sys.executable,
        "-m",
        "experiments.benchmark",
        "standard",
        "--quick",
        "--out",
        str(tmp_path),
    ]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    rows = read_rows(tmp_path / "speed-standard.csv")[:4]
    assert [row["algorithm"] for row in rows[:2]] == ["pygmo moead", "MOEA/D-SAS, cells"]
    assert [float(row["IGD"]) for row in rows] == pytest.approx([0.5] * 4, abs=0.45)
