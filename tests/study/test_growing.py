"""More seeds, problems and indicators, and what goes into a paper."""

import dataclasses
import shutil
import subprocess

import moocore
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsas
from examples import SIZE, assert_same, in_python, line, variant
from jaxsas.study.attainment import sections, surface
from jaxsas.study.pictures import _groups

pytestmark = pytest.mark.xdist_group("MOEADDE")
RIVALS = [jaxsas.MOEADDE(SIZE), jaxsas.MOEADDE(SIZE, de_scale=0.9)]
FIRST, SECOND = "MOEA/D-DE", "MOEA/D-DE-2"
RISKY = r"=a_b & <i>|$\x"


def extent(F, reference):
    return np.ptp(F, axis=0).sum()


@pytest.fixture(scope="module")
def study():
    return jaxsas.compare(
        RIVALS,
        [variant(name="zdt1"), variant(name="zdt1", least_a=0.5), variant(name=RISKY)],
        seeds=5,
        evaluations={"zdt1": 200, "zdt1-2": 100, RISKY: 60},
        indicator=["igd", jaxsas.hypervolume, jaxsas.Indicator(extent, maximize=True)],
        references={"zdt1": line(), "zdt1-2": [2, 2]},
        samples=4096,
        history=2,
    )


def test_adding_seeds_runs_only_the_new_ones(tmp_path):
    def run(seeds, calls, **options):
        problem = in_python(calls, name="P", version="1")
        return jaxsas.compare(RIVALS[:1], problem, seeds=seeds, evaluations=60, **options)

    calls = []
    pilot = run(2, calls, out=tmp_path).results["P", FIRST]
    assert len(calls) == pilot.evaluations.sum()
    grown = run(3, calls, out=tmp_path).results["P", FIRST]
    assert len(calls) == grown.evaluations.sum()
    assert_same(grown, run(3, []).results["P", FIRST])
    for others in (2, [0, 5, 2, 3]):
        with pytest.raises(jaxsas.CheckpointMismatchError, match="seeds, which may only be added"):
            run(others, calls, out=tmp_path)


def test_seeds_and_budget_grow_together_with_a_history(tmp_path):
    def run(seeds, budget, path):
        options = dict(seeds=seeds, evaluations=budget, history=2, checkpoint=path)
        options["initial"] = line()[::4], line()[::4] + 1, -np.ones((26, 1))
        return jaxsas.minimize([variant(), variant(offset=1)], RIVALS[0], **options)[1]

    run(2, 120, tmp_path)
    grown, straight = run(4, 200, tmp_path), run(4, 200, None)
    assert_same(grown, straight)
    np.testing.assert_array_equal(grown.history.F, straight.history.F)


def test_a_sweep_over_several_problems_equals_the_single_runs():
    problems, budgets = [variant(), variant(offset=1)], [60, 100]
    swept = jaxsas.sweep(problems, RIVALS[0], {"de_scale": [0.3, 0.9]}, evaluations=budgets)
    for results, problem, budget in zip(swept, problems, budgets, strict=True):
        assert list(results) == [(0.3,), (0.9,)]
        assert_same(results[0.9,], jaxsas.minimize(problem, RIVALS[1], evaluations=budget))
    with pytest.raises(ValueError, match=r"evaluations must have one entry per problem \(2\)"):
        jaxsas.sweep(problems, RIVALS[0], {"de_scale": [0.3]}, evaluations=[60])


def test_each_indicator_scores_the_same_runs(study):
    F = study.results["zdt1", SECOND].F.astype(float)
    assert study.indicators == ["igd", "hypervolume", "extent (max)"]
    assert [study.results[p, FIRST].evaluations[0] for p in study.problems] == [200, 100, 60]
    np.testing.assert_allclose(study.values("zdt1", SECOND), jaxsas.igd(F, line()))
    volumes = study["hypervolume"]
    np.testing.assert_allclose(
        volumes.values("zdt1", SECOND), jaxsas.hypervolume(F, [1.1, 1.1]) / 1.1**2, 2e-3
    )
    assert volumes.references["zdt1-2"] == "point (2 2) given, estimated from 4,096 samples"
    assert study.references["zdt1-2"].startswith("normalised merged front")
    assert "Hypervolume (estimated): mean" in repr(study)
    np.testing.assert_allclose(
        study["extent"].costs("zdt1", SECOND), -np.ptp(F, axis=1).sum(axis=1)
    )


