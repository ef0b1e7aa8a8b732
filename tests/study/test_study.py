import csv
import re

import numpy as np
import pytest
from scipy import stats

import jaxsas
from examples import SIZE, in_python, line, variant
from jaxsas.study.references import reference_point
from jaxsas.study.scores import InfeasibleScore
from jaxsas.study.statistics import holm

RISKY = r"=a_b & <i>|$\x"


def made_up(indicator="igd"):
    shifts = {"base": (0, 0, 0), RISKY: (-40, 0.5, 40), "near": (5, 40, 41)}
    return jaxsas.Comparison(
        jaxsas.Score(f"p{p}", name, seed, 100, indicator, 100.0 + seed + own[p], "set")
        for p in range(3)
        for name, own in shifts.items()
        for seed in range(30)
    )


def test_marks_counts_and_ranks():
    study = made_up()
    assert study.marks()["p0", RISKY] == (
        "+",
        pytest.approx(3.02e-11, rel=0.01),
    )  # as in the paper's tables
    assert study.counts() == {RISKY: (1, 1, 1), "near": (0, 0, 3)}
    assert made_up("hypervolume").counts()["near"] == (3, 0, 0)
    ranks, p = study.friedman()
    assert list(ranks.values()) == pytest.approx([4 / 3, 5 / 3, 3])
    assert p == pytest.approx(stats.chi2.sf(3 * (4 / 9 + 1 / 9 + 1), 2))


def test_hypervolumes_of_zero_are_no_tie_and_have_no_ranks(tmp_path):
    volumes = {"blind": (0, 0, 0), "partly": (0, 0, 1), "seen": (3, 2, 1)}
    study = jaxsas.Comparison(
        jaxsas.Score(problem, name, seed, 100, "hypervolume", volume * (1 + seed / 100), "box")
        for problem, own in volumes.items()
        for name, volume in zip("abc", own, strict=True)
        for seed in range(10)
    )
    assert "".join(mark for mark, _ in study.marks(holm=True).values()) == "???+--"
    assert study.counts() == {"b": (0, 0, 1), "c": (1, 0, 1)}
    assert study.friedman()[0] == {"a": 1.75, "b": 2.25, "c": 2}
    assert "| blind | outside | outside | outside |" in study.table("markdown")
    assert "no point of any run lies within the reference box" in study.table()
    blind = jaxsas.Comparison(score for score in study.scores if score.problem == "blind")
    blind.save(tmp_path)
    assert "Friedman" not in blind.table()
    assert "level" not in (tmp_path / "table.csv").read_text()


@pytest.mark.slow
def test_a_normalised_hypervolume_says_when_its_box_is_empty():
    problem, rivals = jaxsas.get_problem("wfg3", n_obj=10), [jaxsas.NSGA2(20)] * 2
    options = dict(seeds=2, evaluations=200, indicator="hypervolume", normalize=True)
    with pytest.warns(UserWarning, match="NSGA-II on wfg3: no point lies within the reference box"):
        study = jaxsas.compare(rivals, problem, **options)
    assert study.counts() == {"NSGA-II-2": (0, 0, 0)}


def test_holm_correction():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert made_up().marks(holm=True)["p0", RISKY][1] == pytest.approx(6.04e-11, rel=0.01)


@pytest.mark.parametrize(("seeds", "holm"), [(3, False), (4, False), (4, True), (5, True)])
def test_the_table_says_when_no_difference_could_show(seeds, holm):
    study = jaxsas.Comparison(score for score in made_up().scores if score.seed < seeds)
    undecided = study.marks(holm=holm)["p2", "near"][0] == "="  # these do not overlap at all
    assert ("too few seeds" in study.table(holm=holm)) == undecided


@pytest.mark.xdist_group("MOEADDE")
def test_igd_on_unequal_scales_is_normalised_or_warned_about():
    def scaled(factor):
        return jaxsas.Problem(
            lambda x: [x[0], factor * (1 - x[0] + x[1])], [0, 0], [1, 1], traceable=False, name="P"
        )

    rivals, options = [jaxsas.MOEADDE(SIZE, normalize=True)], dict(seeds=3, evaluations=SIZE)
    even, uneven = (jaxsas.compare(rivals, scaled(factor), **options) for factor in (1, 1024))
    np.testing.assert_allclose(*(study.values("P", "MOEA/D-DE") for study in (even, uneven)))
    assert uneven.references["P"].startswith("normalised merged front")
    with pytest.warns(jaxsas.ResultWarning, match="IGD hardly sees f1"):
        jaxsas.compare(rivals, scaled(1024), references={"P": [[0, 1024], [1, 0]]}, **options)


