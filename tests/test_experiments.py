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
    rows = read_rows(tmp_path / "speed-standard.csv")[:2]
    assert [row["algorithm"] for row in rows] == ["pygmo moead", "MOEA/D-SAS, cells"]
    seconds = [float(row["run s"]) for row in rows]
    assert [float(row["speed-up"]) for row in rows] == pytest.approx(
        [seconds[0] / s for s in seconds], rel=1e-4
    )
    assert all(0 < float(row["IGD"]) < 1 for row in rows)  # a random population is above 1