def test_files_keep_every_indicator_with_its_direction_and_the_names(study, tmp_path):
    study.to_csv(tmp_path / "scores.csv")
    read = jaxsas.Comparison.from_csv(tmp_path / "scores.csv")
    assert read.scores == study.scores
    for name in study.indicators:
        assert read[name].table("latex") == study[name].table("latex")
    with pytest.raises(ValueError, match="must score the same runs"):
        jaxsas.Comparison(study.scores[:-1])
    for plot in (read.plot_convergence, read.plot_attainment):
        with pytest.raises(ValueError, match="needs a study"):
            plot()


def test_normalised_hypervolume_is_platemos_where_the_front_begins_at_the_origin(study):
    front, result = line() * [1, 50], study.results["zdt1", FIRST]
    result = dataclasses.replace(result, F=result.F * np.array([[[1, 50]]]))
    expected = [moocore.hypervolume(F / (1.1 * front.max(axis=0)), ref=[1, 1]) for F in result.F]
    np.testing.assert_allclose(result.score(front, "hypervolume", normalize=True), expected)
    flipped = dataclasses.replace(result, F=3 - result.F, maximize=np.ones(2, bool))
    np.testing.assert_allclose(flipped.score(3 - front, "hypervolume", normalize=True), expected)
    options = dict(seeds=5, evaluations=200, indicator="hypervolume", references={"P": line()})
    normalised = jaxsas.compare(RIVALS[:1], variant(), normalize=True, **options)
    np.testing.assert_allclose(normalised.values("P", FIRST), expected)
    assert normalised.references["P"] == "point (1.1 1.1) beyond normalised given"


def test_the_latex_table_has_names_sizes_signs_and_the_chosen_format(study):
    table = study["hypervolume"].table("latex", number_format=".4f").partition("%")[0]
    values = study["hypervolume"].values("zdt1", FIRST)
    assert (
        r"Problem & $M$ & $D$ & MOEA/D-DE (de\_scale = 0.5) & MOEA/D-DE (de\_scale = 0.9)" in table
    )
    assert r"ZDT1 (2)$^\dagger$ & 2 & 2 & " in table
    assert rf"${values.mean():.4f}\,({values.std(ddof=1):.4f})$" in table
    assert "-2" not in table
    assert r"$\approx$" in table
    assert r"\mathrm{e}{-2}" in study.table("latex")
    assert "Estimated" not in study.table("latex")


def test_problems_of_one_name_are_told_apart_by_their_sizes(study):
    result = study.results["zdt1", FIRST]
    wider = dataclasses.replace(result, F=np.tile(result.F, 2))
    scores = [s for s in study["igd"].scores if s.algorithm == FIRST and s.problem != RISKY]
    two = jaxsas.Comparison(scores, {("zdt1", FIRST): result, ("zdt1-2", FIRST): wider})
    assert "\nZDT1 & 4 & 2 & " in two.table("latex")
    assert [axes.get_title() for axes in two.plot().axes] == ["ZDT1, M = 2", "ZDT1, M = 4"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_saved_tables_compile_without_packages(study, tmp_path):
    study.save(tmp_path)
    tables = "\n\n".join(rf"\input{{table-{name}}}" for name in ("igd", "hypervolume", "extent"))
    page = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "paper.tex").write_text(page)
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def ranked(count, problems):
    """Algorithms that are in the same order on every problem."""
    return jaxsas.Comparison(
        jaxsas.Score(f"p{p}", f"a{a}", 0, 1, "igd", a, "set")
        for p in range(problems)
        for a in range(count)
    )


@pytest.mark.parametrize(("count", "q"), [(2, 1.960), (4, 2.569), (10, 3.164)])
def test_the_critical_difference_has_the_tabulated_values(count, q):
    difference, p = ranked(count, 14).nemenyi()
    assert difference == pytest.approx(q * (count * (count + 1) / 6 / 14) ** 0.5, 1e-3)
    assert all((own < 0.05) == (int(b[1]) - int(a[1]) > difference) for (a, b), own in p.items())


def test_bars_join_the_algorithms_within_the_critical_difference():
    assert _groups([1, 1.5, 2, 2.75, 5, 7, 7], 1.1) == [(1, 2), (2, 2.75), (7, 7)]
    for problems, expected in [(14, [[1, 2], [2, 3], [3, 4]]), (2, [[1, 4]]), (40, [])]:
        lines = ranked(4, problems).plot_critical_difference().axes[0].lines
        assert [own.get_xdata().round().tolist() for own in lines if own.get_gid()] == expected


@pytest.mark.parametrize("share", [0, 0.3, 0.5, 0.8, 1])
def test_a_surface_bounds_the_goals_that_enough_runs_attain(share):
    rng = np.random.default_rng(0)
    runs, goals = [*rng.random((9, 6, 2)), np.zeros((0, 2))], rng.random((500, 2))

    def attained(points):
        return (points[None] <= goals[:, None]).all(axis=2).any(axis=1)

    enough = sum(map(attained, runs)) >= max(1, round(10 * share))
    np.testing.assert_array_equal(attained(surface(runs, share)), enough)