def test_labels_stay_text_in_every_format(tmp_path):
    study = made_up()
    study.save(tmp_path)
    assert RISKY in study.table()
    assert r"=a\_b \& \<i\>\|\$\\x" in (tmp_path / "table.md").read_text()
    assert (
        r"=a\_b \& \textless{}i\textgreater{}\textbar{}\$\textbackslash{}x"
        in (tmp_path / "table.tex").read_text()
    )
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [rows[1][key] for key in ("algorithm", "mean", "verdict", "reference")] == [
        f"'{RISKY}",
        "74.5",
        "better",
        "set",
    ]
    assert jaxsas.Comparison.from_csv(tmp_path / "scores.csv").scores == study.scores


def test_scores_against_different_references_do_not_mix():
    scores = made_up().scores
    with pytest.raises(ValueError, match="differ in indicator or reference"):
        jaxsas.Comparison([*scores[1:], scores[0]._replace(reference="other")])


@pytest.mark.xdist_group("MOEADDE")
def test_a_study_resumes_cell_by_cell(tmp_path):
    calls = []
    rivals, options = {"DE": jaxsas.MOEADDE(SIZE)}, dict(seeds=2, evaluations=100, out=tmp_path)
    first = jaxsas.compare(
        rivals, {"../P": in_python(calls, version="1")}, references={"../P": line()}, **options
    )
    np.testing.assert_array_equal(
        first.values("../P", "DE"), jaxsas.igd(first.results["../P", "DE"].F, line())
    )
    assert first.references["../P"].startswith("given 101 points #")
    rivals["bold"] = lambda problem: jaxsas.MOEADDE(SIZE, de_scale=problem.n_var / 2)
    second = jaxsas.compare(
        rivals,
        {"../P": in_python(calls, version="1"), "Q": variant()},
        indicator="hypervolume",
        **options,
    )
    used = sum(second.results["../P", name].evaluations.sum() for name in rivals)
    assert len(calls) == used + 1  # one counted the objectives, to check the given reference
    assert len(list(tmp_path.glob("cells/*/*.npz"))) == 4
    assert second.references["Q"].endswith("beyond normalised merged front")


@pytest.mark.parametrize(
    ("n_obj", "options", "message"),
    [
        (2, dict(references={"P": np.eye(3)}), r"references\['P'\] must have shape \(rows, 2\)"),
        (2, dict(references={"P": [1, 1, 1]}, indicator="hypervolume"), "a point of 2 objectives"),
        (2, dict(references={"P": 1}, indicator="hypervolume"), "a point of 2 objectives"),
        (3, dict(), r"weights must have shape \(rows, 3\)"),
    ],
)
def test_wrong_widths_cost_one_good_evaluation(n_obj, options, message):
    calls = []

    def fn(x):
        calls.append(x[0])
        return np.nan if len(calls) == 1 else np.full(n_obj, x[0])

    problem = jaxsas.Problem(fn, [0.5], [3.5], integer=[True], traceable=False, name="P")
    rivals = [jaxsas.NSGA2(4), jaxsas.MOEAD(weights=line())]
    with pytest.raises(ValueError, match=message):
        jaxsas.compare(rivals, problem, seeds=1, evaluations=101, **options)
    assert len(calls) == 2
    assert set(calls) <= {1, 2, 3}


def test_pictures_of_a_study_show_in_a_notebook():
    for figure in (made_up().plot(), made_up().plot_ranks()):
        assert figure._repr_mimebundle_()["image/png"].startswith(b"\x89PNG")


def test_the_table_stresses_the_best_mean_and_gives_the_sample_deviation():
    study = jaxsas.Comparison(score for score in made_up().scores if score.seed < 3)
    row = "| p2 | **1.010e+02 (1.0e+00)** | 1.410e+02 (1.0e+00) = |"
    assert row in study.table("markdown")


