"""The rules by which two studies set us beside others."""

import pytest

from experiments.measuring import read_rows
from experiments.quality import large_study
from experiments.speed import same_igd


def test_the_contenders_of_the_same_igd_get_the_least_budget_that_reaches_it(monkeypatch):
    def scripts(case, populations, seed):
        """A front that lies above the true one, by less with every generation."""
        paces = {"a slow": 10, "a quick": 1, "b only": 2, same_igd.OURS: 3}
        front = "import jaxsas; F = jaxsas.get_problem('zdt6').pareto_front()[::10] + "
        return {name: f"{front}{100 * seed * pace / populations}" for name, pace in paces.items()}

    monkeypatch.setattr(same_igd, "scripts", scripts)
    goal, needed = same_igd.needs(same_igd.CASES[-1], quick=False)
    assert goal == pytest.approx(1.1 * needed["b only"].igd)
    assert [need and need[:2] for need in needed.values()] == [None, (125, 2), (250, 2), None]


@pytest.mark.slow
@pytest.mark.parametrize("case", same_igd.CASES[1:3], ids=lambda case: case.name)
def test_the_peers_scripts_run(case):
    for name, code in same_igd.scripts(case, 2, 1).items():
        if name != same_igd.OURS:
            exec(code, found := {})
            assert found["F"].shape[1] == case.n_obj


def test_the_study_of_large_rivals_resumes(tmp_path, monkeypatch):
    made = []

    def scores(problem, algorithm, generations):
        made.append(algorithm.name)
        if len(made) == 2:
            raise KeyboardInterrupt
        return dict.fromkeys(("hypervolume", "IGD+", "CPU s a generation"), len(made))

    monkeypatch.setattr(large_study, "scores", scores)
    arguments = ["--rivals", "--quick", "--out", str(tmp_path)]
    with pytest.raises(KeyboardInterrupt):
        large_study.main(arguments)
    large_study.main(arguments)
    assert made == ["SASPlus", "NSGA-III", "NSGA-III", "RVEA"]
    rows = read_rows(tmp_path / "large-rivals.csv")
    scores = [[float(row[name]) for name in ("SASPlus", "NSGA3", "RVEA")] for row in rows]
    assert scores == [[1, 3, 4]] * 3