def test_with_many_objectives_the_surface_is_a_section(study):
    rng, signs = np.random.default_rng(0), np.array([1, -1, 1, -1])
    F, front = rng.random((5, SIZE, 4)), np.array([[0, 0, 0, 0], [1, 1, 2, 1]]) * signs
    changes = dict(F=F * signs, maximize=signs < 0, objective_names=tuple("abcd"))
    drawn = sections([dataclasses.replace(study.results["zdt1", FIRST], **changes)], front, 1, 0.5)
    assert (drawn.labels[0], drawn.signs.tolist()) == ("b (max)", [-1, 1])
    for x, y in rng.random((200, 2)):
        enough = (np.array([y, x, 2 * y, y]) >= F).all(axis=2).any(axis=1).sum() >= 3
        assert (drawn.surfaces[0] <= [x, y]).all(axis=1).any() == enough


def test_convergence_curves_end_at_the_median_scores(study):
    for name in study.indicators:
        [axes] = study[name].plot_convergence(problem="zdt1").axes
        for curve, algorithm in zip(axes.lines, study.algorithms, strict=True):
            end = 200, np.median(study[name].values("zdt1", algorithm))
            assert curve.get_xydata()[-1] == pytest.approx(end)


def test_every_plot_draws_into_the_users_axes(study):
    figure, result = Figure(), study.results["zdt1", FIRST]
    panels = {study.plot: 3, study.plot_convergence: 3, study.plot_attainment: 3}
    panels |= {study.plot_ranks: 1, study.plot_critical_difference: 1}
    panels |= {result.plot: 1, result.plot_convergence: 1, result.plot_variables: 2}
    for plot, count in panels.items():
        given = figure.subplots(1, count)
        assert plot(ax=given) is figure
        assert all(axes.has_data() for axes in np.ravel(given))
        with pytest.raises(ValueError, match=f"ax must hold {count} Axes"):
            plot(ax=[figure.axes[0]] * 4)
        with pytest.raises(TypeError, match="ax must be a matplotlib Axes"):
            plot(ax=figure)
    assert (len(figure.axes), figure.legends, figure.texts) == (sum(panels.values()), [], [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(indicator=[]), "one or more distinct indicators"),
        (dict(indicator=["igd", jaxsas.igd]), "one or more distinct indicators"),
        (dict(indicator=["igd", "hv"]), "unknown indicator 'hv'"),
        (dict(indicator=len), r"function of \(F, reference\)"),
        (dict(indicator=lambda F, reference: 0), "needs a name of its own"),
        (dict(indicator=np.minimum), "must return one number|broadcast"),
        (dict(samples=100), "samples applies to hypervolume only"),
        (dict(samples=0.5, indicator="hypervolume"), "samples must be a whole number"),
        (dict(normalize="yes"), "normalize must be True or False"),
        (dict(normalize=True, indicator="hypervolume", references={"P": [1, 1]}), "is a point"),
        (dict(evaluations={"Q": 100}), "unknown problem in evaluations 'Q'"),
        (dict(evaluations={}), "a budget for 'P' too"),
        (dict(evaluations=[100, 100]), "one entry per problem"),
        (dict(evaluations=lambda problem: problem.n_var), "evaluations must be at least 20"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    calls = []
    problem = in_python(calls, name="P", front=line(), objective_names=["a", "b"])
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsas.compare(RIVALS, problem, **options)
    assert not calls


def test_bad_input_to_tables_and_plots_is_refused(study):
    for call, message in [
        (lambda: study.table(number_format="%.3f"), "number_format must be such as"),
        (lambda: study["igd_plus"], "unknown indicator 'igd_plus'"),
        (lambda: study.nemenyi(level=0), "level must be above 0"),
        (lambda: ranked(1, 3).plot_critical_difference(), "algorithms must be at least 2"),
        (lambda: study.plot(problem="uf1"), "unknown problem 'uf1'"),
        (lambda: study.plot_attainment(share=50), r"share must be finite and in \[0, 1\]"),
        (lambda: study.plot_attainment(objective=2), "objective must be at most 1"),
        (lambda: study.results["zdt1", FIRST].score(line(), samples=9), "hypervolume only"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_indicator_that_fails_loses_no_run():
    broken = jaxsas.Indicator(lambda F, reference: np.nan, name="broken")
    with pytest.raises(ValueError, match="'broken' must be finite, got nan for seed 0") as caught:
        jaxsas.compare(RIVALS, variant(), seeds=2, evaluations=60, indicator=broken)
    assert list(caught.value.partial_result) == [("P", FIRST), ("P", SECOND)]
