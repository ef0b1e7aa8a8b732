import pytest

from experiments.measuring import read_rows
from experiments.quality import large_study


def test_the_study_of_large_rivals_resumes(tmp_path, monkeypatch):
    made = []

    def scores(problem, algorithm, generations):
        made.append(algorithm.name)
        if len(made) == 2:
            raise KeyboardInterrupt
        return dict.fromkeys(("hypervolume", "IGD+"), len(made))

    monkeypatch.setattr(large_study, "scores", scores)
    arguments = ["--quick", "--out", str(tmp_path)]
    with pytest.raises(KeyboardInterrupt):
        large_study.main(arguments)
    large_study.main(arguments)
    assert made == ["SASPlus", "NSGA-III", "NSGA-III", "RVEA"]
    rows = read_rows(tmp_path / "large-rivals.csv")
    scores = [[float(row[name]) for name in ("SASPlus", "NSGA3", "RVEA")] for row in rows]
    assert scores == [[1, 3, 4]] * 2