def test_a_seed_cannot_be_scored_twice():
    scores = made_up().scores
    with pytest.raises(ValueError, match="seed 0 of base on p0 is scored twice"):
        jaxsas.Comparison([*scores, scores[0]])


def test_the_default_hypervolume_point_lies_beyond_the_worst_corner():
    point = reference_point(np.array([[0, 10], [1, 30]]), np.array([1, -1]))
    assert point == pytest.approx([1.1, 8])


def with_failures(indicator):
    """On one problem: sound but poor runs, and excellent ones of which 2, 8 or all 10 fail."""
    by_volume = indicator == "hypervolume"
    good, poor, failed = (9.0, 0.0, 0.0) if by_volume else (1.0, 9.0, np.inf)
    return jaxsas.Comparison(
        InfeasibleScore("P", name, seed, 100, indicator, failed, "set")
        if seed < failures
        else jaxsas.Score("P", name, seed, 100, indicator, good if failures else poor, "set")
        for name, failures in {"sound": 0, "rarely": 2, "often": 8, "always": 10}.items()
        for seed in range(10)
    )


@pytest.mark.parametrize("indicator", ["igd", "hypervolume"])
def test_runs_with_nothing_feasible_rank_last_and_are_counted(indicator, tmp_path):
    with_failures(indicator).to_csv(tmp_path / "scores.csv")
    study = jaxsas.Comparison.from_csv(tmp_path / "scores.csv")
    assert [mark for mark, _ in study.marks().values()] == ["+", "-", "-"]
    expected = stats.mannwhitneyu([3] * 8 + [1] * 2, [2] * 10).pvalue
    assert study.marks()["P", "often"][1] == pytest.approx(expected)
    assert list(study.friedman()[0].values()) == [1, 2, 3, 4]
    assert re.search(r"8 infeasible \$-\$.*Infeasible runs\W+0\W+2\W+8", study.table("latex"), re.S)
    for style in ("text", "markdown"):
        table = study.table(style)
        assert re.search(r"e\+00\), 8 infeasible -.*all 10 infeasible -", table)
        assert re.search(r"infeasible runs\W+0\W+2\W+8\W+10", table)
    rows = list(csv.DictReader(study.table("csv").splitlines()))
    assert [row["infeasible_runs"] for row in rows] == ["0", "2", "8", "10"]
    means = float(rows[1]["mean"]), float(rows[1]["feasible_mean"])
    assert means == ((np.inf, 1) if indicator == "igd" else (7.2, 9))
    labels = [label.get_text().strip() for label in study.plot().axes[0].texts]
    assert labels == [f"{count} of 10 infeasible" for count in (2, 8, 10)]


@pytest.mark.xdist_group("MOEADDE")
@pytest.mark.parametrize("indicator", ["igd", "hypervolume"])
def test_a_study_in_which_nothing_is_feasible_says_so(indicator, tmp_path):
    problem = jaxsas.Problem(
        lambda x: x, [0, 0], [1, 1], constraints=lambda x: 2 - x[0], traceable=False, name="P"
    )
    rivals = {"a": jaxsas.MOEADDE(SIZE), "b": jaxsas.MOEADDE(SIZE, de_scale=0.9)}
    with pytest.warns(jaxsas.ResultWarning, match="feasible"):
        study = jaxsas.compare(rivals, problem, seeds=3, evaluations=SIZE, indicator=indicator)
    study.save(tmp_path)
    assert "| P | all 3 infeasible | all 3 infeasible = |" in (tmp_path / "table.md").read_text()


def test_scores_without_the_feasible_column_are_read_and_nan_is_refused(tmp_path):
    path = tmp_path / "scores.csv"
    path.write_text(f"{','.join(jaxsas.Score._fields)}\nP,a,0,9,igd,0.5,set\nP,a,1,9,igd,inf,set\n")
    assert jaxsas.Comparison.from_csv(path).feasible("P", "a").tolist() == [True, False]
    path.write_text(path.read_text().replace("inf", "nan"))
    with pytest.raises(ValueError, match="seed 1 of a on P has a NaN score"):
        jaxsas.Comparison.from_csv(path)
